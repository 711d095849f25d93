"""What every worker of a stream needs to know, and the notes by which it and its command talk."""

import pickle
import zlib
from dataclasses import dataclass
from functools import lru_cache

from ..connectors.kafka.broker import Broker
from ..connectors.kafka.log import Offsets
from ..connectors.live.checkpoint import FOLDER, Checkpoint, load_checkpoint
from ..connectors.live.reader import Position, Reader
from ..connectors.output.ledger import Ledger
from ..connectors.storage.store import Store
from ..physics.model import SiteModel
from ..schemas.summary import Summary


@dataclass(frozen=True)
class LiveJob:
    """The settings of one stream.

    `run` names this job. With `until`, it ends once it has read up to those offsets.
    """

    model: SiteModel
    broker: Broker
    group: str
    out_location: str
    until: Offsets | None
    run: str

    def pack(self) -> bytes:
        """The job as bytes for a DoFn to carry. Beam often compresses them, so they are few."""
        return zlib.compress(pickle.dumps(self), 1)

    @property
    def site(self) -> str:
        return self.model.site.site.id

    @property
    def out(self) -> Store:
        return Store(self.out_location)

    @property
    def _notes(self) -> Ledger:
        return Ledger(self.out, self.site, FOLDER)

    def checkpoint(self) -> Checkpoint:
        return load_checkpoint(self.out, self.site)

    def position(self, checkpoint: Checkpoint) -> Position:
        return Position.from_bytes(checkpoint.position, self.model.site.maps.period)

    def reader(self, checkpoint: Checkpoint) -> Reader:
        return Reader(self.model, self.broker, self.position(checkpoint), self.until)

    def take_over(self) -> None:
        """Claim this site and OUT. Any other job on them notices, and ends without writing more."""
        self._notes.put("owner", run=self.run)
        for name in self._notes.names("runs"):
            self._notes.drop(name)

    def is_owner(self) -> bool:
        return self._notes.get("owner").get("run", self.run) == self.run

    def ask_to_stop(self) -> None:
        self._notes.put(f"runs/{self.run}-stop", stop=True)

    def is_asked_to_stop(self) -> bool:
        return bool(self._notes.get(f"runs/{self.run}-stop"))

    def end(self, summary: Summary) -> None:
        self._notes.put(f"runs/{self.run}-end", **vars(summary))

    def ended(self) -> Summary | None:
        note = self._notes.get(f"runs/{self.run}-end")
        return Summary(**note) if note else None


@lru_cache(2)
def unpack(packed: bytes) -> LiveJob:
    return pickle.loads(zlib.decompress(packed))

"""What every worker of one replay needs to know."""

import pickle
import uuid
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from ..connectors.archive import Archive
from ..connectors.archive.playback import Playback
from ..connectors.loggers.files import Block
from ..connectors.output.ledger import Ledger, digest
from ..connectors.output.listings import Listing, Listings
from ..connectors.storage.store import Store
from ..physics.model import SiteModel
from ..schemas.clock import Day, Span

_BYTES_LIKE_A_FRAME = 5000
"""Of a logger's file: about what takes as long to replay."""


@dataclass(frozen=True)
class DayInput:
    """A site's day: the lists of its frames, and its parts of logger files."""

    site: str
    day: Day
    listings: tuple[Listing, ...]
    blocks: tuple[Block, ...]

    @property
    def work(self) -> float:
        """An estimate of the day's work, in frames."""
        logged = sum(block.size / len(block.days) for block in self.blocks) / _BYTES_LIKE_A_FRAME
        return sum(listing.frames for listing in self.listings) + logged + 1


@dataclass(frozen=True)
class Job:
    """One site's part of the replay `run`. `threads` decode frames, on each worker.

    If the run is watched, word of its progress is left in the ledger of the site `watched_at`.
    """

    model: SiteModel
    archive_location: str
    out_location: str
    window: Span
    threads: int
    run: str
    samples_only: bool = False
    watched_at: str | None = None

    @property
    def site(self) -> str:
        return self.model.site.site.id

    @property
    def archive(self) -> Archive:
        return Archive(Store(self.archive_location), self.model.site)

    @property
    def out(self) -> Store:
        return Store(self.out_location)

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.out, self.site)

    @property
    def listings(self) -> Listings:
        return Listings(self.out, self.site, self.archive)

    def fingerprint(self, item: DayInput) -> str:
        """A digest of the day's input, the site and the method. It reads no file."""
        blocks = sorted((b.file.logger, b.file.path, b.line, b.digest) for b in item.blocks)
        return digest(self.model.fingerprint, sorted(item.listings), blocks)

    def playback(self, item: DayInput) -> Playback:
        frames = self.listings.load(item.day, item.listings)
        return Playback(self.model, self.archive, item.day, item.blocks, frames)

    def report(self, task: str, **note: float) -> None:
        if self.watched_at is not None:
            name = uuid.uuid5(uuid.NAMESPACE_URL, f"{self.site}/{task}").hex
            Ledger(self.out, self.watched_at).put(f"runs/{self.run}-{name}", **note)

    def pack(self) -> tuple[str, bytes]:
        return self.site, zlib.compress(pickle.dumps(self), 1)


Jobs = Mapping[str, bytes]
"""By site. They stay packed, as a site's geometry takes a hundred megabytes once it is in use."""


@lru_cache(2)
def unpack(packed: bytes) -> Job:
    job: Job = pickle.loads(zlib.decompress(packed))
    return job

"""What every worker of a stream needs to know, and the notes by which it and its command talk."""

import contextlib
import logging
import math
import pickle
import sys
import time
import zlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from ..connectors.archive import Archive
from ..connectors.kafka.broker import Broker
from ..connectors.kafka.group import Group, Progress
from ..connectors.kafka.log import Offsets
from ..connectors.kafka.publisher import Publisher
from ..connectors.live.archive_reader import ArchiveReader
from ..connectors.live.checkpoint import FOLDER, Checkpoint, load_checkpoint
from ..connectors.live.reader import Position, Reader, TickReader
from ..connectors.mqtt.broker import MqttBroker
from ..connectors.output.ledger import Ledger
from ..connectors.storage.store import Store
from ..physics.model import SiteModel
from ..physics.numerics.caching import site_cache
from ..schemas.errors import SunfieldError, Unavailable
from ..schemas.summary import Summary
from .fingerprints import code_digest

_HANDOVER = 3.0
"""Seconds that a job leaves the one before it, if that may be running, to notice and stop."""
_log = logging.getLogger("sunfield.stream")


def software() -> str:
    """Names this process's Python and methods, which a job's launcher and workers must share."""
    return f"Python {sys.version_info[0]}.{sys.version_info[1]} and sunfield {code_digest()[:8]}"


class SiteJob(ABC):
    """One run of one site's stream, whatever its input: its checkpoint, and its notes under OUT."""

    model: SiteModel
    out_location: str
    until: Offsets | None
    run: str
    patience: float
    holder: str
    mqtt: MqttBroker | None

    @abstractmethod
    def begin(self) -> None:
        """Take the site over, if this job is next."""

    @abstractmethod
    def reader(self, checkpoint: Checkpoint) -> TickReader:
        """A reader of the input that comes after this checkpoint."""

    @abstractmethod
    def publisher(self) -> Publisher | None:
        """What sends the results to Kafka, if the job has a broker."""

    @property
    def site(self) -> str:
        return self.model.site.site.id

    @property
    def out(self) -> Store:
        return Store(self.out_location, self.patience)

    @property
    def _notes(self) -> Ledger:
        return Ledger(self.out, self.site, FOLDER)

    def checkpoint(self) -> Checkpoint:
        return load_checkpoint(self.out, self.site)

    def position(self, checkpoint: Checkpoint) -> Position:
        return Position.from_bytes(checkpoint.position, self.model.site.maps.period)

    def announce(self) -> None:
        """Let this job take over the site once one of its workers is ready. Any other goes on."""
        self._notes.put("next", run=self.run)

    def _take_over_if_next(self) -> bool:
        before = self._notes.get("owner").get("run")
        if not before != self.run == self._notes.get("next").get("run"):
            return False
        running = before and not self._notes.get(f"runs/{before}-end")
        self.take_over()
        time.sleep(_HANDOVER if running else 0)
        return True

    def take_over(self) -> None:
        """Claim this site and OUT. Any other job on them notices, and ends without writing more."""
        self._notes.put("owner", run=self.run)
        if self._notes.get("next").get("run") == self.run:
            self._notes.drop("next")
        for name in self._notes.names("runs"):
            if self.run not in name:
                self._notes.drop(name)

    def _has_site(self) -> bool:
        return self._notes.get("owner").get("run", self.run) == self.run

    def is_owner(self) -> bool:
        """Whether this job, and this holder of it, has the site."""
        holder = self.holder and self._notes.get(f"runs/{self.run}-holder").get("holder")
        return self._has_site() and holder in (self.holder, None)

    def is_replaced(self) -> bool:
        """Whether another job has the site, and this one is not about to take it."""
        return self._notes.get("next").get("run") != self.run and not self._has_site()

    def is_over(self) -> bool:
        return self.ended() is not None or self.is_replaced()

    def give_up(self, error: Exception) -> bool:
        """Note why a worker has failed, and say whether it is to stop trying.

        It is if the job has been stopped or replaced, or if it drains and waiting will not help.
        """
        known = isinstance(error, SunfieldError)
        cause = str(error) if known else f"{type(error).__name__}: {error}"
        fatal = not isinstance(error, Unavailable)
        _log.warning("%s: stalled: %s", self.site, cause, exc_info=not known)
        with contextlib.suppress(SunfieldError, OSError):
            self._notes.put(f"runs/{self.run}-fault", time=time.time(), stall=cause, fatal=fatal)
            if self.is_asked_to_stop() and not fatal:
                saved = self.checkpoint()
                self.end(saved.summary if saved.run == self.run else Summary())
            return self.is_over() or (fatal and (self.until is not None or self.is_asked_to_stop()))
        return False

    def ask_to_stop(self) -> None:
        self._notes.put(f"runs/{self.run}-stop", stop=True)

    def is_asked_to_stop(self) -> bool:
        return bool(self._notes.get(f"runs/{self.run}-stop"))

    def end(self, summary: Summary) -> None:
        self._notes.put(f"runs/{self.run}-end", **vars(summary))

    def ended(self) -> Summary | None:
        note = self._notes.get(f"runs/{self.run}-end")
        return Summary(**note) if note else None


@dataclass(frozen=True)
class LiveJob(SiteJob):
    """The settings of one stream from Kafka.

    `run` names this job. With `until`, it ends once it has read up to those offsets. It waits for a
    bucket for `patience` seconds. A `holder` names one of the threads that may get the site in
    turn, of which only the latest works on it.
    """

    model: SiteModel
    broker: Broker
    group: str
    out_location: str
    until: Offsets | None
    run: str
    patience: float = 3600
    holder: str = ""
    launcher: str = field(default_factory=software)
    mqtt: MqttBroker | None = None

    def pack(self) -> bytes:
        """The job as bytes for a DoFn to carry. Beam often compresses them, so they are few."""
        return zlib.compress(pickle.dumps(self), 1)

    def reader(self, checkpoint: Checkpoint) -> Reader:
        return Reader(self.model, self.broker, self.position(checkpoint), self.until)

    def publisher(self) -> Publisher:
        return Publisher(self.broker, self.group)

    def begin(self) -> None:
        """On a worker: take the site over if this job is next, once the broker has let it in."""
        if self.launcher != software():
            raise SunfieldError(
                f"the job was started with {self.launcher}, but its worker has {software()}. "
                "Start it from the workers' image, or build that anew."
            )
        with contextlib.closing(Group(self.broker, self.group)) as group:
            ends = group.ends()
            if self._take_over_if_next():
                start = self.position(self.checkpoint())
                offsets = {partition: start.offsets.get(partition, 0) for partition in ends}
                group.commit(offsets, Progress("", start.releases))
        if self.holder and self._has_site():
            self._notes.put(f"runs/{self.run}-holder", holder=self.holder)
        self._notes.drop(f"runs/{self.run}-fault")


@dataclass(frozen=True)
class ArchiveJob(SiteJob):
    """The settings of a stream that follows an `archive` in its command's own process.

    It leaves out the ticks before `start`, in seconds since 1970.
    """

    model: SiteModel
    archive: Archive
    out_location: str
    run: str
    start: float = -math.inf
    mqtt: MqttBroker | None = None
    until: Offsets | None = None
    patience: float = 3600
    holder: str = ""

    def reader(self, checkpoint: Checkpoint) -> ArchiveReader:
        return ArchiveReader(self.model, self.archive, self.position(checkpoint), self.start)

    def publisher(self) -> None:
        return None

    def begin(self) -> None:
        self._take_over_if_next()
        self._notes.drop(f"runs/{self.run}-fault")


@site_cache(2)
def unpack(packed: bytes) -> LiveJob:
    return pickle.loads(zlib.decompress(packed))

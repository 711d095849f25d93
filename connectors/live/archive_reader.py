"""Reads an archive as it grows, and gives it out as releases, with no broker in between.

The archive itself is the log. A checkpoint notes only the inputs that wait for no tick, so a new
reader finds the others again, together with whatever has come meanwhile.
"""

import json
import math
import time
from dataclasses import replace

from ...physics.model import SiteModel
from ...schemas import messages
from ...schemas.clock import Span
from ...schemas.errors import Unavailable, Vanished
from ...schemas.inputs import ForecastRun, Frame, Readings
from ...schemas.messages import MAX_FRAME_BYTES, Input
from ..archive import Archive, FrameFile
from ..feeding.scan import Batches, Scan
from ..feeding.sent import Sent
from ..kafka.log import Message
from .gate import GateState, Held
from .reader import Position, TickReader

_PARTITION = "archive"
_LOOK_ON_DISK = 0.1
"""Seconds between looks at a quiet archive, which add half as much to a result's delay."""
_LOOK_IN_BUCKET = 2.0
"""The same where each look costs a listing."""
_REST = 3
"""A look is followed by a rest so many times as long, up to `_LOOK_IN_BUCKET`."""


class ArchiveReader(TickReader):
    """Takes the feeder's messages from an archive, from the tick at `start` on.

    The gate's clock moves on only when a whole look at the archive has been taken in, and only to
    when that look began. So a tick never gives up on a file that is there, however slow the step.
    """

    def __init__(
        self, model: SiteModel, archive: Archive, position: Position, start: float = -math.inf
    ) -> None:
        super().__init__(model, replace(position.rewound(position.period), runs=[]))
        self._runs_in_kafka = position.runs
        closed, followed = position.gate.closed, json.loads(position.followed or "{}")
        if followed.get("closed") != closed:  # A stream from Kafka has made the ticks so far.
            followed = {"start": (closed or 0) + 1}
        self._start: int | None = followed.get("start")
        self._window = Span(max(start, self._start or -math.inf))
        sent = followed.get("sent", "").encode() or Sent().to_bytes()
        self._taken, self._settled = Sent.from_bytes(sent), Sent.from_bytes(sent)
        """All that was taken from the archive, and the part of it that waits for no tick."""
        self._unsettled: dict[int, Input] = {}
        """The rest, by offset. Frames lack their data, which the archive has."""
        self._archive, self._offset, self._clock = archive, 0, 0.0
        self._scan: Scan | None = None
        self._look: Batches | None = None
        self._began = self._looked_for = 0.0

    @property
    def lag(self) -> int:
        """Messages whose ticks are still open."""
        return sum(len(tick.held) for tick in self.position.gate.ticks)

    def close(self) -> None:
        self._scan = self._look = None

    def look_into(self, error: Unavailable) -> None:
        self.trouble = str(error)

    def _read(self) -> bool:
        asked = time.monotonic()
        if self._look is None:
            self._began = time.time()
            self._look = self._scan.news() if self._scan else self._new_scan().backlog()
        if (batch := next(self._look, None)) is None:
            self._look, self._clock = None, max(self._clock, self._began)
            self._looked_for = time.monotonic() - asked
            return False
        site, now = self._model.site, time.time()
        self.position.now = now
        for item in batch[1]:
            self._offset += 1
            self._unsettled[self._offset] = (
                replace(item, data=b"") if isinstance(item, Frame) else item
            )
            self._taken.add(site, item)
            value = messages.encode(site.site.id, item)
            self._take_in(Message(_PARTITION, self._offset, now, value))
        if self._strays:
            self._gate.stir(now)
        return True

    def _new_scan(self) -> Scan:
        self._scan = Scan(
            self._model, self._archive, self._taken, self._window, MAX_FRAME_BYTES, follow=True
        )
        return self._scan

    def _pause(self) -> float:
        least = _LOOK_IN_BUCKET if self._archive.store.in_bucket else _LOOK_ON_DISK
        return min(max(least, _REST * self._looked_for), _LOOK_IN_BUCKET)

    def _origin(self, partition: str, offset: int) -> str:
        """A file, or for readings and forecasts the pattern of their files."""
        item = self._unsettled[offset]
        if isinstance(item, Readings):
            return next(one.files for one in self._model.site.loggers if one.id == item.logger)
        if isinstance(item, ForecastRun):
            return next(one.files for one in self._model.site.forecasts if one.id == item.forecast)
        return getattr(item, "origin", _PARTITION)

    def _value(self, held: Held) -> bytes | None:
        item = self._unsettled[held.offset]
        if isinstance(item, Frame):
            taken = self._model.recorders[item.camera].true_time(item.time)
            try:
                item = self._archive.read(FrameFile(taken, item.camera, item.origin, 0, "", 0))
            except Vanished:
                if not self._archive.store.names(""):  # Its disk has gone, and may come back.
                    raise
                return None
        return messages.encode(self._model.site.site.id, item)

    def _to_save(self) -> Position:
        gate = self.position.gate
        held = {one.offset for tick in gate.ticks for one in tick.held}
        held |= {run.held.offset for run in self.position.runs}
        for offset in sorted(self._unsettled.keys() - held):
            self._settled.add(self._model.site, self._unsettled.pop(offset))
        sent = self._settled.to_bytes().decode()
        followed = json.dumps({"closed": gate.closed, "start": self._start, "sent": sent})
        bare = GateState(gate.closed)
        return replace(self.position, gate=bare, runs=self._runs_in_kafka, followed=followed)

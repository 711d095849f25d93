"""What a feeder has sent: a few stretches of time for each source, however long the archive."""

from __future__ import annotations

import json
import zlib
from dataclasses import dataclass, field

import numpy as np

from ...schemas.arrays import BoolArray, IntArray
from ...schemas.clock import MICRO
from ...schemas.errors import SunfieldError
from ...schemas.inputs import ForecastRun, Frame, Readings, Reject
from ...schemas.messages import Input
from ...schemas.site import Site
from ..kafka.log import Offsets

SENT_VERSION = 1
EMPTY_TICKS = "empty ticks"
"""The source that the ticks without any input are noted under."""
NO_TICK = -1
"""Stands for the tick of inputs that belong to none, and so are no batch."""
_MOST_STRETCHES = 100
"""For one source. Beyond it the oldest gaps count as sent: a stream would find them late."""
_MOST_REJECTS = 500


@dataclass
class Sent:
    """A feeder's record of what it has sent.

    `stretches` are the first and last stamps, in microseconds, of runs without a gap. `rejects` are
    the latest ones' times and checksums. All up to `rejects_until` were sent too. This holds for
    the topics up to `offsets`, and beyond them if the feeder was not `running`.
    """

    stretches: dict[str, list[list[int]]] = field(default_factory=dict)
    rejects: list[list[int]] = field(default_factory=list)
    rejects_until: int = -1
    offsets: Offsets = field(default_factory=dict)
    running: bool = False

    def to_bytes(self) -> bytes:
        return json.dumps({"version": SENT_VERSION, **vars(self)}).encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> Sent:
        fields = json.loads(data)
        if fields.pop("version") > SENT_VERSION:
            raise SunfieldError("a later release has fed this archive. Upgrade sunfield.")
        return cls(**fields)

    def latest(self, source: str) -> int | None:
        return self.stretches[source][-1][1] if source in self.stretches else None

    def has(self, source: str, stamps: IntArray) -> BoolArray:
        first, last = np.array([[-1, -1], *self.stretches.get(source, [])]).T
        return stamps <= last[np.maximum(first.searchsorted(stamps, "right") - 1, 0)]

    def has_reject(self, reject: Reject) -> bool:
        return reject.time <= self.rejects_until or _mark(reject) in self.rejects

    def add(self, site: Site, item: Input) -> None:
        if isinstance(item, Reject):
            self.rejects = sorted([*self.rejects, _mark(item)])
            if len(self.rejects) > _MOST_REJECTS:
                self.rejects_until = self.rejects.pop(0)[0]
            return
        if isinstance(item, Frame):
            source, new = f"camera {item.camera}", [item.time, item.time]
            periods = [camera.period for camera in site.recorders if camera.id == item.camera]
        elif not isinstance(item, Readings):
            source = f"forecast {item.forecast}" if isinstance(item, ForecastRun) else EMPTY_TICKS
            new, periods = [item.time, item.time], []
        else:
            source, new = f"logger {item.logger}", [int(item.times[0]), int(item.times[-1])]
            periods = [logger.period for logger in site.loggers if logger.id == item.logger]
        reach, merged = 1.5 * max(periods, default=0) * MICRO, list[list[int]]()
        stretches = sorted([*self.stretches.get(source, []), new])
        for k, (first, last) in enumerate(stretches):
            if merged and (first - merged[-1][1] <= reach or len(stretches) - k >= _MOST_STRETCHES):
                merged[-1][1] = max(merged[-1][1], last)
            else:
                merged.append([first, last])
        self.stretches[source] = merged


def _mark(reject: Reject) -> list[int]:
    return [reject.time, zlib.crc32(f"{reject.origin} {reject.cause}".encode(errors="replace"))]

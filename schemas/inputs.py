"""What enters the pipeline, from an archive or from a message."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

from .arrays import FloatArray, IntArray


class Cause(StrEnum):
    """Why an input was rejected: the `cause` column of `rejects`."""

    EMPTY = "empty"
    TRUNCATED = "truncated"
    UNREADABLE = "unreadable"
    WRONG_SIZE = "wrong-size"
    BLANK = "blank"
    REPEATED = "repeated"
    GARBLED = "garbled"
    CLOCK = "clock"
    UNKNOWN_SCHEMA = "unknown-schema"
    UNKNOWN_SOURCE = "unknown-source"
    OVERSIZED = "oversized"
    LATE = "late"
    GAP = "gap"
    FAILED = "failed"


@dataclass(frozen=True)
class Frame:
    """One image file, still encoded. `time` is its camera's stamp, in microseconds."""

    camera: str
    time: int
    data: bytes
    origin: str


@dataclass(frozen=True)
class Readings:
    """Rows of one logger in time order.

    `times` has shape (rows,), in microseconds and as stamped. `values` has shape
    (rows, sensors), in W/m² with NaN for missing, and its columns follow `sensors`.
    """

    logger: str
    sensors: tuple[str, ...]
    times: IntArray
    values: FloatArray

    def rows(self, which: slice | IntArray) -> Readings:
        return Readings(self.logger, self.sensors, self.times[which], self.values[which])


@dataclass(frozen=True, order=True)
class Reject:
    """An input that was not used. `time`, in microseconds, is as near to its own as is known."""

    time: int
    origin: str
    cause: str
    reason: str

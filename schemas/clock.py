"""Ticks, days and time zones.

Inputs are stamped in microseconds since 1970 (UTC), ticks and spans in whole seconds.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from .arrays import Array

MICRO = 1_000_000
HOUR = 3600
QUARTER_HOUR = 900
DAY = 86400
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
PLAUSIBLE = (315_532_800, 4_102_444_800)
"""1980 to 2100, in seconds. A stamp outside comes from a clock that was reset."""

_OFFSET = r"([+-])(0?\d|1[0-4])(?::?([0-5]\d))?"

Stamps = TypeVar("Stamps", int, Array)


def nearest_tick(microseconds: Stamps, period: int) -> Stamps:
    """The tick that owns an input. One exactly between two ticks goes to the later."""
    return (microseconds + period * MICRO // 2) // (period * MICRO) * period


def to_microseconds(moment: datetime) -> int:
    return (moment - EPOCH) // timedelta(microseconds=1)


def to_datetime(seconds: float) -> datetime:
    return EPOCH + timedelta(seconds=float(seconds))


def time_zone(name: str) -> tzinfo:
    """The zone for an offset such as `+01:00` or `UTC-7`, or for an IANA name."""
    if offset := re.fullmatch(f"(?i)(?:UTC|GMT)? ?{_OFFSET}", name):
        shift = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-shift if offset[1] == "-" else shift)
    try:
        return UTC if name.upper() in ("UTC", "Z") else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f'"{name}" is neither an offset such as "+01:00" nor a zone such as "Europe/Madrid"'
        ) from None


def plain_offset(text: str) -> str:
    """The text with `UTC+2` as `+02:00`. pandas takes the first for two hours west."""
    return re.sub(
        rf"(?i) *\(?(?:UTC|GMT) ?{_OFFSET}(?!\d)\)?",
        lambda found: f" {found[1]}{int(found[2]):02}:{found[3] or '00'}",
        text,
    )


@dataclass(frozen=True)
class Span:
    """Seconds from `start` up to, but without, `end`."""

    start: float = -math.inf
    end: float = math.inf

    def __contains__(self, seconds: float) -> bool:
        return self.start <= seconds < self.end

    def overlaps(self, other: Span) -> bool:
        return self.start < other.end and other.start < self.end


@dataclass(frozen=True, order=True)
class Day:
    """A site's day. It begins at the whole UTC hour nearest to mean solar midnight."""

    start: int

    @classmethod
    def of(cls, tick: int, longitude: float) -> Day:
        ahead = round(longitude / 15) * HOUR
        return cls((int(tick) + ahead) // DAY * DAY - ahead)

    @property
    def end(self) -> int:
        return self.start + DAY

    @property
    def span(self) -> Span:
        return Span(self.start, self.end)

    @property
    def reach(self) -> Span:
        """The stamps that its rows can bear: a reading may be stamped well before its tick."""
        return Span(self.start - 2 * HOUR, self.end + HOUR)

    @property
    def date(self) -> date:
        return to_datetime(self.start + DAY // 2 - 1).date()

    def __str__(self) -> str:
        return self.date.isoformat()


def hour_of(tick: int) -> int:
    """The start of the hour whose `metrics` count a tick. One at a full hour ends that hour."""
    return (tick - 1) // HOUR * HOUR

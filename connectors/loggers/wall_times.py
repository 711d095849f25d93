"""What a clock read, from stamps in any spelling or in a given format."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np
import pandas as pd

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.clock import DAY, HOUR, MICRO, time_zone
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from .spellings import Spelling
from .zones import NO_TIME, offset_of, stated_zone

_SERIAL_1970 = 25569
"""A spreadsheet's number for 1 January 1970."""
_WIDTHS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHMS", 2)
_SHORT = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y", "%e": "%d"}


@dataclass(frozen=True)
class WallTimes:
    """What a clock read in each row, in microseconds since its 1970, or NO_TIME.

    `offset` is the seconds ahead of UTC where the row states them, and else NaN. A row that is
    `dateless` has only the time of day, and one that is `bare` only the date.
    """

    times: IntArray
    offset: FloatArray
    dateless: BoolArray
    bare: BoolArray

    @classmethod
    def none(cls, count: int) -> WallTimes:
        no = np.zeros(count, bool)
        return cls(np.full(count, NO_TIME), np.full(count, np.nan), no, no.copy())

    def put(self, rows: Array, other: WallTimes, which: Array | slice = slice(None)) -> None:
        for name, column in vars(self).items():
            column[rows] = getattr(other, name)[which]


def read_spelled(spelling: Spelling, digits: Array, order: str, zone: tzinfo) -> WallTimes:
    """Read rows of one shape. `order`, such as `dmy`, is for a date whose shape tells none."""
    if spelling.kind == "number":
        return _read_number(spelling, digits, zone)
    if "a" in spelling.spans:
        codes = {own: code.replace("y", "Y") for own, code in zip("abc", order, strict=True)}
        spelling = replace(spelling, spans={codes.get(k, k): v for k, v in spelling.spans.items()})
    found = WallTimes.none(len(digits))
    found.dateless[:], found.bare[:] = spelling.kind == "clock", spelling.kind == "date"
    days, valid = _days(spelling, digits)
    hour, minute, second = (spelling.read(digits, code) for code in "HMS")
    if spelling.half:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (spelling.half == "p")
    clock = (hour * HOUR + minute * 60 + second) * MICRO + _fraction(spelling, digits, 6)
    valid &= (minute < 60) & (second < 60) & (clock <= DAY * MICRO)
    if spelling.sign:
        hours, minutes = spelling.read(digits, "zh"), spelling.read(digits, "zm")
        found.offset[:] = spelling.sign * (hours * HOUR + minutes * 60)
        valid &= (hours <= 14) & np.isin(minutes, (0, 30, 45))
    elif spelling.letters:
        found.offset[:] = offset_of(spelling.letters, zone, 1970 + int(np.median(days) / 365.25))
        valid &= np.isfinite(found.offset)
    found.times[valid] = (days * DAY * MICRO + clock)[valid]
    return found


def _fraction(spelling: Spelling, digits: Array, places: int) -> IntArray:
    return spelling.read(digits, "f", places) * 10 ** max(places - spelling.width("f"), 0)


def _days(spelling: Spelling, digits: Array) -> tuple[IntArray, BoolArray]:
    """The days since 1970, and whether the date is one."""
    if spelling.kind == "clock":
        return np.zeros(len(digits), np.int64), np.ones(len(digits), bool)
    if "serial" in spelling.spans:
        days = spelling.read(digits, "serial") - _SERIAL_1970
        return days, days > 0
    year, of_year = spelling.read(digits, "Y"), "j" in spelling.spans
    if spelling.width("Y") == 2:
        year = year + np.where(year < 80, 2000, 1900)
    month = spelling.read(digits, "m") + spelling.month + of_year
    day = spelling.read(digits, "j" if of_year else "d")
    first, after = (
        ((year - 1970) * 12 + month - 1 + later).astype("M8[M]").astype("M8[D]").astype(np.int64)
        for later in (0, 12 if of_year else 1)
    )
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= after - first)
    return first + day - 1, valid & (spelling.width("Y") > 1) & (spelling.width("d") < 3)


def _read_number(spelling: Spelling, digits: Array, zone: tzinfo) -> WallTimes:
    """A date's and a time's digits, Unix time in any unit, or a spreadsheet's days."""
    width = spelling.width("whole")
    if width in (8, 10, 12, 14, 17):
        ends = {"Y": (0, 4), "m": (4, 6), "d": (6, 8), "H": (8, 10), "M": (10, 12), "S": (12, 14)}
        spans = {code: span for code, span in ends.items() if span[1] <= width}
        if width >= 14:
            spans["f"] = (14, 17) if width == 17 else spelling.spans.get("f", (0, 0))
        found = read_spelled(Spelling("date" if width == 8 else "stamp", spans), digits, "", zone)
        found.times[~np.isin(digits[:, 0] * 10 + digits[:, 1], (19, 20))] = NO_TIME
        if (found.times != NO_TIME).mean() > 0.6:
            return found
    found = WallTimes.none(len(digits))
    if width in (10, 13, 16, 19):
        return read_unix(spelling, digits, digits[:, 0] == 1)
    if width == 5:
        days = spelling.read(digits, "whole") + _fraction(spelling, digits, 12) / 1e12
        tenths = np.round((days - _SERIAL_1970) * DAY * 10).astype(np.int64)
        found.times[:] = np.where((days >= 30000) & (days < 70000), tenths * MICRO // 10, NO_TIME)
    return found


def read_unix(spelling: Spelling, digits: Array, valid: BoolArray | bool = True) -> WallTimes:
    """Unix time. The number of its digits tells its unit, from seconds to nanoseconds."""
    found, width = WallTimes.none(len(digits)), spelling.width("whole")
    if 9 <= width <= 19:
        finer = (width - 9) // 3 * 3
        whole = spelling.read(digits, "whole", width - max(finer - 6, 0))
        places = max(6 - finer, 0)
        micro = whole * 10**places + _fraction(spelling, digits, places)
        found.times[:], found.offset[:] = np.where(valid, micro, NO_TIME), 0
    return found


def in_full(time_format: str) -> str:
    """The format without the short codes that C's `strptime` has and Python's lacks."""
    return re.sub("%.", lambda code: _SHORT.get(code[0], code[0]), time_format)


def read_formatted(texts: pd.Series, time_format: str, zone: tzinfo) -> WallTimes:
    """Read stamps as `strptime` does, but heed a zone that is written out in the format."""
    found, texts = WallTimes.none(len(texts)), _padded(texts, time_format)
    moved = texts
    if re.search("%H:?%M(:?%S)?$", time_format):  # A day may end at 24:00.
        moved = texts.str.replace(r"(^|[ T])24(:?00(?::?00)?)$", r"\g<1>00\2", regex=True)
    stated = stated_zone(time_format)
    shift = time_zone(stated).utcoffset(None) if stated else None
    found.offset[:] = (
        0 if "%z" in time_format else np.nan if shift is None else shift.total_seconds()
    )
    words = moved.str.findall("[A-Z]+").explode().dropna().unique() if "%Z" in time_format else [""]
    for word in words[:40]:
        try:
            parsed = pd.to_datetime(
                moved, format=time_format.replace("%Z", word), errors="coerce", utc=True
            )
        except (ValueError, re.error) as error:
            raise BadInput(Cause.UNREADABLE, f"time_format: {error}") from None
        rows, times = parsed.notna().to_numpy(), pd.DatetimeIndex(parsed).as_unit("us").asi8
        if word and rows.any() and "%z" not in time_format:
            found.offset[rows] = offset_of(word, zone, parsed[rows].iloc[0].year)
            rows = rows & np.isfinite(found.offset)
        found.times[rows] = times[rows]
    read = found.times != NO_TIME
    if not re.search("%[djcxwuaA]", time_format):
        found.times[read] %= DAY * MICRO
        found.dateless[:] = True
    found.bare[:] = not re.search("%[HIcX]", time_format)
    found.times[read & (moved != texts).to_numpy(bool)] += DAY * MICRO
    return found


def _padded(texts: pd.Series, time_format: str) -> pd.Series:
    """Loggers and spreadsheets drop leading zeros, so that 50 under %H%M is 00:50."""
    words = time_format.split()
    packed = {k: w for k, w in enumerate(words) if re.fullmatch("(%[YymdjHMS]){2,}", w)}
    if not packed:
        return texts
    cells = texts.str.split(n=len(words) - 1, expand=True).reindex(columns=range(len(words)))
    cells = cells.fillna("").astype(str)
    for k, word in packed.items():
        width = sum(_WIDTHS[code] for code in word[1::2])
        cells[k] = cells[k].str.zfill(width).where(cells[k] != "", "")
    return (
        cells[0].str.cat([cells[k] for k in cells.columns[1:]], sep=" ") if words[1:] else cells[0]
    )

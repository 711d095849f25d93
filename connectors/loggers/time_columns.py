"""How the cells of a table's time columns make up a stamp."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...schemas.arrays import FloatArray, IntArray
from ...schemas.clock import DAY, HOUR, MICRO, time_zone
from ...schemas.site import Logger
from .stamps import Timing, order_of, parse_stamps
from .zones import NO_TIME

DAY_OF_YEAR = "%Y %j %H:%M"
"""A `time_format` for a year, a day of the year and a time."""
MIDNIGHT = r"[ T]0?0:00(?::00(?:\.0+)?)?$"


def _sixties(numbers: FloatArray, unit: int) -> FloatArray:
    """Seconds from HHMM, whose `unit` is 60, or from HHMMSS."""
    large, small = np.divmod(numbers, 100)
    large = large * HOUR if unit == 60 else _sixties(large, 60)
    return np.where((small < 60) & ((unit == 1) | (small % 1 == 0)), large + small * unit, np.nan)


_SECONDS: dict[str, Callable[[FloatArray], FloatArray]] = {
    "hour": lambda numbers: np.round(numbers * HOUR),
    "hhmm": lambda numbers: _sixties(numbers, 60),
    "hhmmss": lambda numbers: _sixties(numbers, 1),
    "hh.mm": lambda numbers: _sixties(np.round(numbers * 100, 6), 60),
    "of a day": lambda numbers: np.round(numbers * DAY, 1),
    "minute": lambda numbers: np.where(numbers <= 60, numbers * 60, np.nan),
    "second": lambda numbers: np.where(numbers < 60, numbers, np.nan),
}


@dataclass(frozen=True)
class TimeColumns:
    """The columns that make up a stamp, and the part of it that each holds.

    A part is `text`, one of `year`, `month`, `day` and `doy`, or a number that tells the time of
    day, such as `hour` or `hhmm`. The header may tell the `zone`, and by a `time_format` the order
    of a date. The stamp is `late` seconds after what the columns say.
    """

    columns: tuple[int, ...]
    parts: tuple[str, ...] = ()
    time_format: str | None = None
    zone: str | None = None
    late: float = 0

    def read(self, cells: Sequence[pd.Series], logger: Logger, named: int | None) -> IntArray:
        """Microseconds since 1970 in UTC, or NO_TIME, from these columns' cells."""
        parts = self.parts or ("text",) * len(cells)
        own = dict(zip(parts, cells, strict=True))
        texts = [column for part, column in zip(parts, cells, strict=True) if part == "text"]
        clocks = [seconds_of_day(part, own[part]) for part in parts if part in _SECONDS]
        time_format = None if "year" in own else logger.time_format
        if "year" in own:
            day = _numbers(own.get("day", own.get("doy")))
            clocks += [] if texts or clocks else [np.round(day % 1 * DAY)]
            texts.insert(0, _dates(own, day))
        elif clocks and re.search("%[HITR]", time_format or ""):
            texts, clocks = list(cells), []
        elif len(cells) > 1 and not time_format and (clocks or texts[1].str.match(r"\d").any()):
            texts[0] = texts[0].str.replace(MIDNIGHT, "", regex=True)
        seconds = np.sum(clocks, axis=0) if clocks else None
        times = parse_stamps(
            texts[0].str.cat(texts[1:], sep=" ") if texts[1:] else texts[0],
            time_zone(self.zone or logger.timezone),
            time_format,
            named,
            Timing(logger.period, logger.label, order_of(self.time_format), seconds),
        )
        times[times != NO_TIME] += round(self.late * MICRO)
        return times


def _numbers(cells: pd.Series) -> FloatArray:
    numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
    numbers = numbers.to_numpy(float, na_value=np.nan)
    return np.where((numbers >= 0) & (numbers < 1e6), numbers, np.nan)


def seconds_of_day(part: str, cells: pd.Series) -> FloatArray:
    seconds = _SECONDS[part](_numbers(cells))
    return np.where(seconds <= DAY, seconds, np.nan)


def _dates(cells: Mapping[str, pd.Series], day: FloatArray) -> pd.Series:
    def text(numbers: FloatArray, width: int) -> pd.Series:
        whole = pd.Series(np.nan_to_num(numbers).astype(int), cells["year"].index)
        return whole.astype(str).str.zfill(width)

    year = _numbers(cells["year"])
    years = text(year + np.where(year < 80, 2000, 1900 * (year < 100)), 4)
    if "month" not in cells:
        return years + "-" + text(day, 3)
    return years + "-" + cells["month"].str.replace(r"\.0+$", "", regex=True) + "-" + text(day, 2)

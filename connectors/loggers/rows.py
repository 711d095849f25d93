"""Lines of a CSV or TOA5 file, as readings and rejects."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ...schemas.clock import time_zone
from ...schemas.inputs import Cause, Reject
from ...schemas.site import Logger
from .layout import DAY_OF_YEAR, Layout, split
from .numbers import may_group_thousands, to_numbers
from .stamps import NO_TIME, jumped, parse_stamps

MAX_LINE = 65_536
MISSING_NUMBERS = (-999, -999.9, -6999, -7999, -9999, -9999.9, -99999)
MISSING_WORDS = ["", "NAN", "NaN", "nan", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "-"]


@dataclass(frozen=True)
class Rows:
    """A logger's parsed rows in the file's order. `values` has a column for each one asked for."""

    times: IntArray
    values: FloatArray
    lines: IntArray
    rejects: list[Reject]


@dataclass(frozen=True)
class Passage:
    """Whole lines of the file at `path`, from line number `line` on.

    `named` is the time in the file's name, in microseconds, if it has one.
    """

    path: str
    line: int
    text: str
    named: int | None


def parse_rows(passage: Passage, layout: Layout, logger: Logger, columns: Sequence[str]) -> Rows:
    """Parse lines of a logger file into rows and rejects.

    Every line that holds anything gives a row, a reject, or both if one value is garbled.
    """
    lines = passage.text.split(layout.newline)
    kept, faults = _whole_lines(lines, layout, logger)
    times: IntArray = np.empty(0, np.int64)
    values: FloatArray = np.empty((0, len(columns)), np.float32)
    if kept.size:
        stamps, values, garbled = _cells([lines[k] for k in kept], layout, columns)
        zone = time_zone(layout.zone or logger.timezone)
        times = parse_stamps(stamps, zone, logger.time_format or layout.time_format, passage.named)
        for row, column in np.argwhere(garbled):
            faults[kept[row]] = Cause.GARBLED, f'"{columns[column]}" is not a number'
        good = times != NO_TIME
        for k in kept[~good]:
            faults[k] = (
                Cause.GARBLED,
                "the time is unreadable, or a change of clocks skips or repeats it "
                "(see time_format and timezone)",
            )
        kept, times, values = kept[good], times[good], values[good]
        good = ~jumped(times, logger.period, passage.named)
        faults |= dict.fromkeys(kept[~good], (Cause.CLOCK, "the clock jumped"))
        kept, times, values = kept[good], times[good], values[good]

    def time_near(line: int) -> int:
        before = max(int(np.searchsorted(kept, line, "right")) - 1, 0)
        return int(times[before]) if kept.size else passage.named or 0

    rejects = [
        Reject(
            time_near(k),
            f"{passage.path}:{passage.line + k}",
            cause,
            f"{reason}: {lines[k].strip()[:120]!r}",
        )
        for k, (cause, reason) in sorted(faults.items())
    ]
    return Rows(times, values, kept + passage.line, rejects)


def _whole_lines(
    lines: list[str], layout: Layout, logger: Logger
) -> tuple[IntArray, dict[int, tuple[Cause, str]]]:
    delimiter, width = layout.delimiter, len(layout.header)
    named = max(k for k, name in enumerate(layout.header) if name) + 1
    blank = f' \t\r"\x1a\xa0{delimiter}'
    kept, faults = [], {}
    for k, line in enumerate(lines):
        if not line.strip(blank) or line.startswith("#"):
            continue
        if len(line) > MAX_LINE:
            faults[k] = Cause.OVERSIZED, f"the line is over {MAX_LINE:,} characters long"
            continue
        if line.count('"') % 2 or "\0" in line or "\r" in line.rstrip("\r"):
            faults[k] = Cause.GARBLED, "the line is garbled"
            continue
        if line.count(delimiter) != width - 1:
            cells = split(line, delimiter)
            if len(cells) < named or any(cells[width:]):
                faults[k] = Cause.GARBLED, f"the line has {len(cells)} fields, not {width}"
                continue
        kept.append(k)
    last = len(lines) - 1  # Empty, if the text ends with a line break.
    if kept and kept[-1] == last and _cut_off(lines[-20:], delimiter, logger):
        faults[kept.pop()] = Cause.TRUNCATED, "the last line is cut off"
    return np.array(kept, np.int64), faults


def _cut_off(lines: list[str], delimiter: str, logger: Logger) -> bool:
    """Editors leave out the last line break too, so in a CSV look for lost decimals."""
    if logger.format not in ("csv", "toa5", "midc"):
        return False
    ends = [line.rpartition(delimiter)[2].strip(' \r"').replace(",", ".") for line in lines]
    *usual, final = (len(end.partition(".")[2]) for end in ends)
    if len(usual) < 5 or ends[-1] in MISSING_WORDS[1:]:
        return False
    return final < min(usual) or (logger.format == "toa5" and final < max(usual))


def _cells(
    lines: list[str], layout: Layout, columns: Sequence[str]
) -> tuple[pd.Series, FloatArray, BoolArray]:
    """The stamps as text, the values, and which values are neither numbers nor missing."""
    indices = [layout.find(column) for column in columns]
    width = len(layout.header)
    text = "\n".join([layout.delimiter * (width - 1), *lines])  # The first line sets the width.

    def read(numbers: Sequence[int], texts: Sequence[int]) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(text.encode(errors="replace")),
            sep=layout.delimiter,
            header=0,
            names=range(width),
            usecols=sorted({*numbers, *texts}),
            index_col=False,
            dtype=dict.fromkeys(texts, str),
            na_values=MISSING_WORDS,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )

    table = read([k for k in indices if k is not None], layout.time_columns)
    parts = [table[k].fillna("").str.strip() for k in layout.time_columns]
    if layout.time_format == DAY_OF_YEAR:  # Its 930 is 09:30.
        parts[2] = parts[2].str.zfill(4).str.replace(r"^(\d\d)(\d\d)$", r"\1:\2", regex=True)
    stamps = parts[0].str.cat(parts[1:], sep=" ") if parts[1:] else parts[0]
    values = np.full((len(lines), len(columns)), np.nan)
    garbled = np.zeros(values.shape, bool)
    for k, index in enumerate(indices):
        if index is None:
            continue
        cells = table[index]
        if cells.dtype.kind == "f" and may_group_thousands(cells.to_numpy()):
            cells = read([], [index])[index]
        if cells.dtype.kind not in "fiu":
            words = cells.fillna("").astype(str).str.strip()
            cells = to_numbers(words, decimal_commas=layout.delimiter != ",")
            garbled[:, k] = cells.isna() & ~words.isin(MISSING_WORDS)
        values[:, k] = cells.to_numpy(float, na_value=np.nan)
    values[np.isin(values, MISSING_NUMBERS) | ~(np.abs(values) < 1e30)] = np.nan
    return stamps, values.astype(np.float32), garbled

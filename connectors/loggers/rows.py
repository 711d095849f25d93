"""Lines of a CSV or TOA5 file, as readings and rejects."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ...schemas.clock import time_zone
from ...schemas.inputs import Cause, Reject
from ...schemas.site import Logger
from .layout import Layout, split
from .stamps import NO_TIME, jumped, parse_stamps

MISSING_NUMBERS = (-999, -999.9, -6999, -7999, -9999, -9999.9, -99999)
MISSING_WORDS = ["", "NAN", "NaN", "nan", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "-"]


@dataclass(frozen=True)
class Rows:
    """In the file's order. `values` has a column for each one asked for."""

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
    """Every line that holds anything gives a row, a reject, or both if one value is garbled."""
    lines = passage.text.split(layout.newline)
    kept, faults = _whole_lines(lines, layout, logger)
    times: IntArray = np.empty(0, np.int64)
    values: FloatArray = np.empty((0, len(columns)), np.float32)
    if kept.size:
        stamps, values, garbled = _cells([lines[k] for k in kept], layout, columns)
        times = parse_stamps(stamps, time_zone(logger.timezone), logger.time_format)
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
    ends = [line.rpartition(delimiter)[2].strip(' \r"').replace(",", ".") for line in lines]
    *usual, final = (len(end.partition(".")[2]) for end in ends)
    if len(usual) < 5 or ends[-1] in MISSING_WORDS[1:]:
        return False
    return final < min(usual) or (logger.format == "toa5" and final < max(usual))


def _cells(
    lines: list[str], layout: Layout, columns: Sequence[str]
) -> tuple[pd.Series, FloatArray, BoolArray]:
    """The stamps as text, the values, and which values are neither numbers nor missing."""
    places = [layout.find(column) for column in columns]
    width = len(layout.header)
    table = pd.read_csv(
        io.StringIO("\n".join([layout.delimiter * (width - 1), *lines])),  # Sets the width.
        sep=layout.delimiter,
        header=0,
        names=range(width),
        usecols=sorted({*layout.time_columns, *(k for k in places if k is not None)}),
        index_col=False,
        dtype=dict.fromkeys(layout.time_columns, str),
        na_values=MISSING_WORDS,
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
    )
    stamps, *more = (table[k].fillna("").str.strip() for k in layout.time_columns)
    for part in more:
        stamps = stamps + " " + part
    values = np.full((len(lines), len(columns)), np.nan)
    garbled = np.zeros(values.shape, bool)
    for k, place in enumerate(places):
        if place is None:
            continue
        cells = table[place]
        if cells.dtype.kind not in "fiu":
            text = cells.fillna("").astype(str).str.strip().str.replace("−", "-")
            if layout.delimiter != "," or not text.str.contains(".", regex=False).any():
                text = text.str.replace(",", ".")
            cells = pd.to_numeric(text, errors="coerce")
            garbled[:, k] = cells.isna() & ~text.isin(MISSING_WORDS)
        values[:, k] = cells.to_numpy(float, na_value=np.nan)
    values[np.isin(values, MISSING_NUMBERS) | ~(np.abs(values) < 1e30)] = np.nan
    return stamps, values.astype(np.float32), garbled

"""How a logger file is written, worked out from its first lines."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.site import Logger
from ...schemas.text import detect_encoding

HEAD_BYTES = 256 * 1024
DAY_OF_YEAR = "%Y %j %H:%M"
_HEADER_WITHIN = 300
_ZONES = {"EST": "-05:00", "CST": "-06:00", "MST": "-07:00", "PST": "-08:00", "HST": "-10:00"}
"""By which MIDC names its column of times."""
_PARTS = {"year": "%Y", "month": "%m", "day": "%d", "hour": "%H", "minute": "%M", "second": "%S"}
_ORDERS = {"MM/DD/YYYY": "%m/%d/%Y", "DD/MM/YYYY": "%d/%m/%Y"}
_TIME_WORDS = re.compile(r"time|date|stamp|utc|zeit|datum|fecha|hora", re.IGNORECASE)
_STAMP = re.compile(r"\d+[-/.]\w+[-/.]\d+|\d:\d\d|^\d{8}|[A-Za-z]{3}[ .\d,]+ \d{4}$")


@dataclass(frozen=True)
class Layout:
    """How a logger file is written.

    `offset` and `line` are the byte and the line number at which the rows begin. The header may
    tell the `time_format` or the `zone`.
    """

    encoding: str
    newline: str
    delimiter: str
    header: tuple[str, ...]
    time_columns: tuple[int, ...]
    offset: int
    line: int
    time_format: str | None = None
    zone: str | None = None

    def find(self, column: str) -> int | None:
        return _find(self.header, column)


def split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _find(header: Sequence[str], column: str) -> int | None:
    """The column of exactly this name, or else the only one that differs in case alone."""
    if column in header:
        return header.index(column)
    alike = [k for k, name in enumerate(header) if name.casefold() == column.casefold()]
    return alike[0] if len(alike) == 1 else None


def read_layout(head: bytes, logger: Logger, columns: Sequence[str]) -> Layout:
    """Work out a file's layout from its `head`.

    The header is the first line that names the most of `columns`.
    """
    if not head.strip():
        raise BadInput(Cause.EMPTY, "the file is empty")
    encoding, mark = detect_encoding(head)
    # Each undecodable byte must stay one byte, or the offset of the rows would be wrong.
    errors = "replace" if "16" in encoding else "surrogateescape"
    text = head[mark:].decode(encoding, errors)
    newline = "\n" if "\n" in text else "\r"
    lines = text.split(newline, _HEADER_WITHIN + 10)[: _HEADER_WITHIN + 10]

    def named(candidate: tuple[int, str]) -> int:
        cells = split(lines[candidate[0]], candidate[1])
        return sum(_find(cells, column) is not None for column in columns) * (len(cells) > 1)

    skip = int("TOA5" in lines[0][:8])  # Its first line describes the logger.
    candidates = [(k, d) for k in range(skip, min(len(lines), _HEADER_WITHIN)) for d in ",;\t|"]
    complete = next((c for c in candidates if named(c) == len(columns)), None)
    if not complete and not any(map(named, candidates)):
        wanted = ", ".join(f'"{column}"' for column in columns[:5])
        raise BadInput(Cause.UNREADABLE, f"no header line names any of the columns {wanted}")
    number, delimiter = complete or max(candidates, key=named)
    header = tuple(split(lines[number], delimiter))

    first, example = number + 1, []
    for line in lines[first : first + 4]:  # Units, and TOA5's line of processing.
        example = split(line, delimiter)
        if any(_STAMP.search(cell) or re.fullmatch(r"-?\d+[.,]?\d*", cell) for cell in example):
            break
        first += 1
    before = "".join(line + newline for line in lines[:first])
    offset = mark + len(before.encode(encoding, errors))
    times, time_format = _by_name(header, example, logger) or (
        _time_columns(header, example, logger),
        None,
    )
    zone = _ZONES.get(header[times[-1]]) if logger.format == "midc" else None
    return Layout(encoding, newline, delimiter, header, times, offset, first + 1, time_format, zone)


def _by_name(
    header: Sequence[str], example: Sequence[str], logger: Logger
) -> tuple[tuple[int, ...], str] | None:
    """The time columns and their format, where the header alone tells them."""
    names = [name.lower() for name in header]
    if logger.time_column:
        return None
    if {"year", "doy"} <= set(names[:-1]):
        return (names.index("year"), names.index("doy"), names.index("doy") + 1), DAY_OF_YEAR
    parts = [part for part in _PARTS if part in names]
    if parts[:4] == list(_PARTS)[:4] and not any(":" in cell for cell in example):
        return tuple(map(names.index, parts)), " ".join(_PARTS[part] for part in parts)
    times = _time_columns(header, example, logger)
    stamp = " ".join(example[k] for k in times if k < len(example))
    for order, date in _ORDERS.items():
        if order in header[times[0]].upper() and re.fullmatch(r"\d+/\d+/\d{4} \d+(:\d\d)+", stamp):
            return times, f"{date} %H:%M" + ":%S" * (stamp.count(":") > 1)
    return None


def _time_columns(header: Sequence[str], example: Sequence[str], logger: Logger) -> tuple[int, ...]:
    if given := logger.time_column:
        names = [given] if isinstance(given, str) else list(given)
        found = [_find(header, name) for name in names]
        if None in found:
            raise BadInput(Cause.UNREADABLE, f'time_column: no column "{names[found.index(None)]}"')
        return tuple(k for k in found if k is not None)
    stamps = [k for k, cell in enumerate(example[: len(header)]) if _STAMP.search(cell)]
    clocks = [k for k in stamps if re.match(r"\d\d?:\d\d", example[k])]
    dates = [k for k in stamps if k not in clocks]
    if dates:
        return (dates[0],) if ":" in example[dates[0]] else (dates[0], *clocks[:1])
    return (next((k for k, name in enumerate(header) if _TIME_WORDS.search(name)), 0),)

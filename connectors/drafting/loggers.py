"""A logger's table and its sensors, from one of its files."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ...schemas.clock import HOUR, MICRO, time_zone
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.patterns import FilePattern, named_time
from ...schemas.site import Logger
from ...schemas.text import decode_text
from ..loggers.cells import MARKS, SPACED, TIME_WORDS, has_time, is_row, split
from ..loggers.contents import Contents
from ..loggers.layout import HEAD_BYTES, Layout, read_layout
from ..loggers.netcdf import labels_of, numbers_of, open_netcdf, read_netcdf
from ..loggers.rows import Passage, parse_rows
from ..loggers.series import LongTable
from ..storage.store import Store
from .places import stated_place

_MARKS = {
    "toa5": r'^"?TOA5',
    "mesor": r"^#MESOR",
    "bsrn": r"^\*[UC]0001",
    "surfrad": r"^.*\n.* m version",
    "srml": r"^\d{5}\t\d{4}\t",
    "midc": r"^(DATE \(MM/DD/YYYY\)|.*Year,DOY),[A-Z]ST,",
}
_QUANTITIES = {
    "gti": r"gti|poa|tilt",
    "dni": r"dni|bni|direct(?!ion)|direkt|beam",
    "dhi": r"dhi|diff",
    "ghi": r"ghi|glob|pyrano|swupper|sw_?(?:in|down)|down_short|rsds|solar.?rad|irradian|全天",
}
_OTHERS = r"temp|flag|std|min\b|_min|max|accum|kwh|deg c|qc|clear|long|horiz.*direct|direct.*horiz"
_NO_TABLE = "it is no table with times"
_LABELS = {"bsrn": "beginning", "vaisala": "instant"}


@dataclass(frozen=True)
class FoundSensor:
    """A column that looks like irradiance, or one series of it. The file may state its `place`."""

    column: str
    quantity: str
    where: dict[str, str] = field(default_factory=dict)
    place: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Found:
    """What was found in a logger's file.

    `columns` holds the quantity of each that looks like irradiance, and `series` those of a long
    table or of many stations. `others` are the rest.
    """

    logger: Logger
    columns: dict[str, str]
    others: list[str]
    doubt: str = ""
    place: dict[str, float] = field(default_factory=dict)
    series: tuple[FoundSensor, ...] = ()


def _quantity(name: str) -> str | None:
    found = (q for q, words in _QUANTITIES.items() if re.search(words, name, re.IGNORECASE))
    return None if re.search(_OTHERS, name, re.IGNORECASE) else next(found, None)


def _is_row(cells: list[str]) -> bool:
    """A network's header may be numbers, but for the time's name."""
    return is_row(cells) and (has_time(cells) or not TIME_WORDS.search(cells[0]))


def _header(text: str) -> list[str]:
    """Of the lines that are no rows, the likeliest names. Raises BadInput."""
    lines = [line for line in text.split("\n", 2000)[int("TOA5" in text[:8]) : 2000] if line != "#"]
    best: tuple[tuple[bool, int, bool, int], list[str]] = (False, 0, False, 1), []
    for mark in (*MARKS, SPACED[0]):
        table = [cells for line in lines[:300] if any(cells := split(line, mark))]
        rows, marked = [_is_row(cells) for cells in table], bool(best[1])
        for k, cells in enumerate(table):
            below = [
                len(row)
                for row, own in zip(table[k + 1 : k + 9], rows[k + 1 :], strict=False)
                if own
            ]
            if below and not rows[k] and not (mark in SPACED and marked):
                names = [cell for cell in cells if cell]
                fits = -(mark in SPACED) <= len(cells) - below[-1] <= 3
                timed = any(map(TIME_WORDS.search, names))
                score = fits, sum(map(bool, map(_quantity, names))), timed, len(names)
                best = max(best, (score, names), key=lambda one: one[0])
    if not best[1] or not any(best[0][:3]):
        reason = "it is no table with a header. For rows alone, see the key header"
        raise BadInput(Cause.UNREADABLE, reason)
    return best[1]


def draft_logger(store: Store, path: str, name: str, files: str, timezone: str) -> Found:
    """Draft a logger's table from one of its files. Raises BadInput or OSError."""
    logger = Logger(
        id=name, format="csv", files=files, timezone=timezone, period=HOUR, label="ending"
    )
    kind = (contents := Contents(store, logger, [])).kind(path)
    if kind == "netcdf":
        return _netcdf(contents.read(path), path, logger.model_copy(update={"format": kind}))
    raw = decode_text(contents.read(path, 0, HEAD_BYTES))
    if kind == "text":
        kind = next((kind for kind, mark in _MARKS.items() if re.match(mark, raw)), "csv")
    logger = logger.model_copy(update={"format": kind, "decimal": "."})
    head = Contents(store, logger, []).read(path, 0, HEAD_BYTES)
    if kind == "vaisala":
        layout = read_layout(head, logger, ["cbh"])
        passage = Passage(path, layout.line, head[layout.offset :].decode(), None)
        return _timed(Found(logger, {}, []), parse_rows(passage, layout, logger, ["cbh"]).times)
    if re.match(rb'"TOB\d', head):
        read_layout(head, logger, [])  # It raises, with the cure.
    header = _header(decode_text(head))
    try:
        layout = read_layout(head, logger, [name for name in header if header.count(name) == 1])
    except BadInput as error:
        prose = error.reason.startswith("no header line")
        raise BadInput(error.cause, _NO_TABLE if prose else error.reason) from None
    names = [n for k, n in enumerate(layout.header) if n and k not in layout.time_columns]
    names = [
        f"{n}#{names[: k + 1].count(n)}" if names.count(n) > 1 else n for k, n in enumerate(names)
    ]
    columns = {n: quantity for n in names if (quantity := _quantity(n))}
    if not columns and len(names) > 2 and len({re.sub(r"\d", "", n) for n in names}) == 1:
        columns = dict.fromkeys(names, "ghi")  # Numbered columns are taken for a network.
    found = Found(
        logger, columns, [n for n in names if n not in columns], "", stated_place(raw, kind)
    )
    text = head[layout.offset :].decode(layout.encoding, "replace")
    named = named_time(FilePattern(files).fields(path), time_zone(timezone))
    passage = Passage(path, layout.line, text, named)
    values = [*columns] or [n for n in names if "value" in n.lower()] or names[-1:]
    try:
        return _with_rows(found, passage, layout, values)
    except BadInput as error:
        if not columns:
            raise
        return _timed(replace(found, doubt=error.reason), np.array([0, 60 * MICRO]))


def _with_rows(found: Found, passage: Passage, layout: Layout, values: list[str]) -> Found:
    """With the period of its rows, and if they are a long table's, with its series."""
    logger = found.logger.model_copy(update={"period": 1})
    try:
        return _timed(found, parse_rows(passage, layout, logger, values).times)
    except LongTable as long:
        choices = long.series
    series = tuple(
        FoundSensor(column, quantity, where)
        for where in choices
        for column in values
        if (quantity := found.columns.get(column) or _quantity(" ".join(where.values())))
    )
    left = [" ".join(one.values()) for one in choices if all(s.where != one for s in series)]
    rows = parse_rows(passage, layout, logger, values[:1], [tuple(choices[0].items())])
    return _timed(replace(found, columns={}, others=left, series=series), rows.times)


def _timed(found: Found, times: IntArray) -> Found:
    if (steps := np.diff(np.unique(times))).size == 0:
        raise BadInput(Cause.UNREADABLE, _NO_TABLE)
    period = min(float(np.median(steps.astype(float))) / MICRO, HOUR)
    label = _LABELS.get(found.logger.format, "instant" if period <= 10 else "ending")
    update = {"period": period, "label": label, "decimal": None}
    return replace(found, logger=found.logger.model_copy(update=update))


def _netcdf(data: bytes, path: str, logger: Logger) -> Found:
    """Each variable in W/m², with a sensor for each station where it has several."""
    with open_netcdf(data) as file:
        names = [
            n for n, v in file.variables.items() if re.match(r"W\W*m", str(getattr(v, "units", "")))
        ]
        places = {
            key: numbers_of(file[name])
            for key in ("latitude", "longitude", "altitude")
            for name in (key[:3], key, "elevation" * (key == "altitude"))
            if name in file.variables and file[name].size
        }
        sensors = [
            sensor
            for name in names
            if _quantity(name) and file[name].ndim <= 2
            for sensor in _stations(file, name, places)
        ]
    if not sensors:
        raise BadInput(Cause.UNREADABLE, "none of its variables looks like irradiance in W/m²")
    rows = read_netcdf(data, path, logger, [sensors[0].column], [tuple(sensors[0].where.items())])
    others = [name for name in names if all(sensor.column != name for sensor in sensors)]
    return _timed(Found(logger, {}, others, "", _middle(places), tuple(sensors)), rows.times)


def _stations(file: Any, name: str, places: Mapping[str, FloatArray]) -> Iterator[FoundSensor]:
    quantity, dimensions = _quantity(name) or "", file[name].dimensions
    station = next((d for d in dimensions if "time" not in d), None)
    if station is None or len(labels := labels_of(file, station)) == 1:
        yield FoundSensor(name, quantity)
        return
    values = np.moveaxis(numbers_of(file[name]), dimensions.index(station), 0)
    for k in (k for k, own in enumerate(values) if np.isfinite(own).any()):
        place = {key: v[..., k] for key, v in places.items() if v.shape[-1:] == (len(labels),)}
        yield FoundSensor(name, quantity, {station: labels[k]}, _middle(place))


def _middle(places: Mapping[str, FloatArray]) -> dict[str, float]:
    known = {key: values for key, values in places.items() if np.isfinite(values).any()}
    return {key: round(float(np.nanmedian(values)), 6) for key, values in known.items()}

"""A logger's table and its sensors, from one of its files."""

import re
from dataclasses import dataclass, field

import numpy as np

from ...schemas.clock import MICRO
from ...schemas.errors import BadInput
from ...schemas.site import Logger
from ...schemas.text import decode_text
from ..loggers.cells import split
from ..loggers.contents import Contents
from ..loggers.layout import HEAD_BYTES, read_layout
from ..loggers.rows import Passage, parse_rows
from ..storage.store import Store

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
    "dni": r"dni|direct|beam",
    "dhi": r"dhi|diff",
    "ghi": r"ghi|glob|pyrano|swupper|sw_?(?:in|down)",
}
_OTHERS = r"temp|flag|std|min\b|_min|max|accum|kwh|deg c|qc"
_LABELS = {"bsrn": "beginning"}


@dataclass(frozen=True)
class Found:
    """What was found in a logger's file.

    `columns` holds the quantity of each that looks like irradiance. `others` are the rest.
    """

    logger: Logger
    columns: dict[str, str]
    others: list[str]
    doubt: str = ""
    place: dict[str, float] = field(default_factory=dict)


def _quantity(name: str) -> str | None:
    found = (q for q, words in _QUANTITIES.items() if re.search(words, name, re.IGNORECASE))
    return None if re.search(_OTHERS, name, re.IGNORECASE) else next(found, None)


def _header(text: str) -> list[str]:
    """The first of the lines with the most names, of those that hold no number."""
    lines = text.split("\n", 300)[int("TOA5" in text[:8]) : 300]
    rows = [split(line, mark) for line in lines for mark in ",;\t|" if not line.startswith("#")]
    named = [[c for c in row if c] for row in rows if row and not re.match(r"\d+[-/.:]", row[0])]
    return max(
        named,
        key=lambda row: (len(row) > 1, sum(map(bool, map(_quantity, row))), len(row)),
        default=[],
    )


def _place(kind: str, text: str) -> dict[str, float]:
    if kind == "surfrad":  # All its stations are in the west, whatever the sign.
        latitude, longitude, altitude = map(float, text.split("\n")[1].split()[:3])
        return {"latitude": latitude, "longitude": -abs(longitude), "altitude": altitude}
    found = dict(re.findall(r"#location\.(latitude|longitude|height)\s+(-?\d+\.?\d*)", text))
    return {key.replace("height", "altitude"): float(value) for key, value in found.items()}


def inspect_logger(store: Store, path: str, name: str, files: str, timezone: str) -> Found | None:
    """Draft a logger's table from one of its files, or give None if that is no table with times."""
    logger = Logger(
        id=name, format="csv", files=files, timezone=timezone, period=1, label="instant"
    )
    try:
        raw = decode_text(Contents(store, logger, []).read(path, 0, HEAD_BYTES))
        kind = next((kind for kind, mark in _MARKS.items() if re.match(mark, raw)), "csv")
        logger = logger.model_copy(update={"format": kind})
        head = Contents(store, logger, []).read(path, 0, HEAD_BYTES)
        layout = read_layout(head, logger, _header(decode_text(head)))
        place = _place(kind, raw)
    except (BadInput, OSError, ValueError):
        return None
    names = [n for k, n in enumerate(layout.header) if n and k not in layout.time_columns]
    columns = {n: quantity for n in names if (quantity := _quantity(n))}
    if not columns and len(names) > 2 and len({re.sub(r"\d", "", n) for n in names}) == 1:
        columns = dict.fromkeys(names, "ghi")  # Numbered columns are taken for a network.
    others = [n for n in names if n not in columns]
    text = head[layout.offset :].decode(layout.encoding, "replace")
    try:
        times = parse_rows(Passage(path, layout.line, text, None), layout, logger, names[:1]).times
    except BadInput as error:
        return Found(logger, columns, others, error.reason, place)
    if (steps := np.diff(np.unique(times))).size == 0:
        return None
    period = min(float(np.median(steps.astype(float))) / MICRO, 3600)
    label = _LABELS.get(kind, "instant" if period <= 10 else "ending")
    return Found(
        logger.model_copy(update={"period": period, "label": label}), columns, others, "", place
    )

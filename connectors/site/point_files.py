"""Tables of pixels with what they show: ground control points, and the sun's track."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...physics.geometry.pose import unit_vector
from ...schemas.arrays import FloatArray
from ...schemas.errors import UsageError
from ...schemas.text import folded, printable
from ..loggers.cells import SPACED, split
from ..text import filled_lines, is_comment

_IN_IMAGE = "(?:pixel|pix|px|img|image|im|source)"
_PIXELS = {
    "column": rf"col(?:umn)?s?|spalte|{_IN_IMAGE} ?x|x ?{_IN_IMAGE}s?;^(?:px|u|sample)$;^x$",
    "row": rf"rows?|zeile|{_IN_IMAGE} ?y|y ?{_IN_IMAGE}s?;^(?:py|v|line)$;^y$",
}
LATITUDE = r"lat|latitud[eo]?|breite\w*"
LONGITUDE = r"lon|lng|long|longitud[eo]?|länge\w*"
_POINT = _PIXELS | {
    "latitude": LATITUDE,
    "longitude": LONGITUDE,
    "altitude": r"alt|altitud[eo]?|elev?|elevation|höhe;height|a?msl|asl;^[zh]$",
}
_TRACK = _PIXELS | {
    "zenith": r"\w*zenith?|zen|sza;\w*elevation|elev?|altitude|alt",
    "azimuth": r"\w*azimuth?|azi?|saa",
}
"""The words for each column. Those after a semicolon count only if no name has an earlier one."""
_ANGLE = re.compile(
    r"([NSEW]?) *(-?[\d.]+)(?: *° *"
    r"(?:([\d.]+) *['\u2032] *(?:([\d.]+) *(?:\"|\u2033|''))?)?)? *([NSEW]?)"
)


@dataclass(frozen=True)
class ControlPoints:
    """Landmarks whose pixels and positions are known.

    `pixels` has shape (n, 2): column and row. `coordinates` has shape (n, 3): latitude, longitude
    and altitude.
    """

    names: tuple[str, ...]
    pixels: FloatArray
    coordinates: FloatArray


def to_number(cell: str) -> float:
    """A number with either decimal mark, or degrees as in 3°06'W. Raises ValueError."""
    cell = cell.strip().replace(",", ".").replace("−", "-")
    if angle := _ANGLE.fullmatch(cell):
        value = sum(abs(float(part or 0)) / 60**k for k, part in enumerate(angle.groups()[1:4]))
        return -value if "-" in cell or set(cell) & set("SW") else value
    if not math.isfinite(value := float(cell)):
        raise ValueError
    return value


def _words(cell: str) -> str:
    cell = re.sub(r"[(\[].*|(?<=[a-z])(?=[A-Z])", " ", cell)
    return re.sub(r"[\W_]+", " ", folded(cell)).strip()


def named_columns(cells: Sequence[str], columns: Mapping[str, str]) -> dict[str, int]:
    """The places of the columns that a line names."""
    words, found = [_words(cell) for cell in cells], dict[str, int]()
    for name, tiers in columns.items():
        free = [k for k in range(len(cells)) if k not in found.values()]
        places = (k for t in tiers.split(";") for k in free if re.search(rf"\b(?:{t})\b", words[k]))
        if (place := next(places, None)) is not None:
            found[name] = place
    return found


def _rows(
    path: Path, columns: Mapping[str, str], first: int
) -> Iterator[tuple[str, list[float], list[str]]]:
    """Each row's id, its numbers in the order of `columns`, and their names in the header.

    Without a header the columns are in that order, from the place `first` on.
    """
    lines = list(filled_lines(path))
    last = [line for _, line in lines if not is_comment(line)][-5:]
    marks = (
        d for d in ";\t|," if 2 * sum(t.count(d) >= len(columns) - 1 for t in last) >= len(last)
    )
    delimiter, usual = next(marks, SPACED[0]), {name: first + k for k, name in enumerate(columns)}
    places, header, label, count = usual, [""] * (first + len(columns)), first - 1, 0
    expected = ", ".join(["id"] * first + list(columns))
    for number, line in lines:
        cells = split(line.lstrip("# ") if is_comment(line) else line, delimiter)
        title = sum(bool(re.match(r"[-−+NSEW]? ?\.?\d", cell)) for cell in cells) < 3
        named = named_columns(cells, columns) if title else {}
        if len(named) == len(columns) and (not is_comment(line) or max(map(len, cells)) < 40):
            others = [k for k, cell in enumerate(cells) if cell and k not in named.values()]
            ids = [k for k in others if re.search(r"\b(?:id|name|label)\b", _words(cells[k]))]
            places, header, label = named, cells, [*ids, *others, -1][0]
        elif is_comment(line):
            continue
        elif len(named) > 1 and len(cells) >= len(columns) and named.items() - usual.items():
            lacking = " and ".join(name for name in columns if name not in named)
            raise UsageError(
                f"{path}, line {number}: the header names no {lacking}. "
                f"Name the columns {expected}."
            )
        elif count or not title:
            try:
                row = [to_number(cells[k]) for k in places.values()]
                if "latitude" in columns and (abs(row[2]) > 90 or abs(row[3]) > 180):
                    raise ValueError
                if delimiter == "," and any(header) and any(cells[len(header) :]):
                    raise ValueError  # Decimal commas have split its numbers.
            except (ValueError, IndexError):
                raise UsageError(
                    f"{path}, line {number}: expected {expected}, "
                    f"but found: {printable(line.strip())[:120]}"
                ) from None
            count += 1
            name = printable(cells[label]) if 0 <= label < len(cells) else str(count)
            yield name, row, [header[k] for k in places.values()]
    if not count:
        raise UsageError(f"{path}: no line of {expected}")


def read_track(path: Path) -> tuple[FloatArray, FloatArray]:
    """Pixels and directions, from `column, row, zenith, azimuth` or in a header's order.

    The header may name the elevation in place of the zenith angle.
    """
    _, rows, headers = zip(*_rows(path, _TRACK, 0), strict=True)
    table = np.array(rows)
    upward = [bool(re.search("(?i)^(?!.*zen).*(?:el|alt)", header[2])) for header in headers]
    return table[:, :2], unit_vector(table[:, 3], np.where(upward, table[:, 2], 90 - table[:, 2])).T


def read_control_points(path: Path) -> ControlPoints:
    """Lines of `id, column, row, latitude, longitude, altitude`, or in a header's order."""
    names, rows, headers = zip(*_rows(path, _POINT, 1), strict=True)
    table = np.array(rows)
    table[[bool(re.search(r"(?i)(?<![a-z])f(?:ee)?t\b", h[4])) for h in headers], 4] *= 0.3048
    return ControlPoints(names, table[:, :2], table[:, 2:])

"""Files that describe a camera: lens calibrations, masks, control points and sun tracks."""

import csv
import math
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from pydantic import TypeAdapter, ValidationError

from ...physics.geometry.lenses import Lens, OCamLens, lens_from_table
from ...physics.geometry.pose import unit_vector
from ...physics.images import decode
from ...schemas.arrays import Array, FloatArray
from ...schemas.errors import BadInput, UsageError
from ...schemas.inputs import Cause
from ...schemas.site import InlineLens
from ..text import read_bytes, read_text
from .dlr import SUFFIXES, read_dlr


def read_ocamcalib(path: Path) -> OCamLens:
    """OCamCalib's `calib_results.txt`: two polynomials, the centre, the affine terms, the size."""
    words = " ".join(line.partition("#")[0] for line in read_text(path).split("\n")).split()
    try:
        numbers = [float(word) for word in words]
        terms = int(numbers[0])
        direct, rest = numbers[1 : terms + 1], numbers[terms + 1 :]
        row, column, c, d, e, height, width = rest[int(rest[0]) + 1 :]
        if not np.isfinite(numbers).all() or direct[0] >= 0 or min(width, height) < 16:
            raise ValueError
    except (ValueError, IndexError, OverflowError):
        raise UsageError(f"{path} is not a whole calib_results.txt from OCamCalib") from None
    return OCamLens(int(width), int(height), (column, row), tuple(direct), (c, d, e))


def read_lens_file(path: Path) -> OCamLens:
    return read_dlr(path).lens if path.suffix.lower() in SUFFIXES else read_ocamcalib(path)


def read_lens(text: str) -> Lens:
    """A lens as the site file gives it: the path of a file, or an inline table."""
    if not text.lstrip().startswith("{"):
        return read_lens_file(Path(text))
    try:
        table = tomllib.loads(f"lens = {text}")["lens"]
        return lens_from_table(TypeAdapter(InlineLens).validate_python(table))
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"lens: not a TOML table. {error}") from None
    except ValidationError as error:
        first = error.errors()[0]
        raise UsageError(": ".join(map(str, ["lens", *first["loc"][1:], first["msg"]]))) from None


def read_rgb(path: Path) -> Array:
    """Read an image as RGB, the way that it is stored, whichever way up the camera was held."""
    data = read_bytes(path)
    try:
        return decode(data, None, colour=True)
    except BadInput as error:
        as_stored = cv2.IMREAD_COLOR_RGB | cv2.IMREAD_IGNORE_ORIENTATION
        other_kind = error.cause == Cause.UNREADABLE
        image = cv2.imdecode(np.frombuffer(data, np.uint8), as_stored) if other_kind else None
        if image is None or min(image.shape[:2]) < 16:
            raise UsageError(f"{path} is not an image that can be used: {error.reason}") from None
        return image


def read_image(path: Path, lens: Lens) -> Array:
    """Read an image as RGB. It must have the same shape as the lens's calibration."""
    image = read_rgb(path)
    height, width = image.shape[:2]
    if not lens.fits(width, height):
        raise UsageError(
            f"{path} is {width} x {height}, "
            f"but the lens is calibrated for {lens.width} x {lens.height}"
        )
    return image


def read_mask(path: Path, lens: Lens) -> Array:
    """Read a camera's mask, which is True where its frames are usable."""
    grey = read_image(path, lens).max(axis=2)
    return grey > grey.max() / 2


@dataclass(frozen=True)
class ControlPoints:
    """Landmarks whose pixels and positions are known.

    `pixels` has shape (n, 2): column and row. `coordinates` has shape (n, 3): latitude, longitude
    and altitude.
    """

    names: tuple[str, ...]
    pixels: FloatArray
    coordinates: FloatArray


_COMMENT = re.compile(r'[ \t"]*(```|#(?![A-Z/0]+[!?]|N/A))')
"""But not a spreadsheet's error value."""
_POINT_COLUMNS = ("column", "row", "latitude", "longitude", "altitude")


def _table(path: Path, columns: int) -> Iterator[tuple[int, str, list[str]]]:
    """Each line that holds anything: its number, its text and its cells."""
    lines = [
        (number, line.strip())
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if line.strip(' \t,;"') and not _COMMENT.match(line)
    ]
    last = [line for _, line in lines[-2:]]
    delimiter = next((d for d in ";\t|," if any(t.count(d) >= columns - 1 for t in last)), " ")
    for number, line in lines:
        yield number, line, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _number(cell: str) -> float:
    if not math.isfinite(value := float(cell.replace(",", ".").replace("−", "-"))):
        raise ValueError
    return value


def _is_title(cells: list[str]) -> bool:
    return sum(cell.strip().lstrip("-")[:1].isdigit() for cell in cells) < 3


def read_track(path: Path) -> tuple[FloatArray, FloatArray]:
    """Pixels and directions, from `column, row, zenith, azimuth` or in a header's order."""
    order, rows = [0, 1, 2, 3], list[list[float]]()
    for number, line, cells in _table(path, 4):
        named = [
            [k for k, cell in enumerate(cells) if word in cell.lower()]
            for word in ("col", "row", "zenith", "azimuth")
        ]
        if all(named):
            order = [columns[0] for columns in named]
        elif rows or not _is_title(cells):
            try:
                rows.append([_number(cells[k]) for k in order])
            except (ValueError, IndexError):
                raise UsageError(
                    f"{path}, line {number}: expected column, row, zenith and azimuth, "
                    f"but found: {line[:120]}"
                ) from None
    if not rows:
        raise UsageError(f"{path}: no line of column, row, zenith and azimuth")
    table = np.array(rows)
    return table[:, :2], unit_vector(table[:, 3], 90 - table[:, 2]).T


def read_control_points(path: Path) -> ControlPoints:
    """Lines of `id, column, row, latitude, longitude, altitude`, or in a header's order."""
    order, names, rows = [0, 1, 2, 3, 4, 5], [], list[list[float]]()
    for number, line, cells in _table(path, 6):
        words = [cell.strip().lower() for cell in cells]
        if set(_POINT_COLUMNS) <= set(words):
            order = [words.index(name) for name in _POINT_COLUMNS]
            others = [k for k, word in enumerate(words) if k not in order and word]
            order.insert(0, words.index("id") if "id" in words else [*others, 0][0])
            continue
        try:
            row = [_number(cells[k]) for k in order[1:]]
            if abs(row[2]) > 90 or abs(row[3]) > 180:
                raise ValueError
        except (ValueError, IndexError):
            if not rows and _is_title(cells):
                continue  # A title, or a header in other words.
            raise UsageError(
                f"{path}, line {number}: expected id, {', '.join(_POINT_COLUMNS)}, "
                f"but found: {line[:120]}"
            ) from None
        names.append(cells[order[0]].strip())
        rows.append(row)
    if not rows:
        raise UsageError(f"{path}: no line of id, {', '.join(_POINT_COLUMNS)}")
    return ControlPoints(tuple(names), np.array(rows)[:, :2], np.array(rows)[:, 2:])

"""Files that describe a camera: lens calibrations, and pictures that it took."""

import tomllib
from pathlib import Path

import cv2
import numpy as np
from pydantic import TypeAdapter, ValidationError

from ...physics.geometry.lenses import Lens, OCamLens, lens_from_table
from ...physics.images import decode
from ...schemas.arrays import Array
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
    return require_shape(path, read_rgb(path), lens)


def require_shape(path: Path, image: Array, lens: Lens) -> Array:
    """Give the image back, or raise UsageError if it has another shape than the lens's."""
    height, width = image.shape[:2]
    if not lens.fits(width, height):
        raise UsageError(
            f"{path} is {width} x {height}, "
            f"but the lens is calibrated for {lens.width} x {lens.height}"
        )
    return image

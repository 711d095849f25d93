"""From an image file's bytes to linear light."""

from __future__ import annotations

import re
import struct

import cv2
import numpy as np
import simplejpeg

from ..schemas.arrays import Array, FloatArray
from ..schemas.clock import MICRO
from ..schemas.errors import BadInput
from ..schemas.inputs import Cause
from .geometry.lenses import Lens

MAX_PIXELS = 120_000_000
_JPEG, _PNG = b"\xff\xd8", b"\x89PNG\r\n\x1a\n"
_CODES = np.arange(256) / 255
LINEAR = np.where(_CODES <= 0.04045, _CODES / 12.92, ((_CODES + 0.055) / 1.055) ** 2.4).astype(
    np.float32
)
"""Linear light from 0 to 1 for each 8-bit sRGB code (IEC 61966-2-1)."""


def to_codes(linear: FloatArray) -> FloatArray:
    """The inverse of LINEAR, not rounded."""
    return np.interp(linear, LINEAR, np.arange(256))


def decode(data: bytes, lens: Lens | None, colour: bool, reduction: int = 1) -> Array:
    """A JPEG or PNG as 8-bit (rows, columns, channels), RGB or grey. Raises BadInput.

    It comes out smaller by `reduction`, which is 1, 2, 4 or 8. JPEGs go through simplejpeg,
    because OpenCV pads a damaged one with grey and returns it as if it were whole.
    """
    width, height = size_of(data, lens)
    try:
        if data.startswith(_JPEG):
            return _jpeg(data, colour, -(-width // reduction), -(-height // reduction))
        return _png(data, colour, reduction)
    except (ValueError, KeyError) as error:
        raise _damaged(error) from None


def size_of(data: bytes, lens: Lens | None) -> tuple[int, int]:
    """Width and height, without decoding. Raises BadInput unless they suit the lens."""
    if not data:
        raise BadInput(Cause.EMPTY, "the file is empty")
    try:
        if data.startswith(_JPEG):
            height, width = simplejpeg.decode_jpeg_header(data, strict=False)[:2]
        elif data.startswith(_PNG):
            width, height = struct.unpack(">II", data[16:24])
        else:
            raise BadInput(Cause.UNREADABLE, "not a JPEG or PNG image")
    except (ValueError, KeyError, struct.error) as error:
        raise _damaged(error) from None
    sane = 16 <= min(width, height) <= width * height <= MAX_PIXELS
    if not sane or (lens and not lens.fits(width, height)):
        but = f", but the lens is calibrated for {lens.width} x {lens.height}" if lens else ""
        raise BadInput(Cause.WRONG_SIZE, f"the frame's size is {width} x {height}{but}")
    return width, height


def _damaged(error: Exception) -> BadInput:
    return BadInput(Cause.TRUNCATED, f"the image is truncated or damaged: {error}")


def _jpeg(data: bytes, colour: bool, width: int, height: int) -> Array:
    space = "RGB" if colour else "GRAY"
    try:
        return simplejpeg.decode_jpeg(data, space, min_height=height, min_width=width)
    except ValueError as error:
        if not _only_padded(data, str(error)):
            raise
        return simplejpeg.decode_jpeg(data, space, min_height=height, min_width=width, strict=False)


def _only_padded(data: bytes, warning: str) -> bool:
    """Some cameras pad their files. Other bytes left over mean that the decoder lost its place."""
    found = re.search(r"(\d+) extraneous bytes before marker 0x(..)", warning)
    end = data.rfind(b"\xff\xd9")
    if not found or end < len(data) / 2:  # The first warning hides a later "premature end".
        return False
    spare = int(found[1])
    return found[2] != "d9" or spare <= 8 or len(set(data[end - spare : end])) == 1


def _png(data: bytes, colour: bool, reduction: int) -> Array:
    mode = cv2.IMREAD_COLOR if colour else cv2.IMREAD_GRAYSCALE
    image = cv2.imdecode(np.frombuffer(data, np.uint8), mode | cv2.IMREAD_IGNORE_ORIENTATION)
    if image is None:
        raise ValueError("not a whole PNG")
    if reduction > 1:
        image = cv2.resize(image, None, None, 1 / reduction, 1 / reduction, cv2.INTER_AREA)
    return image[..., ::-1] if colour else image[..., None]


def is_whole(data: bytes, lens: Lens) -> bool:
    """False for a file that more bytes may yet turn into an image."""
    if data.endswith((b"\xff\xd9", b"IEND\xaeB`\x82")):
        return True
    try:
        decode(data, lens, colour=False)
    except BadInput:
        return False
    return True


def header_value(data: bytes, key: bytes) -> float | None:
    """A number in a Mobotix header, if the file has one."""
    start = data.find(b"#:M1IMG", 0, 65536)
    pattern = rb"\n%s=(\d{1,11}(\.\d+)?)\r" % key
    found = start >= 0 and re.search(pattern, data[start : start + 8192])
    return float(found[1]) if found else None


def header_time(data: bytes) -> int | None:
    """In microseconds."""
    seconds = header_value(data, b"TIT")
    return None if seconds is None else round(seconds * MICRO)

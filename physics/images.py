"""Decodes image files, and reads the time and the exposure from their headers."""

import contextlib
import io
import math
import re
import struct
import warnings
from datetime import datetime, tzinfo
from typing import Any

import cv2
import numpy as np
from PIL import ExifTags, Image

from ..schemas.arrays import Array, FloatArray
from ..schemas.clock import DAY, HOUR, MICRO, time_zone, to_microseconds
from ..schemas.errors import BadInput, UsageError
from ..schemas.inputs import Cause
from ..schemas.site import Camera
from .geometry.lenses import Lens
from .jpeg import decode_jpeg, jpeg_size
from .tiff import misread_by_opencv, open_tiff, read_tiff

MAX_PIXELS = 64_000_000
_JPEG, _PNG = b"\xff\xd8", b"\x89PNG\r\n\x1a\n"
_BIG_TIFF = b"II+\0", b"MM\0+"
_TIFF = b"II*\0", b"MM\0*", *_BIG_TIFF
FARTHEST_ZONE = 15 * HOUR
"""No time zone explains more seconds than these between a frame's header and its name."""
SUFFIXES = (".jpg", ".jpeg", ".png", ".tif", ".tiff")
_CODES = np.arange(256) / 255
LINEAR = np.where(_CODES <= 0.04045, _CODES / 12.92, ((_CODES + 0.055) / 1.055) ** 2.4).astype(
    np.float32
)
"""Linear light from 0 to 1 for each 8-bit sRGB code (IEC 61966-2-1)."""


def to_codes(linear: FloatArray) -> FloatArray:
    """The sRGB code from 0 to 255, not rounded, for linear light from 0 to 1."""
    return np.interp(linear, LINEAR, np.arange(256))


def to_pixels(image: Any) -> Array:
    """An array's pixels as RGB of shape (rows, columns, 3), in uint8 or uint16. Raises UsageError.

    Floats go from 0 to 1, and other integers from 0 to 255. Alpha is dropped, and grey is repeated.
    """
    pixels = np.asarray(image)
    pixels = pixels[..., None] if pixels.ndim == 2 else pixels
    if (
        pixels.dtype.kind not in "fiu"
        or pixels.shape[2:] not in ((1,), (3,), (4,))
        or not pixels.size
    ):
        raise UsageError(
            "an image must be a file's bytes, or numbers of shape (rows, columns, 3), "
            f"not {pixels.dtype} of shape {pixels.shape}"
        )
    pixels = pixels[..., [0, 0, 0] if pixels.shape[2] == 1 else slice(3)]
    if pixels.dtype in (np.uint8, np.uint16):
        return pixels
    top, low, high = 1 if pixels.dtype.kind == "f" else 255, pixels.min(), pixels.max()
    if not 0 <= low <= high <= top:
        raise UsageError(
            f"an image of {pixels.dtype} must go from 0 to {top}, not from {low:g} to {high:g}. "
            "Scale it, or give it as uint8."
        )
    return np.rint(pixels * (255 / top)).astype(np.uint8)


def decode(
    data: bytes, lens: Lens | None, colour: bool, reduction: int = 1, camera: Camera | None = None
) -> Array:
    """Decode a JPEG, PNG or TIFF to 8-bit sRGB of shape (rows, columns, 3), or 1 for grey.

    The image comes out smaller by `reduction`, which is 1, 2, 4 or 8. `camera` tells what the
    numbers in a PNG or a TIFF mean, and whether to flip the image. JPEGs go through simplejpeg,
    because OpenCV pads a damaged one with grey and returns it as if it were whole. Raises BadInput.
    """
    width, height = size_of(data, lens)
    try:
        if data.startswith(_JPEG):
            image = decode_jpeg(data, colour, -(-width // reduction), -(-height // reduction))
        else:
            image = _lossless(data, colour, reduction, camera)
    except (ValueError, KeyError) as error:
        raise _damaged(error) from None
    return cv2.flip(image, 1).reshape(image.shape) if camera and camera.mirrored else image


def size_of(data: bytes, lens: Lens | None) -> tuple[int, int]:
    """An image's width and height, read without decoding it.

    Raises BadInput unless they suit the lens.
    """
    if not data:
        raise BadInput(Cause.EMPTY, "the file is empty")
    try:
        if data.startswith(_JPEG):
            width, height = jpeg_size(data)
        elif data.startswith(_PNG):
            width, height = struct.unpack(">II", data[16:24])
        elif data.startswith(_BIG_TIFF):
            with open_tiff(data) as tiff:
                width, height = tiff.width, tiff.height
        elif data.startswith(_TIFF):
            tags = _exif(data)
            width = int(tags[ExifTags.Base.ImageWidth])
            height = int(tags[ExifTags.Base.ImageLength])
            if tags.get(ExifTags.Base.Orientation) in (5, 6, 7, 8):  # OpenCV turns a TIFF.
                width, height = height, width
        else:
            raise BadInput(Cause.UNREADABLE, "not a JPEG, PNG or TIFF image")
    except (ValueError, KeyError, TypeError, struct.error) as error:
        raise _damaged(error) from None
    if width * height > MAX_PIXELS:
        reason = f"the frame's size is {width} x {height}, of at most {MAX_PIXELS:,} pixels"
        raise BadInput(Cause.WRONG_SIZE, reason)
    sane = min(width, height) >= 16
    if not sane or (lens and not lens.fits(width, height)):
        but = f", but the lens is calibrated for {lens.width} x {lens.height}" if lens else ""
        raise BadInput(Cause.WRONG_SIZE, f"the frame's size is {width} x {height}{but}")
    return width, height


def _damaged(error: Exception) -> BadInput:
    return BadInput(Cause.TRUNCATED, f"the image is truncated or damaged: {error}")


def read_pixels(data: bytes, mode: int = cv2.IMREAD_UNCHANGED) -> Array | None:
    """An image as OpenCV reads it in this `mode`, or None. Raises ValueError."""
    is_tiff = data.startswith(_TIFF)
    if is_tiff and (data.startswith(_BIG_TIFF) or misread_by_opencv(_exif(data))):
        return read_tiff(data, mode, MAX_PIXELS)
    image = cv2.imdecode(np.frombuffer(data, np.uint8), mode)
    return read_tiff(data, mode, MAX_PIXELS) if image is None and is_tiff else image


def _lossless(data: bytes, colour: bool, reduction: int, camera: Camera | None) -> Array:
    mode = (cv2.IMREAD_COLOR if colour else cv2.IMREAD_GRAYSCALE) | cv2.IMREAD_ANYDEPTH
    image = read_pixels(data, mode | cv2.IMREAD_IGNORE_ORIENTATION)
    if image is None:
        raise ValueError("not a whole PNG or TIFF")
    if image.dtype not in (np.uint8, np.uint16):
        raise BadInput(Cause.UNREADABLE, f"its pixels are {image.dtype}, and not of 8 or 16 bits")
    linear, top = bool(camera and camera.linear), np.iinfo(image.dtype).max
    if linear or top > 255:
        shares = np.minimum(np.arange(top + 1) / min(camera.white if camera else top, top), 1)
        codes = to_codes(shares) if linear else 255 * shares
        image = np.round(codes).astype(np.uint8)[image]
    if reduction > 1:
        image = cv2.resize(image, None, None, 1 / reduction, 1 / reduction, cv2.INTER_AREA)
    return image[..., ::-1] if colour else image[..., None]


def is_whole(data: bytes, lens: Lens) -> bool:
    """Whether a file holds a whole image. One that is still being uploaded does not."""
    if data.endswith((b"\xff\xd9", b"IEND\xaeB`\x82")):
        return True
    try:
        decode(data, lens, colour=False)
    except BadInput:
        return False
    return True


def header_value(data: bytes, key: bytes) -> float | None:
    """The number under this key in a Mobotix camera's JPEG header, if the file has one."""
    start = data.find(b"#:M1IMG", 0, 65536)
    pattern = rb"\n%s=(\d{1,11}(\.\d+)?)\r" % key
    found = start >= 0 and re.search(pattern, data[start : start + 8192])
    return float(found[1]) if found else None


def _exif(data: bytes) -> dict[int, Any]:
    """A file's tags, without its pixels. Empty if it has none that can be read."""
    try:
        with warnings.catch_warnings(action="ignore"):
            if data.startswith(_TIFF):
                (tags := Image.Exif()).load(data)
            else:
                with Image.open(io.BytesIO(data)) as image:
                    (tags := Image.Exif()).load(image.info.get("exif", b""))
            return {**tags, **tags.get_ifd(ExifTags.IFD.Exif)}
    except Exception:  # Pillow meets damaged tags with errors of many kinds.
        return {}


def exif_exposure(data: bytes) -> float | None:
    """The exposure time in seconds, times ISO, over the f-number squared, if EXIF has them."""
    mark = b"eXIf" if data.startswith(_PNG) else b"Exif\0\0"
    if not data.startswith(_TIFF) and data.find(mark, 0, 65536) < 0:
        return None
    tags, names = _exif(data), ExifTags.Base
    try:
        exposure = float(tags[names.ExposureTime]) * float(tags.get(names.ISOSpeedRatings) or 100)
        exposure /= float(tags.get(names.FNumber) or 1) ** 2
    except (KeyError, TypeError, ValueError, ArithmeticError):
        return None
    return exposure if 0 < exposure < math.inf else None


def time_taken(data: bytes, zone: tzinfo) -> int | None:
    """When a frame was taken, in microseconds since 1970, by its Mobotix header or else its EXIF.

    EXIF's time is in `zone`, unless it states its own offset.
    """
    if time := header_time(data):
        return time
    tags, names = _exif(data), ExifTags.Base
    for keys in (
        (names.DateTimeOriginal, names.SubsecTimeOriginal, names.OffsetTimeOriginal),
        (names.DateTimeDigitized, names.SubsecTimeDigitized, names.OffsetTimeDigitized),
        (names.DateTime, names.SubsecTime, names.OffsetTime),
    ):
        # What a camera does not know, it fills with blanks.
        text, fraction, offset = (str(tags.get(key) or "").strip("\0 :") for key in keys)
        offset = offset or str(tags.get(names.OffsetTime) or "").strip("\0 :")
        with contextlib.suppress(ValueError):
            moment = datetime.fromisoformat(re.sub(r"^(\d{4})\D(\d\d)\D", r"\1-\2-", text))
            own = time_zone(offset) if re.fullmatch(r"Z|[+-]\d\d:?\d\d", offset) else zone
            micro = int(fraction[:6].ljust(6, "0")) if fraction.isdecimal() else 0
            return to_microseconds(moment if moment.tzinfo else moment.replace(tzinfo=own)) + micro
    return None


def exif_orientation(data: bytes) -> int:
    """How a viewer turns or flips what `decode` gives, as EXIF's number from 1 to 8.

    1 leaves it as it is. That holds for a TIFF, which is turned when it is decoded.
    """
    orientation = 1 if data.startswith(_TIFF) else _exif(data).get(ExifTags.Base.Orientation, 1)
    return int(orientation) if orientation in range(1, 9) else 1


def exif_place(data: bytes) -> dict[str, float]:
    """The latitude, longitude and altitude in an image's GPS tags, as far as it has them."""
    place = {}
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
        gps = Image.open(io.BytesIO(data)).getexif().get_ifd(ExifTags.IFD.GPSInfo)
        for name, tag in (("latitude", 2), ("longitude", 4)):
            degrees = sum(float(part) / 60**k for k, part in enumerate(gps[tag]))
            place[name] = -degrees if gps.get(tag - 1) in ("S", "W") else degrees
        place["altitude"] = float(gps[6]) * (-1 if gps.get(5) in (1, b"\1") else 1)
    return place


def header_offset(data: bytes, stamp: int, camera: Camera) -> float | None:
    """The seconds by which a frame's Mobotix header, if it has one, is ahead of its `stamp`.

    Raises BadInput if no zone is as far, unless `clock_offset` or `time_from` says which is right.
    """
    if (taken := header_time(data)) is None:
        return None
    if abs(offset := (taken - stamp) / MICRO) <= FARTHEST_ZONE:
        return offset
    if abs(offset + camera.clock_offset) <= FARTHEST_ZONE:
        return offset + camera.clock_offset
    if not camera.time_from:
        days, side = round(abs(offset) / DAY, 1), "after" if offset > 0 else "before"
        raise BadInput(
            Cause.CLOCK,
            f"its header is {days:g} days {side} its name. If the name is right, set time_from = "
            f'"path". If the header is, set clock_offset = {-offset:.0f}.',
        )
    return offset


def header_time(data: bytes) -> int | None:
    """When a frame was taken by its Mobotix header, in microseconds since 1970."""
    seconds = header_value(data, b"TIT")
    return None if seconds is None else round(seconds * MICRO)

"""What a frame says of its own exposure."""

from __future__ import annotations

import io
import math
import warnings
from dataclasses import dataclass

from PIL import ExifTags, Image

from ..images import header_value


@dataclass(frozen=True)
class Exposure:
    """`lux` is the camera's own reading. `light` is seconds times ISO over the f-number squared."""

    lux: float | None = None
    light: float | None = None

    @property
    def kind(self) -> str:
        """A sensitivity holds for one kind alone."""
        return "lux" if self.lux else "exif" if self.light else "fixed"


def read_exposure(data: bytes) -> Exposure:
    """From a Mobotix header, whose `LXR` is in tenths of a lux, or else from EXIF."""
    if tenths := header_value(data, b"LXR"):
        return Exposure(lux=tenths / 10)
    if b"Exif\0\0" not in data[:65536] and b"eXIf" not in data[:65536]:
        return Exposure()
    names = ExifTags.Base
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(io.BytesIO(data)) as image:
            tags = image.getexif().get_ifd(ExifTags.IFD.Exif)
        light = float(tags[names.ExposureTime]) * float(tags.get(names.ISOSpeedRatings) or 100)
        light /= float(tags.get(names.FNumber) or 1) ** 2
    except Exception:  # Pillow meets damaged tags with errors of many kinds.
        return Exposure()
    return Exposure(light=light if 0 < light < math.inf else None)

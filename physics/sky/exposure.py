"""What a frame says of its own exposure."""

from __future__ import annotations

from dataclasses import dataclass

from ..images import exif_light, header_value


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
    return Exposure(light=exif_light(data))

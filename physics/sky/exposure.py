"""Reads what a sky frame's header says about its exposure."""

from dataclasses import dataclass

from ..images import exif_exposure, header_value


@dataclass(frozen=True)
class Exposure:
    """The illuminance in `lux` that the camera measured, or else its exposure `setting`.

    The setting is the time in seconds, times ISO, over the f-number squared.
    """

    lux: float | None = None
    setting: float | None = None

    @property
    def kind(self) -> str:
        """What tells the exposure: `lux`, `exif`, or nothing if `fixed`.

        Each needs its own `k_sens`.
        """
        return "lux" if self.lux else "exif" if self.setting else "fixed"


def read_exposure(data: bytes) -> Exposure:
    """Read a Mobotix header's `LXR`, which is in tenths of a lux, or else EXIF's settings."""
    if tenths := header_value(data, b"LXR"):
        return Exposure(lux=tenths / 10)
    return Exposure(setting=exif_exposure(data))

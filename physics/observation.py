"""What is kept of a frame once it has been decoded."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..schemas.arrays import Array, FloatArray
from .sky.exposure import Exposure


@dataclass(frozen=True)
class Observation:
    """A shadow camera's part of the orthoimage, or a sky camera's image at the working size.

    For a shadow camera, `signal` holds the linear brightness, from 0 to 1, of each cell that it
    sees, with NaN where that is saturated. For a sky camera it holds RGB codes of shape (384, 384,
    3), and `blank` tells that they are all black or all white. `time` is in microseconds, and
    `width` and `height` are the frame's own. `digest` is a checksum that shows a repeated frame.
    `clock_offset` is how many seconds the time in the frame's header is ahead of its stamp.
    """

    camera: str
    time: int
    origin: str
    width: int
    height: int
    signal: Array
    digest: int
    clock_offset: float | None
    exposure: Exposure = Exposure()  # noqa: RUF009  It is frozen.
    blank: bool = False
    margin: FloatArray | None = None
    """A shadow camera's signal in the margin around the maps."""
    thumbnail: FloatArray | None = None
    """A shadow camera's whole frame in linear light, shrunk to a few pixels."""
    tiles: bytes = b""
    """The checksums of the frame's tiles, which show a repeat under any printed text."""


def margins_of(frames: Mapping[str, Observation]) -> dict[str, FloatArray]:
    """The signal in the margin around the maps, for each camera whose frame has one."""
    return {name: frame.margin for name, frame in frames.items() if frame.margin is not None}

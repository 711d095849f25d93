"""Sky frames on a level plane, ready to be matched with each other.

Positions on that plane are *slopes*: metres east or north for each metre of height. A cloud's
*drift* is its slope's change in a second, which one camera measures without knowing the height.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO
from ..geometry.grid import Grid
from ..observe import Observation
from ..radiometry.sun import Sun
from ..sky.blueness import CLIPPED
from ..sky.dome import FLAT_ZENITH, SIDE, Dome

PLANE = Grid(SIDE, 2 * math.tan(math.radians(FLAT_ZENITH)) / SIDE)
"""The flattened sky, in slopes."""
MIDDLE = Grid(256, PLANE.resolution)
"""The part of it that is matched: further out, clouds are seen from the side."""
LONGEST_GAP = 150.0
"""Seconds between two frames, beyond which clouds have changed too much to be matched."""
GLARE = math.radians(6)
_NOISE = 0.006
"""Of the logarithm of brightness. A change well above it counts the same, however strong."""


@dataclass(frozen=True)
class Glance:
    """On `MIDDLE`: the log of the red channel, NaN where unusable, and its `change` over `span`.

    Dirt, masts and the sun stand still, so they drop out of the change (Nouri, §4.2.2).
    """

    time: float
    level: FloatArray
    change: FloatArray | None = None
    span: float = 0.0


def glance(dome: Dome, seen: Observation, sun: Sun, last: Glance | None, binary: bool) -> Glance:
    """With `binary`, the change is the thesis's: a pixel has changed, or it has not."""
    red, inner = seen.signal[..., 0], slice((SIDE - MIDDLE.cells) // 2, (SIDE + MIDDLE.cells) // 2)
    level = cv2.GaussianBlur(cv2.log(red + np.float32(8)), (5, 5), 1)
    level[~dome.open | (red >= CLIPPED) | (dome.angles_to(sun.vector) < GLARE)] = np.nan
    level, time = dome.flatten(level)[inner, inner].copy(), seen.time / MICRO
    if last is None or not 0 < time - last.time <= LONGEST_GAP:
        return Glance(time, level)
    change = level - last.level
    known = np.isfinite(change).astype(np.float32)
    change = np.nan_to_num(change, copy=False)

    def around(image: FloatArray, side: int) -> FloatArray:
        return cv2.blur(image, (side, side)) / (cv2.blur(known, (side, side)) + 1e-3)

    if binary:
        size = np.abs(change - np.median(change[known > 0]) if known.any() else change) * known
        change = (size > max(float(np.quantile(size, 0.8)), 3 * _NOISE)).astype(np.float32)
    else:
        change = (change - around(change, 11)) * known  # A new exposure is no change.
        change /= np.sqrt(np.maximum(around(change**2, 9), 0) + _NOISE**2)
    return Glance(time, level, change, time - last.time)

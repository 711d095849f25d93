"""Sky frames on a level plane, ready to be matched with each other.

Positions on that plane are *slopes*: metres east or north for each metre of height. A cloud's
*drift* is its slope's change in a second, which one camera measures without knowing the height.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ...schemas.clock import MICRO
from ..geometry.grid import Grid
from ..observe import Observation
from ..radiometry.sun import Sun
from ..sky.blueness import CLIPPED, shrink
from ..sky.dome import FLAT_ZENITH, SIDE, Dome

PLANE = Grid(SIDE, 2 * math.tan(math.radians(FLAT_ZENITH)) / SIDE)
"""The flattened sky, in slopes."""
MIDDLE = Grid(256, PLANE.resolution)
"""The part of it that is matched: further out, clouds are seen from the side."""
_INNER = slice((SIDE - MIDDLE.cells) // 2, (SIDE + MIDDLE.cells) // 2)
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
    coarse_change: FloatArray | None = None

    def coarse(self) -> Glance:
        """With the change at half the size, in which large, soft and fast clouds stand out."""
        return Glance(self.time, self.level, self.coarse_change, self.span)

    def near(self, cloud: BoolArray) -> Glance:
        """With the coarse change only near `cloud`, which is on `PLANE`.

        In a clear sky that change is of the aureole, or of a JPEG's steps.
        """
        if self.coarse_change is None:
            return self
        some = cv2.blur(shrink(cloud[_INNER, _INNER].astype(np.float32), 2), (21, 21)) > 0.1
        return replace(self, coarse_change=self.coarse_change * some)


def glance(
    dome: Dome,
    seen: Observation,
    sun: Sun,
    last: Glance | None,
    binary: bool,
    band: BoolArray | None = None,
    white: int = 255,
) -> Glance:
    """With `binary`, the change is the thesis's: a pixel has changed, or it has not.

    `band` marks the pixels under a shadow band, and `white` is the camera's highest code.
    """
    red = seen.signal[..., 0]
    level = cv2.GaussianBlur(cv2.log(red + np.float32(8)), (5, 5), 1)
    hidden = ~dome.open if band is None else ~dome.open | band
    level[hidden | (red >= CLIPPED * white // 255) | (dome.angles_to(sun.vector) < GLARE)] = np.nan
    level, time = dome.flatten(level)[_INNER, _INNER].copy(), seen.time / MICRO
    if last is None or not 0 < time - last.time <= LONGEST_GAP:
        return Glance(time, level)
    change = level - last.level
    known = np.isfinite(change).astype(np.float32)
    change = np.nan_to_num(change, copy=False)
    if binary:
        size = np.abs(change - np.median(change[known > 0]) if known.any() else change) * known
        change = (size > max(float(np.quantile(size, 0.8)), 3 * _NOISE)).astype(np.float32)
        return Glance(time, level, change, time - last.time)
    total, share = (cv2.GaussianBlur(shrink(v, 2), (0, 0), 1) for v in (change, known))
    coarse = _texture(total / (share + 1e-3), (share > 0.7).astype(np.float32), 21, 61)
    return Glance(time, level, _texture(change, known, 11, 9), time - last.time, coarse)


def _texture(change: FloatArray, known: FloatArray, widest: int, evened: int) -> FloatArray:
    """The change without what is wider than `widest` cells, such as a new exposure, and made
    equally strong in any square of `evened` cells.
    """

    def around(image: FloatArray, side: int) -> FloatArray:
        return cv2.blur(image, (side, side)) / (cv2.blur(known, (side, side)) + 1e-3)

    change = (change - around(change * known, widest)) * known
    return change / np.sqrt(np.maximum(around(change**2, evened), 0) + _NOISE**2)

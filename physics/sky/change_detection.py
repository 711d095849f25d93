"""Detects which parts of a sky image change from frame to frame.

Clouds move and have texture. The aureole and flare move only as slowly as the sun, and dirt, masts
and printed text do not move at all.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..numerics.resizing import shrink
from .blueness import DARK_OFFSET

SETTLING_TIME, LEAST_FRAMES = 600.0, 5
"""A part that has not changed for this many seconds and frames is not cloud."""
_SUN_SPEED = math.radians(15) / 3600
_NOISE = 0.015
"""The noise of the logarithm of the red code, in cells of 2 × 2 pixels."""
_FIXED = 0.16
"""A contrast in that log which, if it lasts, is not the sky's. Clouds' average out below it."""
_AUREOLE = math.radians(25)


_WINDOW = (9, 9)
"""The cells around each one that its detail is measured against."""


@dataclass(frozen=True)
class Changes:
    """A camera's recent changes, as images at half the working size.

    `detail` is the last frame's logarithm of red, minus that of its surroundings. `pattern` is the
    mean detail over `duration` seconds and so many `frames`. `last` and `most` are the latest
    change and the greatest within `SETTLING_TIME`, in units of the noise.
    """

    time: float
    detail: FloatArray
    pattern: FloatArray
    last: FloatArray
    most: FloatArray
    duration: float = 0.0
    frames: int = 1

    @property
    def is_settled(self) -> bool:
        return self.duration >= SETTLING_TIME and self.frames >= LEAST_FRAMES

    def steady(self) -> BoolArray:
        """The cells over which nothing has passed for a while."""
        return (cv2.dilate(self.most, np.ones((5, 5), np.uint8)) < 1) & self.is_settled

    def smooth(self) -> FloatArray:
        """From 0 to 1, how surely each cell has no texture around it in the last frame."""
        return np.clip(2 - cv2.blur(np.abs(self.detail), _WINDOW) * np.float32(2 / _NOISE), 0, 1)

    def fixed(self) -> BoolArray:
        """The cells in which something stands before the sky, such as printed text or a mast."""
        marks = (np.abs(self.pattern) > _FIXED) & self.is_settled
        return cv2.dilate(marks.view(np.uint8), np.ones((3, 3), np.uint8)) > 0


def detect_changes(
    past: Changes | None, time: float, image: Array, sky: BoolArray, spa: FloatArray
) -> Changes:
    """Compare an RGB image at `time`, in seconds, with the last one.

    `sky` marks the usable pixels.
    """
    level, spa = (
        cv2.log(shrink(cv2.extractChannel(image, 0).astype(np.float32), 2) + DARK_OFFSET),
        shrink(spa, 2),
    )
    known = (shrink(sky.astype(np.float32), 2) > 0.99).astype(np.float32)
    around = cv2.blur(level * known, _WINDOW) / (cv2.blur(known, _WINDOW) + 1e-6)
    detail = (level - around) * known
    if past is None or not 0 < (gap := time - past.time) <= SETTLING_TIME:
        return Changes(time, detail, *np.zeros((3, *detail.shape), np.float32))
    square = np.ones((3, 3), np.uint8)
    near_sun, cells = spa < _AUREOLE, _SUN_SPEED * gap * len(detail) / math.pi
    glide = cv2.morphologyEx(level, cv2.MORPH_GRADIENT, square) * (near_sun * np.float32(cells))
    noise = np.maximum(cv2.exp(-level), np.float32(_NOISE))
    change = cv2.blur(cv2.absdiff(detail, past.detail), (3, 3)) / (noise + glide)
    duration = past.duration + gap
    share = np.float32(gap / min(duration, 3 * SETTLING_TIME)) * (known * ~near_sun)
    # A change counts as at most 3, so that it has faded below 1 after `WATCH`.
    most = cv2.max(np.minimum(change, 3), past.most * np.float32(3 ** (-gap / SETTLING_TIME)))
    pattern = past.pattern + share * (detail - past.pattern)
    return Changes(time, detail, pattern, change, most, duration, past.frames + 1)

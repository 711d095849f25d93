"""What time tells of each part of a sky picture.

Clouds move and have texture. The aureole and flare move only as slowly as the sun, and dirt, masts
and printed text not at all.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from .blueness import shrink

WATCH, LEAST_FRAMES = 600.0, 5
"""Seconds and frames after which a part that has not changed is no cloud."""
_SUN_SPEED = math.radians(15) / 3600
_NOISE = 0.015
"""Of the log of the red code, in cells of 2 × 2 pixels. In a dark frame it is one code."""
_FIXED = 0.16
"""A contrast in that log which, if it lasts, is not the sky's. Clouds' average out below it."""
_AUREOLE = math.radians(25)


@dataclass(frozen=True)
class Changes:
    """At half the picture's size. `detail` is the last frame's log of red, less its surroundings'.

    `pattern` is the mean of the detail over `watched` seconds and so many `frames`. `last` and
    `most` are its latest change and its greatest within `WATCH`, in units of the noise.
    """

    time: float
    detail: FloatArray
    pattern: FloatArray
    last: FloatArray
    most: FloatArray
    watched: float = 0.0
    frames: int = 1

    @property
    def is_settled(self) -> bool:
        return self.watched >= WATCH and self.frames >= LEAST_FRAMES

    def steady(self) -> BoolArray:
        """Where nothing has passed for a while."""
        return (cv2.dilate(self.most, np.ones((5, 5), np.uint8)) < 1) & self.is_settled

    def fixed(self) -> BoolArray:
        """Where something stands before the sky, such as printed text or a mast."""
        marks = (np.abs(self.pattern) > _FIXED) & self.is_settled
        return cv2.dilate(marks.view(np.uint8), np.ones((3, 3), np.uint8)) > 0


def follow_changes(
    past: Changes | None, time: float, picture: Array, sky: BoolArray, spa: FloatArray
) -> Changes:
    """Take in an RGB picture whose `sky` is usable. `spa` is the angle from the sun, in radians."""
    level, spa = cv2.log(shrink(picture[..., 0].astype(np.float32), 2) + 8), shrink(spa, 2)
    known = (shrink(sky.astype(np.float32), 2) > 0.99).astype(np.float32)
    around = cv2.blur(level * known, (9, 9)) / (cv2.blur(known, (9, 9)) + 1e-6)
    detail = (level - around) * known
    if past is None or not 0 < (gap := time - past.time) <= WATCH:
        return Changes(time, detail, *np.zeros((3, *detail.shape), np.float32))
    square = np.ones((3, 3), np.uint8)
    near_sun, cells = spa < _AUREOLE, _SUN_SPEED * gap * len(detail) / math.pi
    glide = cv2.morphologyEx(level, cv2.MORPH_GRADIENT, square) * (near_sun * np.float32(cells))
    noise = np.maximum(cv2.exp(-level), np.float32(_NOISE))
    change = cv2.blur(cv2.absdiff(detail, past.detail), (3, 3)) / (noise + glide)
    watched = past.watched + gap
    share = np.float32(gap / min(watched, 3 * WATCH)) * (known * ~near_sun)
    # A change counts as at most 3, so that it has faded below 1 after `WATCH`.
    most = cv2.max(np.minimum(change, 3), past.most * np.float32(3 ** (-gap / WATCH)))
    pattern = past.pattern + share * (detail - past.pattern)
    return Changes(time, detail, pattern, change, most, watched, past.frames + 1)

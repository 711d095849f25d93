"""Finds what is not sky in a camera's frames: the horizon, masts and printed text."""

from collections.abc import Iterable, Sequence

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray

LEAST_FRAMES = 3
_ODD = 0.12
"""An obstacle differs from its surroundings by this share. Cloud does too, but not in every frame.
"""
_DARK, _MOSTLY = 0.45, 0.75
"""A pixel below this share of the median is dark. An obstacle shows in this share of the frames."""
_DARKER = 0.65
"""So is one below this share of a fifth of the frame around it, as a camera's own housing is."""


def open_sky(
    images: Iterable[Array], above_horizon: BoolArray, hidden: Sequence[BoolArray] = ()
) -> BoolArray:
    """Which pixels show sky, from RGB frames of different skies at the size of `above_horizon`.

    `hidden` holds each frame's pixels under a shadow band, which moves on and is no obstacle.
    """
    side = max(above_horizon.shape)
    votes, count = np.zeros((2, *above_horizon.shape), np.float32), np.zeros(above_horizon.shape)
    for k, image in enumerate(images):
        seen = ~hidden[k] if hidden else np.ones_like(above_horizon)
        blue = np.ascontiguousarray(image[..., 2])
        around = cv2.medianBlur(blue, side // 30 | 1).astype(np.float32) + 1
        wide = cv2.medianBlur(blue, side // 5 | 1)
        dark = (blue < _DARK * np.median(blue[above_horizon])) | (blue < _DARKER * wide)
        # The sun's aureole is wide, and text is not.
        narrow = blue - cv2.morphologyEx(blue, cv2.MORPH_OPEN, np.ones((side // 100 | 1,) * 2))
        votes += seen & np.stack([dark | (blue < (1 - _ODD) * around), narrow > 2 * _ODD * around])
        count += seen
    darker, brighter = (votes >= _MOSTLY * np.maximum(count, LEAST_FRAMES)).astype(np.uint8)
    # A clock's digits change, so their whole line goes.
    line = np.ones((side // 100 | 1, side // 25 | 1), np.uint8)
    blocked = darker | cv2.dilate(brighter, line) | ~above_horizon
    blocked = cv2.morphologyEx(blocked, cv2.MORPH_CLOSE, np.ones((side // 100 | 1,) * 2))
    free = 1 - cv2.dilate(blocked, np.ones((max(side // 128 | 1, 3),) * 2))
    _, label, facts, _ = cv2.connectedComponentsWithStats(free)
    area = facts[:, cv2.CC_STAT_AREA]
    return (free > 0) & (area[label] > 0.05 * free.sum())

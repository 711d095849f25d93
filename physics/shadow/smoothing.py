"""Takes the noise out of a transmittance map, and fills its gaps, without blurring its edges."""

from __future__ import annotations

import cv2
import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from .filling import spread

DEAD_ZONE = 0.03
"""A transmittance this near to 0 or 1 is taken for it. The pull fades out over twice as much."""
MOST_FROM_THE_PAST = 0.7


def smooth(
    raw: FloatArray, seen: BoolArray, carried: FloatArray | None, noise: FloatArray
) -> FloatArray:
    """Two local Wiener filters: towards the last map, `carried` along by the wind, then in space.

    Each takes away as much of a difference as noise can account for. `noise` gives the pattern
    of that noise over the grid; its strength is measured on the image.
    """
    image = spread(raw, seen) if carried is None else carried + spread(raw - carried, seen)
    detail = _detail(image)
    some = np.s_[::5, ::5]
    scatter = np.abs(detail[some] / noise[some])[seen[some]]
    variance = np.square(noise * (1.48 * float(np.median(scatter)) if scatter.size else 0.0))
    if carried is not None:
        image -= _noise_in(image - carried, 2 * variance, 7, MOST_FROM_THE_PAST)
        detail = _detail(image)
    return image - _noise_in(detail, variance, 5, 1.0)


def _noise_in(difference: FloatArray, variance: FloatArray, window: int, most: float) -> FloatArray:
    """The part of a difference that noise accounts for, judged over `window` cells a side."""
    local = cv2.blur(difference * difference, (window, window))
    local += 1e-9
    share = np.divide(variance, local, out=local)
    return difference * share.clip(0, most, out=share)


def _detail(image: FloatArray) -> FloatArray:
    return image - cv2.GaussianBlur(image, (7, 7), 1.4)


def snap(share: FloatArray) -> FloatArray:
    """Most cells are in full sun or full shadow, so noise around those two is taken away."""
    low, high = 1.5 * (share - DEAD_ZONE), 1 - 1.5 * (1 - DEAD_ZONE - share)
    return np.clip(np.maximum(np.minimum(share, low), high), 0, 1)

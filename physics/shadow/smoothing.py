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
    weight = seen.astype(np.float32)
    if carried is None:
        image = spread(np.where(seen, raw, 0), weight)
    else:
        image = carried + spread(np.where(seen, raw - carried, 0), weight)
    detail = _detail(image)
    some = np.s_[::5, ::5]
    scatter = np.abs(detail[some] / noise[some])[seen[some]]
    variance = np.square(noise * (1.48 * float(np.median(scatter)) if scatter.size else 0.0))
    if carried is not None:
        change = image - carried
        local = cv2.blur(change * change, (7, 7)) + 1e-9
        image -= change * np.clip(2 * variance / local, 0, MOST_FROM_THE_PAST)
        detail = _detail(image)
    local = cv2.blur(detail * detail, (5, 5)) + 1e-9
    return image - detail * np.clip(variance / local, 0, 1)


def _detail(image: FloatArray) -> FloatArray:
    return image - cv2.GaussianBlur(image, (7, 7), 1.4)


def snap(share: FloatArray) -> FloatArray:
    """Most cells are in full sun or full shadow, so noise around those two is taken away."""
    low, high = 1.5 * (share - DEAD_ZONE), 1 - 1.5 * (1 - DEAD_ZONE - share)
    return np.clip(np.maximum(np.minimum(share, low), high), 0, 1)

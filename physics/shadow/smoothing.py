"""Takes the noise out of a transmittance map, and fills its gaps, without blurring its edges."""

import cv2
import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ..numerics.compiled import compiled
from ..numerics.filling import fill_smoothly
from ..numerics.quantiles import quantile
from .illumination import T_RANGE

DEAD_ZONE = 0.03
"""A transmittance this near to 0 or 1 is taken for it. The pull fades out over twice as much."""
MOST_FROM_THE_PAST = 0.7
"""The largest share of a cell's value that may come from the last map."""


_TIME_WINDOW, _SPACE_WINDOW, _DETAIL = 7, 5, 1.4
"""Cells: the windows of the two filters, and the width of the Gaussian that parts signal from
noise.
"""


def wiener_filter(
    raw: FloatArray, seen: BoolArray, advected: FloatArray | None, noise: FloatArray
) -> FloatArray:
    """Filter a transmittance map in time and then in space, and fill the cells not `seen`.

    `advected` is the last map, moved on by the wind. Each of two local Wiener filters takes away as
    much of a difference as noise can account for. `noise` gives the pattern of that noise over the
    grid, and its strength is measured on the image.
    """
    image = (
        fill_smoothly(raw, seen)
        if advected is None
        else advected + fill_smoothly(raw - advected, seen)
    )
    some, detail = np.s_[::5, ::5], _detail(image)
    scatter = np.abs(detail[some] / noise[some])[seen[some]]
    strength = 1.48 * quantile(scatter, 0.5) if scatter.size else 0.0
    if advected is not None:
        _take_noise(
            image, image - advected, noise, 2**0.5 * strength, _TIME_WINDOW, MOST_FROM_THE_PAST
        )
        detail = _detail(image)
    _take_noise(image, detail, noise, strength, _SPACE_WINDOW, 1.0)
    return image.clip(*T_RANGE, out=image)


def _take_noise(
    image: FloatArray,
    difference: FloatArray,
    noise: FloatArray,
    strength: float,
    window: int,
    most: float,
) -> None:
    """Subtract in place the part of a difference that noise accounts for in a `window` of cells."""
    even = np.full(window, 1 / window, np.float32)
    local = cv2.sepFilter2D(difference * difference, -1, even, even)
    flat = difference.ravel(), local.ravel(), noise.ravel()
    _subtract(image.ravel(), *flat, np.float32(strength), np.float32(most))


@compiled
def _subtract(
    image: FloatArray,
    difference: FloatArray,
    local: FloatArray,
    noise: FloatArray,
    strength: np.float32,
    most: np.float32,
) -> None:
    for k in range(len(image)):
        expected = noise[k] * strength
        image[k] -= difference[k] * min(expected * expected / (local[k] + np.float32(1e-9)), most)


def _detail(image: FloatArray) -> FloatArray:
    blurred = cv2.GaussianBlur(image, (7, 7), _DETAIL)
    return np.subtract(image, blurred, out=blurred)


@compiled
def snap(share: FloatArray) -> FloatArray:
    """Pull transmittances near 0 and 1 onto them, since most cells are in full shadow or sun."""
    values, snapped = share.ravel(), np.empty(share.size, np.float32)
    zero, one, steep, zone = np.array([0, 1, 1.5, DEAD_ZONE], np.float32)
    for k in range(len(values)):
        low, high = steep * (values[k] - zone), one - steep * (one - zone - values[k])
        snapped[k] = min(max(min(values[k], low), high, zero), one)
    return snapped.reshape(share.shape)

"""Changes an image's size, to work on its broad features at less cost."""

import cv2
import numpy as np

from ...schemas.arrays import Array, FloatArray


def shrink(image: FloatArray, by: int = 6) -> FloatArray:
    """Average an image over squares of `by` × `by` pixels."""
    while by % 2 == len(image) % 2 == image.shape[1] % 2 == 0 and image.dtype == np.float32:
        image, by = cv2.resize(image, None, fx=0.5, fy=0.5), by // 2  # The same, and much faster.
        if by == 1:
            return image
    return cv2.resize(image, None, fx=1 / by, fy=1 / by, interpolation=cv2.INTER_AREA)


def at_middles(image: FloatArray, by: int = 6) -> FloatArray:
    """An image at the middles of squares of `by` × `by` pixels. That shrinks a smooth one."""
    return cv2.resize(image, None, fx=1 / by, fy=1 / by)


def block_means(image: FloatArray, side: int, least: float = 0.0) -> FloatArray:
    """The mean of a square image's finite cells in `side` × `side` blocks.

    It is NaN for a block in which no more than the `least` share of the cells is finite.
    """
    total, mass = (
        cv2.resize(part, (side, side), interpolation=cv2.INTER_AREA)
        for part in (cv2.patchNaNs(image.copy(), 0), np.isfinite(image).astype(np.float32))
    )
    return total / np.where(mass > least, mass, np.float32(np.nan))


def enlarge(cells: FloatArray, like: Array) -> FloatArray:
    """Interpolate a shrunk image bilinearly to the size of another."""
    return cv2.resize(cells, like.shape[1::-1], interpolation=cv2.INTER_LINEAR)

"""Changes an image's size, to work on its broad features at less cost."""

import cv2

from ...schemas.arrays import Array, FloatArray


def shrink(image: FloatArray, by: int = 6) -> FloatArray:
    """Average an image over squares of `by` × `by` pixels."""
    return cv2.resize(image, None, fx=1 / by, fy=1 / by, interpolation=cv2.INTER_AREA)


def enlarge(cells: FloatArray, like: Array) -> FloatArray:
    """Interpolate a shrunk image bilinearly to the size of another."""
    return cv2.resize(cells, like.shape[1::-1], interpolation=cv2.INTER_LINEAR)

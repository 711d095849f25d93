"""Finds square blocks of one image in another, by normalised cross-correlation.

Trying every shift would take a hundred times as long as all else that is done with a block. So all
shifts are tried at half the size, and only those around the best few peaks at full size.
"""

import cv2
import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ..numerics.compiled import compiled

BLOCK = 24
"""A block's side, in cells."""
_HALF, _LANES, _CANDIDATES, _CLIMBS = BLOCK // 2, 16, 3, 4
"""A block's side at half size, and the multiple to which the shifts of a row are rounded up for the
processor's vectors. Then how many peaks are followed up, and for how many cells at most.
"""


def correlate_blocks(
    own: FloatArray, other: FloatArray, corners: IntArray, low: IntArray, high: IntArray
) -> tuple[IntArray, FloatArray]:
    """Find the blocks of `own` in the `other` image, which is a square of the same even size.

    `corners` are the blocks' first columns and rows, which must be even. Each is searched for at
    shifts from `low` to `high`, and all three have shape (blocks, 2). The result is each block's
    best shift, and the correlations at it and around it, with shape (blocks, 3, 3). Those are NaN
    if the best shift lies at the end of the search.
    """
    corners = np.ascontiguousarray(corners, int)
    inside = (corners >= 0) & (corners <= len(own) - BLOCK) & (corners % 2 == 0)
    if not (inside.all() and own.shape == other.shape == (len(own) // 2 * 2,) * 2):
        raise ValueError("the blocks must lie at even cells within two square images of one size")
    first = np.maximum(corners + low, 0)
    last = np.minimum(corners + high, len(other) - BLOCK)
    found, around = corners.copy(), np.full((len(corners), 3, 3), np.nan)
    if len(corners):
        own, other = (np.ascontiguousarray(image, np.float32) for image in (own, other))
        small = cv2.copyMakeBorder(cv2.pyrDown(other), 0, 0, 0, _LANES, cv2.BORDER_CONSTANT)
        starts = np.zeros((len(corners), _CANDIDATES, 2), int)
        _find_peaks(cv2.pyrDown(own), small, _scales(small, _HALF), corners, first, last, starts)
        integrals = cv2.integral2(other, sdepth=cv2.CV_64F)
        _climb(own, other, integrals, corners, first, last, starts, found, around)
    return found - corners, around


def _scales(image: FloatArray, side: int) -> FloatArray:
    """One over the standard deviation in the square from each cell on, or 0 if it is even."""
    sums, squares = cv2.integral2(image, sdepth=cv2.CV_64F)
    _from_sums(sums, squares, side, found := np.zeros(image.shape, np.float32))
    return found


@compiled
def _from_sums(sums: FloatArray, squares: FloatArray, side: int, found: FloatArray) -> None:
    for y in range(len(sums) - side):
        for x in range(sums.shape[1] - side):
            found[y, x] = _scale(sums, squares, side, y, x)


def _scale(sums: FloatArray, squares: FloatArray, side: int, y: int, x: int) -> np.float32:
    """One of the `_scales`, from the integral images."""
    total = sums[y + side, x + side] - sums[y + side, x] - sums[y, x + side] + sums[y, x]
    square = (
        squares[y + side, x + side] - squares[y + side, x] - squares[y, x + side] + squares[y, x]
    )
    variance = np.float32(square - total * total * (1 / side**2))
    scale = np.float32(side) / np.sqrt(variance)
    return scale if variance > np.float32(1e-6 * square + 1e-6) else np.float32(0)


def _standardise(image: FloatArray, column: int, row: int, block: FloatArray) -> None:
    """Copy a block, and scale it so that its product with an image is their covariance."""
    side, total, square = len(block), 0.0, 0.0
    for j in range(side):
        for k in range(side):
            total += image[row + j, column + k]
            square += image[row + j, column + k] ** 2
    mean = np.float32(total / side**2)
    scale = np.float32(1 / (side * np.sqrt(max(square - total**2 / side**2, 1e-12))))
    for j in range(side):
        line = image[row + j, column : column + side]
        for k in range(side):
            block[j, k] = (line[k] - mean) * scale


@compiled
def _find_peaks(
    own: FloatArray,
    other: FloatArray,
    scales: FloatArray,
    corners: IntArray,
    first: IntArray,
    last: IntArray,
    starts: IntArray,
) -> None:
    """Put each block's highest peaks in the halved images into `starts`, in cells of full size."""
    block, surface = np.empty((_HALF, _HALF), np.float32), np.empty(other.shape, np.float32)
    heights = np.empty(_CANDIDATES)
    for n in range(len(corners)):
        left, top = first[n, 0] // 2, first[n, 1] // 2
        width, height = last[n, 0] // 2 - left + 1, last[n, 1] // 2 - top + 1
        starts[n], heights[:] = -1, -np.inf
        if min(width, height) < 2:
            continue
        _standardise(own, corners[n, 0] // 2, corners[n, 1] // 2, block)
        for y in range(height):
            sums = surface[y, : -(-width // _LANES) * _LANES]
            sums[:] = 0
            for j in range(_HALF):
                _add_products(sums, block[j], other[top + y + j, left:])
            scale = scales[top + y, left:]
            for x in range(len(sums)):
                sums[x] *= scale[x]
        for y in range(height):
            for x in range(width):
                if surface[y, x] > heights[-1] and _is_peak(surface[:height, :width], y, x):
                    k = _CANDIDATES - 1
                    while k and surface[y, x] > heights[k - 1]:
                        heights[k] = heights[k - 1]
                        starts[n, k, 0], starts[n, k, 1] = starts[n, k - 1, 0], starts[n, k - 1, 1]
                        k -= 1
                    heights[k] = surface[y, x]
                    starts[n, k, 0], starts[n, k, 1] = 2 * (left + x), 2 * (top + y)


def _add_products(sums: FloatArray, taps: FloatArray, line: FloatArray) -> None:
    """Correlate a line with twelve taps. Written out, they stay in the processor's registers."""
    a, b, c, d, e, f = taps[0], taps[1], taps[2], taps[3], taps[4], taps[5]
    g, h, i, j, k, m = taps[6], taps[7], taps[8], taps[9], taps[10], taps[11]
    for x in range(len(sums)):
        sums[x] += (
            (a * line[x] + b * line[x + 1] + c * line[x + 2] + d * line[x + 3])
            + (e * line[x + 4] + f * line[x + 5] + g * line[x + 6] + h * line[x + 7])
            + (i * line[x + 8] + j * line[x + 9] + k * line[x + 10] + m * line[x + 11])
        )


def _is_peak(surface: FloatArray, y: int, x: int) -> bool:
    for j in range(max(y - 1, 0), min(y + 2, surface.shape[0])):
        for k in range(max(x - 1, 0), min(x + 2, surface.shape[1])):
            if surface[j, k] > surface[y, x]:
                return False
    return True


@compiled
def _climb(
    own: FloatArray,
    other: FloatArray,
    integrals: tuple[FloatArray, FloatArray],
    corners: IntArray,
    first: IntArray,
    last: IntArray,
    starts: IntArray,
    found: IntArray,
    around: FloatArray,
) -> None:
    """Go uphill from each of a block's `starts`, and keep the highest place that is reached."""
    block, products = np.empty((BLOCK, BLOCK), np.float32), np.empty(BLOCK, np.float32)
    known, near = np.empty(other.shape, np.float32), np.empty((3, 3))
    tried = np.full(other.shape, -1, np.int32)
    for n in range(len(corners)):
        left, top, right, bottom = first[n, 0], first[n, 1], last[n, 0], last[n, 1]
        if min(right - left, bottom - top) < 2:
            continue
        _standardise(own, corners[n, 0], corners[n, 1], block)
        best = -np.inf
        for start in starts[n]:
            x, y = max(start[0], left), max(start[1], top)
            for _ in range(_CLIMBS if start[0] >= 0 else 0):
                near[:], top_j, top_k = np.nan, 1, 1
                for j in range(max(y - 1, top), min(y + 1, bottom) + 1):
                    for k in range(max(x - 1, left), min(x + 1, right) + 1):
                        if tried[j, k] != n:
                            total = _product(block, other, k, j, products)
                            scale = _scale(integrals[0], integrals[1], BLOCK, j, k)
                            tried[j, k], known[j, k] = n, total * scale
                        near[j - y + 1, k - x + 1] = known[j, k]
                for j in range(3):
                    for k in range(3):
                        if near[j, k] > near[top_j, top_k]:
                            top_j, top_k = j, k
                if top_j == top_k == 1:
                    if near[1, 1] > best:
                        best, found[n, 0], found[n, 1] = near[1, 1], x, y
                        within = left < x < right and top < y < bottom
                        for k in range(9):
                            around[n, k // 3, k % 3] = near[k // 3, k % 3] if within else np.nan
                    break
                x, y = x + top_k - 1, y + top_j - 1


def _product(
    block: FloatArray, image: FloatArray, column: int, row: int, sums: FloatArray
) -> np.float32:
    """The sum of a block's products with the part of an image from this column and row on."""
    sums[:] = 0
    for j in range(0, BLOCK, 4):
        a, b = image[row + j, column:], image[row + j + 1, column:]
        c, d = image[row + j + 2, column:], image[row + j + 3, column:]
        for k in range(BLOCK):
            upper = block[j, k] * a[k] + block[j + 1, k] * b[k]
            sums[k] += upper + (block[j + 2, k] * c[k] + block[j + 3, k] * d[k])
    total = np.float32(0)
    for k in range(BLOCK // 4):
        total += (sums[4 * k] + sums[4 * k + 1]) + (sums[4 * k + 2] + sums[4 * k + 3])
    return total

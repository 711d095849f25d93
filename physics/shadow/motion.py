"""Cloud shadow motion from three maps in a row, after Kuhn et al. 2018 (§3).

Two difference images are matched. The maps themselves would match best at no shift at all, because
of their seams and their filled cells.
"""

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..results import Motion

FASTEST = 38.0
"""The highest speed that is searched, in m/s."""
FINEST = 100
"""A map with more cells a side is shrunk, since the fit is to a small fraction of a cell anyway."""
MEMORY = 45.0
"""Seconds over which correlation adds up, so that one poor pair does not pick the peak."""
LEAST_CHANGE = 0.004
"""The RMS change of transmittance below which nothing is moving but noise."""
LEAST_QUALITY = 0.3
"""The least correlation of a motion that is reported."""


_FINE, _BROAD = 0.7, (13, 13)
"""Cells: the Gaussian and the box whose difference is the band-pass filter."""


def velocity(east: float, south: float, metres: float, seconds: float) -> tuple[float, float]:
    """The velocity (u, v) in m/s of a shift in cells (Kuhn et al. 2018, Eq. 5)."""
    return east * metres / seconds, -south * metres / seconds


@dataclass(frozen=True)
class MotionState:
    """The last map and the last difference image, which spans `interval` seconds.

    `surface` is the cross-correlation of the recent difference images, summed with fading weights.
    """

    time: int
    image: FloatArray
    difference: FloatArray | None = None
    interval: int = 0
    surface: FloatArray | None = None


def track_shadows(
    last: MotionState | None, time: int, image: FloatArray, resolution: float
) -> tuple[MotionState, Motion | None]:
    """Add a map of cells `resolution` metres wide, and measure the shadows' motion if it can be.

    The map is NaN where nothing was seen. Unlike the paper, this sums the correlation over recent
    ticks and refines its peak to a fraction of a cell.
    """
    if len(image) > FINEST:
        size = len(image) // math.ceil(len(image) / FINEST)
        resolution *= len(image) / size
        image = cv2.resize(image, (size, size), interpolation=cv2.INTER_AREA)
    state, pair, reach = difference_images(last, time, image, resolution)
    if not (last and pair):
        return state, None
    # A flicker of the whole image is no motion, and fine detail is mostly noise.
    earlier, later = map(_band_pass, pair)
    surface = cross_correlate(earlier, later, reach)
    if last.surface is not None:
        surface += np.float32(math.exp(-state.interval / MEMORY)) * last.surface
    shift = _refine(earlier, later, (np.isfinite(pair[0]), np.isfinite(pair[1])), surface, reach)
    return replace(state, surface=surface), to_motion(shift, resolution, state.interval)


def difference_images(
    last: MotionState | None, time: int, image: FloatArray, resolution: float
) -> tuple[MotionState, list[FloatArray], int]:
    """Add a map, and give the new state, the last two difference images and the cells to search.

    The differences are those of Kuhn et al. 2018 (Eq. 3 and 4). There are none unless the last
    three maps were evenly spaced in time.
    """
    if last is None:
        return MotionState(time, image), [], 0
    interval, difference = time - last.time, image - last.image
    pair = (
        []
        if last.difference is None or last.interval != interval
        else [last.difference, difference]
    )
    reach = min(math.ceil(FASTEST * interval / resolution), len(image) * 2 // 5)
    return MotionState(time, image, difference, interval), pair, reach


def to_motion(
    shift: tuple[float, float, float] | None, metres: float, seconds: float
) -> Motion | None:
    """The motion for a shift in cells east and south, unless its correlation is too poor."""
    if shift is None or shift[2] < LEAST_QUALITY:
        return None
    return Motion(*velocity(shift[0], shift[1], metres, seconds), shift[2])


def _band_pass(difference: FloatArray) -> FloatArray:
    seen = np.isfinite(difference)
    filled = np.where(seen, difference, np.float32(0))
    return (cv2.GaussianBlur(filled, (3, 3), _FINE) - cv2.blur(filled, _BROAD)) * seen


def cross_correlate(first: FloatArray, second: FloatArray, reach: int) -> FloatArray:
    """The normalised cross-correlation for shifts up to `reach` cells, with zero in the middle."""
    side = cv2.getOptimalDFTSize(len(first) + reach)
    one, other = (
        cv2.dft(cv2.copyMakeBorder(image, 0, side - len(first), 0, side - len(first), 0))
        for image in (first, second)
    )
    product = cv2.idft(cv2.mulSpectrums(other, one, 0, conjB=True), flags=cv2.DFT_REAL_OUTPUT)
    shifts = np.arange(-reach, reach + 1)
    shared = np.sqrt(1 - np.abs(shifts) / len(first))
    scale = math.sqrt(_energy(first) * _energy(second)) + 1e-12
    product = product.take(shifts, 0).take(shifts, 1)
    return (product / (scale * side**2 * np.outer(shared, shared))).astype(np.float32)


def _refine(
    earlier: FloatArray,
    later: FloatArray,
    seen: tuple[BoolArray, BoolArray],
    surface: FloatArray,
    reach: int,
) -> tuple[float, float, float] | None:
    """Refine the correlation's peak to a fraction of a cell, by least squares on the gradients."""
    row, column = np.unravel_index(surface.argmax(), surface.shape)
    peak = np.array([column, row], float) - reach
    if np.abs(peak).max() == reach or min(map(_spread, (earlier, later))) < LEAST_CHANGE:
        return None
    inner = [cv2.erode(s.astype(np.uint8), None, iterations=2, borderValue=0) for s in seen]
    valid = (shift_image(inner[0], peak[0], peak[1], outside=0) & inner[1]).astype(np.float32)
    target, shift = later * valid, peak.copy()
    for _ in range(2):
        # Bilinear shifts blur most at half a cell, which would pull the fit there.
        moved = shift_image(earlier, shift[0], shift[1], outside=0, how=cv2.INTER_CUBIC)
        both = moved + later
        slopes = [cv2.Sobel(both, -1, dx, 1 - dx, scale=1 / 16) * valid for dx in (1, 0)]
        moved *= valid
        design = np.stack([slope.ravel() for slope in slopes])
        normal = design @ design.T + 1e-6 * np.eye(2)
        shift += np.linalg.solve(normal, design @ (moved - target).ravel())
    if np.abs(shift - peak).max() > 2:
        return None
    energy = math.sqrt(_energy(moved) * _energy(target))
    return float(shift[0]), float(shift[1]), float((moved * target).sum() / (energy + 1e-12))


def _spread(image: FloatArray) -> float:
    return float(cv2.meanStdDev(image)[1].item())


def _energy(image: FloatArray) -> float:
    return float(np.square(image).sum())


def shift_image(
    image: Array, east: float, south: float, outside: float | None, how: int = cv2.INTER_LINEAR
) -> Array:
    """Move an image by cells. What enters is `outside`, or with None the nearest edge."""
    matrix = np.array([[1, 0, east], [0, 1, south]], float)
    border = cv2.BORDER_REPLICATE if outside is None else cv2.BORDER_CONSTANT
    size = image.shape[1::-1]
    return cv2.warpAffine(
        image, matrix, size, flags=how, borderMode=border, borderValue=outside or 0
    )

"""Cloud shadow motion from three maps in a row (Kuhn et al. 2018, §3).

Both methods match two difference images. The maps themselves would match best at no shift at
all, because of their seams and filled cells.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..results import Motion

FASTEST = 38.0
"""Metres per second that are searched."""
FINEST = 100
"""Cells a side. A larger map is shrunk: the fit is to a small fraction of a cell anyway."""
MEMORY = 45.0
"""Seconds over which correlation adds up, so that one poor pair does not pick the peak."""
LEAST_CHANGE = 0.004
"""The RMS change of transmittance below which nothing is moving but noise."""
LEAST_QUALITY = 0.3
KUHN_CHANGE = 0.1
"""The paper's binary threshold is not published. This is a tenth of the mean brightness."""


def kuhn_shift(earlier: FloatArray, later: FloatArray, reach: int) -> tuple[int, int, float] | None:
    """The published method: whole cells east and south, and the correlation.

    Takes two difference images, in shares of the mean brightness. Unlike the paper it uses the
    whole map, and so is not limited to 17.5 m/s.
    """
    first, second = ((np.abs(d) > KUHN_CHANGE).astype(np.float32) for d in (earlier, later))
    if min(first.mean(), second.mean()) < 0.002:
        return None
    surface = _correlate(first - first.mean(), second - second.mean(), reach)
    row, column = np.unravel_index(surface.argmax(), surface.shape)
    return int(column) - reach, int(row) - reach, float(surface[row, column])


def velocity(east: float, south: float, metres: float, seconds: float) -> tuple[float, float]:
    """(u, v) for a shift in cells of this many metres (Kuhn et al. 2018, Eq. 5)."""
    return east * metres / seconds, -south * metres / seconds


@dataclass(frozen=True)
class Tracker:
    """The last map, shrunk; the last difference image and its `span` in seconds; past matches."""

    time: int
    image: FloatArray
    difference: FloatArray | None = None
    span: int = 0
    surface: FloatArray | None = None


def track(
    last: Tracker | None, time: int, image: FloatArray, resolution: float, published: bool
) -> tuple[Tracker, Motion | None]:
    """Take in a map, with NaN where nothing was seen. None means that the motion is unknown."""
    if not published and len(image) > FINEST:
        size = len(image) // math.ceil(len(image) / FINEST)
        resolution *= len(image) / size
        image = cv2.resize(image, (size, size), interpolation=cv2.INTER_AREA)
    if last is None:
        return Tracker(time, image), None
    span, difference = time - last.time, image - last.image
    if last.difference is None or last.span != span:
        return Tracker(time, image, difference, span), None

    reach = min(math.ceil(FASTEST * span / resolution), len(image) * 2 // 5)
    found: tuple[float, float, float] | None
    if published:
        earlier, later = (np.nan_to_num(d) for d in (last.difference, difference))
        found, surface = kuhn_shift(earlier, later, reach), None
    else:
        # A flicker of the whole image is no motion, and fine detail is mostly noise.
        earlier, later = (_band_pass(d) for d in (last.difference, difference))
        surface = _correlate(earlier, later, reach)
        if last.surface is not None:
            surface += np.float32(math.exp(-span / MEMORY)) * last.surface
        seen = np.isfinite(last.difference), np.isfinite(difference)
        found = _refine(earlier, later, seen, surface, reach)
    state = Tracker(time, image, difference, span, surface)
    if found is None or found[2] < LEAST_QUALITY:
        return state, None
    return state, Motion(*velocity(found[0], found[1], resolution, span), found[2])


def _band_pass(difference: FloatArray) -> FloatArray:
    seen = np.isfinite(difference)
    filled = np.where(seen, difference, np.float32(0))
    return (cv2.GaussianBlur(filled, (3, 3), 0.7) - cv2.blur(filled, (13, 13))) * seen


def _correlate(first: FloatArray, second: FloatArray, reach: int) -> FloatArray:
    """Normalised correlation for shifts up to `reach`, with no shift in the middle."""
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
    """From the surface's peak to a fraction of a cell, by least squares on the gradients."""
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

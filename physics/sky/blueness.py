"""Measures cloud by colour: how much of the clear sky's blue each pixel has lost.

Blueness is B - R in codes, over the geometric mean of the pixel's B + R and the frame's median.
That is halfway between a difference, which holds up in haze and in a cloud's shade, and a ratio,
which holds up under vignetting. A clear sky's blueness changes smoothly, and cloud only lowers it.
So the clear sky is the smooth upper envelope of a frame's own blueness, on any camera and at any
exposure. The method is our own, and its constants were chosen by eye on real frames.
"""

import math

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..numerics.compiled import compiled
from ..numerics.quantiles import quantile
from ..numerics.resizing import at_middles, enlarge

CLIPPED, DARK_OFFSET = 250, 8
"""The code from which a pixel is saturated, and the codes that are added before taking a logarithm.
"""
WHITE_RANGE = (-0.05, 0.05)
"""The range of cloud's blueness, under the white balances that cameras use."""
LEAST_BLUE = 0.15
"""Far from the sun, a clear sky is at least this much bluer than cloud."""
FAINT = 0.06
"""Where a clear sky is not this much bluer than cloud, colour says little."""
_PRIOR = np.array([0, -1.0, -0.5, -0.2, -0.3, -0.4, 0, 0])
_SPREAD = np.array([10, 1.5, 0.6, 0.4, 0.4, 0.5, 0.1, 0.1])
"""The prior mean and spread of the envelope's terms, for a frame with too little clear sky."""
_CELL = 6
"""The envelope is fitted to cells of so many pixels a side."""
_ROUGH = 0.02
"""The relative ripple of brightness, over a degree or two, that a clear sky stays below."""


_WIDTHS, _TOP = (0.3, 0.25, 0.2, 0.15, 0.12, 0.1, 0.1), 0.97
"""How far below the envelope a cell still counts in each pass of the fit, and the quantile that it
starts from.
"""
_WHITE, _CLEAR_WITHIN, _LOCAL = 0.05, 0.25, 2.5
"""The quantile of blueness that is taken for cloud's.

Cells within this share of the envelope correct it, over this many cells around.
"""


def _terms(rays: FloatArray, spa: FloatArray) -> FloatArray:
    low = np.square(1 - np.clip(rays[2], 0, 1))
    near_sun = (np.exp(spa / np.float32(-math.radians(reach))) for reach in (6, 15, 35))
    return np.array([np.ones_like(low), *near_sun, low, low * low * low, *rays[:2]], np.float32)


def _envelope(terms: FloatArray, blue: FloatArray, confidence: FloatArray) -> FloatArray:
    """Fit the weights of the `terms`, one in each row, in the log of the clear sky's blueness."""
    floor, observed = math.log(LEAST_BLUE), np.log(np.maximum(blue, 0.01))
    prior = _PRIOR.astype(np.float32)
    prior[0] = max(quantile(observed - prior @ terms, _TOP), floor)
    found, precision, both = prior, np.diag(1 / _SPREAD**2), np.vstack([terms, observed]).T
    # Neighbouring cells err together, so twenty count as one.
    trust, fitted = confidence * (blue > FAINT / 2) / (20 * 0.1**2), prior @ terms
    for width in _WIDTHS:
        below = np.minimum(np.square(np.minimum(observed - fitted, 0) / width), 100)
        equations = (terms * (trust * np.exp(-0.5 * below))) @ both
        normal, moment = equations[:, :-1] + precision, equations[:, -1] + precision @ prior
        found = np.linalg.solve(normal, moment).astype(np.float32)
        if np.count_nonzero((fitted := found @ terms) >= floor - 0.2) < 0.1 * len(blue):
            return prior
    return found


def blueness_loss(
    image: Array, rays: FloatArray, spa: FloatArray, sky: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """Each pixel's loss of blue, from 0 for clear sky to 1 for cloud, and the confidence in that.

    `rays` are the pixels' directions with shape (3, rows, columns), and `sky` marks the usable
    ones.
    """
    red, green, blue = cv2.split(image)
    some = (red[::4, ::4] + blue[::4, ::4].astype(np.float32))[sky[::4, ::4]]
    typical = np.float32(quantile(some, 0.5) if some.size else 0)
    valid, blueness, level = (np.empty(sky.shape, np.float32) for _ in range(3))
    images: list[Array] = [red, green, blue, sky, valid, blueness, level]
    _read_colours(typical, *(one.ravel() for one in images))
    blueness, level = (cv2.GaussianBlur(one, (3, 3), 0) for one in (blueness, cv2.log(level)))
    share, cells, rough = _cell_means(valid, blueness, level, cv2.blur(level, (9, 9)))
    directions = np.array([at_middles(part, _CELL) for part in rays])
    terms, used = _terms(directions, at_middles(spa, _CELL)), share > 0.7
    if not used.any():
        return np.zeros_like(valid), np.zeros_like(valid)
    confidence = used / (1 + (rough / _ROUGH) ** 2)
    white = min(max(quantile(cells[used], _WHITE), WHITE_RANGE[0]), WHITE_RANGE[1])
    flat = terms.reshape(len(terms), -1)
    weights = _envelope(flat.compress(used.ravel(), 1), cells[used] - white, confidence[used])
    clear = np.exp(np.minimum(weights @ flat, 10)).reshape(used.shape)
    clear = np.maximum(clear, LEAST_BLUE * (1 - terms[2]) + 1e-3)

    # Flare and colour shading are local, so follow the cells that are plainly clear.
    excess = (cells - white) / clear - 1
    weight = confidence * (excess > -_CLEAR_WITHIN)
    total, mass = (cv2.GaussianBlur(v, (0, 0), _LOCAL) for v in (weight * excess, weight))
    clear = enlarge(clear * (1 + total / (mass + 0.1)), image)
    _compare(np.float32(white), clear.ravel(), blueness.ravel(), valid.ravel())
    return blueness, valid


@compiled
def _read_colours(
    typical: np.float32,
    red: Array,
    green: Array,
    blue: Array,
    sky: BoolArray,
    valid: FloatArray,
    blueness: FloatArray,
    level: FloatArray,
) -> None:
    for k in range(len(red)):
        valid[k] = np.float32(sky[k] & (max(red[k], blue[k]) < CLIPPED))
    for k in range(len(red)):
        r, b = np.float32(red[k]), np.float32(blue[k])
        blueness[k] = (b - r) / np.sqrt(typical * (b + r) + np.float32(1))
    for k in range(len(red)):
        level[k] = np.float32(red[k]) + np.float32(green[k]) + np.float32(DARK_OFFSET)


def _cell_means(
    valid: FloatArray, blueness: FloatArray, level: FloatArray, around: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each cell's share of `valid` pixels, and their mean blueness and ripple of the `level`."""
    rows, columns = (round(side / _CELL) for side in valid.shape)
    _add_cells(valid, blueness, level, around, sums := np.zeros((3, rows, columns), np.float32))
    mass = np.maximum(sums[0], 1e-3)
    return sums[0], sums[1] / mass, sums[2] / mass


@compiled
def _add_cells(
    valid: FloatArray, blueness: FloatArray, level: FloatArray, around: FloatArray, sums: FloatArray
) -> None:
    rows, columns = valid.shape
    by_column = np.empty((3, columns), np.float32)
    count, colour, ripple = by_column[0], by_column[1], by_column[2]
    for j in range(sums.shape[1]):
        by_column[:] = 0
        top, bottom = _CELL * j, min(_CELL * (j + 1), rows)
        for row in range(top, bottom):
            counts, blue, own, mean = valid[row], blueness[row], level[row], around[row]
            for k in range(columns):
                count[k] += counts[k]
            for k in range(columns):
                colour[k] += counts[k] * blue[k]
            for k in range(columns):
                ripple[k] += counts[k] * abs(own[k] - mean[k])
        for k in range(sums.shape[2]):
            left, right = _CELL * k, min(_CELL * (k + 1), columns)
            for part in range(3):
                total = np.float32(0)
                for column in range(left, right):
                    total += by_column[part, column]
                sums[part, j, k] = total / ((bottom - top) * (right - left))


@compiled
def _compare(white: np.float32, clear: FloatArray, blueness: FloatArray, valid: FloatArray) -> None:
    """Turn `blueness` into its loss against the `clear` sky's, and `valid` into the confidence."""
    for k in range(len(clear)):
        blueness[k] = np.float32(1) - (blueness[k] - white) / clear[k]
        telling = min(clear[k] * np.float32(1 / FAINT), np.float32(1))
        valid[k] *= telling * telling

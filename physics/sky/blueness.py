"""Measures cloud by colour: how much of the clear sky's blue each pixel has lost.

Blueness is B - R in codes, over the geometric mean of the pixel's B + R and the frame's median.
That is halfway between a difference, which holds up in haze and in a cloud's shade, and a ratio,
which holds up under vignetting. A clear sky's blueness changes smoothly, and cloud only lowers it.
So the clear sky is the smooth upper envelope of a frame's own blueness, on any camera and at any
exposure. The method is our own, and its constants were chosen by eye on real frames.
"""

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..numerics.quantiles import quantile
from ..numerics.resizing import enlarge, shrink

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
    low = 1 - np.clip(rays[2], 0, 1)
    near_sun = (np.exp(-spa / np.radians(reach)) for reach in (6, 15, 35))
    return np.stack([np.ones_like(low), *near_sun, low**2, low**6, rays[0], rays[1]], axis=-1)


def _envelope(terms: FloatArray, blue: FloatArray, confidence: FloatArray) -> FloatArray:
    """Fit the weights of the `terms` in the logarithm of the clear sky's blueness."""
    floor, observed = np.log(LEAST_BLUE), np.log(np.maximum(blue, 0.01))
    prior = _PRIOR.copy()
    prior[0] = max(quantile(observed - terms @ prior, _TOP), floor)
    found, precision = prior, np.diag(1 / _SPREAD**2)
    for width in _WIDTHS:
        below = np.minimum(observed - terms @ found, 0)
        # Neighbouring cells err together, so twenty count as one.
        weight = (
            confidence * np.exp(-0.5 * (below / width) ** 2) * (blue > FAINT / 2) / (20 * 0.1**2)
        )
        weighted = terms.T * weight
        found = np.linalg.solve(
            weighted @ terms + precision, weighted @ observed + precision @ prior
        )
        if quantile(terms @ found, 0.9) < floor - 0.2:
            return prior
    return found


def blueness_loss(
    image: Array, rays: FloatArray, spa: FloatArray, sky: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """Each pixel's loss of blue, from 0 for clear sky to 1 for cloud, and the confidence in that.

    `rays` are the pixels' directions with shape (3, rows, columns), and `sky` marks the usable
    ones.
    """
    red, green, blue = (part.astype(np.float32) for part in cv2.split(image))
    valid = (sky & (np.maximum(red, blue) < CLIPPED)).astype(np.float32)
    some = (red[::4, ::4] + blue[::4, ::4])[sky[::4, ::4]]
    typical = quantile(some, 0.5) if some.size else 0
    blueness = cv2.GaussianBlur((blue - red) / np.sqrt(typical * (blue + red) + 1), (3, 3), 0)
    level = cv2.GaussianBlur(cv2.log(red + green + DARK_OFFSET), (3, 3), 0)
    ripple = np.abs(level - cv2.blur(level, (9, 9)))

    share = shrink(valid)
    cells, rough = (shrink(v * valid) / np.maximum(share, 1e-3) for v in (blueness, ripple))
    terms, used = _terms(np.stack([*map(shrink, rays)]), shrink(spa)), share > 0.7
    if not used.any():
        return np.zeros_like(red), np.zeros_like(red)
    confidence = used / (1 + (rough / _ROUGH) ** 2)
    white = float(np.clip(quantile(cells[used], _WHITE), *WHITE_RANGE))
    weights = _envelope(terms[used], cells[used] - white, confidence[used])
    clear = np.maximum(np.exp(terms @ weights), LEAST_BLUE * (1 - terms[..., 2]) + 1e-3)

    # Flare and colour shading are local, so follow the cells that are plainly clear.
    excess = (cells - white) / clear - 1
    weight = (confidence * (excess > -_CLEAR_WITHIN)).astype(np.float32)
    total, mass = (cv2.GaussianBlur(v, (0, 0), _LOCAL) for v in (weight * excess, weight))
    clear = enlarge((clear * (1 + total / (mass + 0.1))).astype(np.float32), image)
    return 1 - (blueness - white) / clear, valid * np.minimum(clear / FAINT, 1) ** 2

"""Cloud from colour: how much of the clear sky's blue each pixel has lost.

Blueness is B - R in codes, over the geometric mean of the pixel's B + R and the frame's median.
That is halfway between a difference, which holds up in haze and in a cloud's shade, and a ratio,
which holds up under vignetting. A clear sky's changes smoothly, and cloud only lowers it. So the
clear sky is the smooth upper envelope of a frame's own blueness, on any camera and at any exposure.

The constants were chosen by eye. docs/accuracy.md says on which frames.
"""

from __future__ import annotations

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..quantiles import quantile

CLIPPED = 250
WHITE_RANGE = (-0.05, 0.05)
"""Of the blueness of cloud, under the white balances that cameras use."""
LEAST_BLUE = 0.15
"""Far from the sun, a clear sky is at least this much bluer than cloud."""
FAINT = 0.06
"""Where it is not this much bluer, colour says little."""
_USUAL = np.array([0, -1.0, -0.5, -0.2, -0.3, -0.4, 0, 0])
_SPREAD = np.array([10, 1.5, 0.6, 0.4, 0.4, 0.5, 0.1, 0.1])
"""The envelope's terms, as `_terms` lists them, where a frame has too little clear sky to tell."""
_ROUGH = 0.02
"""The relative ripple of brightness, over a degree or two, that a clear sky stays below."""
_CELL = 6


def shrink(image: FloatArray, by: int = _CELL) -> FloatArray:
    return cv2.resize(image, None, fx=1 / by, fy=1 / by, interpolation=cv2.INTER_AREA)


def enlarge(cells: FloatArray, like: Array) -> FloatArray:
    return cv2.resize(cells, like.shape[1::-1], interpolation=cv2.INTER_LINEAR)


def _terms(rays: FloatArray, spa: FloatArray) -> FloatArray:
    low = 1 - np.clip(rays[2], 0, 1)
    near_sun = (np.exp(-spa / np.radians(reach)) for reach in (6, 15, 35))
    return np.stack([np.ones_like(low), *near_sun, low**2, low**6, rays[0], rays[1]], axis=-1)


def _envelope(terms: FloatArray, blue: FloatArray, trust: FloatArray) -> FloatArray:
    """The terms' weights in the log of the clear sky's blueness."""
    floor, observed = np.log(LEAST_BLUE), np.log(np.maximum(blue, 0.01))
    usual = _USUAL.copy()
    usual[0] = max(quantile(observed - terms @ usual, 0.97), floor)
    found, stiffness = usual, np.diag(1 / _SPREAD**2)
    for width in (0.3, 0.25, 0.2, 0.15, 0.12, 0.1, 0.1):
        below = np.minimum(observed - terms @ found, 0)
        # Neighbouring cells err together, so twenty count as one.
        weight = trust * np.exp(-0.5 * (below / width) ** 2) * (blue > FAINT / 2) / (20 * 0.1**2)
        weighted = terms.T * weight
        found = np.linalg.solve(
            weighted @ terms + stiffness, weighted @ observed + stiffness @ usual
        )
        if quantile(terms @ found, 0.9) < floor - 0.2:
            return usual
    return found


def opacity(
    picture: Array, rays: FloatArray, spa: FloatArray, sky: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """From 0 for clear sky to 1 for none of its blue, and from 0 to 1 how well colour tells."""
    red, green, blue = (part.astype(np.float32) for part in cv2.split(picture))
    sound = (sky & (np.maximum(red, blue) < CLIPPED)).astype(np.float32)
    some = (red[::4, ::4] + blue[::4, ::4])[sky[::4, ::4]]
    typical = quantile(some, 0.5) if some.size else 0
    blueness = cv2.GaussianBlur((blue - red) / np.sqrt(typical * (blue + red) + 1), (3, 3), 0)
    level = cv2.GaussianBlur(cv2.log(red + green + 8), (3, 3), 0)
    ripple = np.abs(level - cv2.blur(level, (9, 9)))

    share = shrink(sound)
    cells, rough = (shrink(v * sound) / np.maximum(share, 1e-3) for v in (blueness, ripple))
    terms, used = _terms(np.stack([*map(shrink, rays)]), shrink(spa)), share > 0.7
    if not used.any():
        return np.zeros_like(red), np.zeros_like(red)
    trust = used / (1 + (rough / _ROUGH) ** 2)
    white = float(np.clip(quantile(cells[used], 0.05), *WHITE_RANGE))
    weights = _envelope(terms[used], cells[used] - white, trust[used])
    clear = np.maximum(np.exp(terms @ weights), LEAST_BLUE * (1 - terms[..., 2]) + 1e-3)

    # Flare and colour shading are local, so follow the cells that are plainly clear.
    excess = (cells - white) / clear - 1
    weight = (trust * (excess > -0.25)).astype(np.float32)
    total, mass = (cv2.GaussianBlur(v, (0, 0), 2.5) for v in (weight * excess, weight))
    clear = enlarge((clear * (1 + total / (mass + 0.1))).astype(np.float32), picture)
    return 1 - (blueness - white) / clear, sound * np.minimum(clear / FAINT, 1) ** 2

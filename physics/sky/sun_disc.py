"""The clouds' transmittance at a sky camera, from its own view of the sun."""

from __future__ import annotations

import math

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from .response import brightest_channel

AT_SUN, AROUND_SUN = math.radians(4), math.radians(15)
_DIMMED = 0.9
"""Of white. A sun that is not even this bright has lost all but a thousandth of its beam."""
_HIDDEN, _PLAIN = 0.08, 0.85
"""What the network gives at most for a hidden sun, and at least for a clear one, as a rule."""


def disc_transmittance(
    picture: Array, sky: BoolArray, spa: FloatArray, by_network: FloatArray, burns_out: bool
) -> float:
    """DNI as a share of the clear sky's, or NaN if the sun is not in the usable `sky`.

    The RGB picture's white is 255, and `burns_out` is false if the sun is known not to reach it.
    `by_network` is the coarser image of transmittance that the segmentation gives.
    """
    near = spa < AT_SUN
    if not near.any() or sky[near].mean() < 0.7:
        return math.nan
    if not burns_out and brightest_channel(picture)[near & sky].max() < _DIMMED * 255:
        return 0.0
    step = len(spa) // len(by_network)
    coarse = cv2.dilate(near.view(np.uint8), np.ones((3, 3)))[step // 2 :: step, step // 2 :: step]
    found = float(by_network[coarse > 0].max(initial=0))
    return min(max((found - _HIDDEN) / (_PLAIN - _HIDDEN), 0), 1)

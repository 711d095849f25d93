"""How each camera's exposure strays from frame to frame, as the overlaps reveal it."""

from __future__ import annotations

import numpy as np

from ...schemas.arrays import FloatArray
from .views import Views

_PULL = 0.01
"""The weight of "no change" against one overlap. It settles the level that all cameras share."""


def relative_exposure(views: Views, brightness: FloatArray) -> FloatArray:
    """Each camera's gain, with a geometric mean of 1.

    `brightness` is each view's signal over its reference. Two cameras see a shared cell under
    the same light, whatever the clouds do, so the ratio of their views is that of their gains.
    """
    count = len(views.counts)
    normal, known = _PULL * np.eye(count), np.zeros(count)
    for i, j, first, second in views.overlaps:
        one, other = brightness[first], brightness[second]
        both = (one > 0) & (other > 0)
        if both.sum() >= 20:
            ratios = np.sort(np.log(one[both] / other[both]))
            middle = ratios[len(ratios) // 4 : -len(ratios) // 4].mean()
            normal[[i, j, i, j], [i, j, j, i]] += [1, 1, -1, -1]
            known[[i, j]] += [middle, -middle]
    return np.exp(np.linalg.solve(normal, known))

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
    (pairs, both, used), cameras = views.overlaps, np.eye(len(views.counts))
    one, other = brightness.take(both)
    known = used & (one > 0) & (other > 0)
    ratios = np.divide(one, other, out=np.full_like(one, np.inf), where=known)
    count, rank = known.sum(axis=1, keepdims=True), np.arange(known.shape[1])
    middle = (rank >= count // 4) & (rank < count + -count // 4) & (count >= 20)
    logs = np.log(np.where(middle, np.sort(ratios), 1)).sum(axis=1, dtype=float)
    design = (cameras[pairs[:, 0]] - cameras[pairs[:, 1]]) * (count >= 20)
    means = logs / np.maximum(middle.sum(axis=1), 1)
    return np.exp(np.linalg.solve(design.T @ design + _PULL * cameras, means @ design))

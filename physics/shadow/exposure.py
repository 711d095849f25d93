"""Estimates each shadow camera's exposure relative to the others, from where they overlap."""

import numpy as np

from ...schemas.arrays import FloatArray
from .mosaic import LEAST_OVERLAP, Mosaic

_PRIOR_WEIGHT = 0.01
"""The weight of a gain of 1 against one overlap. It settles the level that all cameras share."""


def relative_exposure(mosaic: Mosaic, brightness: FloatArray) -> FloatArray:
    """Each camera's gain, with a geometric mean of 1.

    `brightness` is the signal over its reference, on the mosaic. Two cameras see a shared cell
    under the same light, whatever the clouds do, so the ratio of their values is that of their
    gains.
    """
    (pairs, both, used), cameras = mosaic.overlaps, np.eye(len(mosaic.counts))
    one, other = brightness.take(both)
    known = used & (one > 0) & (other > 0)
    ratios = np.divide(one, other, out=np.full_like(one, np.inf), where=known)
    count, rank = known.sum(axis=1, keepdims=True), np.arange(known.shape[1])
    middle = (rank >= count // 4) & (rank < count + -count // 4) & (count >= LEAST_OVERLAP)
    logs = np.log(np.where(middle, np.sort(ratios), 1)).sum(axis=1, dtype=float)
    design = (cameras[pairs[:, 0]] - cameras[pairs[:, 1]]) * (count >= LEAST_OVERLAP)
    means = logs / np.maximum(middle.sum(axis=1), 1)
    return np.exp(np.linalg.solve(design.T @ design + _PRIOR_WEIGHT * cameras, means @ design))

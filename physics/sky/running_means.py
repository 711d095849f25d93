"""Running means that follow a camera's slow changes, within a day and from day to day."""

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.library import RunningMean

MOST_WEIGHT = 30.0
"""A weight of 1 is one `FRAME_INTERVAL`, so the past counts for at most 75 minutes."""
FRAME_INTERVAL = 150.0
"""Frames that are fewer seconds apart than this count for less, since they show the same."""


def updated(past: RunningMean | None, value: FloatArray, weight: FloatArray) -> RunningMean:
    """The running mean with new values added. Where their `weight` is 0, it stays as it was."""
    past = past or RunningMean(*np.zeros((2, *value.shape), np.float32))
    total = past.weight + weight
    mean = past.value + (value - past.value) * weight / (total + 1e-9)
    return RunningMean(mean.astype(np.float32), np.minimum(total, MOST_WEIGHT).astype(np.float32))


def merged(earlier: RunningMean | None, later: RunningMean | None) -> RunningMean | None:
    """Two running means as one, if there is either."""
    return updated(earlier, later.value, later.weight) if later else earlier


def shrunk(mean: RunningMean, prior_weight: float) -> FloatArray:
    """The means, shrunk towards 0 as if that had been observed with the `prior_weight`."""
    return mean.value * mean.weight / (mean.weight + np.float32(prior_weight))

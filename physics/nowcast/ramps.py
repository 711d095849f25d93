"""The probability of a ramp, from an ensemble that is drawn around the forecast."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from ...schemas.arrays import FloatArray

MEMBERS, ERROR_DECORRELATION = 128, 180.0
"""The size of the ensemble, and the seconds over which a member's error stays correlated."""


@cache
def _noise(leads: int, step: int) -> FloatArray:
    """Correlated noise of shape (leads, MEMBERS, 1). It is always the same, so nothing flickers."""
    noise = np.random.default_rng(0).standard_normal((leads, MEMBERS // 2, 1))
    correlation = math.exp(-step / ERROR_DECORRELATION)
    for k in range(1, leads):
        noise[k] = correlation * noise[k - 1] + math.sqrt(1 - correlation**2) * noise[k]
    noise[0] = 0
    return np.concatenate([noise, -noise], axis=1)


def ensemble(value: FloatArray, half_width: FloatArray, clear: FloatArray, step: int) -> FloatArray:
    """Draw an ensemble of shape (leads, MEMBERS, targets) around a forecast.

    The forecast, the half width of its interval and the clear sky's value have shape (leads,
    targets), and the leads are `step` seconds apart.
    """
    members = value[:, None] + half_width[:, None] * _noise(len(value), step)
    return np.clip(members, 0, np.maximum(value, clear)[:, None])


def ramp_probability(members: FloatArray, drops: Sequence[float | FloatArray]) -> FloatArray:
    """The share of members that have fallen by each of the `drops` below lead 0, up to each lead.

    A drop may differ from target to target. The result has shape (drops, leads, targets).
    """
    fallen = members[0] - np.minimum.accumulate(members, axis=0)
    chances = np.array([(fallen >= drop).mean(axis=1) for drop in drops])
    return np.where(np.isnan(members[0, 0]), np.nan, chances)

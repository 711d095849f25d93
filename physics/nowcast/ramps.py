"""The probability of a ramp, from an ensemble that is drawn around the forecast."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from ...schemas.arrays import FloatArray
from ..numerics.compiled import compiled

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
    by_target = np.ascontiguousarray(members.swapaxes(1, 2), np.float32)
    limits = np.empty((len(drops), members.shape[2]), np.float32)
    for own, drop in zip(limits, drops, strict=True):
        own[:] = drop
    chances = np.empty((len(drops), *by_target.shape[:2]))
    _count_ramps(by_target, limits, chances)
    return chances


@compiled
def _count_ramps(members: FloatArray, drops: FloatArray, chances: FloatArray) -> None:
    fallen = np.empty(members.shape[2], np.float32)
    for target in range(members.shape[1]):
        start = members[0, target]
        fallen[:] = 0
        for lead in range(len(members)):
            own = members[lead, target]
            for k in range(len(fallen)):
                fallen[k] = max(fallen[k], start[k] - own[k])
            for j in range(len(drops)):
                count, drop = 0, drops[j, target]
                for k in range(len(fallen)):
                    count += fallen[k] >= drop
                chances[j, lead, target] = np.nan if np.isnan(start[0]) else count / len(fallen)

"""Draws time series from a nowcast's quantiles, by a Gaussian copula (Pinson et al. 2009)."""

import numpy as np
from scipy.special import ndtr

from ...schemas.arrays import FloatArray
from ..numerics.caching import site_cache
from .calibration import at_levels
from .ramps import MEMBERS
from .targets import Targets

ERROR_LENGTH = 700.0
"""The metres over which errors at two places are alike. It is a round figure, and is not fitted."""
_WAVES = 8


@site_cache(2)
def _noise(targets: Targets, leads: int) -> FloatArray:
    """Standard normal noise of shape (leads, targets, MEMBERS), correlated between nearby targets.

    It is a sum of waves, so a target's depends on its position alone. It is always the same, so
    nothing flickers, and every second member is the mirror of the one before.
    """
    random, shape = np.random.default_rng(0), (leads, 1, MEMBERS // 2)
    east, north = targets.position.T[:, :, None]
    noise = np.zeros((leads, len(east), MEMBERS // 2))
    for _ in range(_WAVES):
        across, along, length, sine, cosine = random.standard_normal((5, *shape))
        phase = (across * east + along * north) / (ERROR_LENGTH * np.abs(length))
        noise += (sine * np.sin(phase) + cosine * np.cos(phase)) / _WAVES**0.5
    return np.stack([noise, -noise], axis=-1).reshape(leads, len(east), MEMBERS).astype(np.float32)


def draw_levels(targets: Targets, correlation: FloatArray) -> FloatArray:
    """The probability that each member takes, with shape (leads, targets, MEMBERS).

    `correlation` has shape (leads, targets): that of each lead's error with the one before.
    """
    scores = _noise(targets, len(correlation)).copy()
    kept = correlation.astype(np.float32)[..., None]
    for lead in range(1, len(scores)):
        scores[lead] = kept[lead] * scores[lead - 1] + np.sqrt(1 - kept[lead] ** 2) * scores[lead]
    return ndtr(scores)


def draw_members(value: FloatArray, quantiles: FloatArray, levels: FloatArray) -> FloatArray:
    """The members at these `levels`, with shape (leads, series, members). All start at `value`."""
    members = at_levels(quantiles, levels)
    members[0] = value[0][:, None]
    return members


def evenly(levels: FloatArray) -> FloatArray:
    """Evenly spaced levels in the same order along the last axis, so that few members are fair."""
    return (levels.argsort(kind="stable").argsort(kind="stable") + 0.5) / levels.shape[-1]

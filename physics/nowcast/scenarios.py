"""Draws time series from a nowcast's quantiles, by a Gaussian copula (Pinson et al. 2009)."""

import numpy as np
from scipy.special import ndtri

from ...schemas.arrays import FloatArray
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from .levels import at_scores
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


def draw_scores(targets: Targets, correlation: FloatArray) -> FloatArray:
    """The normal score that each member takes, with shape (leads, targets, MEMBERS).

    `correlation` has shape (leads, targets): that of each lead's error with the one before.
    """
    scores = _noise(targets, len(correlation)).copy()
    _correlate(scores, np.broadcast_to(correlation, scores.shape[:2]).astype(np.float32, "C"))
    return scores


@compiled
def _correlate(scores: FloatArray, correlation: FloatArray) -> None:
    for lead in range(1, len(scores)):
        for target in range(scores.shape[1]):
            kept, own, before = (
                correlation[lead, target],
                scores[lead, target],
                scores[lead - 1, target],
            )
            new = np.sqrt(np.float32(1) - kept * kept)
            for k in range(len(own)):
                own[k] = kept * before[k] + new * own[k]


def draw_members(value: FloatArray, quantiles: FloatArray, scores: FloatArray) -> FloatArray:
    """The members at these `scores`, with shape (leads, series, members). All start at `value`."""
    members = at_scores(quantiles, scores)
    members[0] = value[0][:, None]
    return members


def evenly(scores: FloatArray) -> FloatArray:
    """Those of evenly spaced levels in the same order along the last axis, for few members."""
    count, found = scores.shape[-1], np.empty(scores.shape, np.float32)
    order = scores.reshape(-1, count).argsort(kind="stable")
    spaced = ndtri((np.arange(count) + 0.5) / count)
    found.reshape(-1, count)[np.arange(len(order))[:, None], order] = spaced
    return found

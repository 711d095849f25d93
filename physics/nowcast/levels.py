"""Reads a distribution that is held as its quantiles at fixed levels."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtr, ndtri

from ...schemas.arrays import FloatArray
from ..numerics.compiled import compiled
from .intervals import LEVEL

LEVELS = np.concatenate([[0.001, 0.005, 0.01], np.arange(1, 40) / 40, [0.99, 0.995, 0.999]])
"""The probabilities at which a distribution is held. It is linear between them."""
SCORES = ndtri(LEVELS)
"""The normal score of each level."""
_PLACES = np.arange(len(LEVELS), dtype=float)
_HIGHEST_SCORE, _STEPS = 3.1, 4096
_PLACE_OF_SCORE = np.interp(
    ndtr(np.linspace(-_HIGHEST_SCORE, _HIGHEST_SCORE, _STEPS + 1)), LEVELS, _PLACES
).astype(np.float32)
_ENDS = (1 - LEVEL) / 2, (1 + LEVEL) / 2


def _rows(values: FloatArray) -> FloatArray:
    return np.ascontiguousarray(values, np.float32).reshape(-1, values.shape[-1])


def _between(quantiles: FloatArray, row: int, place: float) -> float:
    below = min(int(place), quantiles.shape[1] - 2)
    lower = quantiles[row, below]
    return lower + (place - below) * (quantiles[row, below + 1] - lower)


def at_levels(quantiles: FloatArray, levels: FloatArray | tuple[float, ...]) -> FloatArray:
    """From quantiles at LEVELS along the last axis, those at other `levels`."""
    found = np.empty((*quantiles.shape[:-1], len(levels)), np.float32)
    _at_places(_rows(quantiles), _places_of(tuple(levels)), found.ravel())
    return found


@lru_cache(16)
def _places_of(levels: tuple[float, ...]) -> FloatArray:
    return np.interp(levels, LEVELS, _PLACES)


@compiled
def _at_places(quantiles: FloatArray, places: FloatArray, found: FloatArray) -> None:
    for row in range(len(quantiles)):
        for k in range(len(places)):
            found[row * len(places) + k] = _between(quantiles, row, places[k])


def at_scores(quantiles: FloatArray, scores: FloatArray) -> FloatArray:
    """The quantiles at each distribution's own normal `scores`. Both lie along the last axis."""
    if quantiles.shape[:-1] != scores.shape[:-1]:
        raise ValueError(f"scores of shape {scores.shape} do not fit {quantiles.shape}")
    found = np.empty(scores.shape, np.float32)
    _at_scores(_rows(quantiles), _rows(scores), _PLACE_OF_SCORE, _rows(found))
    return found


@compiled
def _at_scores(
    quantiles: FloatArray, scores: FloatArray, places: FloatArray, found: FloatArray
) -> None:
    for row in range(len(quantiles)):
        for k in range(scores.shape[1]):
            step = int(scores[row, k] * (_STEPS / 2 / _HIGHEST_SCORE) + (_STEPS + 1) / 2)
            found[row, k] = _between(quantiles, row, places[min(max(step, 0), _STEPS)])


def deviation(quantiles: FloatArray) -> FloatArray:
    """Half the width of the central 68.3 % of each distribution."""
    ends = at_levels(quantiles, _ENDS)
    return (ends[..., 1] - ends[..., 0]) / 2


def normal_quantiles(mean: FloatArray, spread: FloatArray, highest: FloatArray) -> FloatArray:
    """Those of normal distributions that are cut off at 0 and at `highest`, along a new axis."""
    found = np.empty((*mean.shape, len(LEVELS)), np.float32)
    _normal(np.array([mean, spread, highest], float).reshape(3, -1), SCORES, _rows(found))
    return found


@compiled
def _normal(given: FloatArray, scores: FloatArray, found: FloatArray) -> None:
    for row in range(len(found)):
        mean, spread, highest = given[0, row], given[1, row], given[2, row]
        for k in range(len(scores)):
            value = mean + spread * scores[k]
            found[row, k] = 0 if value < 0 else highest if value > highest else value


def interval_around(mean: FloatArray, quantiles: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The ends of an interval that holds 68.3 % of a distribution, and its `mean`.

    It is the central one, unless the distribution is so skewed that its mean lies outside that.
    """
    mean, ends = np.ascontiguousarray(mean, np.float32), np.empty((2, *mean.shape), np.float32)
    _interval(mean.ravel(), _rows(quantiles), LEVELS, ends.reshape(2, -1))
    return ends[0], ends[1]


@compiled
def _interval(
    mean: FloatArray, quantiles: FloatArray, levels: FloatArray, ends: FloatArray
) -> None:
    for row in range(len(quantiles)):
        above = 0
        for k in range(len(levels)):
            above += quantiles[row, k] < mean[row]
        above = min(max(above, 1), len(levels) - 1)
        lower, upper = quantiles[row, above - 1], quantiles[row, above]
        share = (mean[row] - lower) / max(upper - lower, 1e-6)
        share = min(share, 1.0) if share > 0 else 0.0
        at_mean = levels[above - 1] + share * (levels[above] - levels[above - 1])
        first = min(max((1 - LEVEL) / 2, at_mean - LEVEL), at_mean)
        ends[0, row] = np.minimum(_between(quantiles, row, _place(levels, first)), mean[row])
        last = _between(quantiles, row, _place(levels, first + LEVEL))
        ends[1, row] = np.maximum(last, mean[row])


def _place(levels: FloatArray, level: float) -> float:
    above = min(max(int(level * 40), 1), len(levels) - 1)  # Most levels are a fortieth apart.
    while above < len(levels) - 1 and levels[above] < level:
        above += 1
    share = (level - levels[above - 1]) / (levels[above] - levels[above - 1])
    return above - 1 + min(max(share, 0.0), 1.0)

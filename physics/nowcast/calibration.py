"""Turns an expected clear-sky index into quantiles, which are calibrated on recent outcomes.

It has three stages, all learnt as the day goes on. A regression gives the scale of the error. A
histogram of errors over their scale gives the shape, for each class of forecast: from the sun the
light can only fall, and between sun and shade it has two modes. A rank histogram then moves the
levels until each holds its share. Quantiles from few outcomes are too narrow all the same, so they
are stretched while the intervals that were issued miss too often (Gibbs and Candès 2021).
The method is our own, and its constants were chosen on the networks of docs/accuracy.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ...schemas.arrays import FloatArray, IntArray
from ..numerics.compiled import compiled
from .intervals import LEVEL
from .levels import LEVELS, SCORES, at_levels
from .outcomes import Issued, Schedule, anew, worth
from .ramps import ERROR_DECORRELATION

SCALE_MEMORY, SHAPE_MEMORY, RANK_MEMORY, STRETCH_MEMORY = 3600.0, 7200.0, 1800.0, 900.0
"""The seconds in which each stage forgets."""

_ERRORS = np.sinh(np.linspace(-4.5, 4.5, 73)) / 2
"""The edges of the histogram of errors, in units of their scale."""
_LEVEL_CLASSES, _CHANGE_CLASSES = (-1.0, -0.35, 0.35, 0.9), (-0.6, 0.6)
"""The edges of the classes: by the forecast's distance from the recent mean in standard deviations,
and by its change from the present in scales.
"""
SHAPE = (len(_LEVEL_CLASSES) + 1) * (len(_CHANGE_CLASSES) + 1), len(_ERRORS) - 1
_NO_ERRORS = np.zeros(SHAPE)
_RANKS = np.linspace(0, 1, 21)
_PRIOR_SHAPE = np.diff(_ERRORS / np.sqrt(4 + _ERRORS**2)) / 2
_PRIOR_SCALE = np.array([math.log(0.55), 1, 0, 0, 0, 0, 0])
"""Before any outcome, errors follow Student's t with two degrees of freedom, and 68.3 % of them lie
within the half width that the map has.
"""
_SCALE_COUNT, _SHAPE_COUNT, _LIBRARY_COUNT, _RANK_COUNT, _OTHER_LEADS = 1.0, 1.5, 10.0, 5.0, 0.7
"""How many independent nowcasts each prior counts as, and the weight of all leads' mean histogram
beside a lead's own.
"""
_BESIDE = 0.3
"""The weight of the outcomes at another kind of place."""
_LEAST_ERROR, _USUAL_ERROR = 0.003, 0.08
"""Clear-sky indices: the floor of all that enters a logarithm, and the unit that it is taken in."""
_PREDICTORS = len(_PRIOR_SCALE)
_WATCHED, _STRETCH_RATE, _MOST_STRETCH = np.array([LEVEL, 0.9]), np.array([0.2, 0.3]), 0.7
"""The central intervals whose misses are counted, what an independent nowcast's excess of misses
adds to the logarithm of their stretch, and the limit of that.
"""
_WATCHED_ENDS = np.append(1 - _WATCHED, 1 + _WATCHED) / 2
_WATCHED_LEVELS = tuple(_WATCHED_ENDS.tolist())
_OUTER = np.interp(np.abs(SCORES), ndtri(_WATCHED_ENDS[2:]), [0, 1])
_INNER_AND_OUTER = np.array([1 - _OUTER, _OUTER])
_SCALE_PRIOR = _SCALE_COUNT * np.column_stack([np.eye(_PREDICTORS), _PRIOR_SCALE])
_MEAN, _SCALE, _CLASS, _CLEAR, _ENDS = range(_PREDICTORS, _PREDICTORS + 5)
"""What follows the predictors in the values of a pending nowcast. The watched ends are four."""


@dataclass(frozen=True)
class ExpectedIndex:
    """A nowcast of the clear-sky index at some places, before its quantiles are known.

    `mean`, its `half_width` in the map and the `clear` sky's value have shape (leads, places).
    `variability` holds four recent variances for each place, and `climate` the index's recent mean
    and standard deviation.
    """

    mean: FloatArray
    half_width: FloatArray
    clear: FloatArray
    variability: FloatArray
    climate: tuple[float, float]


@dataclass(frozen=True)
class Calibration:
    """What the outcomes up to `time` have shown of one source's errors at one kind of place.

    The first axis of each array is the lead. `scale` holds normal equations, `shape` the histogram
    of errors by class, and `ranks` the rank histogram. `pairs` sums the products and the squares
    of the normal scores at a lead and the one before. `stretch` is the logarithm of the factor on
    the normal scores of the inner and of the outer levels. `highest` is the highest recent outcome,
    as a clear-sky index. `scores` holds the last normal scores of each `pending` nowcast.
    """

    time: int
    scale: FloatArray
    shape: FloatArray
    ranks: FloatArray
    pairs: FloatArray
    stretch: FloatArray
    highest: float = 0.0
    pending: tuple[Issued, ...] = ()
    scores: tuple[FloatArray, ...] = ()

    @classmethod
    def none(cls, leads: int) -> Calibration:
        scale = np.zeros((leads, _PREDICTORS, _PREDICTORS + 1))
        shape = np.zeros((leads, *SHAPE), np.float32)
        return cls(0, scale, shape, np.zeros((leads, len(_RANKS) - 1)), *np.zeros((2, leads, 2)))

    def issue(
        self,
        schedule: Schedule,
        time: int,
        expected: ExpectedIndex,
        observed: int,
        earlier: FloatArray | None = None,
        beside: Calibration | None = None,
    ) -> tuple[Calibration, FloatArray]:
        """The quantiles of the clear-sky index, with shape (leads, places, LEVELS).

        The first so many `observed` places are kept until their outcomes come. `earlier` is the
        histogram of errors from elsewhere. The scale leans on that of the places `beside` these.
        """
        equations = self.scale + _SCALE_PRIOR
        if beside:
            equations += _BESIDE * beside.scale
        weights = np.linalg.solve(equations[..., :-1], equations[..., -1:])
        given = np.array([expected.mean, expected.half_width, expected.clear], float)
        values = np.empty((*expected.mean.shape, _ENDS + 4), np.float32)
        variability = np.array(expected.variability, float)
        usual, scatter = map(float, expected.climate)
        _predict(given, variability, weights, usual, scatter, values)

        levels = np.sort(ndtr(np.exp(self.stretch @ _INNER_AND_OUTER) * SCORES))
        found = np.empty((*expected.mean.shape, len(LEVELS)), np.float32)
        _quantiles(self._below(earlier), self.ranks, levels, values, found)
        if not observed:
            return self, found
        values = values[:, :observed].copy()
        values[..., _ENDS:] = at_levels(found[:, :observed], _WATCHED_LEVELS)
        pending = schedule.keep(self.pending, Issued(time, values))
        scores = (*self.scores, np.full(observed, np.nan, np.float32))[-len(pending) :]
        learnt = self.scale, self.shape, self.ranks, self.pairs, self.stretch, self.highest
        return Calibration(self.time, *learnt, pending, scores), found

    def learn(
        self, schedule: Schedule, time: int, outcome: FloatArray, earlier: FloatArray | None = None
    ) -> Calibration:
        """Add each observed place's `outcome`, in W/m² or W, to the nowcasts that are due."""
        which, leads, values = schedule.due(self.pending, time)
        if not which:
            return self
        index = outcome / values[..., _CLEAR]
        known = np.isfinite(index + values[..., _MEAN] + values[..., _SCALE])
        if not np.count_nonzero(known):
            return self
        weights, age = worth(schedule, leads, known), time - self.time
        equations = math.exp(-age / SCALE_MEMORY) * self.scale
        ranks, kept = math.exp(-age / RANK_MEMORY) * self.ranks, math.exp(-age / SHAPE_MEMORY)
        shape, pairs, rank = self.faded_shape(time), kept * self.pairs, np.full(known.shape, np.nan)
        below = self._below(earlier)
        _add_errors(leads, values, index, weights, below, equations, shape, ranks, rank)

        score, scores = ndtri(rank), list(self.scores)
        before = np.array([scores[k] for k in which], float)
        for k, own in zip(which, score.astype(np.float32), strict=True):
            scores[k] = own
        stretch, shares = self.stretch * math.exp(-age / STRETCH_MEMORY), anew(schedule, leads)
        _add_scores(leads, values, index, weights, shares, score, before, pairs, stretch)
        highest = max(1 + (self.highest - 1) * kept, float(index[known].max()))
        return Calibration(
            time, equations, shape, ranks, pairs, stretch, highest, self.pending, (*scores,)
        )

    def faded_shape(self, time: int) -> FloatArray:
        """A copy of the histogram of errors, as it has faded by `time`."""
        return np.float32(math.exp((self.time - time) / SHAPE_MEMORY)) * self.shape

    def correlation(self, step: int) -> FloatArray:
        """For each lead, that of its normal scores with those of the lead `step` seconds before."""
        return lead_correlation(self.pairs, step)

    def _below(self, earlier: FloatArray | None) -> FloatArray:
        """The share of errors below each edge, with shape (leads, classes, edges)."""
        below = np.empty((*self.shape.shape[:2], len(_ERRORS)))
        _accumulate(
            self.shape, _NO_ERRORS if earlier is None else np.asarray(earlier, float), below
        )
        return below


def lead_correlation(pairs: FloatArray, step: int) -> FloatArray:
    """Each lead's correlation with the lead `step` seconds before, from a Calibration's `pairs`."""
    prior = math.exp(-step / ERROR_DECORRELATION)
    found = (pairs[:, 0] + _RANK_COUNT * prior) / (pairs[:, 1] + _RANK_COUNT)
    found[:2] = 0
    return np.minimum(np.maximum(found, 0), 0.999)


def _log(variance: Any) -> Any:
    return np.log((variance + _LEAST_ERROR**2) / _USUAL_ERROR**2) / 2


@compiled
def _predict(
    given: FloatArray,
    variability: FloatArray,
    weights: FloatArray,
    usual: float,
    deviation: float,
    values: FloatArray,
) -> None:
    """Fill in the `values` up to the clear sky, from the `given` mean, half width and clear sky."""
    for place in range(given.shape[2]):
        for k in range(variability.shape[1]):
            variability[place, k] = _log(variability[place, k])
    for lead in range(given.shape[1]):
        for place in range(given.shape[2]):
            own, mean = values[lead, place], given[0, lead, place]
            change = mean - given[0, 0, place]
            own[0], own[1], own[2] = 1, _log(given[1, lead, place] ** 2), _log(change**2)
            for k in range(3, _PREDICTORS):
                own[k] = 0 if math.isnan(variability[place, k - 3]) else variability[place, k - 3]
            total, kind = 0.0, 0
            for k in range(_PREDICTORS):
                total += own[k] * weights[lead, k, 0]
            scale = np.minimum(_USUAL_ERROR * math.exp(total), 1.0)
            for edge in _LEVEL_CLASSES:
                kind += (len(_CHANGE_CLASSES) + 1) * ((mean - usual) / deviation >= edge)
            for edge in _CHANGE_CLASSES:
                kind += change / scale >= edge
            own[_MEAN], own[_SCALE], own[_CLASS] = mean, scale, kind
            own[_CLEAR] = given[2, lead, place]


@compiled
def _accumulate(shape: FloatArray, earlier: FloatArray, below: FloatArray) -> None:
    """Sum up each class's histogram, with the `earlier` one and some of all leads' and classes'."""
    alike, shared = np.empty(SHAPE[1]), np.zeros(SHAPE)
    lent = min(1.0, _LIBRARY_COUNT / max(earlier.sum(), 1e-9))
    for kind in range(SHAPE[0]):
        own = shared[kind]
        for lead in range(1, len(shape)):
            for k in range(SHAPE[1]):
                own[k] += shape[lead, kind, k]
        for k in range(SHAPE[1]):
            own[k] = own[k] * (_OTHER_LEADS / max(len(shape) - 1, 1)) + lent * earlier[kind, k]
    for lead in range(len(shape)):
        total = 0.0
        for k in range(SHAPE[1]):
            alike[k] = _SHAPE_COUNT * _PRIOR_SHAPE[k]
        for kind in range(SHAPE[0]):
            for k in range(SHAPE[1]):
                alike[k] += shape[lead, kind, k] + shared[kind, k]
        for k in range(SHAPE[1]):
            total += alike[k]
        for kind in range(SHAPE[0]):
            own, so_far, share = below[lead, kind], 0.0, _SHAPE_COUNT / total
            own[0] = 0
            for k in range(SHAPE[1]):
                so_far += shape[lead, kind, k] + shared[kind, k] + share * alike[k]
                own[k + 1] = so_far
            scale = 1 / so_far
            for k in range(SHAPE[1]):
                own[k] *= scale
            own[SHAPE[1]] = 1


def _invert(below: FloatArray, edges: FloatArray, levels: FloatArray, found: FloatArray) -> None:
    """A histogram's quantiles at rising `levels`, from its share `below` each of its `edges`."""
    above = 1
    for k in range(len(levels)):
        while above < len(edges) - 1 and below[above] < levels[k]:
            above += 1
        share = (levels[k] - below[above - 1]) / (below[above] - below[above - 1])
        found[k] = edges[above - 1] + share * (edges[above] - edges[above - 1])


@compiled
def _quantiles(
    below: FloatArray, ranks: FloatArray, levels: FloatArray, values: FloatArray, found: FloatArray
) -> None:
    """Move each lead's `levels` by its rank histogram, and read each place's errors at them."""
    ranked, errors = np.zeros(len(_RANKS)), np.empty((SHAPE[0] + 1, levels.shape[1]))
    for lead in range(len(found)):
        for k in range(len(_RANKS) - 1):
            ranked[k + 1] = ranked[k] + ranks[lead, k] + _RANK_COUNT / (len(_RANKS) - 1)
        for k in range(len(_RANKS)):
            ranked[k] /= ranked[-1]
        _invert(ranked, _RANKS, levels[lead], errors[-1])
        done = 0
        for place in range(found.shape[1]):
            mean, scale = values[lead, place, _MEAN], values[lead, place, _SCALE]
            kind = int(values[lead, place, _CLASS])
            if not done & 1 << kind:
                _invert(below[lead, kind], _ERRORS, errors[-1], errors[kind])
                done |= 1 << kind
            for k in range(found.shape[2]):
                found[lead, place, k] = mean + scale * errors[kind, k]


@compiled
def _add_errors(
    leads: IntArray,
    values: FloatArray,
    index: FloatArray,
    weights: FloatArray,
    below: FloatArray,
    equations: FloatArray,
    shape: FloatArray,
    ranks: FloatArray,
    rank: FloatArray,
) -> None:
    """Add each outcome that has a weight to the three stages, and note its `rank`."""
    for due in range(len(leads)):
        for place in range(index.shape[1]):
            lead, own, weight = leads[due], values[due, place], weights[due, place]
            if not weight:
                continue
            error, kind = index[due, place] - own[_MEAN], int(own[_CLASS])
            size = _log(error**2)
            for j in range(_PREDICTORS):
                for k in range(_PREDICTORS):
                    equations[lead, j, k] += weight * own[j] * own[k]
                equations[lead, j, _PREDICTORS] += weight * own[j] * size
            error, k = min(max(error / own[_SCALE], _ERRORS[0]), _ERRORS[-1]), 0
            while k < SHAPE[1] - 1 and _ERRORS[k + 1] <= error:
                k += 1
            share = (error - _ERRORS[k]) / (_ERRORS[k + 1] - _ERRORS[k])
            level = below[lead, kind, k] + share * (below[lead, kind, k + 1] - below[lead, kind, k])
            rank[due, place] = level = min(level, LEVELS[-1]) if level > LEVELS[0] else LEVELS[0]
            shape[lead, kind, k] += weight
            ranks[lead, int(level * ranks.shape[1])] += weight


@compiled
def _add_scores(
    leads: IntArray,
    values: FloatArray,
    index: FloatArray,
    weights: FloatArray,
    shares: FloatArray,
    score: FloatArray,
    before: FloatArray,
    pairs: FloatArray,
    stretch: FloatArray,
) -> None:
    """Add the normal scores to the `pairs`, and the watched intervals' misses to the `stretch`."""
    for due in range(len(leads)):
        lead = leads[due]
        for place in range(index.shape[1]):
            now, then = score[due, place], before[due, place]
            if not math.isnan(now + then):
                pairs[lead, 0] += weights[due, place] * now * then
                pairs[lead, 1] += weights[due, place] * (now**2 + then**2) / 2
        for k in range(len(_WATCHED)):
            excess, count = 0.0, 0
            for place in range(index.shape[1]):
                low, high = values[due, place, _ENDS + k], values[due, place, _ENDS + 2 + k]
                if weights[due, place]:
                    excess += (not low <= index[due, place] <= high) - (1 - _WATCHED[k])
                    count += 1
            moved = stretch[lead, k] + _STRETCH_RATE[k] * shares[due] * excess / max(count, 1)
            stretch[lead, k] = min(max(moved, -_MOST_STRETCH), _MOST_STRETCH)

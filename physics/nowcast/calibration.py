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
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from ...schemas.arrays import FloatArray, IntArray
from .intervals import LEVEL
from .outcomes import Issued, Schedule, anew, worth
from .ramps import ERROR_DECORRELATION

LEVELS = np.concatenate([[0.001, 0.005, 0.01], np.arange(1, 40) / 40, [0.99, 0.995, 0.999]])
"""The probabilities at which a distribution is held. It is linear between them."""
SCALE_MEMORY, SHAPE_MEMORY, RANK_MEMORY, STRETCH_MEMORY = 3600.0, 7200.0, 1800.0, 900.0
"""The seconds in which each stage forgets."""

_ERRORS = np.sinh(np.linspace(-4.5, 4.5, 73)) / 2
"""The edges of the histogram of errors, in units of their scale."""
_LEVEL_CLASSES, _CHANGE_CLASSES = (-1, -0.35, 0.35, 0.9), (-0.6, 0.6)
"""The edges of the classes: by the forecast's distance from the recent mean in standard deviations,
and by its change from the present in scales.
"""
SHAPE = (len(_LEVEL_CLASSES) + 1) * (len(_CHANGE_CLASSES) + 1), len(_ERRORS) - 1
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
_SCORES = ndtri(LEVELS)
_OUTER = np.interp(np.abs(_SCORES), ndtri(_WATCHED_ENDS[2:]), [0, 1])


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
        mean, change = expected.mean, expected.mean - expected.mean[0]
        design = np.ones((*mean.shape, _PREDICTORS))
        design[..., 1], design[..., 2] = _log(expected.half_width**2), _log(change**2)
        design[..., 3:] = np.nan_to_num(_log(expected.variability))
        equations = self.scale + _BESIDE * beside.scale if beside else self.scale
        normal = equations[..., :-1] + _SCALE_COUNT * np.eye(_PREDICTORS)
        moment = equations[..., -1] + _SCALE_COUNT * _PRIOR_SCALE
        weights = np.linalg.solve(normal, moment[..., None])[..., 0]
        scale = np.minimum(_USUAL_ERROR * np.exp((design * weights[:, None]).sum(axis=2)), 1)
        usual, deviation = expected.climate
        classes = np.digitize((mean - usual) / deviation, _LEVEL_CLASSES)
        classes = classes * (len(_CHANGE_CLASSES) + 1) + np.digitize(
            change / scale, _CHANGE_CLASSES
        )

        ranks = _cumulative(self.ranks + _RANK_COUNT / self.ranks.shape[1])
        stretch = np.exp(self.stretch @ np.array([1 - _OUTER, _OUTER]))
        levels = _invert(ranks, _RANKS, np.sort(ndtr(stretch * _SCORES)))
        errors = _invert(self._below(slice(None), earlier), _ERRORS, levels[:, None])
        found = mean[..., None] + scale[..., None] * errors[np.arange(len(mean))[:, None], classes]
        if not observed:
            return self, found
        ends = at_levels(found, _WATCHED_ENDS)
        values = np.dstack([design, mean, scale, classes, expected.clear, ends])[:, :observed]
        pending = schedule.keep(self.pending, Issued(time, values.astype(np.float32)))
        scores = (*self.scores, np.full(observed, np.nan, np.float32))[-len(pending) :]
        return replace(self, pending=pending, scores=scores), found

    def learn(
        self, schedule: Schedule, time: int, outcome: FloatArray, earlier: FloatArray | None = None
    ) -> Calibration:
        """Add each observed place's `outcome`, in W/m² or W, to the nowcasts that are due."""
        which, leads, values = schedule.due(self.pending, time)
        if not which:
            return self
        mean, scale, classes, clear, *ends = np.moveaxis(values[..., _PREDICTORS:], -1, 0)
        error = outcome / clear - mean
        known = np.isfinite(error + scale)
        if not known.any():
            return self
        weights, age = worth(schedule, leads, known), time - self.time
        equations, ranks = (
            math.exp(-age / memory) * part
            for memory, part in ((SCALE_MEMORY, self.scale), (RANK_MEMORY, self.ranks))
        )
        kept = math.exp(-age / SHAPE_MEMORY)
        shape, pairs = self.faded_shape(time), kept * self.pairs
        terms = np.where(
            known[..., None], np.dstack([values[..., :_PREDICTORS], _log(error**2)]), 0
        )
        equations[leads] += (terms[..., :-1] * weights[..., None]).swapaxes(1, 2) @ terms

        place = np.interp(np.where(known, error / scale, 0), _ERRORS, np.arange(len(_ERRORS)))
        bins, classes = np.minimum(place.astype(int), SHAPE[1] - 1), classes.astype(int)
        below, row = self._below(leads, earlier), np.arange(len(leads))[:, None]
        lower, upper = below[row, classes, bins], below[row, classes, bins + 1]
        rank = np.clip(lower + (place - bins) * (upper - lower), LEVELS[0], LEVELS[-1])
        np.add.at(shape, (leads[:, None], classes, bins), weights)
        np.add.at(ranks, (leads[:, None], (rank * ranks.shape[1]).astype(int)), weights)

        score, scores = np.where(known, ndtri(rank), np.nan), list(self.scores)
        before = np.array([scores[k] for k in which])
        both = np.nan_to_num([score * before, (score**2 + before**2) / 2])
        pairs[leads] += (both * weights).sum(axis=2).T
        for k, own in zip(which, score.astype(np.float32), strict=True):
            scores[k] = own
        missed = (error + mean < ends[:2]) | (error + mean > ends[2:])
        excess = ((missed - (1 - _WATCHED)[:, None, None]) * known).sum(axis=2).T
        excess *= (anew(schedule, leads) / np.maximum(known.sum(axis=1), 1))[:, None]
        stretch = self.stretch * math.exp(-age / STRETCH_MEMORY)
        stretch[leads] = np.clip(
            stretch[leads] + _STRETCH_RATE * excess, -_MOST_STRETCH, _MOST_STRETCH
        )
        highest = max(1 + (self.highest - 1) * kept, float((error + mean)[known].max()))
        return Calibration(
            time, equations, shape, ranks, pairs, stretch, highest, self.pending, (*scores,)
        )

    def faded_shape(self, time: int) -> FloatArray:
        """A copy of the histogram of errors, as it has faded by `time`."""
        return np.float32(math.exp((self.time - time) / SHAPE_MEMORY)) * self.shape

    def correlation(self, step: int) -> FloatArray:
        """For each lead, that of its normal scores with those of the lead `step` seconds before."""
        prior = math.exp(-step / ERROR_DECORRELATION)
        found = (self.pairs[:, 0] + _RANK_COUNT * prior) / (self.pairs[:, 1] + _RANK_COUNT)
        return np.where(np.arange(len(found)) > 1, np.clip(found, 0, 0.999), 0)

    def _below(self, leads: IntArray | slice, earlier: FloatArray | None) -> FloatArray:
        """The share of errors below each edge, with shape (leads, classes, edges)."""
        counts = self.shape[leads] + _OTHER_LEADS * self.shape[1:].mean(axis=0, dtype=float)
        if earlier is not None:
            counts += earlier * min(1, _LIBRARY_COUNT / max(float(earlier.sum()), 1e-9))
        alike = counts.sum(axis=1, keepdims=True) + _SHAPE_COUNT * _PRIOR_SHAPE
        return _cumulative(counts + _SHAPE_COUNT * alike / alike.sum(axis=2, keepdims=True))


def at_levels(quantiles: FloatArray, levels: FloatArray | tuple[float, ...]) -> FloatArray:
    """From quantiles at LEVELS along the last axis, those at other `levels`."""
    place = np.interp(levels, LEVELS, np.arange(len(LEVELS)))
    below = np.minimum(place.astype(int), len(LEVELS) - 2)
    if below.ndim == 1:
        lower, upper = quantiles[..., below], quantiles[..., below + 1]
    else:
        lower, upper = (np.take_along_axis(quantiles, below + k, -1) for k in (0, 1))
    return lower + (place - below).astype(quantiles.dtype) * (upper - lower)


def interval_around(mean: FloatArray, quantiles: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The ends of an interval that holds 68.3 % of a distribution, and its `mean`.

    It is the central one, unless the distribution is so skewed that its mean lies outside that.
    """
    below = np.clip((quantiles < mean[..., None]).sum(axis=-1), 1, len(LEVELS) - 1)[..., None]
    lower, upper = (np.take_along_axis(quantiles, below + k, -1) for k in (-1, 0))
    between = np.clip((mean[..., None] - lower) / np.maximum(upper - lower, 1e-6), 0, 1)
    at_mean = LEVELS[below - 1] + np.nan_to_num(between) * (LEVELS[below] - LEVELS[below - 1])
    first = np.clip((1 - LEVEL) / 2, at_mean - LEVEL, at_mean)
    ends = at_levels(quantiles, first + np.array([0, LEVEL]))
    return np.minimum(ends[..., 0], mean), np.maximum(ends[..., 1], mean)


def _log(variance: FloatArray) -> FloatArray:
    return np.log((variance + _LEAST_ERROR**2) / _USUAL_ERROR**2) / 2


def _cumulative(counts: FloatArray) -> FloatArray:
    below = np.zeros((*counts.shape[:-1], counts.shape[-1] + 1))
    np.cumsum(counts, axis=-1, out=below[..., 1:])
    return below / below[..., -1:]


def _invert(below: FloatArray, edges: FloatArray, levels: FloatArray) -> FloatArray:
    """The quantiles of many histograms, by one interpolation along all of them in a row."""
    apart = 2 * np.arange(below[..., 0].size).reshape(*below.shape[:-1], 1)
    return np.interp(levels + apart, (below + apart).ravel(), np.tile(edges, apart.size))

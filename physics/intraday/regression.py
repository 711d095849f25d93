"""Model output statistics: a regression of the clear-sky index for each lead (Glahn, Lowry 1972).

Its predictors are a place's present index and three running means of it, and each outside forecast
for the present and for the lead. What is learnt is the mean and the covariance of those and of the
outcome. They add up over days, and give the regression on whichever predictors are known.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ..nowcast.intervals import independence
from ..nowcast.outcomes import Issued

EVERY = 300
"""The seconds between two examples."""
LEADS = np.array([0, 300, 900, 1800, 3600, 7200, 10800, 16200, 21600])
"""The seconds at which the statistics are kept. They are linear in between."""
MEANS = (600.0, 1800.0, 7200.0)
"""The time constants of the running means, in seconds."""
OUTCOME = 1 + len(MEANS)
"""The outcome's place among the variables. The readings come before it, and after it each forecast
has two: for the present, and for the lead.
"""
_CLIMATE, _VARIANCE = 0.7, 0.08
"""The index's mean and variance before anything is known of a site."""
_FIRST_CORRELATION, _BELIEVED_FOR = 0.7, 2.0
"""A forecast's correlation with the outcome before any is known, and how many examples halve it.
From then on a forecast has only the weight that it earns.
"""
_SIGNIFICANT = 20.0
"""A forecast is half trusted once the square of Fisher's z, times the number of examples, is this.
Noise reaches about 5, since neighbouring examples are alike.
"""
_DECORRELATION = {300.0: 0.25, 3600.0: 0.35, 43200.0: 0.4}
"""The shares of the variance that fade in so many seconds: of clouds, of their fields, and of the
weather. They are round figures, and matter only until a few days are known.
"""
_PRIOR_COUNT, _FIRST_COUNT = 80.0, 40.0
"""How many independent examples the prior counts as: at each lead, and in what it takes from 0."""
_LEAST_COUNT = 0.2
"""The same for the correlations at lead 0. It is small, so that a good forecast is soon known."""
_RIDGE = 1e-5
"""It keeps the regression solvable where two predictors are the same, as at lead 0."""


@dataclass(frozen=True)
class Examples:
    """The `sums` of the products of all variables, with shape (LEADS, 2 variables, 2 variables).

    Along each of those axes come the values, with 0 for unknown, and then 1 for each that is known.
    A `pending` example has shape (LEADS, places, variables), and waits for its outcomes.
    """

    sums: FloatArray
    pending: tuple[Issued, ...] = ()

    @classmethod
    def none(cls, forecasts: int) -> Examples:
        size = 2 * (OUTCOME + 1 + 2 * forecasts)
        return cls(np.zeros((len(LEADS), size, size)))

    def add(self, time: int, values: FloatArray, weight: float) -> Examples:
        """With the example of this `time`, whose present index is the outcome of earlier ones."""
        pending = (*self.pending, Issued(time // EVERY * EVERY, values.astype(np.float32)))
        waiting, sums = (
            {pending[-1].time - one.time: one.values for one in pending},
            self.sums.copy(),
        )
        for k, lead in enumerate(LEADS.tolist()):
            if (then := waiting.get(lead)) is not None:
                own = then[k].astype(float)
                own[:, OUTCOME] = values[0, :, 0]
                own = own[np.isfinite(own[:, 0] + own[:, OUTCOME])]
                terms = np.hstack([np.nan_to_num(own), np.isfinite(own)])
                sums[k] += weight * independence(EVERY, lead) / max(len(own), 1) * terms.T @ terms
        return Examples(sums, tuple(one for one in pending if time - one.time < LEADS[-1]))


@dataclass(frozen=True)
class Statistics:
    """The variables' `mean` and `covariance`. The first axis of both is the lead."""

    mean: FloatArray
    covariance: FloatArray

    @classmethod
    def of(cls, sums: FloatArray, leads: IntArray) -> Statistics:
        """At these `leads` in seconds, from the `sums` of some Examples.

        A long lead has few outcomes. So its prior takes the means and the forecasts' correlations
        from lead 0, whose outcomes are known at once.
        """
        forecasts = (sums.shape[1] // 2 - OUTCOME - 1) // 2
        series = np.append(np.zeros(OUTCOME + 1, int), 1 + np.arange(forecasts).repeat(2))
        moment = np.append(np.arange(OUTCOME + 1), np.tile([0, OUTCOME], forecasts)).astype(int)
        present = np.flatnonzero(np.tile(moment == 0, 2))
        mean, between, trust = _at_lead_0(sums[0][np.ix_(present, present)])
        prior = between[np.ix_(series, series)] * _correlations()[:, moment[:, None], moment]
        mean, covariance = _with_prior(sums, mean[series], prior, _PRIOR_COUNT)
        covariance *= np.where(series[:, None] == series, 1, np.outer(trust[series], trust[series]))
        shares = np.transpose([np.interp(leads, LEADS, one) for one in np.eye(len(LEADS))])
        return cls(shares @ mean, np.tensordot(shares, covariance, 1))

    def regression(self, known: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Each lead's coefficients for the `known` variables, and the variance that they leave."""
        known = known & (np.arange(known.shape[1]) != OUTCOME)
        between = self.covariance * (known[:, None] & known[..., None])
        with_outcome = self.covariance[..., OUTCOME] * known
        system = between + _RIDGE * np.eye(known.shape[1])
        coefficients = np.linalg.solve(system, with_outcome[..., None])[..., 0]
        explained = (coefficients * with_outcome).sum(axis=1)
        return coefficients, np.maximum(self.covariance[:, OUTCOME, OUTCOME] - explained, _RIDGE)

    def expected(self, coefficients: FloatArray, values: FloatArray) -> FloatArray:
        """The outcome by lead and place, from `values` of shape (leads, places, variables)."""
        anomalies = np.nan_to_num(values - self.mean[:, None])
        return self.mean[:, OUTCOME, None] + (anomalies @ coefficients[..., None])[..., 0]


def _at_lead_0(sums: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The mean and covariance of the index and of each forecast of it, and the trust in each.

    The trust rises from 0 to 1 as Fisher's test tells a forecast's correlation from chance.
    """
    counts = np.diag(sums)[len(sums) // 2 :]
    untested = _BELIEVED_FOR / (_BELIEVED_FOR + counts)
    shared = np.append(1, _FIRST_CORRELATION * untested[1:])
    first = _VARIANCE * (np.outer(shared, shared) + np.diag(1 - shared**2))
    mean, steady = _with_prior(sums, _CLIMATE, first, _FIRST_COUNT)
    quick = _with_prior(sums, _with_prior(sums, _CLIMATE, first, 1e-9)[0], first, _LEAST_COUNT)[1]
    scale = np.sqrt(np.diag(steady) / np.diag(quick))
    correlation = quick[0] / np.sqrt(quick[0, 0] * np.diag(quick))
    evidence = (counts * np.arctanh(np.clip(correlation, 0, 0.999)) ** 2 / _SIGNIFICANT) ** 2
    trust = np.append(1, np.maximum(evidence / (evidence + 1), untested)[1:])
    # A poor forecast that has varied little so far would get a steep slope, and then mislead.
    doubt = _VARIANCE * (1 - correlation**2)
    return mean, quick * np.outer(scale, scale) + np.diag(doubt), trust


def _with_prior(
    sums: FloatArray, mean: FloatArray | float, covariance: FloatArray, count: float
) -> tuple[FloatArray, FloatArray]:
    """The mean and the covariance of some sums, and of `count` examples from a prior with these.

    An unknown value counts as its mean, which keeps the covariance positive definite.
    """
    size = sums.shape[-1] // 2
    products, totals, pairs = (
        sums[..., :size, :size],
        sums[..., :size, size:],
        sums[..., size:, size:],
    )
    counts = np.einsum("...kk->...k", pairs) + count
    mean = (np.einsum("...kk->...k", totals) + count * mean) / counts
    row, column = mean[..., :, None], mean[..., None, :]
    scatter = products - totals * column - totals.swapaxes(-1, -2) * row + pairs * row * column
    scale = np.sqrt(counts[..., :, None] * counts[..., None, :])
    return mean, (scatter + count * covariance) / scale


def autocorrelation(seconds: FloatArray | IntArray) -> FloatArray:
    """That of the clear-sky index, as it is assumed before any is measured."""
    return np.sum([share * np.exp(-seconds / time) for time, share in _DECORRELATION.items()], 0)


@cache
def _correlations() -> FloatArray:
    """For each of LEADS, the covariance of the readings and the outcome, over their variance."""
    past = -60.0 * np.arange(360)
    weights = np.zeros((OUTCOME + 1, len(past) + 1))
    weights[0, 0] = weights[OUTCOME, -1] = 1
    weights[1:OUTCOME, :-1] = np.exp(past / np.array(MEANS)[:, None])
    weights /= weights.sum(axis=1, keepdims=True)
    moments = (np.append(past, lead) for lead in LEADS)
    return np.array([weights @ autocorrelation(abs(t - t[:, None])) @ weights.T for t in moments])

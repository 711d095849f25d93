"""Fits predictors to examples, and scores them on whole days that they have left out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ..nowcast.intervals import LEVEL
from ..nowcast.levels import LEVELS, interval_around
from .examples import Examples, lead_groups
from .features import FIRST_GUESS
from .predictor import Predictor, averaged, classes_of, linear_terms, quantiles_of, with_value
from .series import Series
from .trees import Fold, boost

Scores = dict[str, float | bool]

LEAST_DAYS = 2
"""One to learn from while the other is left out."""
_FOLDS = 5
"""Each is a run of days, since neighbouring days share a season that later ones will not."""
_LEAST_EXAMPLES = 100
"""A lead with fewer examples is scored, but never used."""
_LEAST_GAIN = 0.01
"""The share of the untrained RMSE that must be gained. Less is lost again on other days."""
_LEAST_GAIN_ON_A_DAY = 0.05
"""Few days need this over the root of their number. At Oahu, 1.4 % on three days did not last."""
_LEAST_INTERVAL_GAIN = 0.02
"""The same for the interval score. It is more, since a model's quantiles are fitted to the errors
that score them.
"""
_RIDGES = (3.0, 30.0, 300.0, 3000.0)
"""The penalties of which the days left out choose one. The last leaves a few days' bias alone."""
_NO_RIDGE = 1e-9
"""Keeps a regression without examples solvable."""
_SELDOM = 0.01
"""A feature that is missing from fewer of the examples is one that the trees cannot do without."""
_LEAST_ERROR = 0.002
"""Is added to each error's size, which the gamma loss needs to be above 0."""
_MOST_CLASSES = 3
_IN_A_CLASS = 400
"""With so many errors, a quantile's level is right to about two points."""


def fit_predictors(
    examples: Examples, series: Sequence[Series]
) -> tuple[list[Predictor], list[dict[str, object]]]:
    """The predictors that win, of one for each band, role and group of leads, and all scores."""
    predictors, rows, groups = [], list[dict[str, object]](), lead_groups(examples.lead)
    for band, role in sorted({(one.band, one.role) for one in series}):
        members = np.array([(one.band, one.role) == (band, role) for one in series])
        for group in range(groups.max() + 1):
            own = examples.where(members[examples.series] & (groups == group))
            if len(np.unique(own.day)) >= LEAST_DAYS:
                predictor, by_lead = fit_predictor(own, band, role)
                predictors += [predictor] if predictor else []
                rows += [{"quantity": band, "role": role, **row} for row in by_lead]
    return predictors, rows


def fit_predictor(
    examples: Examples, band: str, role: str
) -> tuple[Predictor | None, list[Scores]]:
    """A predictor for the leads at which it wins, if there are any, and each lead's scores.

    Every score is of values that were fitted without their own day.
    """
    examples = _without_idle_features(examples)
    names, features, observed = examples.names, examples.features, examples.observed
    leads, lead = np.unique(examples.lead, return_inverse=True)
    day = np.unique(examples.day, return_inverse=True)[1]
    fold = day * min(_FOLDS, days := day.max() + 1) // days
    left_out = [fold == k for k in range(fold.max() + 1)]
    weight = examples.clear**2 / np.mean(examples.clear**2)

    def regress(terms: FloatArray, target: FloatArray, ridge: float) -> list[FloatArray]:
        """The coefficients by lead without each fold, and last with all."""
        known = [*(~own for own in left_out), np.ones(len(day), bool)]
        return [_ridge(terms, target, weight * own, lead, ridge) for own in known]

    def unseen(terms: FloatArray, coefficients: list[FloatArray]) -> FloatArray:
        return (terms * np.array(coefficients)[fold, lead]).sum(axis=1)

    guess, terms = linear_terms(features, names)
    coefficients = min(
        (regress(terms, observed - guess, ridge) for ridge in _RIDGES),
        key=lambda own: float(weight @ (guess + unseen(terms, own) - observed) ** 2),
    )
    *rests, rest = (observed - guess - (terms * own[lead]).sum(axis=1) for own in coefficients)
    trees, boosted = boost(features, rest, weight, [*map(Fold, left_out, rests)], "regression")
    untrained, low, high = examples.untrained.T
    change = (np.maximum(guess + unseen(terms, coefficients) + boosted, 0) - untrained)[:, None]
    weights = [np.clip(own, 0, 1) for own in regress(change, observed - untrained, _NO_RIDGE)]
    value = untrained + unseen(change, weights)

    sizes = np.abs(observed - value) + _LEAST_ERROR
    folds = [Fold(own, sizes) for own in left_out]
    error_trees, size = boost(with_value(features, value), sizes, 0 * sizes + 1, folds, "gamma")
    edges, errors = _error_quantiles(value, size, observed, lead)
    quantiles = quantiles_of(value, size, edges[lead], errors, lead)
    ends = np.column_stack(interval_around(value, quantiles))
    departures = examples.untrained[:, 1:] - untrained[:, None]
    around = observed - value, ends - value[:, None], departures
    stretch = np.array([_stretch(*(of[lead == k] for of in around)) for k in range(len(leads))])
    lower, upper = averaged(ends, value, departures, stretch[lead]).T
    bands = {"trained": (lower, upper), "untrained": (low, high)}

    one = np.ones((len(day), 1))
    values = {
        "trained": value,
        "untrained": untrained,
        "persistence": examples.baselines[:, 0],
        "damped_persistence": examples.baselines[:, 1],
        "climatology": unseen(one, regress(one, observed, _NO_RIDGE)),
    }
    scores = [_scores(examples, lead == k, values, bands) for k in range(len(leads))]
    if not (won := np.flatnonzero([own["used"] for own in scores])).size:
        return None, scores
    predictor = Predictor(
        band,
        role,
        leads[won],
        names,
        np.array([np.isnan(features[lead == k]).mean(axis=0) < _SELDOM for k in won]),
        coefficients[-1][won],
        trees,
        weights[-1][won, 0],
        np.array([scores[k]["own_quantiles"] for k in won]),
        error_trees,
        edges[won],
        errors[won],
        stretch[won],
    )
    return predictor, scores


def _without_idle_features(examples: Examples) -> Examples:
    """Without the features that are never known, and those that repeat another."""
    columns, first = examples.features.T, dict[int, int]()
    for k in sorted(range(len(columns)), key=lambda k: examples.names[k] != FIRST_GUESS):
        if not np.isnan(columns[k]).all():
            first.setdefault(hash(columns[k].tobytes()), k)
    kept = sorted(first.values())
    names = tuple(examples.names[k] for k in kept)
    return replace(examples, names=names, features=examples.features.take(kept, axis=1))


def _ridge(
    terms: FloatArray, target: FloatArray, weight: FloatArray, lead: IntArray, ridge: float
) -> FloatArray:
    """A weighted ridge regression for each lead. Its coefficients have shape (leads, terms)."""
    found = []
    for own in (lead == k for k in range(lead.max() + 1)):
        weighted = terms[own].T * weight[own]
        gram = weighted @ terms[own] + ridge * np.eye(terms.shape[1])
        found.append(np.linalg.solve(gram, weighted @ target[own]))
    return np.array(found)


def _stretch(errors: FloatArray, own: FloatArray, other: FloatArray) -> float:
    """The factor on the `other` intervals at which their mean with its `own` holds LEVEL of errors.

    Both have a column for each end, less the value. The mean of two intervals that each hold
    LEVEL would hold more.
    """
    near, far = (np.abs(np.where(errors < 0, *ends.T)) for ends in (own, other))
    ratios = (2 * np.abs(errors) - near) / (far + _LEAST_ERROR)
    known = ratios[np.isfinite(ratios)]
    return max(float(np.quantile(known, LEVEL)), 0.0) if known.size else 1.0


def _error_quantiles(
    value: FloatArray, size: FloatArray, observed: FloatArray, lead: IntArray
) -> tuple[FloatArray, FloatArray]:
    """A predictor's `edges` and `errors`. A class with too few errors takes its whole lead's."""
    counts, errors = np.bincount(lead), (observed - value) / size
    classes = int(np.clip(np.sqrt(np.median(counts) / _IN_A_CLASS), 1, _MOST_CLASSES))
    edges = np.empty((len(counts), 2, classes - 1))
    found = np.empty((len(counts), classes, classes, len(LEVELS)), np.float32)
    for k, own in enumerate(lead == k for k in range(len(counts))):
        edges[k] = np.quantile([value[own], size[own]], np.arange(1, classes) / classes, axis=1).T
        by_value, by_size = classes_of(value[own], size[own], edges[k])
        for row, column in np.ndindex(classes, classes):
            alike = errors[own][(by_value == row) & (by_size == column)]
            enough = len(alike) >= _LEAST_EXAMPLES
            found[k, row, column] = np.quantile(alike if enough else errors[own], LEVELS)
    return edges, found


def _scores(
    examples: Examples,
    which: BoolArray,
    values: dict[str, FloatArray],
    bands: dict[str, tuple[FloatArray, FloatArray]],
) -> Scores:
    """One lead's RMSEs in W/m² or W, its hit rates, and whether the predictor has won.

    To win, it must gain enough, and its mean gain over the days must exceed that mean's
    standard error. Its own quantiles must gain _LEAST_INTERVAL_GAIN of the interval score:
    the width plus a penalty for each miss.
    """
    observed, clear = examples.observed[which], examples.clear[which]
    squares = {name: ((value[which] - observed) * clear) ** 2 for name, value in values.items()}
    rmse = {name: _mean(own) ** 0.5 for name, own in squares.items()}
    day = np.unique(examples.day[which], return_inverse=True)[1]
    gains = np.bincount(day, squares["untrained"] - squares["trained"])
    least_gain = max(_LEAST_GAIN, _LEAST_GAIN_ON_A_DAY / np.sqrt(len(gains)))
    used = bool(
        len(gains) >= LEAST_DAYS
        and len(day) >= _LEAST_EXAMPLES
        and rmse["trained"] < (1 - least_gain) * rmse["untrained"]
        and gains.mean() > gains.std(ddof=1) / np.sqrt(len(gains))
    )
    hits, interval_score = {}, {}
    for name, ends in bands.items():
        low, high = (end[which] for end in ends)
        missed = np.maximum(np.maximum(low - observed, observed - high), 0)
        hits[name] = _mean(np.where(np.isnan(missed), np.nan, missed == 0))
        interval_score[name] = _mean((high - low + 2 / (1 - LEVEL) * missed) * clear)
    own_quantiles = (
        not (1 - _LEAST_INTERVAL_GAIN) * interval_score["untrained"] < interval_score["trained"]
    )
    return {
        "lead": int(examples.lead[which][0]),
        "days": len(gains),
        "n": len(day),
        **{f"rmse_{name}": own for name, own in rmse.items()},
        "hit_rate_trained": hits["trained" if own_quantiles else "untrained"],
        "hit_rate_untrained": hits["untrained"],
        "used": used,
        "own_quantiles": used and own_quantiles,
    }


def _mean(values: FloatArray) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else np.nan

"""Error statistics that are built from sums, so that any periods can be merged exactly.

The sums have shape (..., 5): the count, and the sums of the measurements, of the errors, of their
absolute values and of their squares. The error is product minus measurement. A nowcast has five
more: the squared errors of persistence, and the counts of hits of the interval, of ramps, of ramps
that were warned of, and of false alarms.
"""

from collections.abc import Mapping

import numpy as np

from ...schemas.arrays import Array, FloatArray, IntArray
from ..numerics.compiled import compiled

COUNTS = ("ramps", "ramps_warned", "false_alarms")


def sums_of(value: FloatArray, observed: FloatArray, **forecast: Array) -> FloatArray:
    """The error sums of each single pair of a value and an observation. A NaN counts for nothing.

    For a nowcast, `forecast` holds its other columns of `comparisons`.
    """
    error = value.astype(float) - observed
    terms = [np.ones_like(error), observed, error, np.abs(error), error**2]
    if forecast:
        low, high, ramp, warned = (forecast[name] for name in ("low", "high", "ramp", "warned"))
        terms.append((forecast["persistence"].astype(float) - observed) ** 2)
        terms.append(np.where(np.isnan(low), np.nan, (low <= observed) & (observed <= high)))
        terms += [ramp * 1.0, ramp * warned * 1.0, (1.0 - ramp) * warned]
    return np.moveaxis(np.where(np.isfinite(error), np.array(terms), 0), 0, -1)


def scores(sums: FloatArray) -> dict[str, Array]:
    """RMSE, MAE, standard deviation and bias from error sums (Kuhn et al. 2017, Eq. 20 to 23).

    A nowcast's sums also give its skill over persistence (Nouri, Eq. 2.2 to 2.5). The keys are the
    columns of `metrics`. Each count must be above 0, and a single pair has no `std`.
    """
    n, observed, error, absolute, squares, *more = np.moveaxis(sums, -1, 0)
    variance = np.maximum(squares - error**2 / n, 0) / np.where(n > 1, n - 1, np.nan)
    found = {
        "n": n.round().astype(np.int32),
        "mean_observed": observed / n,
        "rmse": np.sqrt(squares / n),
        "mae": absolute / n,
        "std": np.sqrt(variance),
        "bias": error / n,
    }
    if more:
        persistence, hits, *counts = more
        found["skill"] = 1 - np.sqrt(squares / np.where(persistence > 0, persistence, np.nan))
        found |= {"hit_rate": hits / n, "rmse_persistence": np.sqrt(persistence / n)}
        found |= dict(zip(COUNTS, counts, strict=True))
    return found


def sums_behind(columns: Mapping[str, Array]) -> FloatArray:
    """The error sums that these columns of `metrics` were made from."""
    n = columns["n"].astype(float)
    means = [1, columns["mean_observed"], columns["bias"], columns["mae"], columns["rmse"] ** 2]
    counts = []
    if "hit_rate" in columns:
        means += [columns["rmse_persistence"] ** 2, columns["hit_rate"]]
        counts = [columns[name].astype(float) for name in COUNTS]
    return np.stack([*(n * mean for mean in means), *counts], axis=-1)


def add_sums(totals: FloatArray, places: IntArray, sums: FloatArray) -> None:
    """Add each row of `sums` to that row of the `totals` which `places` names.

    They are added in order, so the result does not depend on how many come at once.
    """
    _add_sums(totals.reshape(-1, totals.shape[-1]), places, np.ascontiguousarray(sums.T, float))


@compiled
def _add_sums(totals: FloatArray, places: IntArray, sums: FloatArray) -> None:
    for column in range(len(sums)):
        for row in range(len(places)):
            totals[places[row], column] += sums[column, row]

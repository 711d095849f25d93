"""The scores beyond the papers', as sums that can be merged exactly over any periods.

There are four sets, each with its own count: a map against the readings at its own instants, a
true minute mean against the readings' mean, a nowcast's quantiles, and a nowcast beside damped
persistence.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...schemas.arrays import Array, FloatArray

SETS = (
    ("n_instants", "mean_instants", "rmse_instants"),
    ("n_minutes", "mean_minutes", "rmse_minutes"),
    ("n_crps", "crps", "crps_persistence", "pinball"),
    ("n_damped", "rmse_paired", "rmse_damped_persistence"),
)
"""Each set's count and means, by the columns of `metrics`. An RMSE is summed as its square."""
COLUMNS = tuple(name for names in SETS for name in names)
SKILLS = {
    "crps_skill": ("crps", "crps_persistence"),
    "skill_damped": ("rmse_paired", "rmse_damped_persistence"),
}
"""Each skill's own score, and that of its reference."""


def further_sums(columns: Mapping[str, Any], count: int) -> FloatArray:
    """The sums behind so many rows of `metrics` or `comparisons`, with shape (rows, COLUMNS).

    A column that is missing counts for nothing.
    """
    given, sums = dict(columns), np.zeros((len(COLUMNS), count))
    if "n_crps" not in given:
        if "minute_mean" in given and "observed_mean" in given:
            error = np.asarray(given["minute_mean"], float) - given["observed_mean"]
            given |= {"mean_minutes": given["observed_mean"], "rmse_minutes": error}
            given["n_minutes"] = np.isfinite(error)
        if "crps" in given:
            given["n_crps"] = np.isfinite(np.asarray(given["crps"], float))
    if "damped_persistence" in given:
        observed = np.asarray(given["observed"], float)
        own, damped = (
            np.asarray(given[n], float) - observed for n in ("value", "damped_persistence")
        )
        given |= {"rmse_paired": own, "rmse_damped_persistence": damped}
        given["n_damped"] = np.isfinite(own + damped)
    for number, *means in (names for names in SETS if names[0] in given):
        sums[COLUMNS.index(number)] = counts = np.asarray(given[number], float)
        for name in (name for name in means if name in given):
            mean = np.asarray(given[name], float)
            sums[COLUMNS.index(name)] = counts * (mean * mean if name.startswith("rmse") else mean)
    sums[np.isnan(sums)] = 0
    return sums.T


def with_all_sets(sums: FloatArray) -> FloatArray:
    """The sums, with zeros for the last sets if they were stored before those existed."""
    if not (lacking := len(COLUMNS) - sums.shape[-1]):
        return sums
    return np.concatenate([sums, np.zeros((*sums.shape[:-1], lacking))], axis=-1)


def further_scores(sums: FloatArray) -> dict[str, Array]:
    """The columns of `metrics` from their sums. A set without a count is NaN."""
    totals, found = dict(zip(COLUMNS, with_all_sets(sums).T, strict=True)), dict[str, Array]()
    for count, *means in SETS:
        found[count] = totals[count].round().astype(np.int32)
        for name in means:
            mean = totals[name] / np.where(found[count] > 0, found[count], np.nan)
            found[name] = np.sqrt(mean) if name.startswith("rmse") else mean
    for skill, (own, reference) in SKILLS.items():
        found[skill] = 1 - found[own] / np.where(found[reference] > 0, found[reference], np.nan)
    return found

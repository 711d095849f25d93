"""The scores beyond the papers', as sums that can be merged exactly over any periods.

There are three sets, each with its own count: a map against the readings at its own instants, a
true minute mean against the readings' mean, and a nowcast's quantiles.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...schemas.arrays import Array, FloatArray

SETS = (
    ("n_instants", "mean_instants", "rmse_instants"),
    ("n_minutes", "mean_minutes", "rmse_minutes"),
    ("n_crps", "crps", "crps_persistence", "pinball"),
)
"""Each set's count and means, by the columns of `metrics`. An RMSE is summed as its square."""
COLUMNS = tuple(name for names in SETS for name in names)


def further_sums(columns: Mapping[str, Any], count: int) -> FloatArray:
    """The sums behind so many rows of `metrics` or `comparisons`, with shape (rows, COLUMNS).

    A column that is missing counts for nothing.
    """

    def column(name: str) -> FloatArray:
        return np.asarray(columns[name], float) if name in columns else np.full(count, np.nan)

    found = {name: column(name) for name in COLUMNS}
    if "n_crps" not in columns:
        error = column("minute_mean") - column("observed_mean")
        found |= {"mean_minutes": column("observed_mean"), "rmse_minutes": error}
        found |= {"n_minutes": np.isfinite(error) * 1.0, "n_crps": np.isfinite(found["crps"]) * 1.0}
    sums = [
        found[names[0]] * (found[name] ** (1 + name.startswith("rmse")) if k else 1)
        for names in SETS
        for k, name in enumerate(names)
    ]
    return np.nan_to_num(np.stack(sums, axis=-1))


def further_scores(sums: FloatArray) -> dict[str, Array]:
    """The columns of `metrics` from their sums. A set without a count is NaN."""
    totals, found = dict(zip(COLUMNS, sums.T, strict=True)), dict[str, Array]()
    for count, *means in SETS:
        found[count] = totals[count].round().astype(np.int32)
        for name in means:
            mean = totals[name] / np.where(found[count] > 0, found[count], np.nan)
            found[name] = np.sqrt(mean) if name.startswith("rmse") else mean
    reference = np.where(found["crps_persistence"] > 0, found["crps_persistence"], np.nan)
    return found | {"crps_skill": 1 - found["crps"] / reference}

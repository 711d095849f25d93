"""Error statistics that can be added up (Kuhn et al. 2017, Eq. 20 to 23).

*Sums* have shape (..., 5): the count, and the sums of the measurements, the errors, their absolute
values and their squares. The error is product minus measurement.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ...schemas.arrays import Array, FloatArray


def sums_of(value: FloatArray, observed: FloatArray) -> FloatArray:
    """The sums of each single pair. A pair with a NaN counts for nothing."""
    error = value.astype(float) - observed
    terms = np.stack([np.ones_like(error), observed, error, np.abs(error), error**2], axis=-1)
    return np.where(np.isfinite(error)[..., None], terms, 0)


def scores(sums: FloatArray) -> dict[str, Array]:
    """The columns of `metrics`, for sums with a count above 0. One pair has no `std`."""
    n, observed, error, absolute, squares = np.moveaxis(sums, -1, 0)
    variance = np.maximum(squares - error**2 / n, 0) / np.where(n > 1, n - 1, np.nan)
    return {
        "n": n.round().astype(np.int32),
        "mean_observed": observed / n,
        "rmse": np.sqrt(squares / n),
        "mae": absolute / n,
        "std": np.sqrt(variance),
        "bias": error / n,
    }


def sums_behind(columns: Mapping[str, Array]) -> FloatArray:
    """The inverse of `scores`, so that hours can be merged exactly."""
    n = columns["n"].astype(float)
    means = [1, columns["mean_observed"], columns["bias"], columns["mae"], columns["rmse"] ** 2]
    return np.stack([n * mean for mean in means], axis=-1)

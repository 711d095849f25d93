"""A quantile of a small array, without the 50 µs that NumPy's spends on its arguments."""

from __future__ import annotations

import numpy as np

from ..schemas.arrays import Array


def quantile(values: Array, share: float) -> float:
    """As `np.quantile`, of values that are all finite, and of which there is at least one."""
    below, beyond = divmod(share * (values.size - 1), 1)
    ordered = np.sort(values, axis=None)[int(below) : int(below) + 2].tolist()
    return float(ordered[0] + beyond * (ordered[-1] - ordered[0]))

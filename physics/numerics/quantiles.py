"""A quantile of a small array, without the 50 µs that NumPy's spends on its arguments."""

import numpy as np

from ...schemas.arrays import Array


def quantile(values: Array, share: float) -> float:
    """The same as `np.quantile`, for an array that is not empty and has only finite values."""
    below, beyond = divmod(share * (values.size - 1), 1)
    ordered = np.sort(values, axis=None)[int(below) : int(below) + 2].tolist()
    return float(ordered[0] + beyond * (ordered[-1] - ordered[0]))

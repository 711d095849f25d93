"""Quantiles and modes of small arrays, without the 50 µs that NumPy spends on its arguments."""

import numpy as np

from ...schemas.arrays import Array, FloatArray


def quantile(values: Array, share: float) -> float:
    """The same as `np.quantile`, for an array that is not empty and has only finite values."""
    below, beyond = divmod(share * (values.size - 1), 1)
    values = values.astype(np.float32) if values.itemsize == 1 else values  # It sorts faster.
    ordered = np.sort(values, axis=None)[int(below) : int(below) + 2].tolist()
    return float(ordered[0] + beyond * (ordered[-1] - ordered[0]))


def mode(values: FloatArray, width: float) -> tuple[FloatArray, FloatArray]:
    """The commonest finite value in each row, and the share of them within `width` of it."""
    found, shares = np.zeros((2, len(values)))
    for k, row in enumerate(np.sort(values)):
        if (row := row[: np.isfinite(row).sum()]).size >= 20:
            ends = row.searchsorted(row + 2 * width)
            first = (ends - np.arange(len(row))).argmax()
            found[k], shares[k] = row[first : ends[first]].mean(), (ends[first] - first) / len(row)
    return found, shares

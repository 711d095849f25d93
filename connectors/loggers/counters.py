"""Power from a counter of energy, which may be reset or wrap around."""

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ...schemas.clock import HOUR, MICRO

LONGEST_STEP = 1.5
"""Periods. The mean over a longer gap is no reading of one period."""
_MODULI = np.sort(
    [size * 10.0**k for size in (2**16, 2**31, 2**32) for k in range(-3, 7)]
    + [10.0**k for k in range(3, 16)]
)
"""Where registers and dials wrap, in any decimal unit."""
_LIKE_THE_LAST = 3.0
"""A fall is a wrap if that makes its step at most so many times the one before it."""


def rise_per_hour(times: IntArray, counts: FloatArray, period: float) -> FloatArray:
    """A counter's mean rise per hour since the row before each, which is W for one of Wh.

    `times` are in microseconds, and in order. It is NaN where that is not known: in the first row,
    after a gap, at a reset, and on the way back from a dropout. It rests on three rows at the most.
    """
    found = np.full(len(times), np.nan)
    if len(times) < 2:
        return found
    seconds, steps = np.diff(times) / MICRO, np.diff(counts)
    steps[seconds > LONGEST_STEP * period] = np.nan
    before = np.append(np.nan, steps[:-1])
    for k in np.flatnonzero(steps < 0):
        # A signed register wraps from half of its range.
        moduli = _MODULI[_MODULI.searchsorted(counts[k] * (1 + (counts[k + 1] < 0)), "right") :]
        wrapped = steps[k] + moduli[0] if moduli.size else np.nan
        steps[k] = wrapped if 0 <= wrapped <= _LIKE_THE_LAST * before[k] else np.nan
    back = (before[1:] < 0) & (counts[2:] >= counts[:-2])
    steps[1:][back] = np.nan
    found[1:] = steps * HOUR / seconds
    return found

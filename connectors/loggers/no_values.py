"""The numbers that loggers and Modbus registers give in place of a value."""

import numpy as np

from ...schemas.arrays import FloatArray

MISSING_NUMBERS = (-999, -999.9, -6999, -7999, -9999, -9999.9, -99999)
_WIDE_MARKS = [
    mark / 10**decimals
    for mark in (2**32 - 1, 2**32 - 2, 2**31, 2**31 - 1, 1 - 2**31, -(2**31))
    for decimals in range(4)
]
"""The ends of a 32-bit register's range, also as a gateway has scaled them."""
_NARROW_MARKS = (65535, 32768, 32767, -32767, -32768, 6553.5, 3276.7, -3276.8, -327.68)
"""The same of a 16-bit register. A larger register passes through these as true values."""
_TOO_LARGE = 9e15
"""The marks of 64-bit registers, scaled or not, and of floating point lie beyond this."""
_NEAR = 0.2
"""A 16-bit mark is a true value if the last value was within this share of it."""


def without_marks(numbers: FloatArray) -> FloatArray:
    """A column's numbers in the file's order, with NaN for those that stand for no value."""
    odd = np.flatnonzero((numbers < -300) | (numbers > 3000))
    if not odd.size:
        return numbers
    numbers, some = numbers.copy(), numbers[odd]
    marked = np.isin(some, [*MISSING_NUMBERS, *_WIDE_MARKS]) | (np.abs(some) >= _TOO_LARGE)
    narrow = odd[np.isin(some, _NARROW_MARKS)]
    doubted = numbers[narrow]
    numbers[odd[marked]] = numbers[narrow] = np.nan
    if narrow.size:
        known = np.flatnonzero(np.isfinite(numbers))
        last = np.append(np.nan, numbers[known])[known.searchsorted(narrow)]
        numbers[narrow] = np.where(np.abs(last / doubted - 1) <= _NEAR, doubted, np.nan)
    return numbers

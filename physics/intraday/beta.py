"""The quantiles of a clear-sky index from its mean and its variance, by a beta distribution.

That is skewed towards cloud under a sunny forecast, and has two modes if its variance is large.
"""

from functools import cache

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import betaincinv

from ...schemas.arrays import FloatArray
from ..nowcast.levels import LEVELS

_MEANS = np.sin(np.linspace(0.03, np.pi / 2 - 0.03, 41)) ** 2
_SHARES = np.geomspace(1e-4, 0.9, 25)
"""The variances in the table, as shares of the largest that its mean allows."""


def beta_quantiles(mean: FloatArray, share: FloatArray) -> FloatArray:
    """The quantiles at LEVELS, along a new axis, of distributions from 0 to 1 with these means.

    Each one's variance is `share * mean * (1 - mean)`.
    """
    nearest = np.clip(mean, _MEANS[0], _MEANS[-1]), np.log(np.clip(share, _SHARES[0], _SHARES[-1]))
    return np.asarray(_table()(np.stack(np.broadcast_arrays(*nearest), axis=-1)))


@cache
def _table() -> RegularGridInterpolator:
    mean, count = _MEANS[:, None, None], 1 / _SHARES[:, None] - 1
    quantiles = betaincinv(mean * count, (1 - mean) * count, LEVELS)
    return RegularGridInterpolator((_MEANS, np.log(_SHARES)), quantiles, bounds_error=False)

"""Means over market intervals, such as the next quarter hours, from values at the leads."""

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ..numerics.caching import site_cache


@site_cache(64)
def interval_weights(leads: tuple[int, ...], past: int, length: int) -> tuple[IntArray, FloatArray]:
    """The lead at which each whole interval starts, and the weights of the leads in its mean.

    Intervals are `length` seconds long, and the last began `past` seconds ago. Values are linear
    between the leads. The weights have shape (intervals, leads).
    """
    starts = np.arange(-past % length, leads[-1] - length + 1, length)
    if not starts.size:
        return starts, np.empty((0, len(leads)))
    edges = np.append(starts, starts[-1] + length)
    moments = np.union1d(leads, edges)
    shares = np.transpose([np.interp(moments, leads, one) for one in np.eye(len(leads))])
    pieces = np.diff(moments)[:, None] * (shares[1:] + shares[:-1]) / 2
    so_far = np.vstack([np.zeros(len(leads)), pieces.cumsum(axis=0)])
    return starts, np.diff(so_far[moments.searchsorted(edges)], axis=0) / length

"""Finds a shadow camera whose clock is whole ticks off, from the seams with its neighbours.

Where two cameras overlap, shadows come and go at the same moment in both. The changes of their
brightness from tick to tick are therefore cross-correlated in time. The method is our own.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from .mosaic import Mosaic

MOST_TICKS = 6
"""The largest offset that is searched, in ticks."""
_MEMORY, _LEAST_CHANGE = 300.0, 0.02
"""The seconds over which the correlation is summed, and the summed mean square of the change of log
brightness below which no shadow has passed.
"""
_LEAST_CORRELATION, _BETTER_BY = 0.7, 0.15
"""The correlation that an offset must have, and by how much it must beat no offset."""


@dataclass(frozen=True)
class ClockState:
    """What the overlaps have shown up to `time`, of ticks that came every `interval` seconds.

    `level` is the last log brightness in them, and `changes` its latest changes, the newest first.
    `sums` holds, for each pair of cameras and each offset, the products of their changes and both
    sums of squares. `offsets` are the seconds by which each camera's clock is ahead, and
    `found` tells whether shadows have shown them yet.
    """

    time: int
    interval: int
    level: FloatArray
    changes: FloatArray
    sums: FloatArray
    offsets: FloatArray
    found: bool = False


def update_clocks(
    last: ClockState | None, mosaic: Mosaic, time: int, signal: FloatArray
) -> ClockState:
    """Add a tick's `signal` on the mosaic.

    Most cameras are taken to be right, or else the first.
    """
    pairs, both, used = mosaic.overlaps
    level = np.log(np.where(used[:, ::3], np.maximum(signal.take(both[..., ::3]), 1e-5), np.nan))
    if last is None:
        changes = np.full((MOST_TICKS + 1, *level.shape), np.nan, np.float32)
        sums: FloatArray = np.zeros((3, 2 * MOST_TICKS + 1, len(pairs)))
        return ClockState(time, 0, level, changes, sums, np.zeros(len(mosaic.counts)))
    interval, change = time - last.time, level - last.level
    # The median change is the exposure's.
    middle = np.isfinite(change).sum(axis=2, keepdims=True) // 2
    change -= np.take_along_axis(np.sort(change), np.minimum(middle, change.shape[2] - 1), 2)
    earlier = last.changes[:-1] + (0 if interval == last.interval else np.float32(np.nan))
    changes, sums = np.concatenate([change[None], earlier]), last.sums
    if interval == last.interval:
        # The first camera's clock is ahead by k ticks if it shows now what the other showed then.
        ticks = np.arange(-MOST_TICKS, MOST_TICKS + 1)
        one, other = changes[np.maximum(-ticks, 0), 0], changes[np.maximum(ticks, 0), 1]
        known = np.isfinite(one + other)
        one, other = np.where(known, one, 0), np.where(known, other, 0)
        new = [(a * b).mean(axis=2) for a, b in ((one, other), (one, one), (other, other))]
        sums = math.exp(-interval / _MEMORY) * sums + new
        if (found := _offsets(sums, pairs, len(mosaic.counts))) is not None:
            return ClockState(time, interval, level, changes, sums, found * interval, True)
    return ClockState(time, interval, level, changes, sums, last.offsets, last.found)


def _offsets(sums: FloatArray, pairs: IntArray, cameras: int) -> FloatArray | None:
    """Each camera's offset in ticks, or None if no shadows have lately passed the seams."""
    energy = np.sqrt(sums[1] * sums[2])
    alike = sums[0] / (energy + 1e-9) * (energy > _LEAST_CHANGE)
    best = np.where(alike.max(axis=0) > alike[MOST_TICKS] + _BETTER_BY, alike.argmax(0), MOST_TICKS)
    if not (sure := alike.max(axis=0) > _LEAST_CORRELATION).any():
        return None
    if (best[sure] == MOST_TICKS).all():
        return np.zeros(cameras)
    design = np.eye(cameras)[pairs[sure, 0]] - np.eye(cameras)[pairs[sure, 1]]
    # Of all offsets that explain the pairs, take those that blame the fewest cameras.
    weight = 1 + np.arange(cameras)[::-1] / cameras / 4
    found = np.zeros(cameras)
    for _ in range(20):
        pull = np.diag(1e-3 * weight / (np.abs(found) + 0.01) ** 1.5)
        found = np.linalg.solve(
            design.T @ design * 100 + pull, 100 * design.T @ (best[sure] - MOST_TICKS)
        )
    return found.round() + 0.0

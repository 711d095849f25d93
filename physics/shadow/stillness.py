"""Finds a shadow camera whose picture stands still while its neighbours see shadows pass.

That shows a frozen picture even if noise or a new encoding makes each frame differ from the last.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ..radiometry.conditions import Conditions
from .gains import log, sample_of
from .mosaic import Mosaic

_CHANGED = 0.25
"""A cell has changed if its log brightness has, by this much beyond the mean change."""
_STILL = 0.03
"""A picture is still if a smaller share of its cells has changed. Printed text changes some."""
_PASSING = 0.1
"""A shadow is passing an overlap if this share of its cells has changed."""
_UNSEEN = 0.1
"""A camera has missed that shadow if it saw less than this share of those changes."""
_MISSES = 3
"""A still camera is frozen once it has missed shadows at so many ticks."""
_VARYING = 0.2
"""The change of a station's GHI between two ticks, as a share of the clear sky's, in a shadow."""


@dataclass(frozen=True)
class Stillness:
    """The last tick's log brightness in a `sample` of each camera's cells and in the `overlaps`.

    `ghi` is the stations' at that tick. Since each camera's picture last changed, it has had so
    many `misses`. `witnesses` has a row for it that tells which cameras saw shadows meanwhile, and
    in its last column whether a radiometer did.
    """

    sample: FloatArray
    overlaps: FloatArray
    ghi: FloatArray
    misses: IntArray
    witnesses: BoolArray

    @property
    def frozen(self) -> BoolArray:
        """Which cameras are frozen. It takes two witnesses, as one may itself be at fault."""
        return (self.misses >= _MISSES) & (self.witnesses.sum(axis=1) >= 2)


def watch_stillness(
    last: Stillness | None, mosaic: Mosaic, signal: FloatArray, now: Conditions
) -> Stillness:
    """Add one tick's `signal` on the mosaic, which is NaN for a camera without a frame."""
    (pairs, both, used), count = mosaic.overlaps, len(mosaic.counts)
    sample, overlaps = log(signal[sample_of(mosaic)]), np.where(used, log(signal[both]), np.nan)
    read = sample, overlaps, now.stations.ghi
    if not last or (last.overlaps.shape, last.ghi.shape) != (overlaps.shape, read[2].shape):
        return Stillness(*read, np.zeros(count, int), np.zeros((count, count + 1), bool))
    moving = _changed(sample - last.sample) >= _STILL
    missed, witnesses = np.zeros(count, bool), last.witnesses.copy()
    if not moving.all():
        seen = _changed(overlaps - last.overlaps)
        for side, pair in zip(*np.nonzero(seen < _UNSEEN * seen[::-1]), strict=True):
            if seen[1 - side, pair] >= _PASSING:
                missed[pairs[pair, side]] = True
                witnesses[pairs[pair, side], pairs[pair, 1 - side]] = True
        witnesses[:, -1] |= (np.abs(now.stations.ghi - last.ghi) > _VARYING * now.clear.ghi).any()
    return Stillness(*read, (last.misses + missed) * ~moving, witnesses & ~moving[:, None])


def _changed(steps: FloatArray) -> FloatArray:
    """The share of changed cells along the last axis, which is NaN where none is known."""
    known = np.isfinite(steps).sum(axis=-1)
    count = np.where(known, known, np.nan)
    mean = np.nansum(steps, axis=-1) / count
    return (np.abs(steps - mean[..., None]) > _CHANGED).sum(axis=-1) / count

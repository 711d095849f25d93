"""The recent clear-sky index at each pyranometer of a network, on an even time axis."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray, IntArray

SLOTS = 900


@dataclass(frozen=True)
class IndexSeries:
    """The clear-sky `index` of GHI, with shape (stations, SLOTS) and NaN for gaps.

    The slots are `step` seconds apart, and the last one is at `end` · `step` seconds.
    """

    step: float
    end: int
    index: FloatArray

    @classmethod
    def empty(cls, stations: int, step: float) -> IndexSeries:
        return cls(step, 0, np.full((stations, SLOTS), np.nan, np.float32))

    def extend(
        self, until: float, station: IntArray, when: FloatArray, index: FloatArray
    ) -> IndexSeries:
        """Move the series on to at least `until`, and add readings from the seconds in `when`."""
        end = max(math.floor(when.max(initial=until) / self.step + 0.5), self.end)
        kept = self.index[:, min(end - self.end, SLOTS) :]
        values = np.full_like(self.index, np.nan)
        values[:, : kept.shape[1]] = kept
        slot = np.floor(when / self.step + 0.5).astype(int) - end + SLOTS - 1
        inside = (slot >= 0) & (slot < SLOTS)
        values[station[inside], slot[inside]] = index[inside]
        return IndexSeries(self.step, end, values)

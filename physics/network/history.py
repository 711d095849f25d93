"""The recent past of a pyranometer network, on an even time axis."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray, IntArray

SLOTS = 900


@dataclass(frozen=True)
class History:
    """`index` has shape (stations, SLOTS): clear-sky indices, with NaN for gaps.

    Slots are `step` seconds apart, and the last is at `end` · `step` seconds.
    """

    step: float
    end: int
    index: FloatArray

    @classmethod
    def empty(cls, stations: int, step: float) -> History:
        return cls(step, 0, np.full((stations, SLOTS), np.nan, np.float32))

    def extend(
        self, until: float, station: IntArray, when: FloatArray, index: FloatArray
    ) -> History:
        """Move on to at least `until`, and add readings taken at the seconds in `when`."""
        end = max(math.floor(when.max(initial=until) / self.step + 0.5), self.end)
        kept = self.index[:, min(end - self.end, SLOTS) :]
        values = np.full_like(self.index, np.nan)
        values[:, : kept.shape[1]] = kept
        slot = np.floor(when / self.step + 0.5).astype(int) - end + SLOTS - 1
        inside = (slot >= 0) & (slot < SLOTS)
        values[station[inside], slot[inside]] = index[inside]
        return History(self.step, end, values)

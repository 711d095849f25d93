"""The DNI that drives a field, and the products that its controllers are given."""

from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from .observation import SeenMap, SeenNowcast
from .transport import PERIOD

LONGEST_GAP = 120
"""Seconds without a map that are bridged, and for which a controller goes on using its last."""


def longest_gap(period: int) -> int:
    """The same for a product that comes every `period` seconds, which may always miss once."""
    return max(LONGEST_GAP, 2 * period)


@dataclass(frozen=True)
class Sunshine:
    """The DNI in W/m² that is taken for true, at `times` in seconds.

    `dni` has shape (times, collectors of a loop, loops), and `pyrheliometers` (times, sensors).
    `flags` are those of `CellFlag` that at least half of the field has.
    """

    times: IntArray
    dni: FloatArray
    pyrheliometers: FloatArray
    flags: IntArray

    def where(self, kept: BoolArray | bool) -> "Sunshine":
        """With only some of the maps."""
        own = np.broadcast_to(kept, self.times.shape)
        return Sunshine(self.times[own], self.dni[own], self.pyrheliometers[own], self.flags[own])

    def stretches(self, period: int) -> list[IntArray]:
        """The controllers' seconds in each run of maps, which a longer gap ends."""
        ends = np.flatnonzero(np.diff(self.times) > longest_gap(period)) + 1
        runs = (run for run in np.split(self.times, ends) if len(run))
        found = (np.arange(-(-run[0] // PERIOD) * PERIOD, run[-1] + 1, PERIOD) for run in runs)
        return [times for times in found if len(times) > 1]

    def at(self, time: int) -> tuple[FloatArray, FloatArray]:
        """The collectors' DNI and the pyrheliometers', linear between two maps."""
        k = min(int(self.times.searchsorted(time, "right")), len(self.times) - 1)
        share = float((time - self.times[k - 1]) / (self.times[k] - self.times[k - 1]))
        dni = (1 - share) * self.dni[k - 1].astype(float) + share * self.dni[k]
        return dni, (1 - share) * self.pyrheliometers[k - 1] + share * self.pyrheliometers[k]


@dataclass(frozen=True)
class Products:
    """Maps and nowcasts at the collectors, in W/m², with their times in seconds.

    `maps` has shape (times, collectors of a loop, loops), and `nowcasts` has shape (times, leads,
    3, collectors of a loop, loops), for the interval's lower end, the forecast and the upper end. A
    product comes one `map_period` after its time, since it uses input from up to half of that.
    """

    map_period: int
    map_times: IntArray
    maps: FloatArray
    classes: Array
    nowcast_period: int
    issued: IntArray
    leads: IntArray
    nowcasts: FloatArray

    def _newest(self, times: IntArray, period: int, now: int) -> int | None:
        k = int(times.searchsorted(now - self.map_period, "right")) - 1
        fresh = k >= 0 and now - self.map_period - times[k] <= longest_gap(period)
        return k if fresh else None

    def map_at(self, now: int) -> SeenMap | None:
        """The newest map that has come by this second, unless it is out of date."""
        if (k := self._newest(self.map_times, self.map_period, now)) is None:
            return None
        return SeenMap(int(self.map_times[k]), self.maps[k], str(self.classes[k]))

    def nowcast_at(self, now: int) -> SeenNowcast | None:
        """The newest nowcast that has come, unless it is out of date or reaches no further."""
        k = self._newest(self.issued, self.nowcast_period, now)
        if k is None or self.issued[k] + self.leads[-1] <= now:
            return None
        return SeenNowcast(self.issued[k] + self.leads, self.nowcasts[k])

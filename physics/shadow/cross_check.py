"""Checks the shadow cameras' map against the radiometers that stand in it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.flags import LOW_SUN_BELOW, CellFlag
from ..radiometry.conditions import Conditions
from ..results import Irradiance

_GROSS = 0.3
"""A map contradicts a station if their GHI differ by this share of the clear sky's.

The station's own variation within the tick comes on top, so a shadow's edge is no contradiction.
"""
_AROUND = 2
"""The station is held against all cells within so many of its own, and one that fits is enough."""
_LASTS = 30
"""The seconds for which a contradiction must last. A late frame or a bird gives a shorter one."""
_STANDS = 120
"""The seconds for which it counts, since a wrong map agrees with a station now and then."""
_FEWEST_STATIONS = 2
"""So many stations outvote the cameras. With fewer, it cannot be told which side is wrong."""
_LEAST_SHARE = 0.25
"""They must also be this share of the stations in the map."""


@dataclass(frozen=True)
class CrossCheck:
    """For each input station, `since` when the map has contradicted it, and `until` when that
    counts. Both are in seconds, and `since` is NaN while they agree.
    """

    since: FloatArray = field(default_factory=lambda: np.empty(0))
    until: FloatArray = field(default_factory=lambda: np.empty(0))
    stations: int = 0
    """The most stations that one map has been held against."""

    def contradicted(self, time: int) -> int:
        """The number of stations whose contradiction counts at this time."""
        return int(np.count_nonzero(self.until > time))

    def outvoted(self, time: int) -> bool:
        """Whether so many stations contradict the maps that those are taken to be wrong."""
        return self.contradicted(time) >= max(_FEWEST_STATIONS, _LEAST_SHARE * self.stations)

    def doubted(self, time: int) -> bool:
        """Whether they are outvoted, or contradicted by the only station that there is."""
        return self.outvoted(time) or 0 < self.stations == self.contradicted(time)


def cross_check(last: CrossCheck, mapped: Irradiance, now: Conditions) -> CrossCheck:
    """Hold one tick's map against each input station in a cell that a camera sees."""
    stations, time = now.stations, now.time
    if len(last.since) != len(stations.cell):
        last = CrossCheck(np.full(len(stations.cell), np.nan), np.zeros(len(stations.cell)))
    side, near = len(mapped.dni), np.arange(-_AROUND, _AROUND + 1)
    row, column = (part[:, None, None] for part in np.divmod(stations.cell, side))
    at = (row + near[:, None]).clip(0, side - 1), (column + near).clip(0, side - 1)
    ghi = mapped.dni[at] * now.sun.cos_zenith + mapped.dhi[at]
    miss = np.maximum(ghi.min(axis=(1, 2)) - stations.ghi, stations.ghi - ghi.max(axis=(1, 2)))
    seen = mapped.flags.take(stations.cell) & np.uint8(CellFlag.INTERPOLATED) == 0
    held = seen & (stations.cell >= 0) & np.isfinite(miss) & (now.sun.elevation >= LOW_SUN_BELOW)
    wrong = held & (miss > _GROSS * now.clear.ghi + stations.beam_error)
    since = np.where(wrong, np.fmin(last.since, time), np.nan)
    until = np.where(time - since >= _LASTS, time + _STANDS, last.until)
    return CrossCheck(since, until, max(last.stations, int(held.sum())))

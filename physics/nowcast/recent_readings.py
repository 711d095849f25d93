"""Running means of the clear-sky index at input sensors, from which their near future follows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ..numerics.compiled import compiled
from .ground_observations import CURRENT

MEMORIES = np.array([2.0, 6, 20, 120, 400, 1800])
"""The time constants of the means, in seconds."""
_CLIMATE = 0.6, 0.4
"""The clear-sky index's mean and standard deviation where no sensor tells them."""
_LEAST_DEVIATION = 0.01


@dataclass(frozen=True)
class RecentReadings:
    """Sums over several sensors' readings, whose weights fade with their age at `time`.

    `sums` has shape (3, memories, sensors): of the weights, of the clear-sky index, and of its
    square. `last` has shape (2, sensors): each one's newest index, and its time in seconds.
    """

    time: float
    sums: FloatArray
    last: FloatArray

    @classmethod
    def none(cls, sensors: int) -> RecentReadings:
        return cls(0.0, np.zeros((3, len(MEMORIES), sensors)), np.full((2, sensors), np.nan))

    def add(self, sensor: IntArray, when: FloatArray, index: FloatArray) -> RecentReadings:
        """With further readings, which are in time order."""
        if not sensor.size:
            return self
        time, last = max(float(when.max()), self.time), self.last.copy()
        sums = np.exp((self.time - time) / MEMORIES[:, None]) * self.sums
        _add(sensor, when, index, np.exp((when - time) / MEMORIES[:, None]), sums, last)
        return RecentReadings(time, sums, last)

    def at(self, time: int, valid_for: FloatArray) -> RecentIndex:
        """What they tell at a tick. Each sensor's last reading is `valid_for` so many seconds."""
        age = time - self.last[1]
        now = np.where(age <= valid_for, self.last[0], np.nan)
        weights = np.where((self.sums[0] > 1e-30) & np.isfinite(now), self.sums[0], np.nan)
        means, squares = self.sums[1:] / weights
        variances = np.where(np.isnan(means), 0 * now, np.maximum(squares - means**2, 0))
        outcome = np.where(age <= CURRENT, now, np.nan)
        return RecentIndex(now, outcome, np.where(np.isnan(means), now, means), variances)


@compiled
def _add(
    sensor: IntArray,
    when: FloatArray,
    index: FloatArray,
    weights: FloatArray,
    sums: FloatArray,
    last: FloatArray,
) -> None:
    for k in range(len(sensor)):
        last[0, sensor[k]], last[1, sensor[k]] = index[k], when[k]
        for memory in range(len(weights)):
            term = weights[memory, k]
            for power in range(3):
                sums[power, memory, sensor[k]] += term
                term *= index[k]


@dataclass(frozen=True)
class RecentIndex:
    """Each sensor's clear-sky index `now`, and its `means` and `variances` for each of MEMORIES.

    All are NaN for a sensor that is out. `outcome` is also NaN if the last reading is not CURRENT.
    """

    now: FloatArray
    outcome: FloatArray
    means: FloatArray
    variances: FloatArray

    def of(self, sensors: IntArray) -> RecentIndex:
        """That of some of the sensors."""
        own = self.now, self.outcome, self.means, self.variances
        return RecentIndex(*(values[..., sensors] for values in own))

    def over_sensors(self, values: FloatArray) -> FloatArray:
        """The mean over the working sensors, along the last axis. It is NaN if there is none."""
        return np.add.reduce(values.take(self._working, -1), -1) / (len(self._working) or np.nan)

    @cached_property
    def _working(self) -> IntArray:
        return np.flatnonzero(np.isfinite(self.now))

    @cached_property
    def climate(self) -> tuple[float, float]:
        """The mean and the standard deviation of all sensors' index in the last half hour."""
        means = self.means[-1]
        mean, square = self.over_sensors(np.array([means, means**2 + self.variances[-1]])).tolist()
        if np.isnan(mean):
            return _CLIMATE
        return mean, max(square - mean**2, 0) ** 0.5 + _LEAST_DEVIATION

    def variability(self, others: int = 0) -> FloatArray:
        """Four variances for each sensor, and then for so many `others` that have no readings.

        They are a place's own within 20 s and within 2 min, all sensors' within 20 s, and that
        between the sensors now. The shape is (places, 4), and NaN stands for unknown.
        """
        return self._variability.take(np.arange(len(self.now) + others), 0, mode="clip")

    @cached_property
    def _variability(self) -> FloatArray:
        """With one row for all places that have no readings."""
        own, found = self.variances[2:4], np.empty((len(self.now) + 1, 4))
        shared = self.over_sensors(own)
        between = self.over_sensors((self.now - self.over_sensors(self.now)) ** 2)
        found[:] = *shared, shared[0], between
        found[:-1, :2] = np.where(np.isnan(own.T), shared, own.T)
        return found


NO_READINGS = RecentReadings.none(0).at(0, np.empty(0))

"""Running means of the clear-sky index at input sensors, from which their near future follows."""

from __future__ import annotations

import math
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
        sums, last = self.sums.copy(), self.last.copy()
        return RecentReadings(_add(float(self.time), sensor, when, index, sums, last), sums, last)

    def at(self, time: int, valid_for: FloatArray) -> RecentIndex:
        """What they tell at a tick. Each sensor's last reading is `valid_for` so many seconds."""
        found, count = np.empty((2 + 2 * len(MEMORIES), self.last.shape[1])), len(MEMORIES)
        _index(float(time), np.full(found.shape[1], valid_for, float), self.sums, self.last, found)
        return RecentIndex(found[0], found[1], found[2 : 2 + count], found[2 + count :])


@compiled
def _add(
    time: float,
    sensor: IntArray,
    when: FloatArray,
    index: FloatArray,
    sums: FloatArray,
    last: FloatArray,
) -> float:
    """Add readings to the `sums` of this `time`, and give the time that they then have."""
    latest = max(when.max(), time)
    for memory, seconds in enumerate(MEMORIES):
        kept, at, weight = math.exp((time - latest) / seconds), np.nan, 0.0
        for power in range(3):
            for k in range(sums.shape[2]):
                sums[power, memory, k] *= kept
        for k in range(len(sensor)):
            if when[k] != at:
                at, weight = when[k], math.exp((when[k] - latest) / seconds)
            last[0, sensor[k]], last[1, sensor[k]], term = index[k], at, weight
            for power in range(3):
                sums[power, memory, sensor[k]] += term
                term *= index[k]
    return latest


@compiled
def _index(
    time: float, valid_for: FloatArray, sums: FloatArray, last: FloatArray, found: FloatArray
) -> None:
    """Fill in the rows of a RecentIndex's arrays, one below the other."""
    for k in range(last.shape[1]):
        age = time - last[1, k]
        found[0, k] = now = last[0, k] if age <= valid_for[k] else np.nan
        found[1, k] = now if age <= CURRENT else np.nan
        for memory in range(len(MEMORIES)):
            weight, mean, variance = sums[0, memory, k], now, 0 * now
            if weight > 1e-30 and math.isfinite(now):
                mean = sums[1, memory, k] / weight
                variance = max(sums[2, memory, k] / weight - mean**2, 0.0)
            found[2 + memory, k], found[2 + len(MEMORIES) + memory, k] = mean, variance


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
        if math.isnan(mean):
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
        found = np.empty((len(self.now) + 1, 4))
        _variability(np.ascontiguousarray(self.now), np.ascontiguousarray(self.variances), found)
        return found


@compiled
def _variability(now: FloatArray, variances: FloatArray, found: FloatArray) -> None:
    count = level = brief = longer = between = 0.0
    for k in range(len(now)):
        if math.isfinite(now[k]):
            count, level = count + 1, level + now[k]
            brief, longer = brief + variances[2, k], longer + variances[3, k]
    for k in range(len(now)):
        between += (now[k] - level / count) ** 2 if math.isfinite(now[k]) else 0.0
    for k in range(len(found)):
        works = k < len(now) and math.isfinite(now[k])
        found[k, 0] = variances[2, k] if works else brief / count
        found[k, 1] = variances[3, k] if works else longer / count
        found[k, 2], found[k, 3] = brief / count, between / count


NO_READINGS = RecentIndex(np.empty(0), np.empty(0), *np.empty((2, len(MEMORIES), 0)))

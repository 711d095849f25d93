"""Damped persistence, the reference forecast that knows both the present and the recent mean.

It is `mean + r * (present - mean)` in the clear-sky index, where `r` is the autocorrelation at the
lead (Murphy 1992; Yang 2019). Both come from the place's own last hour, so it uses nothing from
after its issue. At a lead of an hour or more, it is that hour's mean.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...schemas.arrays import Array, FloatArray, IntArray
from ..numerics.compiled import compiled

WINDOW = 3600
"""Seconds. At Bangkok, the mean over this long forecasts better than over half or twice as long."""
FINEST = 10
"""The least seconds between two observations that are kept, which bounds their number."""


def interval_of(period: int, least: int = FINEST) -> int:
    """The seconds between kept observations, for ticks that are `period` seconds apart."""
    return period * math.ceil(least / period)


@dataclass(frozen=True)
class LastHour:
    """What was `observed` at some places, or NaN, and the `clear` sky's values in the same unit.

    Both have shape (times, places). The rows are `interval` seconds apart, and end at `time`.
    """

    time: int
    interval: int
    observed: FloatArray
    clear: FloatArray

    @classmethod
    def none(cls, interval: int, places: int) -> LastHour:
        return cls(0, interval, *np.empty((2, 0, places), np.float32))

    def add(self, time: int, observed: FloatArray, clear: FloatArray) -> LastHour:
        """With a later observation, unless it comes within the same interval as the last."""
        hour = self.extended(np.array([time]), observed[None], clear[None])
        return self if hour is self else hour.last_hour()

    def extended(self, times: IntArray, observed: FloatArray, clear: FloatArray) -> LastHour:
        """With the first of these later observations in each interval, and so over an hour long."""
        slots = np.append(self.time, times) // self.interval
        if not (new := np.flatnonzero(slots[1:] != slots[:-1])).size:
            return self
        rows = slots[1:][new] - slots[0] - 1
        past = len(self.observed) if rows[0] < self._length else 0
        rows += past or -rows[0]
        both = np.full((2, rows[-1] + 1, observed.shape[1]), np.nan, np.float32)
        both[:, :past] = self.observed[:past], self.clear[:past]
        both[:, rows] = observed[new], clear[new]
        return LastHour(int(times[new[-1]]), self.interval, *both)

    def last_hour(self, until: int | None = None) -> LastHour:
        """Only the hour that ends at its last observation, or `until` an earlier one's time."""
        time = self.time if until is None else until
        end = len(self.observed) - (self.time // self.interval - time // self.interval)
        rows = slice(max(end - self._length, 0), end)
        return LastHour(time, self.interval, self.observed[rows], self.clear[rows])

    @property
    def _length(self) -> int:
        return math.ceil(WINDOW / self.interval)

    def mean(self) -> FloatArray:
        """Each place's mean clear-sky index, weighted by the clear sky. NaN if it is unknown."""
        _mean(*self._arrays, found := np.empty(self.observed.shape[1]))
        return found

    def autocorrelation(self, leads: Array) -> FloatArray:
        """From 0 to 1 with shape (leads, places), for `leads` in seconds.

        It is 0 without any two observations that far apart, and linear between whole intervals.
        """
        found = np.zeros((len(leads), self.observed.shape[1]))
        _autocorrelation(*self._arrays, self.mean(), np.asarray(leads) / self.interval, found)
        return found

    @cached_property
    def _arrays(self) -> tuple[FloatArray, FloatArray]:
        observed, clear = np.broadcast_arrays(self.observed, self.clear)
        return np.array(observed, float, order="C"), np.array(clear, float, order="C")


@compiled
def _mean(observed: FloatArray, clear: FloatArray, found: FloatArray) -> None:
    for place in range(len(found)):
        total = weight = 0.0
        for row in range(len(observed)):
            if math.isfinite(observed[row, place] + clear[row, place]):
                total, weight = total + observed[row, place], weight + clear[row, place]
        found[place] = total / weight if weight > 0 else np.nan


@compiled
def _autocorrelation(
    observed: FloatArray, clear: FloatArray, mean: FloatArray, lags: FloatArray, found: FloatArray
) -> None:
    """Add the autocorrelation at each of the `lags`, which count rows, to what is `found`."""
    anomaly = np.empty(len(observed))
    for place in range(len(mean)):
        for row in range(len(observed)):
            anomaly[row] = observed[row, place] - mean[place] * clear[row, place]
        for k in range(len(lags)):
            below = int(lags[k])
            found[k, place] = low = _at_lag(anomaly, below)
            if lags[k] > below:
                found[k, place] += (lags[k] - below) * (_at_lag(anomaly, below + 1) - low)


def _at_lag(anomaly: FloatArray, lag: int) -> float:
    product = squares = 0.0
    for row in range(lag, len(anomaly)):
        earlier, later = anomaly[row - lag], anomaly[row]
        if math.isfinite(earlier + later):
            product, squares = product + earlier * later, squares + (earlier**2 + later**2)
    return min(max(2 * product / max(squares, 1e-9), 0.0), 1.0) if lag else 1.0


def damped_persistence(
    persistence: FloatArray, mean: FloatArray, autocorrelation: FloatArray | float
) -> FloatArray:
    """Smart `persistence`, damped towards the recent `mean` under the same clear sky, if any."""
    return np.where(np.isnan(mean), persistence, mean + autocorrelation * (persistence - mean))

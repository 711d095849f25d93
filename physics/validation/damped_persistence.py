"""Damped persistence, the reference forecast that knows both the present and the recent mean.

It is `mean + r * (present - mean)` in the clear-sky index, where `r` is the autocorrelation at the
lead (Murphy 1992; Yang 2019). Both come from the place's own last hour, so it uses nothing from
after its issue. At a lead of an hour or more, it is that hour's mean.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import Array, FloatArray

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
        if not (steps := time // self.interval - self.time // self.interval):
            return self
        kept = max(math.ceil(WINDOW / self.interval) - steps, 0)

        def extended(past: FloatArray, new: FloatArray) -> FloatArray:
            gap = np.full((steps - 1 if kept and len(past) else 0, len(new)), np.nan)
            return np.vstack([past[max(len(past) - kept, 0) :], gap, new], dtype=np.float32)

        both = extended(self.observed, observed), extended(self.clear, clear)
        return LastHour(time, self.interval, *both)

    def mean(self) -> FloatArray:
        """Each place's mean clear-sky index, weighted by the clear sky. NaN if it is unknown."""
        known = np.isfinite(self.observed + self.clear)
        total, clear = (of.sum(0, float, where=known) for of in (self.observed, self.clear))
        return total / np.where(clear > 0, clear, np.nan)

    def autocorrelation(self, leads: Array) -> FloatArray:
        """From 0 to 1 with shape (leads, places), for `leads` in seconds.

        It is 0 without any two observations that far apart, and linear between whole intervals.
        """
        anomaly = self.observed - self.mean() * self.clear
        known, anomaly = np.isfinite(anomaly).astype(float), np.nan_to_num(anomaly)
        squares, lags = anomaly**2, np.asarray(leads) / self.interval
        below, above = np.floor(lags).astype(int), np.ceil(lags).astype(int)
        found = np.zeros((len(known) + 1, known.shape[1]))
        for lag in {*below.tolist(), *above.tolist()} & {*range(1, len(known))}:
            product, first, second = (
                np.einsum("tp,tp->p", earlier[:-lag], later[lag:])
                for earlier, later in ((anomaly, anomaly), (squares, known), (known, squares))
            )
            found[lag] = np.clip(2 * product / np.maximum(first + second, 1e-9), 0, 1)
        found[0] = 1
        low, high = (found.take(lag, axis=0, mode="clip") for lag in (below, above))
        return low + (lags - below)[:, None] * (high - low)


def damped_persistence(
    persistence: FloatArray, mean: FloatArray, autocorrelation: FloatArray | float
) -> FloatArray:
    """Smart `persistence`, damped towards the recent `mean` under the same clear sky, if any."""
    return np.where(np.isnan(mean), persistence, mean + autocorrelation * (persistence - mean))

"""Exponentially weighted statistics of each input channel, which are all that a model remembers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ..numerics.compiled import compiled

MEMORIES = np.array([5.0, 20, 60, 180, 600, 1800, 7200])
"""The time constants in seconds, each about three times the one before."""


@dataclass(frozen=True)
class Observations:
    """Values of several channels, each with a `weight`.

    A value describes the `time`, and may be used from the time `known`. Both are in seconds.
    """

    channel: IntArray
    time: Array
    known: Array
    value: FloatArray
    weight: FloatArray

    @classmethod
    def joined(cls, parts: Sequence[Observations]) -> Observations:
        """Those that have a value, in the order in which they become known."""
        columns = zip(np.empty((5, 0)), *(vars(part).values() for part in parts), strict=True)
        channel, time, known, value, weight = map(np.concatenate, columns)
        order = np.lexsort((time, known))
        whole = cls(channel.astype(int), time, known, value, weight)
        return whole.where(order[np.isfinite(value[order])])

    def where(self, which: BoolArray | IntArray | slice) -> Observations:
        return Observations(*(column[which] for column in vars(self).values()))


@dataclass(frozen=True)
class RunningMeans:
    """Each channel's `last` value and the `time` of that, and sums whose weights fade with age.

    `sums` has shape (4, MEMORIES, channels): of the weights, the values, their squares, and the
    sizes of their steps. `waiting` holds the observations that may not be used yet.
    """

    sums: FloatArray
    last: FloatArray
    time: FloatArray
    waiting: Observations

    @classmethod
    def none(cls, channels: int) -> RunningMeans:
        nothing = np.full(channels, np.nan)
        sums = np.zeros((4, len(MEMORIES), channels))
        return cls(sums, nothing, nothing, Observations.joined([]))

    def until(self, time: int, new: Observations | None = None) -> RunningMeans:
        """With all of the waiting and the `new` observations that are known at this time.

        They are added one by one, so the result does not depend on how they came in batches.
        """
        waiting = self.waiting if new is None else Observations.joined([self.waiting, new])
        count = np.searchsorted(waiting.known, time, "right")
        due = waiting.where(slice(count))
        sums, last, times = self.sums.copy(), self.last.copy(), self.time.copy()
        _add(due.channel, due.time, due.value, due.weight, sums, last, times)
        return RunningMeans(sums, last, times, waiting.where(slice(count, None)))

    def statistics(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The means, standard deviations and mean steps, each with shape (MEMORIES, channels)."""
        mean, square, step = self.sums[1:] / np.where(self.sums[0] > 0, self.sums[0], np.nan)
        return mean, np.sqrt(np.maximum(square - mean**2, 0)), step


@compiled
def _add(
    channel: IntArray,
    time: FloatArray,
    value: FloatArray,
    weight: FloatArray,
    sums: FloatArray,
    last: FloatArray,
    times: FloatArray,
) -> None:
    for k in range(len(channel)):
        own, first = channel[k], math.isnan(times[channel[k]])
        step = 0.0 if first else abs(value[k] - last[own])
        for memory in range(len(MEMORIES)):
            kept = 0.0 if first else math.exp(min(times[own] - time[k], 0) / MEMORIES[memory])
            for term, factor in enumerate((1.0, value[k], value[k] ** 2, step)):
                sums[term, memory, own] = kept * sums[term, memory, own] + weight[k] * factor
        last[own], times[own] = value[k], time[k]

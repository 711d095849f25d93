"""Scores of quantiles: the pinball loss, the CRPS, and the probability integral transform."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ..numerics.compiled import compiled

MIDDLES = np.arange(1, 40, 2) / 40
"""The levels whose quantiles stand for a whole distribution, each for a twentieth of it."""
RECENT = 1800
"""The reference ensemble has the changes that ended within so many seconds before the issue."""


def pinball_loss(quantiles: FloatArray, levels: FloatArray, observed: FloatArray) -> FloatArray:
    """The mean pinball loss of quantiles at these `levels`, which are along the last axis."""
    shape, rows, outcomes = _by_row(quantiles, observed)
    _pinball_loss(rows, np.asarray(levels, float), outcomes, found := np.empty(len(rows)))
    return found.reshape(shape)


def _by_row(
    quantiles: FloatArray, observed: FloatArray
) -> tuple[tuple[int, ...], FloatArray, FloatArray]:
    """The shape that the two have in common, the quantiles as rows, and each row's observation."""
    if (shape := quantiles.shape[:-1]) != np.shape(observed):
        shape = np.broadcast_shapes(shape, np.shape(observed))
        quantiles = np.broadcast_to(quantiles, (*shape, quantiles.shape[-1]))
        observed = np.broadcast_to(observed, shape)
    outcomes = np.array(observed, float).ravel()
    return shape, quantiles.copy().reshape(len(outcomes), quantiles.shape[-1]), outcomes


@compiled
def _pinball_loss(
    quantiles: FloatArray, levels: FloatArray, observed: FloatArray, found: FloatArray
) -> None:
    for row in range(len(found)):
        total = 0.0
        for k in range(len(levels)):
            error = observed[row] - quantiles[row, k]
            total += error * (levels[k] - (error < 0))
        found[row] = total / len(levels)


def crps(quantiles: FloatArray, observed: FloatArray) -> FloatArray:
    """The continuous ranked probability score of quantiles at MIDDLES (Gneiting, Ranjan 2011)."""
    return 2 * pinball_loss(quantiles, MIDDLES, observed)


def ensemble_crps(members: FloatArray, observed: FloatArray) -> FloatArray:
    """The CRPS of the members along the last axis, of which those that are NaN are left out."""
    found = np.empty(members.shape[:-1])
    ordered = np.sort(members).reshape(found.size, members.shape[-1])
    _ensemble_crps(ordered, (np.zeros_like(found) + observed).ravel(), found.ravel())
    return found


@compiled
def _ensemble_crps(members: FloatArray, observed: FloatArray, found: FloatArray) -> None:
    """Each row of `members` is sorted, with NaN last."""
    for row in range(len(members)):
        count, total = members.shape[1], 0.0
        while count and np.isnan(members[row, count - 1]):
            count -= 1
        for k in range(count):
            error = observed[row] - members[row, k]
            total += error * (k + 0.5 - (count if error < 0 else 0))
        found[row] = 2 * total / count**2


def probability_of(quantiles: FloatArray, observed: FloatArray) -> FloatArray:
    """The probability, in twentieths, that quantiles at MIDDLES gave to less than was observed.

    Quantiles that equal the observation, as at a DNI of 0, count half.
    """
    shape, rows, outcomes = _by_row(quantiles, observed)
    _probability_of(rows, outcomes, found := np.empty(len(rows)))
    return found.reshape(shape)


@compiled
def _probability_of(quantiles: FloatArray, observed: FloatArray, found: FloatArray) -> None:
    for row in range(len(found)):
        side = 0.0
        for k in range(quantiles.shape[1]):
            side += np.sign(observed[row] - quantiles[row, k])
        found[row] = (1 + side / quantiles.shape[1]) / 2


@dataclass(frozen=True)
class RecentChanges:
    """The errors of smart persistence that became known at these `times`, in seconds.

    `errors` has shape (times, leads, targets), and is observation minus persistence, or NaN.
    """

    times: IntArray
    errors: FloatArray

    def add(self, time: int, errors: FloatArray, horizon: int) -> RecentChanges:
        return self.extended(np.array([time]), errors[None]).needed_after(time, horizon)

    def extended(self, times: IntArray, errors: FloatArray) -> RecentChanges:
        """With the `errors` of these later `times`."""
        return RecentChanges(np.append(self.times, times), np.concatenate([self.errors, errors]))

    def needed_after(self, time: int, horizon: int) -> RecentChanges:
        """Without those that no nowcast needs which is verified after this `time`."""
        first = self.times.searchsorted(time - RECENT - horizon, "right")
        return RecentChanges(self.times[first:], self.errors[first:])

    def ensemble(self, issued: IntArray, leads: IntArray, persistence: FloatArray) -> FloatArray:
        """Persistence plus each change that was known when it was `issued`, and itself.

        `persistence` has shape (nowcasts, targets), and the result an axis of members more.
        """
        ends = self.times.searchsorted([issued - RECENT, issued], "right")
        most = int((ends[1] - ends[0]).max(initial=0))
        members = np.full((*persistence.shape, most + 1), np.nan, persistence.dtype)
        _ensemble(self.errors, ends, leads, persistence, members)
        return members


@compiled
def _ensemble(
    errors: FloatArray,
    ends: IntArray,
    leads: IntArray,
    persistence: FloatArray,
    members: FloatArray,
) -> None:
    """Each nowcast takes the `errors` at its lead from the times between its two `ends`."""
    for row in range(len(members)):
        first, last = ends[0, row], ends[1, row]
        for target in range(members.shape[1]):
            own, kept = members[row, target], persistence[row, target]
            own[0] = 0 if kept < 0 else kept
            for k in range(last - first):
                value = kept + errors[first + k, leads[row], target]
                own[k + 1] = 0 if value < 0 else value

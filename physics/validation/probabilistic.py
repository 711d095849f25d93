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
    error = observed[..., None] - quantiles
    return (error @ levels - np.minimum(error, 0).sum(axis=-1)) / (len(levels) or np.nan)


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
    side = np.sign(observed[..., None] - quantiles)
    return (1 + side.mean(axis=-1)) / 2


@dataclass(frozen=True)
class RecentChanges:
    """The errors of smart persistence that became known at these `times`, in seconds.

    `errors` has shape (times, leads, targets), and is observation minus persistence, or NaN.
    """

    times: IntArray
    errors: FloatArray

    def add(self, time: int, errors: FloatArray, horizon: int) -> RecentChanges:
        kept = self.times > time - RECENT - horizon
        return RecentChanges(
            np.append(self.times[kept], time), np.concatenate([self.errors[kept], errors[None]])
        )

    def ensemble(self, issued: IntArray, leads: IntArray, persistence: FloatArray) -> FloatArray:
        """Persistence plus each change that was known when it was `issued`, and itself.

        `persistence` has shape (nowcasts, targets), and the result an axis of members more.
        """
        age = issued[:, None] - self.times
        known = np.where((age >= 0) & (age < RECENT), 0, np.nan).astype(np.float32)[:, None]
        changes = self.errors[:, leads].transpose(1, 2, 0) + known
        return np.maximum(persistence[..., None] + np.dstack([changes, 0 * persistence]), 0)

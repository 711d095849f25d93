"""Corrects the nowcast at input sensors by their own readings: model output statistics.

A map knows neither a sensor's calibration, nor a trend that began seconds ago. For each lead, one
linear regression learns these from all sensors together, so that minutes of outcomes are enough.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray
from .outcomes import Issued, Schedule, worth
from .recent_readings import RecentIndex

MEMORY, PRIOR_COUNT = 7200.0, 1.5
"""The seconds in which outcomes are forgotten, and how many independent nowcasts it takes to move
halfway from the map's forecast. Chosen on the networks of docs/accuracy.md, and on single sensors
of them.
"""
_DOUBLES = 120
"""The seconds of lead that double that count."""
_PREDICTORS = 8
_FURTHEST = 0.1
"""How far the clear-sky index may be taken beyond the map's and the sensor's recent ones."""
_CALM, _LEAST_SQUARE = 0.04, 1e-8
"""Outcomes count less as the clear-sky index varies by more than this, so that an hour of cumulus
does not decide the calm hours after it. Then the floor of a predictor's mean square.
"""


@dataclass(frozen=True)
class SensorRegression:
    """The normal equations at `time`, with shape (leads, predictors, predictors + 1).

    `counts` holds each lead's number of independent nowcasts. The values of a `pending` nowcast
    have shape (leads, sensors, predictors + 2): they end with the index then, and a weight.
    """

    time: int
    equations: FloatArray
    counts: FloatArray
    pending: tuple[Issued, ...] = ()

    @classmethod
    def none(cls, leads: int) -> SensorRegression:
        return cls(0, np.zeros((leads, _PREDICTORS, _PREDICTORS + 1)), np.zeros(leads))

    def learn(self, schedule: Schedule, time: int, outcome: FloatArray) -> SensorRegression:
        """Add each sensor's `outcome`, a clear-sky index or NaN, to the nowcasts that are due."""
        _, leads, values = schedule.due(self.pending, time)
        if not leads.size:
            return self
        kept = math.exp((self.time - time) / MEMORY)
        equations, counts = kept * self.equations, kept * self.counts
        terms = values[..., :-1]
        terms[..., -1] = outcome - terms[..., -1]
        known = np.isfinite(terms.sum(axis=2))
        terms, weights = np.where(known[..., None], terms, 0), worth(schedule, leads, known)
        weighted = terms[..., :-1] * np.where(known, weights * values[..., -1], 0)[..., None]
        equations[leads] += weighted.swapaxes(1, 2) @ terms
        counts[leads] += weights.sum(axis=1)
        return SensorRegression(time, equations, counts, self.pending)

    def issue(
        self, schedule: Schedule, time: int, mapped: FloatArray, recent: RecentIndex
    ) -> tuple[SensorRegression, FloatArray]:
        """Correct the `mapped` clear-sky index, of shape (leads, sensors), and keep it as pending.

        A sensor that is out keeps the map's value.
        """
        now, means = recent.now, recent.means
        usual = recent.over_sensors(means[-1])
        lasting = [
            mapped[0] - now,
            *(means[[0, 2, 4]] - now),
            recent.over_sensors(now) - now,
            recent.over_sensors(means[1] - now),
        ]
        values = np.empty((*mapped.shape, _PREDICTORS + 2), np.float32)
        values[..., 0], values[..., 1] = (
            mapped - now,
            (means[-1] - usual) / max(usual, 0.1) * mapped,
        )
        for k, predictor in enumerate(lasting, 2):
            values[..., k] = predictor
        values[..., -2] = now
        values[..., -1] = 1 / (_CALM**2 + recent.over_sensors(recent.variances[3])) ** 0.5

        normal, moment = self.equations[..., :-1], self.equations[..., -1].copy()
        squares = np.einsum("lpp->lp", normal) / np.maximum(self.counts, 1e-3)[:, None]
        count = PRIOR_COUNT * (1 + np.array(schedule.leads)[:, None] / _DOUBLES)
        # Without its present size, a predictor that has long been small goes wild at an edge.
        present = np.fmax(np.square(values[..., :_PREDICTORS]) * values[..., -1:], 0)
        squares = np.fmax(squares, recent.over_sensors(present.swapaxes(1, 2)))
        ridge = count * squares + _LEAST_SQUARE
        moment[:, 0] += ridge[:, 0]
        weights = np.linalg.solve(
            normal + ridge[..., None] * np.eye(_PREDICTORS), moment[..., None]
        )
        weights[0] = 0
        found = now + (values[..., :_PREDICTORS] @ weights)[..., 0]
        least, most = (end(mapped, end(now, means[4])) for end in (np.minimum, np.maximum))
        found = np.minimum(np.maximum(found, np.maximum(least - _FURTHEST, 0)), most + _FURTHEST)
        pending = schedule.keep(self.pending, Issued(time, values))
        return (
            SensorRegression(self.time, self.equations, self.counts, pending),
            np.where(np.isnan(found), mapped, found),
        )

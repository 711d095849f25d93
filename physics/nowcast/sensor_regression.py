"""Makes the nowcast at input sensors from the maps and their readings: model output statistics.

A map knows neither a sensor's calibration, nor a trend that began seconds ago, nor the site's
climate. For each lead, a ridge regression gives the change of the clear-sky index from all of them.
It is fitted in two parts: to the mean of the sensors, and to each one's departure from that mean.
All sensors share the second, so minutes of outcomes are enough for it. The method is our own, and
its constants were chosen on the data that docs/accuracy.md names.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray
from .outcomes import Issued, Schedule, worth
from .recent_readings import RecentIndex

MEMORY = 7200.0
"""The seconds in which outcomes are forgotten."""
PRIOR_COUNT = 2.0
"""How many independent nowcasts move the departures' coefficients halfway from their prior."""
_MEAN_PRIOR_COUNT = 6.0
"""The same for the sensors' mean, which has only one outcome for each nowcast."""
_DOUBLES = 120
"""The seconds of lead that double those counts."""
_TREND_COUNT = 0.3
"""The share of those counts that holds for the trend, which differs most from site to site."""
_BELIEVED = 0.4
"""The share of a map's change after the first lead that is believed at first, if it was made from
the sensors alone. Such a map soon runs out of what they saw.
"""
_OFFSET_FADES = 60
"""The seconds of lead in which a reading's offset from the map is expected to fade."""
_CLIMATE_RETURNS = 7200
"""The seconds of lead in which the recent mean is expected to return to the site's climate."""
_FURTHEST = 0.1
"""How far the clear-sky index may be taken beyond the map's and the sensor's recent ones."""
_CALM = 0.04
"""The standard deviation of the clear-sky index that divides calm skies from variable ones.

Outcomes count less above it, so that an hour of cumulus does not decide the calm hours after it.
Below it, the sky is not expected to return to the climate.
"""
_LEAST_SQUARE = 1e-8
"""The floor of a predictor's mean square."""
_PREDICTORS = 13
_CHANGE, _FIRST_CHANGE, _OFFSET, _BIAS, _MEMBERS, _CLIMATE, _CALIBRATION, _OTHERS, _MEANS = range(9)
"""The predictors' places. `_predictors` says what each is, and five running means come last."""
_MEMORIES = [0, 1, 2, 4, 5]
"""Those means, among a RecentIndex's. The first two, of 2 and 6 s, give the trend."""


@dataclass(frozen=True)
class SensorRegression:
    """The normal equations at `time`, with shape (leads, 2, predictors, predictors + 1).

    The first part is for the sensors' mean, and the second for their departures from it. `counts`
    holds each lead's number of independent nowcasts. The values of a `pending` nowcast have shape
    (leads, sensors, predictors + 2): they end with the index then, and a weight.
    """

    time: int
    equations: FloatArray
    counts: FloatArray
    pending: tuple[Issued, ...] = ()

    @classmethod
    def none(cls, leads: int) -> SensorRegression:
        return cls(0, np.zeros((leads, 2, _PREDICTORS, _PREDICTORS + 1)), np.zeros(leads))

    @property
    def _is_outdated(self) -> bool:
        """Whether it was stored by a release with other predictors, and must begin again."""
        return self.equations.shape[1:] != (2, _PREDICTORS, _PREDICTORS + 1)

    def learn(self, schedule: Schedule, time: int, outcome: FloatArray) -> SensorRegression:
        """Add each sensor's `outcome`, a clear-sky index or NaN, to the nowcasts that are due."""
        _, leads, values = schedule.due(self.pending, time)
        if not leads.size or self._is_outdated:
            return self
        kept = math.exp((self.time - time) / MEMORY)
        equations, counts = kept * self.equations, kept * self.counts
        terms = values[..., :-1]
        terms[..., -1] = outcome - terms[..., -1]
        known = np.isfinite(terms.sum(axis=2))
        parts, weights = _mean_and_departures(terms), worth(schedule, leads, known)
        calm = np.where(known, weights * values[..., -1], 0)[:, None, :, None]
        equations[leads] += (parts[..., :-1] * calm).swapaxes(2, 3) @ parts
        counts[leads] += weights.sum(axis=1)
        return SensorRegression(time, equations, counts, self.pending)

    def issue(
        self,
        schedule: Schedule,
        time: int,
        mapped: FloatArray,
        recent: RecentIndex,
        *,
        weighted: FloatArray | None = None,
        foresight: FloatArray | float = 1.0,
        climate: float = math.nan,
    ) -> tuple[SensorRegression, FloatArray]:
        """The clear-sky index with shape (leads, sensors), which is also kept as pending.

        `mapped` is the best source's, and `weighted` that of all members. A sensor that is out
        keeps the latter. `foresight` is the share of it, at each lead, that knows more than the
        sensors do. `climate` is the mean index of earlier days.
        """
        own = SensorRegression.none(len(mapped)) if self._is_outdated else self
        leads, now = np.array(schedule.leads, float), recent.now
        weighted = mapped if weighted is None else weighted
        values = _predictors(leads, mapped, weighted, recent, climate, own.pending)
        parts = _mean_and_departures(values[..., :_PREDICTORS])
        # Without its present size, a predictor that has long been small goes wild at an edge.
        present = np.fmax(recent.over_sensors(parts.swapaxes(2, 3) ** 2) * values[0, 0, -1], 0)
        weights = own._coefficients(leads, _prior(leads, foresight), present)
        found = now + (parts @ weights).sum(axis=(1, 3))
        found = np.where(np.isnan(mapped + weighted), np.nan, np.where(leads[:, None], found, now))
        least, most = (
            end(end(mapped, weighted), end(now, recent.means[4]))
            for end in (np.minimum, np.maximum)
        )
        found = np.minimum(np.maximum(found, np.maximum(least - _FURTHEST, 0)), most + _FURTHEST)
        pending = schedule.keep(own.pending, Issued(time, values))
        return (
            SensorRegression(own.time, own.equations, own.counts, pending),
            np.where(np.isnan(found), weighted, found),
        )

    def _coefficients(self, leads: FloatArray, prior: FloatArray, least: FloatArray) -> FloatArray:
        """With shape (leads, 2, predictors, 1). `least` bounds each predictor's mean square."""
        normal, moment = self.equations[..., :-1], self.equations[..., -1]
        squares = np.einsum("lkpp->lkp", normal) / np.maximum(self.counts, 1e-3)[:, None, None]
        counts = np.outer(1 + leads / _DOUBLES, [_MEAN_PRIOR_COUNT, PRIOR_COUNT])
        ridge = counts[..., None] * np.fmax(squares, least)
        ridge[..., _MEANS : _MEANS + 2] *= _TREND_COUNT
        ridge += _LEAST_SQUARE
        normal = normal + ridge[..., None] * np.eye(_PREDICTORS)
        return np.linalg.solve(normal, (moment + ridge * prior[:, None])[..., None])


def _predictors(
    leads: FloatArray,
    mapped: FloatArray,
    weighted: FloatArray,
    recent: RecentIndex,
    climate: float,
    pending: tuple[Issued, ...],
) -> FloatArray:
    """The values of a pending nowcast. Each predictor is a difference of clear-sky indices."""
    now, lasting, variance = recent.now, recent.means[-1], recent.variances[-1]
    usual, returned = recent.over_sensors(lasting), 1 - np.exp(-leads / _CLIMATE_RETURNS)
    to_climate = np.nan_to_num((climate - lasting) * variance / (variance + _CALM**2))
    values = np.empty((*mapped.shape, _PREDICTORS + 2), np.float32)
    values[..., _CHANGE] = mapped - mapped[0]
    values[..., _FIRST_CHANGE] = mapped[min(1, len(mapped) - 1)] - mapped[0]
    values[..., _OFFSET] = offset = mapped[0] - now
    offsets = np.array([offset, *(issued.values[0, :, _OFFSET] for issued in pending)])
    values[..., _BIAS] = np.median(np.where(np.isnan(offsets), offset, offsets), axis=0)
    values[..., _MEMBERS] = weighted - mapped
    values[..., _CLIMATE] = returned[:, None] * to_climate
    values[..., _CALIBRATION] = (lasting - usual) / max(usual, 0.1) * mapped
    values[..., _OTHERS] = recent.over_sensors(now) - now
    values[..., _MEANS:_PREDICTORS] = (recent.means[_MEMORIES] - now).T
    values[..., -2] = now
    values[..., -1] = 1 / (_CALM**2 + recent.over_sensors(recent.variances[3])) ** 0.5
    return values


def _prior(leads: FloatArray, foresight: FloatArray | float) -> FloatArray:
    """The coefficients before any outcome, with shape (leads, predictors).

    With full foresight they give the weighted map. Without, its recent bias is taken off.
    """
    prior = np.zeros((len(leads), _PREDICTORS))
    prior[:, _FIRST_CHANGE] = (1 - _BELIEVED) * (1 - foresight)
    prior[:, _CHANGE] = 1 - prior[:, _FIRST_CHANGE]
    prior[:, _OFFSET] = 1 - (1 - foresight) * np.exp(-leads / _OFFSET_FADES)
    prior[:, _BIAS] = -prior[:, _OFFSET] * (1 - foresight)
    prior[:, _MEMBERS], prior[:, _CLIMATE] = foresight, 1 - foresight
    return prior


def _mean_and_departures(terms: FloatArray) -> FloatArray:
    """From shape (leads, sensors, terms) to (leads, 2, sensors, terms).

    A sensor that lacks any term is left out of the mean, and has zeros.
    """
    known = np.isfinite(terms.sum(axis=2, keepdims=True))
    terms = np.where(known, terms, 0).astype(float)
    mean = known * terms.sum(axis=1, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)
    return np.stack([mean, terms - mean], axis=1)

"""Interpolates the clear-sky index between pyranometers, by ordinary kriging with advection.

A cloud that crossed a sensor 20 seconds ago is now 20 seconds downwind. So each sensor's recent
past is a row of further measurements, which count less as the clouds change.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...schemas.arrays import FloatArray
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from ..results import Motion
from .index_series import SLOTS, IndexSeries

LENGTH, LIFETIME, NUGGET = 1000.0, 250.0, 0.02
"""The exponential covariance, in metres and seconds, and the share of sensor error in it.

Round values from Melpitz, where halving or doubling either scale moves the RMSE by under 7 %.
"""
DOWNWIND = (150, 300, 500, 750, 1000, 1300)
"""How many metres the clouds of the past readings that are used have travelled."""
MOST_READINGS = 600
_CHUNK = 1024


LEAST_STATIONS = 3
"""Fewer stations give `points`, but no map and no motion."""


@dataclass(frozen=True)
class KrigingPoints:
    """Readings of the clear-sky `index`, with their `age` in seconds.

    `position` has shape (n, 2), and is where each reading's cloud is now, in metres east and north.
    """

    position: FloatArray
    age: FloatArray
    index: FloatArray


def advect_readings(
    history: IndexSeries, time: int, position: FloatArray, index: FloatArray, motion: Motion | None
) -> KrigingPoints:
    """The stations' present `index`, and if the motion is known their past ones, moved downwind."""
    ages, values, wind = [0.0], [index], np.zeros(2)
    if motion:
        wind = np.array([motion.u, motion.v])
        present = SLOTS - 1 - history.end + round(time / history.step)
        past = [present - round(metres / motion.speed / history.step) for metres in DOWNWIND]
        slots = [s for s in dict.fromkeys([SLOTS - 1, *past]) if 0 <= s < SLOTS and s != present]
        for slot in slots[: max(MOST_READINGS // len(index) - 1, 0)]:
            ages.append((present - slot) * history.step)
            values.append(history.index[:, slot])
    age, value = np.repeat(ages, len(index)), np.concatenate(values)
    where, known = np.tile(position, (len(ages), 1)) + age[:, None] * wind, np.isfinite(value)
    return KrigingPoints(where[known], age[known], value[known])


def krige(readings: KrigingPoints, points: FloatArray) -> FloatArray:
    """The present clear-sky index at points of shape (n, 2), in metres east and north."""
    position, age, index = readings.position, readings.age, readings.index
    places = np.column_stack([position / LENGTH, age / LIFETIME]).T.astype(np.float32, "C")
    covariance = _covariance(places.T[:, :2], places, places[2]).astype(float)
    covariance.flat[:: len(age) + 1] += NUGGET
    factor = linalg.cho_factor(covariance, overwrite_a=True, check_finite=False)
    solved = linalg.cho_solve(factor, np.array([index, np.ones_like(index)], float).T, True, False)
    mean = solved[:, 0].sum() / solved[:, 1].sum()
    weights = (solved[:, 0] - mean * solved[:, 1]).astype(np.float32)
    parts = [
        _covariance(points[start : start + _CHUNK] / LENGTH, places) @ weights
        for start in range(0, len(points), _CHUNK)
    ]
    return np.minimum(np.maximum(mean + np.concatenate(parts), index.min()), index.max())


def _covariance(
    points: FloatArray, readings: FloatArray, ages: FloatArray | None = None
) -> FloatArray:
    """That of each point with each of the `readings`, whose rows are east, north and age.

    All are in units of LENGTH and LIFETIME. Without their own `ages`, the points are of now.
    """
    found = np.empty((len(points), readings.shape[1]), np.float32)
    ages = np.zeros(len(points), np.float32) if ages is None else ages
    _exponents(np.ascontiguousarray(points, np.float32), ages, readings, found)
    return np.exp(found, out=found)


@compiled
def _exponents(
    points: FloatArray, ages: FloatArray, readings: FloatArray, found: FloatArray
) -> None:
    east, north, age = readings[0], readings[1], readings[2]
    for j in range(len(points)):
        x, y, own, row = points[j, 0], points[j, 1], ages[j], found[j]
        for k in range(len(row)):
            row[k] = -np.sqrt((east[k] - x) ** 2 + (north[k] - y) ** 2) - abs(age[k] - own)


@site_cache(2)
def has_maps(model: SiteModel) -> bool:
    """Whether the site has enough input pyranometers for a map."""
    return int((model.sensors.stations[:, 2] >= 0).sum()) >= LEAST_STATIONS

"""Finds a logger's clock that differs from a sky camera's, by when each sees sun and shade.

The lag is the one at which the camera's transmittance correlates best with a sensor's clear-sky
index. The method is our own.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ...schemas.clock import HOUR
from ...schemas.findings import clock_finding
from ...schemas.flags import LOW_SUN_BELOW, SkyFlag
from ...schemas.site import Place
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from ..radiometry.conditions import Conditions
from ..radiometry.plausibility import cos_zenith_series
from .analysis import distances

MINUTES_KEPT = 480
"""The minutes that are compared: enough for hours in common at the longest lag."""
LONGEST_LAG = 130
"""Minutes. It covers a wrong time zone together with summer time."""
_IN_STEP = 2
"""The minutes of lag that a slow shadow's way from the camera to the sensor can explain."""
_NEAR = 300.0
"""The metres within which a sensor meets the camera's shadows within `_IN_STEP`, at 2.5 m/s."""
_SLOWEST = 600
"""A mean over more than this many seconds shows too few clouds."""
_TREND = 61
"""The minutes of a running mean that is taken out, since any two daily courses correlate."""
_LEAST_PAIRS = 15
"""The fewest minutes in common that give a correlation."""
_LEAST_SPREAD = 0.1
"""The standard deviation of the transmittance below which no shadows have passed."""
_PER_CHANGE = 3
"""The most independent minutes that one change between sun and shade counts as, since any two long
spells match at some lag. Unrelated random skies then give a lag in under 1 % of trials."""
_SURE = 4.5
"""The standard errors by which a correlation must exceed 0. Chance seldom gives that at any lag."""
_BETTER = 2.5
"""The standard errors by which it must exceed that of clocks in step."""


@dataclass(frozen=True)
class SunshineRecord:
    """The sunshine of each minute up to `minute`, which is counted from 1970.

    `camera` is of the transmittance, and `sensors` of each one's clear-sky index. An array has the
    shape (2, `MINUTES_KEPT`), and holds each minute's sum and count.
    """

    minute: int = 0
    camera: FloatArray = field(default_factory=lambda: np.zeros((2, 0), np.float32))
    sensors: dict[str, FloatArray] = field(default_factory=dict)


@site_cache(8)
def _compared(model: SiteModel, camera: str) -> dict[str, int]:
    """For each logger with a sensor near the camera, the index of the nearest one."""
    far, sensors, found = distances(model, camera), model.sensors, dict[str, int]()
    for k in np.lexsort((sensors.quantity != "dni", far)).tolist():
        if far[k] < _NEAR and sensors.quantity[k] != "dhi" and sensors.period[k] <= _SLOWEST:
            found.setdefault(model.site.sensors[k].logger, k)
    return found


def record_sunshine(
    past: SunshineRecord,
    model: SiteModel,
    camera: str,
    transmittance: float,
    readings: FloatArray,
    now: Conditions,
) -> SunshineRecord:
    """Add a tick's `transmittance`, which is NaN without a frame, and its `readings` in W/m²."""
    if not (compared := _compared(model, camera)) or now.sun.elevation < LOW_SUN_BELOW:
        return past
    minute = (now.time + 30) // 60

    def added(sums: FloatArray | None, value: float, age: float = 0) -> FloatArray:
        found = np.zeros((2, MINUTES_KEPT), np.float32)
        if sums is not None:
            kept = sums[:, minute - past.minute :]
            found[:, : kept.shape[1]] = kept
        found[:, -1 - round(age / 60)] += (value, 1) if math.isfinite(value) else 0
        return found

    sensors = {}
    for k in compared.values():
        clear = now.clear.dni if model.sensors.quantity[k] == "dni" else now.clear.ghi
        name, period = str(model.sensors.ids[k]), model.sensors.period[k]
        # A mean is half a period old when it comes, and a reading stands until the next one.
        age = period / 2 * (model.sensors.label[k] != "instant")
        age += max(period - model.site.maps.period, 0) / 2
        sensors[name] = added(past.sensors.get(name), readings[k] / clear, age)
    return SunshineRecord(minute, added(past.camera, transmittance), sensors)


def find_lag(camera: FloatArray, sensor: FloatArray, in_step: int = _IN_STEP) -> int | None:
    """The minutes by which the `camera`'s clock is ahead of the `sensor`'s, if that is sure.

    The arrays are those of a `SunshineRecord`. A lag of up to `in_step` minutes gives None.
    """
    (x, has_x), (y, has_y) = _anomaly(camera), _anomaly(sensor)
    lags = np.arange(-LONGEST_LAG, LONGEST_LAG + 1)
    _add_by_lag(x, has_x, y, has_y, sums := np.zeros((4, len(lags))))
    pairs, of_x, of_y, product = sums
    fisher = np.arctanh(np.clip(product / np.sqrt(of_x * of_y + 1e-9), -0.99, 0.99))
    fisher *= (pairs >= _LEAST_PAIRS) & (of_x > pairs * _LEAST_SPREAD**2)
    best = int(np.argmax(fisher * np.sqrt(pairs)))
    if abs(lag := int(lags[best])) <= in_step or fisher[best] <= 0:
        return None
    both = np.flatnonzero(has_x * np.pad(has_y, LONGEST_LAG)[LONGEST_LAG - lag :][: len(x)])
    # Neighbouring minutes are alike, so fewer of them count (Bartlett's formula).
    alike = max(_autocorrelation(x[both]) * _autocorrelation(y[both - lag]), 0)
    changes = int(np.count_nonzero(np.diff(x[both][np.abs(x[both]) > _LEAST_SPREAD] > 0)))
    independent = min(len(both) * (1 - alike) / (1 + alike), _PER_CHANGE * changes)
    error = 1 / math.sqrt(max(independent - 3, 1e-3))
    rival = fisher[np.abs(lags) <= in_step].max()
    return lag if fisher[best] > max(_SURE * error, rival + _BETTER * error) else None


@compiled
def _add_by_lag(
    x: FloatArray, has_x: FloatArray, y: FloatArray, has_y: FloatArray, sums: FloatArray
) -> None:
    """For each lag of `x`, sum up 1, x², y² and xy over the minutes that both have."""
    for minute in range(len(y)):
        if has_y[minute]:
            first, end = max(minute - LONGEST_LAG, 0), min(minute + LONGEST_LAG + 1, len(x))
            own, known, at = x[first:end], has_x[first:end], first - minute + LONGEST_LAG
            pairs, of_x, of_y, product = sums[0, at:], sums[1, at:], sums[2, at:], sums[3, at:]
            other = y[minute]
            for k in range(len(own)):
                pairs[k] += known[k]
                of_y[k] += known[k] * (other * other)
            for k in range(len(own)):
                of_x[k] += own[k] * own[k]
                product[k] += own[k] * other


def clock_ahead(
    place: Place,
    frames: FloatArray,
    sunny: BoolArray,
    times: FloatArray,
    readings: FloatArray,
    is_dni: bool,
) -> float | None:
    """The seconds, up to 14 hours, by which a sensor's clock is ahead of a camera's, if it is sure.

    The camera's `frames` were `sunny` or not, and the sensor has its `readings` at `times`. All
    times are in seconds.
    """
    first, known = frames.max() - 60 * (MINUTES_KEPT - 1), np.isfinite(readings)

    def by_minute(seconds: FloatArray, values: FloatArray) -> FloatArray:
        minute = np.round((seconds - first) / 60).astype(int)
        own = (minute >= 0) & (minute < MINUTES_KEPT)
        return np.array([np.bincount(minute[own], w, MINUTES_KEPT) for w in (values[own], None)])

    camera, found = by_minute(frames, sunny * 1.0), set()
    # No whole or half hour is in step with one of these, so that each shows as a lag.
    for shift in range(-12 * HOUR + 900, 13 * HOUR, 2 * HOUR):
        true = times[known] - shift
        near = np.abs(true - frames.max()) <= 60 * MINUTES_KEPT
        clear = 1000 * (1 if is_dni else np.maximum(cos_zenith_series(place, true[near]), 0.1))
        if lag := find_lag(camera, by_minute(true[near], readings[known][near] / clear)):
            found.add(shift - 60 * lag)
    return float(np.median([*found])) if found and np.ptp([*found]) <= 60 * _IN_STEP else None


def _anomaly(sums: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each minute's mean minus the running mean, or else 0, and 1 for each minute that has one."""
    known = (sums[1] > 0).astype(float)
    values = sums[0] / np.maximum(sums[1], 1)
    total, count = (np.convolve(part, np.ones(_TREND), "same") for part in (values, known))
    return (values - total / np.maximum(count, 1)) * known, known


def _autocorrelation(values: FloatArray) -> float:
    return float(values[1:] @ values[:-1] / (values @ values))


def logger_clock_findings(
    record: SunshineRecord, model: SiteModel, camera: str
) -> tuple[SkyFlag, list[str]]:
    """The camera's flags, and sentences for the user. A validation sensor never sets a flag."""
    flags, found, sensors = SkyFlag(0), [], model.sensors
    for logger, k in _compared(model, camera).items():
        if (sums := record.sensors.get(str(sensors.ids[k]))) is None:
            continue
        if lag := find_lag(record.camera, sums, max(_IN_STEP, int(sensors.period[k] / 2 // 60))):
            flags |= SkyFlag.SENSOR_MISMATCH * bool(sensors.is_input[k])
            found.append(clock_finding(model.cameras[camera].name, logger, sensors.ids[k], lag))
    return flags, found

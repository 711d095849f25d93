"""Sums up the usable readings of some ticks, by sensor and by station."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ...schemas.site import Place
from ..numerics.compiled import compiled
from .sensors import Samples, Sensors
from .sun import Sun, cos_zenith_at

AT_TICK = 1.0
"""Readings within this many seconds of a tick are averaged into its value."""
_FAST_LOGGER, _SLOW_ERROR, _LEAST_COS_ZENITH = 5, 0.25, 0.05
"""A logger with a longer period in seconds may miss a shadow, so its beam is uncertain by this
share of the extraterrestrial. Below this cosine of the zenith angle, GHI minus DHI gives no DNI.
"""


class SensorSums(NamedTuple):
    """Each sensor's `value` at a tick, the time of that, and its readings' mean and deviation.

    They have shape (ticks, sensors). `last` holds each one's last reading, and the time of that.
    """

    value: FloatArray
    middle: FloatArray
    mean: FloatArray
    spread: FloatArray
    last: FloatArray


def sum_up(
    sensors: Sensors,
    times: Sequence[int],
    counts: IntArray,
    samples: Samples,
    usable: BoolArray,
    last: FloatArray,
) -> SensorSums:
    """The `samples` come tick by tick, with so many `counts` in each, after the `last` readings."""
    found, last = np.empty((4, len(times), sensors.count)), last.copy()
    given = samples.sensor, samples.value, samples.middle, usable, sensors.period
    _sum_up(np.array(times), counts, *given, last, found)
    return SensorSums(found[0], found[1], found[2], found[3], last)


@compiled
def _sum_up(
    times: IntArray,
    counts: IntArray,
    sensor: IntArray,
    value: FloatArray,
    middle: FloatArray,
    usable: BoolArray,
    period: FloatArray,
    last: FloatArray,
    found: FloatArray,
) -> None:
    sums, end = np.empty((len(period), 7)), 0
    for tick, time in enumerate(times):
        start, end = end, end + counts[tick]
        sums[:], sums[:, 0] = 0, np.inf
        for k in range(start, end):
            s, reading = sensor[k], max(np.float64(value[k]), 0.0)
            if usable[k]:
                last[0, s], last[1, s] = reading, middle[k]
                sums[s, 0] = min(sums[s, 0], abs(middle[k] - time))
                sums[s, 1], sums[s, 2] = sums[s, 1] + 1, sums[s, 2] + reading
            elif not sums[s, 1]:
                last[0, s] = np.nan
        for k in range(start, end):
            s, reading = sensor[k], max(np.float64(value[k]), 0.0)
            if usable[k]:
                sums[s, 3] += (reading - sums[s, 2] / sums[s, 1]) ** 2
                if abs(middle[k] - time) <= max(sums[s, 0], AT_TICK):
                    sums[s, 4], sums[s, 5] = sums[s, 4] + 1, sums[s, 5] + reading
                    sums[s, 6] += middle[k]
        own = found[:, tick]
        for s in range(len(period)):
            own[0, s], own[1, s] = sums[s, 5] / sums[s, 4], sums[s, 6] / sums[s, 4]
            own[2, s], own[3, s] = sums[s, 2] / sums[s, 1], math.sqrt(sums[s, 3] / sums[s, 1])
            # A logger slower than the ticks stands until its next reading is due.
            if not sums[s, 1] and time - last[1, s] < 1.5 * period[s]:
                own[0, s], own[1, s] = last[0, s], last[1, s]


def close_stations(
    place: Place, sensors: Sensors, times: Sequence[int], suns: Sequence[Sun], sums: SensorSums
) -> tuple[FloatArray, list[list[float]], list[list[float]]]:
    """Complete the input stations' components, of which any two give the third.

    The first result has shape (ticks, 5, stations): DNI, DHI, GHI, the beam's error, and the time
    that they describe. The second holds each tick's means of those over the stations, but for the
    error. The third holds its highest fresh DNI, the deviation of that and its time, or NaN.
    """
    found = np.empty((len(times), 5, len(sensors.stations)))
    found[:, 4] = np.fmax.reduce(
        np.where(sensors.stations < 0, np.nan, sums.middle[:, sensors.stations]), axis=2
    )
    ticks = np.array(
        [(t, sun.cos_zenith, sun.dni_extra) for t, sun in zip(times, suns, strict=True)]
    )
    cosines, means = cos_zenith_at(place, times[0], found[:, 4]), np.empty((len(times), 7))
    given = sensors.stations, sensors.station_sensor, sensors.period
    _close(ticks, *given, sums.value, sums.mean, sums.spread, cosines, found, means)
    return found, means[:, :4].tolist(), means[:, 4:].tolist()


@compiled
def _close(
    ticks: FloatArray,
    stations: IntArray,
    station_sensor: IntArray,
    period: FloatArray,
    value: FloatArray,
    mean: FloatArray,
    spread: FloatArray,
    cosines: FloatArray,
    found: FloatArray,
    means: FloatArray,
) -> None:
    for tick in range(len(ticks)):
        time, cos_zenith, dni_extra = ticks[tick, 0], ticks[tick, 1], ticks[tick, 2]
        own, now, varies = found[tick], value[tick], spread[tick]
        means[tick, 4:] = np.nan
        for k in range(len(stations)):
            beam, diffuse, level = stations[k, 0], stations[k, 1], stations[k, 2]
            dni, dhi, ghi = _at(now, beam), _at(now, diffuse), _at(now, level)
            cosine, sensor = np.maximum(cosines[tick, k], 0.0), station_sensor[k]
            if math.isnan(dni) and cosine > _LEAST_COS_ZENITH:
                dni = np.minimum(np.maximum(ghi - dhi, 0.0) / cosine, dni_extra)
            dhi = np.maximum(ghi - dni * cosine, 0.0) if math.isnan(dhi) else dhi
            ghi = dni * cosine + dhi if math.isnan(ghi) else ghi
            error = np.fmax(_at(varies, beam) * cos_zenith, _at(varies, level))
            if period[sensor] > _FAST_LOGGER or not abs(own[4, k] - time) <= 3 or math.isnan(error):
                error = _SLOW_ERROR * dni_extra * cos_zenith
            own[0, k], own[1, k], own[2, k], own[3, k] = dni, dhi, ghi, error
            if math.isfinite(dni + mean[tick, sensor]) and not dni <= means[tick, 4]:
                # With GHI and DHI in place of a pyrheliometer, their difference serves.
                of_level = _at(varies, level) / max(cos_zenith, _LEAST_COS_ZENITH)
                means[tick, 4], means[tick, 6] = dni, own[4, k]
                means[tick, 5] = varies[beam] if beam >= 0 else of_level
        for k in range(4):
            means[tick, k] = _known_mean(own[k if k < 3 else 4])


def _at(values: FloatArray, sensor: int) -> float:
    return values[sensor] if sensor >= 0 else np.nan


def _known_mean(values: FloatArray) -> float:
    total = count = 0.0
    for value in values:
        if math.isfinite(value):
            total, count = total + value, count + 1
    return total / count


@compiled
def known_mean(values: FloatArray) -> float:
    """The mean of the finite values, and NaN if there is none."""
    return _known_mean(values)

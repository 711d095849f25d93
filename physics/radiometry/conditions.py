"""What the radiometers say at one tick."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.clock import DAY, nearest_tick
from ...schemas.flags import UNUSABLE
from ...schemas.inputs import Readings
from ...schemas.site import Site
from .clearsky import ClearSky, Turbidity, follow_turbidity, ineichen, usual_turbidity
from .quality import QualityState, screen
from .sensors import Samples, Sensors
from .sun import Sun, sun_at, sun_heights
from .transposition import decompose

AT_TICK = 1.0
"""Seconds. Readings this near to a tick are averaged into its value."""


@dataclass(frozen=True)
class RadiometryState:
    """`last_value` and `last_middle` are each sensor's latest usable reading."""

    quality: QualityState
    turbidity: Turbidity
    last_value: FloatArray
    last_middle: FloatArray

    @classmethod
    def fresh(cls, site: Site, time: int, turbidity: Turbidity | None = None) -> RadiometryState:
        count = len(site.sensors)
        turbidity = turbidity or Turbidity(usual_turbidity(site.site, time // DAY))
        nothing = np.full(count, np.nan)
        return cls(QualityState.fresh(count), turbidity, nothing, nothing)


@dataclass(frozen=True)
class Stations:
    """The input stations in W/m², NaN where unknown. Any two components give the third.

    `unrest` is how much the beam on level ground may differ from its value at the very tick.
    `middle` is the time, in seconds, that the values describe.
    """

    cell: IntArray
    position: FloatArray
    dni: FloatArray
    dhi: FloatArray
    ghi: FloatArray
    unrest: FloatArray
    middle: FloatArray


@dataclass(frozen=True)
class Conditions:
    """`dni`, `dhi` and `ghi` are means over the input stations, and NaN where unknown.

    With `decomposed`, the first two come from GHI alone. `sun_then` is the sun at the time that
    they describe, which for a logger of averages is well before the tick. With
    `split_by_cameras`, the first two come from GHI and sky cameras.
    """

    time: int
    sun: Sun
    clear: ClearSky
    turbidity: Turbidity
    stations: Stations
    dni: float
    dhi: float
    ghi: float
    decomposed: bool
    sun_then: Sun
    split_by_cameras: bool = False

    @property
    def has_dhi(self) -> bool:
        return math.isfinite(self.dhi) and not self.decomposed


@dataclass(frozen=True)
class Screened:
    """A tick's samples with their flags, and each sensor's value at the tick."""

    samples: Samples
    flags: Array
    usable: BoolArray
    rise: FloatArray
    at_tick: FloatArray


def measure(
    state: RadiometryState, site: Site, sensors: Sensors, time: int, readings: Sequence[Readings]
) -> tuple[RadiometryState, Screened, Conditions]:
    """Screen a tick's readings, and sum up those of the inputs."""
    place, sun = site.site, sun_at(site.site, time)
    samples = sensors.flatten(readings)
    rise = sun_heights(place, time, samples.middle)
    quality, flags = state.quality, np.empty(0, np.uint16)
    if samples.value.size:
        quality, flags = screen(quality, sensors, samples, rise, sun, time)
    usable = flags & UNUSABLE == 0
    sensor, middle = samples.sensor[usable], samples.middle[usable]
    value = np.maximum(samples.value[usable].astype(float), 0)

    last_value, last_middle = state.last_value.copy(), state.last_middle.copy()
    last_value[samples.sensor] = np.nan
    last_value[sensor], last_middle[sensor] = value, middle
    off = np.abs(middle - time)
    closest = np.full(sensors.count, np.inf)
    np.minimum.at(closest, sensor, off)
    near = off <= np.maximum(closest[sensor], AT_TICK)
    now, when = (sensors.mean(sensor[near], column[near]) for column in (value, middle))
    # A logger slower than the ticks stands until its next reading is due.
    standing = np.isnan(now) & (time - last_middle < 1.5 * sensors.period)
    now, when = np.where(standing, last_value, now), np.where(standing, last_middle, when)

    mean = sensors.mean(sensor, value)
    spread = np.sqrt(sensors.mean(sensor, (value - mean[sensor]) ** 2))
    stations = _stations(site, sensors, time, sun, now, when, spread)
    turbidity = state.turbidity
    # With GHI and DHI in place of a pyrheliometer, their difference serves.
    fresh = np.isfinite(stations.dni) & np.isfinite(mean[sensors.station_sensor])
    if fresh.any():
        k = int(np.argmax(np.where(fresh, stations.dni, -1)))
        beam, _, level = sensors.stations[k]
        stir = spread[beam] if beam >= 0 else spread[level] / max(sun.rise, 0.05)
        then = sun_at(place, stations.middle[k])
        turbidity = follow_turbidity(turbidity, time, stations.dni[k], stir, then, place.altitude)
    clear = ineichen(sun, place.altitude, turbidity.value)

    dni, dhi, ghi = (_mean(column) for column in (stations.dni, stations.dhi, stations.ghi))
    decomposed = math.isnan(dhi) and math.isnan(dni) and math.isfinite(ghi)
    described = _mean(stations.middle)
    then = sun_at(place, described) if abs(described - time) > 10 else sun
    if decomposed:
        level_readings = stations.ghi[np.isfinite(stations.ghi)]
        clear_then = ineichen(then, place.altitude, turbidity.value)
        dni, dhi = map(_mean, decompose(level_readings, then, clear_then))
    return (
        RadiometryState(quality, turbidity, last_value, last_middle),
        Screened(samples, flags, usable, rise, now),
        Conditions(time, sun, clear, turbidity, stations, dni, dhi, ghi, decomposed, then),
    )


def screen_ticks(
    state: QualityState, site: Site, sensors: Sensors, readings: Sequence[Readings]
) -> tuple[QualityState, Samples, Array]:
    """Many ticks' readings with the flags that `measure` would give them, and nothing else."""
    samples = sensors.flatten(readings)
    ticks = nearest_tick(
        samples.time + np.maximum(2 * sensors.to_middle, 0)[samples.sensor], site.maps.period
    )
    order, flags = np.argsort(ticks, kind="stable"), np.empty(len(ticks), np.uint16)
    for own in np.split(order, np.flatnonzero(np.diff(ticks[order])) + 1) if order.size else ():
        time, some = int(ticks[own[0]]), Samples(*(part[own] for part in vars(samples).values()))
        rise = sun_heights(site.site, time, some.middle)
        state, flags[own] = screen(state, sensors, some, rise, sun_at(site.site, time), time)
    return state, samples, flags


def _mean(values: FloatArray) -> float:
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else math.nan


def _stations(
    site: Site,
    sensors: Sensors,
    time: int,
    sun: Sun,
    now: FloatArray,
    when: FloatArray,
    spread: FloatArray,
) -> Stations:
    def components(values: FloatArray) -> FloatArray:
        return np.append(values, np.nan)[sensors.stations].T

    middle = np.fmax.reduce(components(when), axis=0)
    rise = np.maximum(sun_heights(site.site, time, middle), 0)
    dni, dhi, ghi = components(now)
    by_difference = np.maximum(ghi - dhi, 0) / np.where(rise > 0.05, rise, np.nan)
    dni = np.where(np.isnan(dni), np.minimum(by_difference, sun.extra), dni)
    dhi = np.where(np.isnan(dhi), np.maximum(ghi - dni * rise, 0), dhi)
    ghi = np.where(np.isnan(ghi), dni * rise + dhi, ghi)

    beam_spread, _, level_spread = components(spread)
    unrest = np.fmax(beam_spread * sun.rise, level_spread)
    slow = (sensors.period[sensors.station_sensor] > 5) | ~(np.abs(middle - time) <= 3)
    unrest = np.where(slow | np.isnan(unrest), 0.25 * sun.extra * sun.rise, unrest)
    where = sensors.station_sensor
    return Stations(sensors.cell[where], sensors.position[where], dni, dhi, ghi, unrest, middle)

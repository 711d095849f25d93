"""Sums up what the radiometers measure at one tick."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.clock import DAY, nearest_tick
from ...schemas.flags import UNUSABLE
from ...schemas.inputs import Readings
from ...schemas.plants import POWER
from ...schemas.site import Site
from ..pv.meters import equivalent_ghi
from ..pv.temperatures import Temperature, block_temperatures, read_thermometers
from .clearsky import ClearSky, Turbidity, climatological_turbidity, ineichen, update_turbidity
from .quality import QualityState, screen
from .sensors import Samples, Sensors
from .sun import Sun, cos_zenith_at, sun_at
from .transposition import decompose

AT_TICK = 1.0
"""Readings within this many seconds of a tick are averaged into its value."""


_ONE_SUN = 30
"""Readings of power within so many seconds are turned into GHI under one position of the sun."""
_FAST_LOGGER, _SLOW_ERROR, _LEAST_COS_ZENITH = 5, 0.25, 0.05
"""A logger with a longer period in seconds may miss a shadow, so its beam is uncertain by this
share of the extraterrestrial. Below this cosine of the zenith angle, GHI minus DHI gives no DNI.
"""


@dataclass(frozen=True)
class RadiometryState:
    """The state of the quality control and the turbidity, and each sensor's last usable reading.

    `temperatures` holds the thermometers' last readings.
    """

    quality: QualityState
    turbidity: Turbidity
    last_value: FloatArray
    last_middle: FloatArray
    temperatures: dict[str, Temperature] = field(default_factory=dict)

    @classmethod
    def fresh(cls, site: Site, time: int, turbidity: Turbidity | None = None) -> RadiometryState:
        count = len(site.sensors)
        turbidity = turbidity or Turbidity(climatological_turbidity(site.site, time // DAY))
        nothing = np.full(count, np.nan)
        return cls(QualityState.fresh(count), turbidity, nothing, nothing)


@dataclass(frozen=True)
class Stations:
    """The input stations' irradiance in W/m², NaN where unknown. Any two components give the third.

    `cell` is each one's flat index on the grid, and `position` its metres east and north. `middle`
    is the time in seconds that its values describe. `beam_error` is how much the beam on level
    ground may differ from its value at the very tick.
    """

    cell: IntArray
    position: FloatArray
    dni: FloatArray
    dhi: FloatArray
    ghi: FloatArray
    beam_error: FloatArray
    middle: FloatArray


@dataclass(frozen=True)
class Conditions:
    """The sun, the clear sky and the measured irradiance at the tick `time`, in seconds.

    `dni`, `dhi` and `ghi` are means over the input stations in W/m², and NaN where unknown. With
    `decomposed`, the first two come from GHI alone, and with `split_by_cameras` from GHI and sky
    cameras. `station_sun` is the sun at the time that they describe, which for a logger of averages
    is well before the tick. `temperatures` has shape (2, blocks): that of the air at each block of
    a PV plant in °C, and that of its modules or NaN.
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
    station_sun: Sun
    split_by_cameras: bool = False
    temperatures: FloatArray = field(default_factory=lambda: np.empty((2, 0)))

    @property
    def has_dhi(self) -> bool:
        """Whether DHI is known from more than a decomposition model."""
        return math.isfinite(self.dhi) and not self.decomposed


@dataclass(frozen=True)
class Screened:
    """A tick's samples with their quality flags, and each sensor's value `at_tick` in W/m².

    A power sensor's values are the GHI that would give its power. At a site that has any,
    `as_logged` is the same with their values in W.
    """

    samples: Samples
    flags: Array
    usable: BoolArray
    cos_zenith: FloatArray
    at_tick: FloatArray
    as_logged: Screened | None = None

    @property
    def measured(self) -> Screened:
        """With each sensor's values in its own quantity."""
        return self.as_logged or self


def measure_conditions(
    state: RadiometryState, site: Site, sensors: Sensors, time: int, readings: Sequence[Readings]
) -> tuple[RadiometryState, Screened, Conditions]:
    """Run the quality control on a tick's readings, and sum up those of the input stations."""
    place, sun = site.site, sun_at(site.site, time)
    thermometers = read_thermometers(state.temperatures, site, time, readings)
    logged, temperatures = sensors.flatten(readings), block_temperatures(thermometers, site)
    samples = _power_as_ghi(state, site, sensors, time, logged, temperatures)
    cos_zenith = cos_zenith_at(place, time, samples.middle)
    quality, flags = state.quality, np.empty(0, np.uint16)
    if samples.value.size:
        quality, flags = screen(quality, sensors, samples, cos_zenith, sun, time)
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
    as_logged = None
    if samples is not logged:
        at_tick = sensors.mean(sensor[near], np.maximum(logged.value[usable][near], 0))
        as_logged = Screened(logged, flags, usable, cos_zenith, at_tick)
    # A logger slower than the ticks stands until its next reading is due.
    standing = np.isnan(now) & (time - last_middle < 1.5 * sensors.period)
    now, when = np.where(standing, last_value, now), np.where(standing, last_middle, when)

    if as_logged:
        as_logged.at_tick[:] = np.where(sensors.quantity == POWER, as_logged.at_tick, now)

    mean = sensors.mean(sensor, value)
    spread = np.sqrt(sensors.mean(sensor, (value - mean[sensor]) ** 2))
    stations = _stations(site, sensors, time, sun, now, when, spread)
    turbidity = state.turbidity
    # With GHI and DHI in place of a pyrheliometer, their difference serves.
    fresh = np.isfinite(stations.dni) & np.isfinite(mean[sensors.station_sensor])
    if fresh.any():
        k = int(np.argmax(np.where(fresh, stations.dni, -1)))
        beam, _, level = sensors.stations[k]
        variation = (
            spread[beam] if beam >= 0 else spread[level] / max(sun.cos_zenith, _LEAST_COS_ZENITH)
        )
        then = sun_at(place, stations.middle[k])
        turbidity = update_turbidity(
            turbidity, time, stations.dni[k], variation, then, place.altitude
        )
    clear = ineichen(sun, place.altitude, turbidity.value)

    dni, dhi, ghi = (_mean(column) for column in (stations.dni, stations.dhi, stations.ghi))
    decomposed = math.isnan(dhi) and math.isnan(dni) and math.isfinite(ghi)
    described = _mean(stations.middle)
    then = sun_at(place, described) if abs(described - time) > 10 else sun
    if decomposed:
        level_readings = stations.ghi[np.isfinite(stations.ghi)]
        clear_then = ineichen(then, place.altitude, turbidity.value)
        dni, dhi = map(_mean, decompose(level_readings, then, clear_then))
    found = time, sun, clear, turbidity, stations, dni, dhi, ghi, decomposed, then
    return (
        RadiometryState(quality, turbidity, last_value, last_middle, thermometers),
        Screened(samples, flags, usable, cos_zenith, now, as_logged),
        Conditions(*found, temperatures=temperatures),
    )


def _power_as_ghi(
    state: RadiometryState,
    site: Site,
    sensors: Sensors,
    time: int,
    samples: Samples,
    temperatures: FloatArray,
) -> Samples:
    """The samples, with each reading of power replaced by the GHI that would give it."""
    plants = sensors.plants
    if not plants.meters.size:
        return samples
    value, place = samples.value.copy(), site.site
    fresh = time - state.last_middle < 1.5 * np.maximum(sensors.period, site.maps.period)
    dhi = _mean(state.last_value[(sensors.quantity == "dhi") & sensors.is_input & fresh])
    own = np.flatnonzero(np.isin(samples.sensor, plants.meters) & np.isfinite(value))
    moments = time + np.round((samples.middle[own] - time) / _ONE_SUN) * _ONE_SUN
    for moment in np.unique(moments).tolist():
        some, sun = own[moments == moment], sun_at(place, moment)
        value[some] = equivalent_ghi(
            plants,
            np.searchsorted(plants.meters, samples.sensor[some]),
            value[some].astype(float),
            sun,
            ineichen(sun, place.altitude, state.turbidity.value),
            dhi,
            temperatures,
            site.maps.transposition or "perez-driesse",
        )
    return replace(samples, value=value)


def screen_ticks(
    state: QualityState, site: Site, sensors: Sensors, readings: Sequence[Readings]
) -> tuple[QualityState, Samples, Array]:
    """Run only the quality control, on the readings of many ticks. It gives each sample's flags."""
    samples = sensors.flatten(readings)
    ticks = nearest_tick(
        samples.time + np.maximum(2 * sensors.to_middle, 0)[samples.sensor], site.maps.period
    )
    order, flags = np.argsort(ticks, kind="stable"), np.empty(len(ticks), np.uint16)
    for own in np.split(order, np.flatnonzero(np.diff(ticks[order])) + 1) if order.size else ():
        time, some = int(ticks[own[0]]), Samples(*(part[own] for part in vars(samples).values()))
        cos_zenith = cos_zenith_at(site.site, time, some.middle)
        if sensors.plants.meters.size:
            unknown = RadiometryState.fresh(site, time)
            some = _power_as_ghi(unknown, site, sensors, time, some, block_temperatures({}, site))
        state, flags[own] = screen(state, sensors, some, cos_zenith, sun_at(site.site, time), time)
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
    cos_zenith = np.maximum(cos_zenith_at(site.site, time, middle), 0)
    dni, dhi, ghi = components(now)
    by_difference = np.maximum(ghi - dhi, 0) / np.where(
        cos_zenith > _LEAST_COS_ZENITH, cos_zenith, np.nan
    )
    dni = np.where(np.isnan(dni), np.minimum(by_difference, sun.dni_extra), dni)
    dhi = np.where(np.isnan(dhi), np.maximum(ghi - dni * cos_zenith, 0), dhi)
    ghi = np.where(np.isnan(ghi), dni * cos_zenith + dhi, ghi)

    beam_spread, _, level_spread = components(spread)
    beam_error = np.fmax(beam_spread * sun.cos_zenith, level_spread)
    slow = (sensors.period[sensors.station_sensor] > _FAST_LOGGER) | ~(np.abs(middle - time) <= 3)
    beam_error = np.where(
        slow | np.isnan(beam_error), _SLOW_ERROR * sun.dni_extra * sun.cos_zenith, beam_error
    )
    where = sensors.station_sensor
    return Stations(sensors.cell[where], sensors.position[where], dni, dhi, ghi, beam_error, middle)

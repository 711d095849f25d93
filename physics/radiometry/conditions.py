"""Sums up what the radiometers measure at one tick."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.clock import DAY, MICRO, nearest_tick
from ...schemas.flags import UNUSABLE, CellFlag
from ...schemas.inputs import Readings
from ...schemas.plants import POWER
from ...schemas.site import Site, Transposition
from ..numerics.compiled import compiled
from ..pv.limits import limit_flags, read_limits, read_limits_between
from ..pv.meters import Metered, describe_readings, equivalent_ghi
from ..pv.temperatures import Temperature, block_temperatures, read_thermometers
from .clearsky import ClearSky, Turbidity, climatological_turbidity, ineichen, update_turbidity
from .quality import QualityState, screen, screen_many
from .sensors import Samples, Sensors
from .sun import Sun, cos_zenith_at, sun_at
from .transposition import decompose

AT_TICK = 1.0
"""Readings within this many seconds of a tick are averaged into its value."""


_UNUSABLE = np.uint16(UNUSABLE)
_NO_BLOCKS: FloatArray = np.empty((2, 0))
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


def shared_flags(now: Conditions) -> int:
    """The flags that every source's maps and nowcasts carry for the lack of a radiometer."""
    modelled = now.split_by_cameras or not now.has_dhi
    return CellFlag.MODELLED_DHI * modelled | CellFlag.DECOMPOSED * now.decomposed


def measure_conditions(
    state: RadiometryState,
    site: Site,
    sensors: Sensors,
    time: int,
    readings: Sequence[Readings],
    transposition: Transposition | None = None,
) -> tuple[RadiometryState, Screened, Conditions]:
    """Run the quality control on a tick's readings, and sum up those of the input stations.

    Power is turned into GHI by the `transposition` model, which by default is the site file's.
    """
    place, sun = site.site, sun_at(site.site, time)
    logged = samples = sensors.flatten(readings)
    thermometers, temperatures = state.temperatures, _NO_BLOCKS
    if site.blocks:
        thermometers = read_thermometers(thermometers, site, time, readings)
        temperatures = block_temperatures(thermometers, site)
    if sensors.plants.meters.size:
        model = transposition or site.maps.transposition or "perez-driesse"
        samples = _power_as_ghi(state, site, sensors, time, logged, temperatures, model)
    cos_zenith = cos_zenith_at(place, time, samples.middle)
    quality, flags = state.quality, np.empty(0, np.uint16)
    if site.limits:
        quality = replace(quality, limits=read_limits(quality.limits, site, time, readings))
    if samples.value.size:
        metered = _metered(quality, site, sensors, logged, samples, cos_zenith)
        quality, flags = screen(quality, sensors, samples, cos_zenith, sun, time, metered)
    usable = flags & _UNUSABLE == 0

    def sum_up(of: Samples) -> FloatArray:
        found = np.full((6, sensors.count), np.nan)
        found[4], found[5] = state.last_value, state.last_middle
        _sum_up(of.sensor, of.value, of.middle, usable, time, sensors.period, found)
        return found

    now, when, mean, spread, last_value, last_middle = sum_up(samples)
    as_logged = None
    if samples is not logged:
        watts = np.where(np.isnan(mean), np.nan, sum_up(logged)[0])
        at_tick = np.where(sensors.quantity == POWER, watts, now)
        as_logged = Screened(logged, flags, usable, cos_zenith, at_tick)
    stations = _stations(site, sensors, time, sun, now, when, spread)
    turbidity = state.turbidity
    # With GHI and DHI in place of a pyrheliometer, their difference serves.
    fresh = np.isfinite(stations.dni) & np.isfinite(mean[sensors.station_sensor])
    if np.count_nonzero(fresh):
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


@compiled
def _sum_up(
    sensor: IntArray,
    value: FloatArray,
    middle: FloatArray,
    usable: BoolArray,
    time: int,
    period: FloatArray,
    found: FloatArray,
) -> None:
    """Put each sensor's figures for the tick at `time` into the rows of `found`.

    They are its value at the tick and the time of that, its readings' mean and standard deviation,
    and its last reading and the time of that. The last two rows come with the earlier ones.
    """
    sums = np.zeros((len(period), 7))
    sums[:, 0] = np.inf
    for k in range(len(sensor)):
        s, reading = sensor[k], max(np.float64(value[k]), 0.0)
        if usable[k]:
            found[4, s], found[5, s] = reading, middle[k]
            sums[s, 0] = min(sums[s, 0], abs(middle[k] - time))
            sums[s, 1], sums[s, 2] = sums[s, 1] + 1, sums[s, 2] + reading
        elif not sums[s, 1]:
            found[4, s] = np.nan
    for k in range(len(sensor)):
        s, reading = sensor[k], max(np.float64(value[k]), 0.0)
        if usable[k]:
            sums[s, 3] += (reading - sums[s, 2] / sums[s, 1]) ** 2
            if abs(middle[k] - time) <= max(sums[s, 0], AT_TICK):
                sums[s, 4], sums[s, 5] = sums[s, 4] + 1, sums[s, 5] + reading
                sums[s, 6] += middle[k]
    for s in range(len(period)):
        found[0, s], found[1, s] = sums[s, 5] / sums[s, 4], sums[s, 6] / sums[s, 4]
        found[2, s], found[3, s] = sums[s, 2] / sums[s, 1], math.sqrt(sums[s, 3] / sums[s, 1])
        # A logger slower than the ticks stands until its next reading is due.
        if not sums[s, 1] and time - found[5, s] < 1.5 * period[s]:
            found[0, s], found[1, s] = found[4, s], found[5, s]


def _power_as_ghi(
    state: RadiometryState,
    site: Site,
    sensors: Sensors,
    time: int,
    samples: Samples,
    temperatures: FloatArray,
    transposition: Transposition,
) -> Samples:
    """The samples, with each reading of power replaced by the GHI that would give it."""
    value, place, plants = samples.value.copy(), site.site, sensors.plants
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
            transposition,
        )
    return replace(samples, value=value)


def _metered(
    state: QualityState,
    site: Site,
    sensors: Sensors,
    logged: Samples,
    as_ghi: Samples,
    cos_zenith: FloatArray,
) -> Metered | None:
    """What the quality control needs of the readings of power, if the site has a meter."""
    if not (plants := sensors.plants).meters.size:
        return None
    rows = np.flatnonzero(np.isin(logged.sensor, plants.meters) & np.isfinite(logged.value))
    sensor, power = logged.sensor[rows], logged.value[rows].astype(float)
    meter, width = plants.meters.searchsorted(sensor), 2 * np.abs(sensors.to_middle[sensor]) / MICRO
    described = describe_readings(plants, meter, power, as_ghi.value[rows], cos_zenith[rows])
    flags = limit_flags(state.limits, site, plants, meter, power, logged.middle[rows], width)
    return Metered(rows, *described, flags)


def screen_ticks(
    state: QualityState, site: Site, sensors: Sensors, readings: Sequence[Readings]
) -> tuple[QualityState, Samples, Array]:
    """Run only the quality control, on the readings of many ticks. It gives each sample's flags.

    Power is turned into GHI without any weather, so for a site with meters `measure_conditions` is
    more exact.
    """
    samples, period = sensors.flatten(readings), site.maps.period
    known, delays = samples.time, np.maximum(2 * sensors.to_middle, 0)
    known = known + delays[samples.sensor] if delays.any() else known
    order = slice(None) if (known[1:] >= known[:-1]).all() else np.argsort(known, kind="stable")
    known, ordered = known[order], Samples(*(part[order] for part in vars(samples).values()))

    def with_limits(after: float, until: float) -> QualityState:
        return replace(
            state, limits=read_limits_between(state.limits, site, readings, after, until)
        )

    if not known.size:
        return with_limits(-math.inf, math.inf), samples, np.empty(0, np.uint16)
    first, last = (nearest_tick(int(known[k]), period) for k in (0, -1))
    times = np.arange(first, last + 1, period)
    ends = known.searchsorted((2 * times + period) * (MICRO // 2))
    counts, found = np.diff(ends, prepend=0), []
    times, ends, counts = times[counts > 0], ends[counts > 0], counts[counts > 0]
    together = times if sensors.plants.meters.size else times // DAY
    done = -math.inf
    for own in np.split(np.arange(len(times)), np.flatnonzero(np.diff(together)) + 1):
        ticks, rows = times[own].tolist(), slice(ends[own[0]] - counts[own[0]], ends[own[-1]])
        logged = some = Samples(*(part[rows] for part in vars(ordered).values()))
        if sensors.plants.meters.size:
            unknown = RadiometryState.fresh(site, ticks[0])
            weather = block_temperatures({}, site), site.maps.transposition or "perez-driesse"
            some = _power_as_ghi(unknown, site, sensors, ticks[0], some, *weather)
        cos_zenith = cos_zenith_at(site.site, ticks[0], some.middle)
        suns = [sun_at(site.site, time) for time in ticks]
        state, done = with_limits(done, ticks[-1]), ticks[-1]
        metered = _metered(state, site, sensors, logged, some, cos_zenith)
        state, flags = screen_many(
            state, sensors, some, cos_zenith, suns, ticks, counts[own], metered
        )
        found.append(flags)
    flags = np.empty(len(known), np.uint16)
    flags[order] = np.concatenate(found)
    return with_limits(done, math.inf), samples, flags


def _mean(values: FloatArray) -> float:
    known = values[np.isfinite(values)]
    return float(known.sum()) / known.size if known.size else math.nan


def _stations(
    site: Site,
    sensors: Sensors,
    time: int,
    sun: Sun,
    now: FloatArray,
    when: FloatArray,
    spread: FloatArray,
) -> Stations:
    middle = np.fmax.reduce(np.append(when, np.nan)[sensors.stations], axis=1)
    where, found = sensors.station_sensor, np.empty((4, len(middle)))
    cos_zenith = cos_zenith_at(site.site, time, middle)
    slow = (sensors.period[where] > _FAST_LOGGER) | ~(np.abs(middle - time) <= 3)
    _close(sensors.stations, now, spread, cos_zenith, slow, sun.cos_zenith, sun.dni_extra, found)
    dni, dhi, ghi, beam_error = found
    return Stations(sensors.cell[where], sensors.position[where], dni, dhi, ghi, beam_error, middle)


@compiled
def _close(
    stations: IntArray,
    now: FloatArray,
    spread: FloatArray,
    cosines: FloatArray,
    slow: BoolArray,
    cos_zenith: float,
    dni_extra: float,
    found: FloatArray,
) -> None:
    """Put each station's DNI, DHI, GHI and beam error into `found`. Two components give a third."""
    for k in range(len(stations)):
        beam, diffuse, level = stations[k, 0], stations[k, 1], stations[k, 2]
        dni, dhi, ghi = _at(now, beam), _at(now, diffuse), _at(now, level)
        cosine = np.maximum(cosines[k], 0.0)
        if math.isnan(dni) and cosine > _LEAST_COS_ZENITH:
            dni = np.minimum(np.maximum(ghi - dhi, 0.0) / cosine, dni_extra)
        dhi = np.maximum(ghi - dni * cosine, 0.0) if math.isnan(dhi) else dhi
        ghi = dni * cosine + dhi if math.isnan(ghi) else ghi
        error = np.fmax(_at(spread, beam) * cos_zenith, _at(spread, level))
        if slow[k] or math.isnan(error):
            error = _SLOW_ERROR * dni_extra * cos_zenith
        found[0, k], found[1, k], found[2, k], found[3, k] = dni, dhi, ghi, error


def _at(values: FloatArray, sensor: int) -> float:
    return values[sensor] if sensor >= 0 else np.nan

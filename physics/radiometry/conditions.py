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
from ...schemas.site import Place, Site, Transposition
from ..pv.limits import limit_flags, read_limits, read_limits_between
from ..pv.meters import Metered, describe_readings, equivalent_ghi
from ..pv.temperatures import Temperature, block_temperatures, read_thermometers
from .clearsky import ClearSky, Turbidity, climatological_turbidity, ineichen, update_turbidity
from .quality import QualityState, screen_many
from .sensors import Samples, Sensors
from .sun import Sun, cos_zenith_at, sun_at
from .tick_sums import AT_TICK as AT_TICK
from .tick_sums import close_stations, known_mean, sum_up
from .transposition import decompose

_UNUSABLE = np.uint16(UNUSABLE)
_NO_BLOCKS: FloatArray = np.empty((2, 0))
_ONE_SUN = 30
"""Readings of power within so many seconds are turned into GHI under one position of the sun."""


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
    state, ((screened, now),) = measure_ticks(
        state, site, sensors, [(time, readings)], transposition
    )
    return state, screened, now


def measure_ticks(
    state: RadiometryState,
    site: Site,
    sensors: Sensors,
    ticks: Sequence[tuple[int, Sequence[Readings]]],
    transposition: Transposition | None = None,
) -> tuple[RadiometryState, list[tuple[Screened, Conditions]]]:
    """As `measure_conditions`, for the times and the readings of several ticks of one UTC day."""
    if site.blocks and len(ticks) > 1:  # A plant's GHI depends on the weather of the tick before.
        singly = []
        for tick in ticks:
            state, more = measure_ticks(state, site, sensors, [tick], transposition)
            singly += more
        return state, singly
    place, times = site.site, [time for time, _ in ticks]
    parts, suns = [sensors.flatten(own) for _, own in ticks], [sun_at(place, t) for t in times]
    logged = samples = Samples.joined(parts)
    quality, thermometers, temperatures = state.quality, state.temperatures, _NO_BLOCKS
    if site.blocks:
        ((time, readings),) = ticks
        thermometers = read_thermometers(thermometers, site, time, readings)
        temperatures = block_temperatures(thermometers, site)
        if site.limits:
            quality = replace(quality, limits=read_limits(quality.limits, site, time, readings))
        if sensors.plants.meters.size:
            model = transposition or site.maps.transposition or "perez-driesse"
            parts = [
                samples := _power_as_ghi(state, site, sensors, time, logged, temperatures, model)
            ]
    cos_zenith, flags = cos_zenith_at(place, times[0], samples.middle), np.empty(0, np.uint16)
    counts = np.array([len(part.value) for part in parts])
    if some := np.flatnonzero(counts).tolist():
        metered = _metered(quality, site, sensors, logged, samples, cos_zenith)
        given = [suns[k] for k in some], [times[k] for k in some], counts[some], metered
        quality, flags = screen_many(quality, sensors, samples, cos_zenith, *given)
    usable, last = flags & _UNUSABLE == 0, np.array([state.last_value, state.last_middle])
    sums = sum_up(sensors, times, counts, samples, usable, last)
    as_logged = None
    if samples is not logged:
        watts = sum_up(sensors, times, counts, logged, usable, last).value[0]
        watts = np.where(np.isnan(sums.mean[0]), np.nan, watts)
        at_tick = np.where(sensors.quantity == POWER, watts, sums.value[0])
        as_logged = Screened(logged, flags, usable, cos_zenith, at_tick)

    at_stations, means, brightest = close_stations(place, sensors, times, suns, sums)
    where, turbidity, found, end = sensors.station_sensor, state.turbidity, [], 0
    cell, position = sensors.cell[where], sensors.position[where]
    for k, (time, sun, part) in enumerate(zip(times, suns, parts, strict=True)):
        own = slice(end, end := end + len(part.value))
        screened = Screened(
            part, flags[own], usable[own], cos_zenith[own], sums.value[k], as_logged
        )
        if math.isfinite((beam := brightest[k])[0]):
            then = sun_at(place, beam[2])
            turbidity = update_turbidity(turbidity, time, beam[0], beam[1], then, place.altitude)
        stations = Stations(cell, position, *at_stations[k])
        found.append(
            (screened, _conditions(place, time, sun, turbidity, stations, means[k], temperatures))
        )
    return RadiometryState(quality, turbidity, sums.last[0], sums.last[1], thermometers), found


def _conditions(
    place: Place,
    time: int,
    sun: Sun,
    turbidity: Turbidity,
    stations: Stations,
    means: list[float],
    temperatures: FloatArray,
) -> Conditions:
    """`means` are those of the stations' DNI, DHI and GHI, and of the time that they describe."""
    (dni, dhi, ghi, described), clear = means, ineichen(sun, place.altitude, turbidity.value)
    then = sun_at(place, described) if abs(described - time) > 10 else sun
    if decomposed := math.isnan(dhi) and math.isnan(dni) and math.isfinite(ghi):
        clear_then = clear if then is sun else ineichen(then, place.altitude, turbidity.value)
        dni, dhi = map(known_mean, decompose(stations.ghi, then, clear_then))
    found = time, sun, clear, turbidity, stations, dni, dhi, ghi, decomposed, then
    return Conditions(*found, False, temperatures)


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
    dhi = known_mean(state.last_value[(sensors.quantity == "dhi") & sensors.is_input & fresh])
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

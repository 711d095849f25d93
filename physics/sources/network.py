"""The radiometers as the source `network`, which needs no camera."""

import math
from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.flags import CellFlag
from ..geometry.grid import Grid
from ..library import Library
from ..model import SiteModel
from ..network.index_series import IndexSeries
from ..network.kriging import advect_readings, has_maps, krige
from ..network.motion import network_motion
from ..nowcast.advection import (
    Anomaly,
    TransmittanceField,
    extend_upwind,
    extrapolate,
    moments,
    weighted_anomaly,
)
from ..nowcast.ground_observations import (
    blending_grid,
    near_stations,
    to_blending_grid,
    within_maps,
)
from ..nowcast.irradiance import Conversion
from ..nowcast.persistence import StationStatistics, clear_sky_index, variance
from ..nowcast.transmittance_fields import ground_anomaly
from ..numerics.caching import site_cache
from ..radiometry.clearsky import ineichen
from ..radiometry.conditions import Conditions, Screened
from ..radiometry.sensors import SAME_STATION
from ..radiometry.transposition import MOST_BEAM, decompose
from ..results import Irradiance, Motion
from ..validation.comparisons import Cadence
from .blends import Priority, is_blending, velocity_of
from .interface import Inputs, MomentForecast, Source, SourceProducts

MOTION_EVERY = 60
"""The seconds between two searches for the motion. Each looks at a quarter of an hour."""
MOTION_LASTS = 1800
"""The seconds for which the last motion is used. The wind aloft changes little in that time."""
FINEST_CELLS = 128
"""A finer grid is kriged at this size and enlarged: no network resolves more."""


@dataclass(frozen=True)
class NetworkState:
    """The stations' recent `history`, and the last motion that was found, as `wind` at `wind_time`.

    The last search was at `sought`. Times are in seconds.
    """

    history: IndexSeries | None = None
    wind: Motion | None = None
    wind_time: int = 0
    sought: int = 0
    statistics: StationStatistics = field(default_factory=StationStatistics)

    def recent_wind(self, time: int) -> Motion | None:
        return self.wind if time - self.wind_time <= MOTION_LASTS else None


class Network(Source[NetworkState]):
    maps = True
    state_type = NetworkState

    def start(self, model: SiteModel, library: Library) -> NetworkState:
        return NetworkState()

    def restart(self, state: NetworkState, model: SiteModel, library: Library) -> NetworkState:
        return replace(state, statistics=StationStatistics())

    def cadences(self, model: SiteModel) -> dict[str, Cadence]:
        fastest = model.sensors.period[model.sensors.is_input].min(initial=math.inf)
        return {self.name: Cadence(averaged=bool(fastest > model.site.maps.period))}

    def update(self, state: NetworkState, inputs: Inputs) -> tuple[NetworkState, SourceProducts]:
        model, now, irradiance, motions = (
            inputs.model,
            inputs.conditions,
            None,
            list[Motion | None](),
        )
        if now.station_sun.elevation > 0 and len(now.stations.cell):
            state, irradiance, motions = network_step(state, model, inputs.screened, now)
        if irradiance and is_blending(inputs):
            state = replace(state, statistics=state.statistics.add(model, irradiance, now))
        return state, SourceProducts.of(
            irradiance,
            motion=state.recent_wind(now.time),
            motions=motions,
            sun=now.station_sun,
            statistics=state.statistics,
            calibrates=not model.mosaic.size,
        )

    def forecast(self, state: NetworkState, inputs: Inputs) -> MomentForecast | None:
        model, now, own = inputs.model, inputs.conditions, inputs.estimates[self.name]
        if not (irradiance := own.irradiance) or irradiance.dni.ndim < 2:
            return None
        index = clear_sky_index(model, irradiance, now, True)
        kriged = network_field(model, index, state.statistics, own.motion, now)
        moved = extrapolate([kriged], inputs.leads, inputs.grid)
        return MomentForecast(moved, Conversion(0, True, not now.has_dhi), True, Priority.NETWORK)


def network_step(
    state: NetworkState, model: SiteModel, screened: Screened, now: Conditions
) -> tuple[NetworkState, Irradiance | None, list[Motion | None]]:
    """The new state, the irradiance, and the motion if one was searched for at this tick.

    The irradiance is a map if the site has enough pyranometers, and otherwise a value at each
    sensor.
    """
    sensors, stations = model.sensors, now.stations
    clear = ineichen(now.station_sun, model.site.site.altitude, now.turbidity.value)
    if clear.ghi < 1:
        return state, None, []
    motions: list[Motion | None] = []
    history = state.history
    if has_maps(model):
        history = _extend_history(history, model, screened, now, clear.ghi)
        state = replace(state, history=history)
        if now.time // MOTION_EVERY > state.sought // MOTION_EVERY:
            motions.append(found := network_motion(history, stations.position))
            wind = (found, now.time) if found else (state.wind, state.wind_time)
            state = NetworkState(history, *wind, now.time, state.statistics)

    known = np.isfinite(stations.ghi)
    if not (count := np.count_nonzero(known)) and math.isnan(now.dni):
        return state, None, motions
    grid = Grid(cells := min(model.grid.cells, FINEST_CELLS), 2 * model.grid.half / cells)
    points = grid.centres().reshape(-1, 2) if history else sensors.position
    if count <= 1 and math.isfinite(now.dni):
        dhi = now.dhi if math.isfinite(now.dhi) else clear.dhi
        parts = np.full(len(points), now.dni), np.full(len(points), dhi)
    else:
        recent = state.recent_wind(now.time)
        history = history or IndexSeries.empty(len(known), 1)
        readings = advect_readings(
            history, now.time, stations.position, stations.ghi / clear.ghi, recent
        )
        ghi = krige(readings, points) * clear.ghi
        if now.has_dhi:
            dni = np.clip((ghi - now.dhi) / now.station_sun.cos_zenith, 0, MOST_BEAM * clear.dni)
            parts = dni, ghi - dni * now.station_sun.cos_zenith
        else:
            parts = decompose(ghi, now.station_sun, clear)
    return state, _to_irradiance(model, grid, parts, known), motions


def network_field(
    model: SiteModel,
    index: FloatArray,
    statistics: StationStatistics,
    motion: Motion | None,
    now: Conditions,
) -> TransmittanceField:
    """A network's field, ready for advection, from GHI's clear-sky `index` on the maps' grid."""
    grid, velocity = blending_grid(model), velocity_of(motion)
    expected = np.array([*statistics.ghi, 0], np.float32)
    weight = within_maps(model)
    if velocity is not None:
        # Upwind of the first station the map has nothing to go by.
        front = (now.stations.position @ velocity).min() - grid.resolution * np.linalg.norm(
            velocity
        )
        weight = weight * (grid.centres() @ velocity >= front)
    seen = near_stations(model)
    found = moments(
        to_blending_grid(model, index, now.sun),
        variance(statistics.ghi) * (1 - seen),
        seen,
    )
    mapped = Anomaly(weighted_anomaly(found, expected, weight), grid)
    wide = extend_upwind(mapped, weight, velocity, statistics.decorrelation_time)
    anomalies = (
        wide,
        ground_anomaly(found, weight, wide.on(grid) + expected, grid),
    )
    return TransmittanceField(anomalies, expected, velocity)


def _extend_history(
    history: IndexSeries | None, model: SiteModel, screened: Screened, now: Conditions, clear: float
) -> IndexSeries:
    sensors, samples = model.sensors, screened.samples
    pyranometers = sensors.stations[:, 2]
    if history is None:
        step = max(float(np.median(sensors.period[pyranometers[pyranometers >= 0]])), 1.0)
        history = IndexSeries.empty(len(pyranometers), step)
    station = np.full(sensors.count + 1, -1)
    station[pyranometers] = np.arange(len(pyranometers))
    used = screened.usable & (station[samples.sensor] >= 0)
    index = np.maximum(samples.value[used], 0) / clear
    return history.extend(now.time, station[samples.sensor[used]], samples.middle[used], index)


def _to_irradiance(
    model: SiteModel, grid: Grid, parts: tuple[FloatArray, FloatArray], known: BoolArray
) -> Irradiance:
    dni, dhi = (part.astype(np.float32) for part in parts)
    if has_maps(model):
        dni, dhi = (cv2.resize(part.reshape(grid.shape), model.grid.shape) for part in (dni, dhi))
    return Irradiance(dni, dhi, _flags(model, known.tobytes()).copy())


@site_cache(4)
def _flags(model: SiteModel, known: bytes) -> Array:
    """All is INTERPOLATED but at the stations that are `known`, which has a truth for each."""
    sensors, mapped = model.sensors, has_maps(model)
    working = sensors.station_sensor[np.frombuffer(known, bool)]
    if mapped:
        measured = sensors.cell[working][sensors.cell[working] >= 0]
    else:
        measured = np.flatnonzero((sensors.distance[working] < SAME_STATION).any(axis=0))
    flags = np.full(model.grid.shape if mapped else sensors.count, CellFlag.INTERPOLATED, np.uint8)
    flags.flat[measured] = 0
    return flags

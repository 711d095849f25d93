"""The `network` source: what the input radiometers give without any camera."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ...schemas.flags import CellFlag
from ..geometry.grid import Grid
from ..model import SiteModel
from ..radiometry.clearsky import ineichen
from ..radiometry.conditions import Conditions, Screened
from ..radiometry.sensors import SAME_STATION
from ..radiometry.transposition import decompose
from ..results import Light, Motion
from .history import History
from .kriging import gather, krige
from .motion import network_motion

LEAST_STATIONS = 3
"""Fewer give `points`, but no map and no motion."""
MOTION_EVERY, MOTION_LASTS = 60, 1800
"""Seconds. The motion is that of the last 900 readings, so it changes little within a minute."""
FINEST_CELLS = 128
"""A finer grid is kriged at this size and enlarged: no network resolves more."""


@dataclass(frozen=True)
class NetworkState:
    """`wind` is the last motion that was found, at `wind_time`. It was last sought at `sought`."""

    history: History | None = None
    wind: Motion | None = None
    wind_time: int = 0
    sought: int = 0

    def recent_wind(self, time: int) -> Motion | None:
        return self.wind if time - self.wind_time <= MOTION_LASTS else None


def has_maps(model: SiteModel) -> bool:
    return int((model.sensors.stations[:, 2] >= 0).sum()) >= LEAST_STATIONS


def network_step(
    state: NetworkState, model: SiteModel, screened: Screened, now: Conditions
) -> tuple[NetworkState, Light | None, list[Motion | None]]:
    """The light on the grid, or without `has_maps` at each sensor; and the motion, if sought."""
    sensors, stations = model.sensors, now.stations
    clear = ineichen(now.sun_then, model.site.site.altitude, now.turbidity.value)
    if clear.ghi < 1:
        return state, None, []
    motions: list[Motion | None] = []
    history = state.history
    if has_maps(model):
        history = _remember(history, model, screened, now, clear.ghi)
        state = NetworkState(history, state.wind, state.wind_time, state.sought)
        if now.time // MOTION_EVERY > state.sought // MOTION_EVERY:
            motions.append(found := network_motion(history, stations.position))
            wind = (found, now.time) if found else (state.wind, state.wind_time)
            state = NetworkState(history, *wind, now.time)

    known = np.isfinite(stations.ghi)
    if not known.any() and math.isnan(now.dni):
        return state, None, motions
    grid = Grid(cells := min(model.grid.cells, FINEST_CELLS), 2 * model.grid.half / cells)
    points = grid.centres().reshape(-1, 2) if history else sensors.position
    if known.sum() <= 1 and math.isfinite(now.dni):
        dhi = now.dhi if math.isfinite(now.dhi) else clear.dhi
        parts = np.full(len(points), now.dni), np.full(len(points), dhi)
    else:
        recent = state.recent_wind(now.time)
        history = history or History.empty(len(known), 1)
        evidence = gather(history, now.time, stations.position, stations.ghi / clear.ghi, recent)
        ghi = krige(evidence, points) * clear.ghi
        if now.has_dhi:
            dni = np.clip((ghi - now.dhi) / now.sun_then.rise, 0, 1.1 * clear.dni)
            parts = dni, ghi - dni * now.sun_then.rise
        else:
            parts = decompose(ghi, now.sun_then, clear)
    return state, _light(model, grid, parts, known), motions


def _remember(
    history: History | None, model: SiteModel, screened: Screened, now: Conditions, clear: float
) -> History:
    sensors, samples = model.sensors, screened.samples
    pyranometers = sensors.stations[:, 2]
    if history is None:
        step = max(float(np.median(sensors.period[pyranometers[pyranometers >= 0]])), 1.0)
        history = History.empty(len(pyranometers), step)
    station = np.full(sensors.count + 1, -1)
    station[pyranometers] = np.arange(len(pyranometers))
    used = screened.usable & (station[samples.sensor] >= 0)
    index = np.maximum(samples.value[used], 0) / clear
    return history.extend(now.time, station[samples.sensor[used]], samples.middle[used], index)


def _light(
    model: SiteModel, grid: Grid, parts: tuple[FloatArray, FloatArray], known: BoolArray
) -> Light:
    sensors = model.sensors
    dni, dhi = (part.astype(np.float32) for part in parts)
    working = sensors.station_sensor[known]
    if has_maps(model):
        dni, dhi = (cv2.resize(part.reshape(grid.shape), model.grid.shape) for part in (dni, dhi))
        measured = sensors.cell[working][sensors.cell[working] >= 0]
    else:
        measured = np.flatnonzero((sensors.distance[working] < SAME_STATION).any(axis=0))
    flags = np.full(dni.shape, CellFlag.INTERPOLATED, np.uint8)
    flags.flat[measured] = 0
    return Light(dni, dhi, flags)

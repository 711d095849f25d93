"""Motion and extrapolation beside solarspatialtools and pysteps, on the same input."""

import contextlib
import io
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import xarray as xr

from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.archive.playback import Playback
from sunfield.connectors.loggers.files import LoggerReader
from sunfield.connectors.site.site_file import load_site
from sunfield.physics.geometry.grid import Grid
from sunfield.physics.model import SiteModel
from sunfield.physics.network.index_series import SLOTS, IndexSeries
from sunfield.physics.network.motion import network_motion
from sunfield.physics.nowcast.advection import extrapolate
from sunfield.physics.nowcast.blending import Blend, ShadowLayer, update_blend
from sunfield.physics.nowcast.ground_observations import (
    blending_grid,
    from_shadow_map,
    onto_terrain,
)
from sunfield.physics.nowcast.persistence import StationStatistics
from sunfield.physics.nowcast.transmittance_fields import transmittance_fields
from sunfield.physics.radiometry.conditions import RadiometryState, measure_conditions
from sunfield.physics.results import Irradiance
from sunfield.physics.shadow.motion import track_shadows
from sunfield.physics.sources.blends import velocity_of
from sunfield.physics.sources.network import NetworkState, network_step
from sunfield.physics.sources.shadow import cluster_motions, recent_winds
from sunfield.schemas.arrays import FloatArray
from sunfield.schemas.clock import Day, Span

MINUTES = (1, 5, 10, 15)
Nowcast = tuple[FloatArray, list[FloatArray]]
"""The motion east and north in m/s, and the transmittance at each minute of lead."""


def _histories(site: Path, span: Span) -> Iterator[tuple[IndexSeries, FloatArray]]:
    """The inputs' clear-sky indices over the last 15 minutes, each minute, and their places."""
    model = load_site(site)
    archive, settings = open_archive(site, model.site, None), model.site
    blocks = [
        block
        for logger in settings.loggers
        for file in archive.logger_files(logger)
        for block in LoggerReader(archive.store, settings, logger).survey(file)
    ]
    day = Day(max(start for block in blocks for start in block.days if start in span))
    playback = Playback(model, archive, day, [b for b in blocks if day.start in b.days], [])
    radiometry, state = RadiometryState.fresh(settings, day.start), NetworkState()
    for tick in playback.ticks(day.end, 0):
        radiometry, screened, now = measure_conditions(
            radiometry, settings, model.sensors, tick.time, tick.readings
        )
        state, _, sought = network_step(state, model, screened, now)
        if sought and tick.time >= playback.times[0] + SLOTS:
            yield state.history, now.stations.position


def network(name: str, site: Path, span: Span, winds: FloatArray | None) -> None:
    """Without true `winds`, the errors are from Jamaly's vector for all of the time."""
    from solarspatialtools.cmv import compute_cmv

    def theirs(index: FloatArray, position: FloatArray, method: str) -> tuple[float, float] | None:
        working = np.isfinite(index).mean(axis=1) > 0.95
        times = pd.date_range("2000", periods=index.shape[1], freq="s")
        series = pd.DataFrame(index[working].T, times).interpolate(limit_direction="both")
        with warnings.catch_warnings(action="ignore"), np.errstate():
            speed, angle, _ = compute_cmv(series, pd.DataFrame(position[working]), method=method)
        return (speed * np.cos(angle), speed * np.sin(angle)) if speed > 0 else None

    windows = list(_histories(site, span))
    if winds is None:
        index = np.hstack([windows[0][0].index, *(h.index[:, -60:] for h, _ in windows[1:])])
        winds = np.array([theirs(index, windows[0][1], "jamaly")])
    print(f"network motion at {name}, {len(windows)} windows; against {winds.round(1).tolist()}")
    print(f"  {'':<28}{'ms':>8}{'answers':>9}{'mean error':>12}{'median, m/s':>13}")
    for method in ("sunfield", "jamaly", "gagne"):
        start, found = time.process_time(), []
        for history, position in windows:
            if method != "sunfield":
                found.append(theirs(history.index, position, method))
            elif motion := network_motion(history, position):
                found.append((motion.u, motion.v))
        spent = 1e3 * (time.process_time() - start) / len(windows)
        misses = [np.linalg.norm(winds - vector, axis=1).min() for vector in found if vector]
        mean, median = (np.mean(misses), np.median(misses)) if misses else (np.nan, np.nan)
        label = method if method == "sunfield" else f"solarspatialtools, {method}"
        print(f"  {label:<28}{spent:8.1f}{len(misses):9}{mean:12.2f}{median:13.2f}", flush=True)


def _ours(model: SiteModel, times: list[int], maps: FloatArray, due: range) -> Iterator[Nowcast]:
    """Every map is taken in, as a replay does."""
    tracker, blend, winds, grid = None, Blend(), np.empty((0, 3)), model.nowcast_terrain.grid
    near, lasts = blending_grid(model), StationStatistics().decorrelation_time
    edge = round((grid.half - model.grid.half) / grid.resolution)
    flags, leads = np.zeros(model.grid.shape, np.uint8), range(60, 901, 60)
    radiometry = RadiometryState.fresh(model.site, times[0])
    for k, (tick, through) in enumerate(zip(times, maps, strict=True)):
        now = measure_conditions(radiometry, model.site, model.sensors, tick, [])[2]
        tracker, motion = track_shadows(tracker, tick, through, model.grid.resolution)
        light = Irradiance(through * np.float32(now.clear.dni), through, flags)
        winds = recent_winds(winds, tick, motion)
        layers = [ShadowLayer(0, velocity_of(next(iter(cluster_motions(winds)), None)))]
        blend = update_blend(blend, tick, near, layers, from_shadow_map(model, light, now), False)
        if k in due:
            fields = transmittance_fields(blend, near, layers, lasts, False)
            ahead = (
                cv2.resize(
                    onto_terrain(moments, model.nowcast_terrain, now.sun)[..., 0], grid.shape
                )
                for moments in extrapolate(fields, leads, grid)
            )
            velocity = layers[0].velocity
            yield velocity, [image[edge : -edge or None, edge : -edge or None] for image in ahead]


def _pysteps(grid: Grid, period: int, maps: FloatArray, due: range) -> Iterator[Nowcast]:
    """From the last three maps, on `grid`. What drifts in from outside is the last map's mean."""
    with contextlib.redirect_stdout(io.StringIO()):
        from pysteps.extrapolation.semilagrangian import extrapolate
        from pysteps.motion.lucaskanade import dense_lucaskanade

    for k in due:
        last = [
            cv2.resize(m, grid.shape, interpolation=cv2.INTER_AREA) for m in maps[k - 2 : k + 1]
        ]
        shade = 1 - np.array(last, float)
        field = dense_lucaskanade(shade)
        ahead = extrapolate(shade[-1], field * 60 / period, 15, outval=shade[-1].mean())
        velocity = np.median(field, axis=(1, 2)) * [1, -1] * grid.resolution / period
        yield velocity, list(1 - ahead)


def extrapolation(site: Path, dni: xr.DataArray, truth: dict[str, FloatArray]) -> None:
    """From the shadow maps alone, a nowcast each minute. RMSE is of DNI, over the true mean."""
    model, clear = load_site(site), truth["clear"][:, 0]
    times = [int(moment.timestamp()) for moment in dni.indexes["time"]]
    assert times == truth["time"][: len(times)].tolist()
    maps = (dni.to_numpy() / clear[: len(times), None, None]).astype(np.float32)
    period, coarse = model.site.maps.period, model.site.nowcasts.resolution
    minute, grid = 60 // period, model.grid
    due = range(2 * minute, len(times) - 15 * minute, minute)
    methods = {
        "sunfield": lambda due: _ours(model, times[: due[-1] + 1], maps[: due[-1] + 1], due),
        f"pysteps at {grid.resolution:g} m": lambda due: _pysteps(grid, period, maps, due),
        f"pysteps at {coarse:g} m": lambda due: _pysteps(
            Grid(round(2 * grid.half / coarse), coarse), period, maps, due
        ),
    }
    print(f"motion and 15 leads from {len(due)} sets of maps; RMSE in % at {MINUTES} minutes")
    print(f"  {'':<28}{'ms':>8}{'motion, m/s':>13}")
    for name, method in methods.items():
        list(method(due[:1]))  # Imports and tables.
        start, squares, misses = time.process_time(), defaultdict(list), []
        nowcasts = list(method(due))
        spent = 1e3 * (time.process_time() - start) / len(due)
        for k, (velocity, ahead) in zip(due, nowcasts, strict=True):
            known = 0 if velocity is None else velocity
            misses.append(np.linalg.norm(truth["layers"][:, 1:] - known, axis=1).min())
            for lead in MINUTES:
                later = k + lead * minute
                value = cv2.resize(ahead[lead - 1], grid.shape) * clear[later]
                true = truth["dni"][later]
                squares[lead].append((np.mean((value - true) ** 2), true.mean()))
        means = (np.mean(squares[lead], axis=0) for lead in MINUTES)
        errors = "".join(f"{100 * square**0.5 / mean:8.1f}" for square, mean in means)
        print(f"  {name:<28}{spent:8.0f}{np.mean(misses):13.2f}{errors}", flush=True)

"""The nowcasts' part of the step: the sky cameras' map, each source's nowcast, and their scores."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.flags import CellFlag
from ...schemas.library import Transmittances
from ..model import SiteModel
from ..nowcast.advection import extrapolate
from ..nowcast.blending import ShadowLayer, layer_transmittance
from ..nowcast.ground_observations import onto_terrain
from ..nowcast.irradiance import UNOBSERVED
from ..nowcast.outcomes import Schedule
from ..nowcast.target_groups import SLOWEST
from ..nowcast.targets import Targets, targets_of
from ..radiometry.conditions import Conditions, Screened
from ..results import Bands, Irradiance, Motion
from ..validation import forecasts
from .bands import shared_flags
from .blends import GroundProducts, blend_step, fields_of
from .cloud_tables import cloud_rows, motion_rows
from .clouds import assign_heights, clouds_step
from .fusion import assumed_height_flag, forecast_sources
from .nowcast_issue import Rows, is_blind, issue_nowcasts
from .nowcast_learning import learn_from_outcomes, update_errors
from .nowcast_state import NowcastState
from .quantiles import Evidence
from .sensor_nowcasts import follow_readings
from .sky import SkyProducts

_ONLY_WRITTEN = {"sources", "coarsen", "precision", "quantiles", "scenarios", "power_drops"}
"""The settings that change how nowcasts are written, and not what they are."""


@dataclass(frozen=True)
class NowcastProducts:
    """The sky cameras' map as `irradiance`, each source's bands by lead, and `rows` by table.

    `motion` is that of the shadows in the sky cameras' map.
    """

    irradiance: Irradiance | None
    nowcasts: dict[str, list[Bands]]
    rows: Rows
    motion: Motion | None = None


def nowcast_step(
    state: NowcastState,
    model: SiteModel,
    measured: Transmittances,
    sky: SkyProducts,
    ground: GroundProducts,
    screened: Screened,
    bases: Sequence[float],
    now: Conditions,
    earlier: Mapping[str, FloatArray] | None = None,
) -> tuple[NowcastState, NowcastProducts]:
    """Update the clouds and the blends, issue nowcasts if they are due, and verify earlier ones.

    `measured` holds the site's cloud transmittances by height, and `bases` the ceilometers' cloud
    heights at this tick, in metres. `earlier` holds the library's histograms of errors, by band.
    """
    settings, time, targets = model.site.nowcasts, now.time, targets_of(model)
    key = f"{settings.model_dump_json(exclude=_ONLY_WRITTEN)} {targets.names.tolist()}"
    if key != state.settings:
        state = NowcastState(key)
    made: Rows = defaultdict(list)
    motion = None
    irradiance, nowcasts, lit = None, dict[str, list[Bands]](), now.clear.dni > 1
    issuing = lit and settings.horizon > 0 and time % settings.period < model.site.maps.period
    if lit and (settings.horizon or model.domes):
        clouds = (
            clouds_step(state.clouds, model, time, sky.analyses) if sky.analyses else state.clouds
        )
        clouds = assign_heights(clouds, model, time, ground.fresh_motion, bases)
        at_cameras = {name: frame.transmittance for name, frame in sky.analyses.items()}
        sources, layers = blend_step(
            state.sources, model, clouds, measured, ground, now, at_cameras
        )
        stations = ground.irradiances.get("network")
        statistics = state.statistics.add(model, stations, now) if stations else state.statistics
        state = replace(state, clouds=clouds, sources=sources, statistics=statistics)
        dhi, flags = _diffuse(sky, ground, now)
        if sky.analyses:
            irradiance = _sky_map(state, model, layers["sky"], dhi, now)
            made["clouds"] = _cloud_rows(state, layers["sky"], now)
            velocity = next((layer.velocity for layer in layers["sky"]), None)
            motion = None if velocity is None else Motion(float(velocity[0]), float(velocity[1]), 1)
        if sky.analyses or (issuing and model.domes):
            made["motion"] = motion_rows(clouds, time)

    if not settings.horizon:
        return state, NowcastProducts(irradiance, nowcasts, dict(made), motion)

    observed = _observed(model, targets, ground, screened)
    if lit:
        readings, recent, outcomes = follow_readings(state.readings, model, screened, now)
        schedule = Schedule(max(settings.period, model.site.maps.period), settings.leads)
        evidence = Evidence(schedule, now, recent, earlier or {})
        state = learn_from_outcomes(
            replace(state, readings=readings), model, evidence, ground, outcomes
        )
    if issuing:
        found = forecast_sources(
            model, state.sources, layers, state.clouds, statistics, ground, now, flags
        )
        state, nowcasts = issue_nowcasts(
            state,
            model,
            found,
            evidence,
            dhi,
            observed,
            is_blind(state, model, ground, time),
            made,
        )
    state = update_errors(state, model, ground, observed, now)
    scoring, made["comparisons"], made["metrics"] = forecasts.verify(
        state.scoring, settings, targets, time, observed
    )
    products = NowcastProducts(irradiance, nowcasts, dict(made), motion)
    return replace(state, scoring=scoring), products


def open_metrics(state: NowcastState, model: SiteModel) -> list[pa.RecordBatch]:
    """The nowcasts' rows of `metrics` for the hour that is not over."""
    return forecasts.close_hour(state.scoring, model.site.nowcasts, targets_of(model))


def _diffuse(sky: SkyProducts, ground: GroundProducts, now: Conditions) -> tuple[float, int]:
    """The site's DHI by the best instrument that tells it, and the flags of all its nowcasts."""
    flags = shared_flags(now)
    if shadows := ground.irradiances.get("shadow"):
        return float(shadows.dhi[::8, ::8].mean()), flags
    if sky.dhi and not now.has_dhi:
        return float(np.mean(sky.dhi)), flags
    return now.dhi if math.isfinite(now.dhi) else now.clear.dhi, flags


def _sky_map(
    state: NowcastState, model: SiteModel, layers: list[ShadowLayer], dhi: float, now: Conditions
) -> Irradiance:
    fields = fields_of(state.sources, model, "sky", layers, state.statistics)
    found = next(extrapolate(fields, [0], model.grid))
    transmittance, _, seen = cv2.split(onto_terrain(found, model.terrain, now.sun))
    transmittance, seen = (cv2.resize(image, model.grid.shape) for image in (transmittance, seen))
    flags = (seen < UNOBSERVED) * np.uint8(CellFlag.INTERPOLATED) | np.uint8(
        assumed_height_flag(state.clouds)
    )
    return Irradiance(
        np.minimum(transmittance, 1) * now.clear.dni, np.full_like(transmittance, dhi), flags
    )


def _cloud_rows(
    state: NowcastState, layers: list[ShadowLayer], now: Conditions
) -> list[pa.RecordBatch]:
    corrections = state.sources.blends["sky"].corrections
    transmittance = [
        layer_transmittance(layer, corrections[str(layer.number)], clouds.composite.opacity)
        for layer, clouds in zip(layers, state.clouds.layer_clouds, strict=True)
    ]
    return cloud_rows(state.clouds, now.time, now.sun, transmittance)


def _observed(
    model: SiteModel, targets: Targets, ground: GroundProducts, screened: Screened
) -> FloatArray:
    """Each target's observed value, in W/m². A mean over minutes cannot verify a single moment."""
    observed, sensors = np.full(len(targets.names), np.nan), model.sensors
    observed[: sensors.count] = np.where(
        sensors.period <= SLOWEST, screened.measured.at_tick, np.nan
    )
    if shadows := ground.irradiances.get("shadow"):
        means = targets.means_on_maps  # Of the maps as they are written, in whole W/m².
        mapped = means((shadows.dni + 0.5).astype(np.int16))
        observed[sensors.count : targets.blocks.start] = mapped
    if "shadow" in ground.power:
        observed[targets.blocks] = ground.power["shadow"][len(sensors.plants.meters) :]
    return observed

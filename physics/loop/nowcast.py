"""The nowcasts' part of the step: the sky cameras' map, each source's nowcast, and their scores."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import cv2
import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.flags import CellFlag
from ...schemas.library import Transmittances
from ..model import SiteModel
from ..nowcast.advection import extrapolate
from ..nowcast.blending import ShadowLayer, layer_transmittance
from ..nowcast.ground_observations import CURRENT, onto_terrain
from ..nowcast.intervals import (
    LEAST_SPREAD,
    RADIOMETER_ERROR,
    SPREADS,
    ErrorHistogram,
    class_of,
    independence,
)
from ..nowcast.irradiance import UNOBSERVED, LeadForecast, skies_by_lead, to_irradiance
from ..nowcast.persistence import StationStatistics
from ..nowcast.targets import Targets, targets_of
from ..nowcast.variability import WINDOW
from ..radiometry.conditions import Conditions, Screened
from ..results import Bands, Irradiance
from ..validation import forecasts
from .bands import shared_flags
from .blends import BlendState, GroundProducts, blend_step, fields_of
from .cloud_tables import cloud_rows, motion_rows
from .clouds import CloudState, assign_heights, clouds_step
from .fusion import MomentForecast, assumed_height_flag, forecast_sources
from .nowcast_tables import TargetForecast
from .sky import SkyProducts

Rows = dict[str, list[pa.RecordBatch]]
MAP_ERRORS, STATION_ERROR = 2.0, 0.25
"""How many nowcasts a shadow map's errors, and one station's, count as in fitting the intervals."""


_LEAST_DNI = 50
"""W/m². Under a weaker clear-sky DNI, errors tell nothing about the intervals."""
_ONLY_WRITTEN = {"sources", "coarsen", "precision"}
"""The settings that change how nowcasts are written, and not what they are."""


@dataclass(frozen=True)
class SourceHistory:
    """A source's recent `errors`, and the areas' `past` transmittance, one step of lead apart.

    The last row of that was added at the time `stepped`.
    """

    errors: ErrorHistogram
    past: FloatArray
    stepped: int = 0


@dataclass(frozen=True)
class NowcastState:
    """All that the nowcasts remember.

    It is dropped if the `settings` that it was made with change.
    """

    settings: str = ""
    clouds: CloudState = field(default_factory=CloudState)
    sources: BlendState = field(default_factory=BlendState)
    statistics: StationStatistics = field(default_factory=StationStatistics)
    histories: dict[str, SourceHistory] = field(default_factory=dict)
    scoring: forecasts.VerificationState = field(default_factory=forecasts.VerificationState)


@dataclass(frozen=True)
class NowcastProducts:
    """The sky cameras' map as `irradiance`, each source's bands by lead, and `rows` by table."""

    irradiance: Irradiance | None
    nowcasts: dict[str, list[Bands]]
    rows: Rows


def nowcast_step(
    state: NowcastState,
    model: SiteModel,
    measured: Transmittances,
    sky: SkyProducts,
    ground: GroundProducts,
    screened: Screened,
    bases: Sequence[float],
    now: Conditions,
) -> tuple[NowcastState, NowcastProducts]:
    """Update the clouds and the blends, issue nowcasts if they are due, and verify earlier ones.

    `measured` holds the site's cloud transmittances by height, and `bases` the ceilometers' cloud
    heights at this tick, in metres.
    """
    settings, time, targets = model.site.nowcasts, now.time, targets_of(model)
    key = f"{settings.model_dump_json(exclude=_ONLY_WRITTEN)} {targets.names.tolist()}"
    if key != state.settings:
        state = NowcastState(key)
    made: Rows = defaultdict(list)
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
        if sky.analyses or (issuing and model.domes):
            made["motion"] = motion_rows(clouds, time)

    if not settings.horizon:
        return state, NowcastProducts(irradiance, nowcasts, dict(made))

    observed = _observed(model, targets, ground, screened)
    if issuing:
        found = forecast_sources(
            model, state.sources, layers, state.clouds, statistics, ground, now, flags
        )
        state, nowcasts = _issue(state, model, found, now, dhi, observed, made)
    state = _update_errors(state, model, ground, observed, now)
    scoring, made["comparisons"], made["metrics"] = forecasts.verify(
        state.scoring, settings, targets, time, observed
    )
    return replace(state, scoring=scoring), NowcastProducts(irradiance, nowcasts, dict(made))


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
    observed[: sensors.count] = np.where(sensors.period <= 60, screened.at_tick, np.nan)
    if shadows := ground.irradiances.get("shadow"):
        means = targets.means_on_maps  # Of the maps as they are written, in whole W/m².
        observed[sensors.count :] = means((shadows.dni + 0.5).astype(np.int16))
    return observed


def _issue(
    state: NowcastState,
    model: SiteModel,
    found: Mapping[str, MomentForecast | str],
    now: Conditions,
    dhi: float,
    observed: FloatArray,
    made: Rows,
) -> tuple[NowcastState, dict[str, list[Bands]]]:
    """Turn each source's forecast into maps and rows in `made`, and keep it for verification."""
    settings, time, targets = model.site.nowcasts, now.time, targets_of(model)
    skies = skies_by_lead(model, now, dhi) if found else []
    histories, pending, by_lead = dict(state.histories), [], dict[str, list[LeadForecast]]()
    for source in sorted(found, key=lambda name: (name == "fused", name)):
        forecast, areas = found[source], len(targets.names[targets.areas])
        history = histories.get(source) or SourceHistory(
            ErrorHistogram.none(time, len(skies)), np.empty((0, areas))
        )
        factors = history.errors.factors()
        if isinstance(forecast, str):
            by_lead[source] = by_lead[forecast]
        else:
            by_lead[source] = [
                to_irradiance(model, targets, moments, sky, forecast.conversion, own)
                for moments, sky, own in zip(forecast.moments, skies, factors, strict=True)
            ]
        at_targets = TargetForecast(
            settings, targets, source, time, skies, by_lead[source], factors
        )
        for table, batch in {
            "points": at_targets.points(),
            **at_targets.areas_and_ramps(history.past),
        }.items():
            made[table].append(batch)
        pending.append(at_targets.record(observed))
        if time - history.stepped >= settings.step:
            past = np.vstack([history.past, at_targets.transmittance[0, targets.areas]])[
                -max(WINDOW // settings.step, 1) :
            ]
            history = SourceHistory(history.errors, past, time)
        histories[source] = history
    scoring = replace(state.scoring, pending=(*state.scoring.pending, *pending))
    nowcasts = {name: [f.bands for f in own] for name, own in by_lead.items() if targets.grid}
    return replace(state, histories=histories, scoring=scoring), nowcasts


def _update_errors(
    state: NowcastState,
    model: SiteModel,
    ground: GroundProducts,
    observed: FloatArray,
    now: Conditions,
) -> NowcastState:
    """Add the errors of the nowcasts that are due, at the input stations and in the shadow maps."""
    pending, targets, stations = state.scoring.pending, targets_of(model), now.stations
    leads = forecasts.due(pending, model.site.nowcasts, now.time)
    if not leads or now.clear.dni < _LEAST_DNI:
        return state
    count, shadows = len(stations.dni), ground.irradiances.get("shadow")
    mapped = shadows.dni.ravel()[targets.lattice] if shadows else targets.lattice * np.nan
    dni = np.append(stations.dni, mapped)
    weights = np.append(
        np.full(count, STATION_ERROR / max(count, 1) ** 0.5)
        * (np.abs(stations.middle - now.time) <= CURRENT),
        np.full(len(mapped), MAP_ERRORS / max(len(mapped), 1)),
    ) * (targets.probes >= 0)
    wide = targets.width > 0
    errors = {name: history.errors.at(now.time) for name, history in state.histories.items()}
    for k, lead in leads.items():
        issued = pending[k]
        error, spread = issued.probe_dni[lead] - dni, issued.probe_spread[lead]
        by_ghi = (issued.probe_ghi[lead] - stations.ghi) / now.sun.cos_zenith
        error[:count] = np.where(np.isnan(stations.dni), by_ghi, error[:count])
        # An interval is widened by the instruments' error anyway, so that much is not learnt.
        error = np.sqrt(
            np.maximum(error**2 - (RADIOMETER_ERROR * issued.probe_dni[lead]) ** 2 - 1, 0)
        )
        ratios = error / now.clear.dni / np.maximum(spread, LEAST_SPREAD)
        independent = independence(model.site.nowcasts.period, now.time - issued.time)
        errors[issued.source].count(lead, class_of(spread), ratios, weights * independent)
        ratios = (issued.value[lead] - observed)[wide] / (issued.half_width[lead, wide] + 1)
        each = np.ones(len(ratios), int)
        errors[issued.source].count(
            lead, each * len(SPREADS), ratios, each * STATION_ERROR * independent
        )
    histories = {
        name: replace(history, errors=errors[name]) for name, history in state.histories.items()
    }
    return replace(state, histories=histories)

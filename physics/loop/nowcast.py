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
from ...schemas.plants import POWER
from ..model import SiteModel
from ..nowcast.advection import extrapolate
from ..nowcast.blending import ShadowLayer, layer_transmittance
from ..nowcast.calibration import Calibration
from ..nowcast.ground_observations import CURRENT, onto_terrain
from ..nowcast.intervals import (
    LEAST_SPREAD,
    RADIOMETER_ERROR,
    SPREADS,
    ErrorHistogram,
    class_of,
    independence,
)
from ..nowcast.irradiance import UNOBSERVED, LeadForecast, LeadSky, skies_by_lead, to_irradiance
from ..nowcast.outcomes import Schedule
from ..nowcast.persistence import StationStatistics
from ..nowcast.recent_readings import RecentReadings
from ..nowcast.sensor_regression import SensorRegression
from ..nowcast.target_groups import SLOWEST, groups_of
from ..nowcast.target_values import TargetValues
from ..nowcast.targets import Targets, targets_of
from ..nowcast.variability import WINDOW
from ..nowcast.weighting import MemberErrors
from ..radiometry.conditions import Conditions, Screened
from ..results import Bands, Irradiance, Motion
from ..validation import forecasts
from .bands import shared_flags
from .blends import BlendState, GroundProducts, blend_step, fields_of
from .cloud_tables import cloud_rows, motion_rows
from .clouds import CloudState, assign_heights, clouds_step
from .fusion import MomentForecast, assumed_height_flag, forecast_sources
from .nowcast_tables import TargetForecast
from .quantiles import Evidence, calibrate, learn, map_outcomes
from .sensor_nowcasts import correct_irradiance, correct_power, follow_readings
from .sky import SkyProducts
from .weighting import probe_outcomes, weigh

Rows = dict[str, list[pa.RecordBatch]]
MAP_ERRORS, STATION_ERROR = 2.0, 0.25
"""How many nowcasts a shadow map's errors, and one station's, count as in fitting the intervals."""


_LEAST_DNI = 50
"""W/m². Under a weaker clear-sky DNI, errors tell nothing about the intervals."""
_ONLY_WRITTEN = {"sources", "coarsen", "precision", "quantiles", "scenarios", "power_drops"}
"""The settings that change how nowcasts are written, and not what they are."""


@dataclass(frozen=True)
class SourceHistory:
    """A source's recent `errors`, and the areas' `past` transmittance, one step of lead apart.

    The last row of that was added at the time `stepped`. `calibrations` are those of its quantiles,
    by group of targets.
    """

    errors: ErrorHistogram
    past: FloatArray
    stepped: int = 0
    calibrations: dict[str, Calibration] = field(default_factory=dict)


@dataclass(frozen=True)
class NowcastState:
    """All that the nowcasts remember.

    It is dropped if the `settings` that it was made with change. `readings` and `regressions` are
    those of the input sensors, by band, and `members` the errors of what `fused` is made of.
    """

    settings: str = ""
    clouds: CloudState = field(default_factory=CloudState)
    sources: BlendState = field(default_factory=BlendState)
    statistics: StationStatistics = field(default_factory=StationStatistics)
    histories: dict[str, SourceHistory] = field(default_factory=dict)
    scoring: forecasts.VerificationState = field(default_factory=forecasts.VerificationState)
    readings: dict[str, RecentReadings] = field(default_factory=dict)
    regressions: dict[str, SensorRegression] = field(default_factory=dict)
    members: MemberErrors | None = None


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
        state = _learn(replace(state, readings=readings), model, evidence, ground, outcomes)
    if issuing:
        found = forecast_sources(
            model, state.sources, layers, state.clouds, statistics, ground, now, flags
        )
        state, nowcasts = _issue(
            state,
            model,
            found,
            evidence,
            dhi,
            observed,
            _is_blind(state, model, ground, time),
            made,
        )
    state = _update_errors(state, model, ground, observed, now)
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


def _is_blind(state: NowcastState, model: SiteModel, ground: GroundProducts, time: int) -> bool:
    """Whether no instrument has told anything of the light, though each was due to."""
    seen = {"sky": state.clouds.time, "shadow": state.sources.mapped}
    waiting = (time - seen[camera.kind] < camera.period for camera in model.site.cameras)
    return not ground.irradiances and not any(waiting)


def _issue(
    state: NowcastState,
    model: SiteModel,
    found: Mapping[str, MomentForecast | str],
    evidence: Evidence,
    dhi: float,
    observed: FloatArray,
    blind: bool,
    made: Rows,
) -> tuple[NowcastState, dict[str, list[Bands]]]:
    """Turn each source's forecast into maps and rows in `made`, and keep it for verification."""
    settings, now, targets = model.site.nowcasts, evidence.now, targets_of(model)
    time, skies = now.time, skies_by_lead(model, now, dhi) if found else []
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
            flags = forecast.conversion.flags | CellFlag.INTERPOLATED * blind
            conversion = replace(forecast.conversion, flags=flags)
            by_lead[source] = [
                to_irradiance(model, targets, moments, sky, conversion, own)
                for moments, sky, own in zip(forecast.moments, skies, factors, strict=True)
            ]
        unweighted = by_lead[source]
        if source == "fused" and (isinstance(forecast, str) or forecast.advected):
            errors = state.members or MemberErrors.none(len(skies))
            errors, by_lead[source] = weigh(
                errors, model, evidence.schedule, time, by_lead, state.statistics, skies
            )
            state = replace(state, members=errors)
        values = TargetValues.of(targets, skies, by_lead[source], factors)
        state, values = _complete(state, model, evidence, values, skies, source == "fused")
        calibrations, distribution = calibrate(
            history.calibrations, model, evidence, values, skies, by_lead[source], factors
        )
        at_targets = TargetForecast(
            settings, targets, source, time, skies, unweighted, factors, distribution, blind
        )
        for table, batch in at_targets.tables(history.past).items():
            made[table].append(batch)
        pending.append(at_targets.record(observed))
        if time - history.stepped >= settings.step:
            past = np.vstack([history.past, at_targets.transmittance[0, targets.areas]])
            history = replace(history, past=past[-max(WINDOW // settings.step, 1) :], stepped=time)
        histories[source] = replace(history, calibrations=calibrations)
    scoring = replace(state.scoring, pending=(*state.scoring.pending, *pending))
    nowcasts = {name: [f.bands for f in own] for name, own in by_lead.items() if targets.grid}
    return replace(state, histories=histories, scoring=scoring), nowcasts


def _complete(
    state: NowcastState,
    model: SiteModel,
    evidence: Evidence,
    values: TargetValues,
    skies: list[LeadSky],
    corrects: bool,
) -> tuple[NowcastState, TargetValues]:
    """Add the plants' power. With `corrects`, the input sensors' readings correct the values."""
    schedule, recent, now, known = (
        evidence.schedule,
        evidence.recent,
        evidence.now,
        state.regressions,
    )
    if corrects:
        known, values = correct_irradiance(known, model, schedule, recent, values, skies, now)
    if model.site.blocks:
        values = values.with_power(targets_of(model), model.sensors.plants, skies, now.temperatures)
    if corrects and POWER in recent:
        known, values = correct_power(known, model, schedule, recent[POWER], values, now)
    return replace(state, regressions=known), values


def _learn(
    state: NowcastState,
    model: SiteModel,
    evidence: Evidence,
    ground: GroundProducts,
    at_sensors: Mapping[str, FloatArray],
) -> NowcastState:
    """Add what the sensors and the best map now show to all that learns from outcomes."""
    schedule, now, targets = evidence.schedule, evidence.now, targets_of(model)
    if now.clear.dni < _LEAST_DNI or not forecasts.due(
        state.scoring.pending, model.site.nowcasts, now.time
    ):
        return state
    outcomes = {f"{band} sensors": own for band, own in at_sensors.items()}
    best = "shadow" if model.mosaic.size else "network"
    if irradiance := ground.irradiances.get(best):
        power = np.full(len(targets.names), np.nan)
        power[targets.powered] = ground.power.get(best, np.nan)
        outcomes |= map_outcomes(model, irradiance, power, now)
    histories = {
        source: replace(
            history, calibrations=learn(history.calibrations, evidence, groups_of(model), outcomes)
        )
        for source, history in state.histories.items()
    }
    regressions = {
        band: regression.learn(schedule, now.time, evidence.recent[band].outcome)
        for band, regression in state.regressions.items()
    }
    at_probes = probe_outcomes(model, ground.irradiances.get("shadow"), now)
    members = state.members and state.members.learn(schedule, now.time, at_probes)
    return replace(state, histories=histories, regressions=regressions, members=members)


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
    wide = (targets.width > 0) & (targets.band == "dni")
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

"""The nowcasts' part of the step as one function, made of the sources and the post-processor."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..physics.guard import Guard
from ..physics.loop.earlier_states import NowcastState
from ..physics.model import SiteModel
from ..physics.nowcast.irradiance import LeadForecast, LeadSky
from ..physics.nowcast.outcomes import Schedule
from ..physics.nowcast.persistence import StationStatistics
from ..physics.nowcast.targets import targets_of
from ..physics.nowcast.weighting import MemberErrors
from ..physics.postprocessing.issue import Issue
from ..physics.postprocessing.learning import Outcome, add_errors, learn_outcomes, observed_values
from ..physics.postprocessing.post_processor import settings_of
from ..physics.postprocessing.quantiles import Evidence
from ..physics.postprocessing.sensor_nowcasts import follow_obstructed, follow_readings
from ..physics.postprocessing.weighting import weigh_members
from ..physics.radiometry.conditions import Conditions, Screened, shared_flags
from ..physics.results import Bands, Irradiance, Motion
from ..physics.sources.blends import Blended, Priority
from ..physics.sources.cloud_tables import motion_rows
from ..physics.sources.clouds import assign_heights, clouds_step
from ..physics.sources.interface import MomentForecast, Rows
from ..physics.sources.order import BUILT_IN
from ..physics.sources.sky import SkyProducts
from ..physics.sources.sky_cameras import layer_rows, sky_map
from ..physics.validation.verification import ObservedTargets, verify_ticks
from ..schemas.arrays import FloatArray
from ..schemas.columns import build_batches
from ..schemas.library import Transmittances
from .blends import GroundProducts, blend_step, fields_of, forecast_sources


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
    if settings_of(model) != state.settings:
        state = NowcastState(settings_of(model))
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
            fields = fields_of(sources, model, "sky", layers["sky"], statistics)
            irradiance = sky_map(model, fields, clouds, dhi, now)
            made["clouds"] = layer_rows(
                Blended(layers["sky"], sources.blends["sky"], clouds=clouds), now
            )
            velocity = next((layer.velocity for layer in layers["sky"]), None)
            motion = None if velocity is None else Motion(float(velocity[0]), float(velocity[1]), 1)
        if sky.analyses or (issuing and model.domes):
            made["motion"] = motion_rows(clouds, time)

    if not settings.horizon:
        return state, NowcastProducts(irradiance, nowcasts, dict(made), motion)

    observed = observed_values(model, screened, _outcome(ground, "shadow"))
    if lit:
        readings, recent, outcomes = follow_readings(state.readings, model, screened, now)
        schedule = Schedule(max(settings.period, model.site.maps.period), settings.leads)
        obstructed, shaded = follow_obstructed(state.obstructed, model, screened, now)
        evidence = Evidence(schedule, now, recent, earlier or {}, obstructed=shaded)
        state = learn_from_outcomes(
            replace(state, readings=readings, obstructed=obstructed),
            model,
            evidence,
            ground,
            outcomes,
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
    period = model.site.maps.period
    tick = ObservedTargets(time, observed, state.scoring.pending)
    scoring, batches, made["metrics"] = verify_ticks(
        state.scoring, settings, targets, period, [tick]
    )
    made["comparisons"] = [*batches.values()]
    products = NowcastProducts(irradiance, nowcasts, dict(made), motion)
    return replace(state, scoring=scoring), products


def _diffuse(sky: SkyProducts, ground: GroundProducts, now: Conditions) -> tuple[float, int]:
    """The site's DHI by the best instrument that tells it, and the flags of all its nowcasts."""
    flags = shared_flags(now)
    if shadows := ground.irradiances.get("shadow"):
        return float(shadows.dhi[::8, ::8].mean()), flags
    if sky.dhi and not now.has_dhi:
        return float(np.mean(sky.dhi)), flags
    return now.dhi if math.isfinite(now.dhi) else now.clear.dhi, flags


def _outcome(ground: GroundProducts, source: str) -> Outcome | None:
    irradiance = ground.irradiances.get(source)
    return Outcome(irradiance, ground.power.get(source)) if irradiance else None


def learn_from_outcomes(
    state: Any,
    model: SiteModel,
    evidence: Evidence,
    ground: GroundProducts,
    at_sensors: Mapping[str, FloatArray],
) -> Any:
    """Add what the sensors and the best map now show to a NowcastState."""
    best = _outcome(ground, "shadow" if model.mosaic.size else "network")
    return learn_outcomes(state, model, evidence, at_sensors, _outcome(ground, "shadow"), best)


def update_errors(
    state: Any, model: SiteModel, ground: GroundProducts, observed: FloatArray, now: Conditions
) -> Any:
    """Add the errors of the nowcasts that are due to a NowcastState."""
    return add_errors(state, model, _outcome(ground, "shadow"), observed, now)


def is_blind(state: NowcastState, model: SiteModel, ground: GroundProducts, time: int) -> bool:
    """Whether no instrument has told anything of the light, though each was due to."""
    seen = {"sky": state.clouds.time, "shadow": state.sources.mapped}
    waiting = (time - seen[camera.kind] < camera.period for camera in model.site.cameras)
    return not ground.irradiances and not any(waiting)


def issue_nowcasts(
    state: Any,
    model: SiteModel,
    found: Mapping[str, MomentForecast | str],
    evidence: Evidence,
    dhi: float,
    observed: FloatArray,
    blind: bool,
    made: Rows,
) -> tuple[Any, dict[str, list[Bands]]]:
    """Turn each source's forecast into maps and rows in `made`, and keep it in a NowcastState."""
    given = {name: one for name, one in found.items() if not isinstance(one, str)}
    if isinstance(best := found.get("fused"), MomentForecast):
        given["persistence"], best = given.pop("fused"), "persistence"
    if best:
        given[best] = replace(given[best], priority=max(Priority) + 1)
    issue = Issue(state, model, evidence, dhi, observed, blind, made)
    guard = Guard(evidence.now.time, {})
    nowcasts = issue.all([*BUILT_IN.values()], given, state.statistics, guard)
    if guard.failures:
        raise RuntimeError(guard.failures[0].trace)
    build_batches([made])
    return issue.state, nowcasts


def weigh(
    errors: MemberErrors,
    model: SiteModel,
    schedule: Schedule,
    time: int,
    sources: Mapping[str, Sequence[LeadForecast]],
    statistics: StationStatistics,
    skies: Sequence[LeadSky],
) -> tuple[MemberErrors, list[LeadForecast]]:
    """The weighted nowcast at each lead. The first member is `fused` among the `sources`."""
    others = [sources.get(name) for name in ("shadow", "sky", "network")]
    return weigh_members(errors, model, schedule, time, sources["fused"], others, statistics, skies)

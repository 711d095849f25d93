"""Turns each source's forecast into its maps, its quantiles and its rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.flags import CellFlag
from ...schemas.plants import POWER
from ..model import SiteModel
from ..nowcast.intervals import (
    ErrorHistogram,
)
from ..nowcast.irradiance import LeadForecast, LeadSky, skies_by_lead, to_irradiance
from ..nowcast.target_values import TargetValues
from ..nowcast.targets import targets_of
from ..nowcast.variability import WINDOW
from ..nowcast.weighting import MemberErrors
from ..results import Bands
from .blends import GroundProducts
from .fusion import MomentForecast
from .nowcast_state import NowcastState, SourceHistory
from .nowcast_tables import TargetForecast
from .quantiles import Evidence, calibrate
from .sensor_nowcasts import correct_irradiance, correct_power
from .weighting import weigh

Rows = dict[str, list[pa.RecordBatch]]


def is_blind(state: NowcastState, model: SiteModel, ground: GroundProducts, time: int) -> bool:
    """Whether no instrument has told anything of the light, though each was due to."""
    seen = {"sky": state.clouds.time, "shadow": state.sources.mapped}
    waiting = (time - seen[camera.kind] < camera.period for camera in model.site.cameras)
    return not ground.irradiances and not any(waiting)


def issue_nowcasts(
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

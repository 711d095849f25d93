"""A tick's maps and sky frames become the sky's map, each source's nowcast, and their scores."""

from __future__ import annotations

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
from ..bands import Bands, shared_flags
from ..clouds.objects import cloud_rows, motion_rows
from ..clouds.source import CloudState, look, sound
from ..model import SiteModel
from ..radiometry.conditions import Conditions, Screened
from ..results import Light
from ..sky.source import SkyProducts
from ..validation import forecasts
from .blend import Drifter, transmittance
from .controls import WINDOW
from .decks import advect
from .fields import Field, look_ahead, render
from .guesses import Guess, assumed, guesses
from .intervals import INSTRUMENTS, LEAST_SPREAD, SPREADS, Errors, class_of, independence
from .issue import Outlook
from .sights import onto_terrain
from .sources import Ground, SourceState, advance, decks_of
from .targets import Targets, targets_of
from .usual import Usual

Rows = dict[str, list[pa.RecordBatch]]
MAP_ERRORS, STATION_ERROR = 2.0, 0.25
"""What a shadow map's errors, and a station's, count towards the intervals, in nowcasts."""


@dataclass(frozen=True)
class Record:
    """What a source's nowcasts have been. `past` has the areas' transmittance, a step apart."""

    errors: Errors
    past: FloatArray
    stepped: int = 0


@dataclass(frozen=True)
class NowcastState:
    """It holds for the `settings` that it was made with."""

    settings: str = ""
    clouds: CloudState = field(default_factory=CloudState)
    sources: SourceState = field(default_factory=SourceState)
    usual: Usual = field(default_factory=Usual)
    records: dict[str, Record] = field(default_factory=dict)
    scoring: forecasts.Scoring = field(default_factory=forecasts.Scoring)


@dataclass(frozen=True)
class NowcastProducts:
    """`light` is the sky cameras' map. `nowcasts` holds each source's bands by lead."""

    light: Light | None
    nowcasts: dict[str, list[Bands]]
    rows: Rows


def nowcast_step(
    state: NowcastState,
    model: SiteModel,
    site: Transmittances,
    sky: SkyProducts,
    ground: Ground,
    screened: Screened,
    bases: Sequence[float],
    now: Conditions,
) -> tuple[NowcastState, NowcastProducts]:
    """`bases` are the ceilometers' cloud heights at this tick."""
    settings, time, targets = model.site.nowcasts, now.time, targets_of(model)
    key = f"{settings.model_dump_json()} {targets.names.tolist()}"
    if key != state.settings:
        state = NowcastState(key)
    made: Rows = defaultdict(list)
    light, nowcasts, lit = None, dict[str, list[Bands]](), now.clear.dni > 1
    issuing = lit and settings.horizon > 0 and time % settings.period < model.site.maps.period
    if lit and (settings.horizon or model.domes):
        clouds = look(state.clouds, model, time, sky.surveys) if sky.surveys else state.clouds
        clouds = sound(clouds, model, time, ground.fresh_motion, bases)
        at_cameras = {name: frame.transmittance for name, frame in sky.surveys.items()}
        sources, layers = advance(state.sources, model, clouds, site, ground, now, at_cameras)
        stations = ground.lights.get("network")
        usual = state.usual.add(model, stations, now) if stations else state.usual
        state = replace(state, clouds=clouds, sources=sources, usual=usual)
        dhi, flags = _diffuse(sky, ground, now)
        if sky.surveys:
            light = _sky_map(state, model, layers["sky"], dhi, now)
            made["clouds"] = _cloud_rows(state, layers["sky"], now)
        if sky.surveys or (issuing and model.domes):
            made["motion"] = motion_rows(clouds, time)

    if not settings.horizon:
        return state, NowcastProducts(light, nowcasts, dict(made))

    observed = _observed(model, targets, ground, screened)
    if issuing:
        found = guesses(model, state.sources, layers, state.clouds, usual, ground, now, flags)
        state, nowcasts = _issue(state, model, found, now, dhi, observed, made)
    state = _learn(state, model, ground, observed, now)
    scoring, made["comparisons"], made["metrics"] = forecasts.score(
        state.scoring, settings, targets, time, observed
    )
    return replace(state, scoring=scoring), NowcastProducts(light, nowcasts, dict(made))


def open_metrics(state: NowcastState, model: SiteModel) -> list[pa.RecordBatch]:
    return forecasts.close_hour(state.scoring, model.site.nowcasts, targets_of(model))


def _diffuse(sky: SkyProducts, ground: Ground, now: Conditions) -> tuple[float, int]:
    """The site's DHI by the best instrument that tells it, and the flags of all its nowcasts."""
    flags = shared_flags(now)
    if shadows := ground.lights.get("shadow"):
        return float(shadows.dhi[::8, ::8].mean()), flags
    if sky.dhi and not now.has_dhi:
        return float(np.mean(sky.dhi)), flags
    return now.dhi if math.isfinite(now.dhi) else now.clear.dhi, flags


def _sky_map(
    state: NowcastState, model: SiteModel, layers: list[Drifter], dhi: float, now: Conditions
) -> Light:
    decks = decks_of(state.sources, model, "sky", layers, state.usual)
    found = next(advect(decks, [0], model.grid, False))
    through, _, seen = cv2.split(onto_terrain(found, model.terrain, now.sun))
    through, seen = (cv2.resize(image, model.grid.shape) for image in (through, seen))
    flags = (seen < 0.25) * np.uint8(CellFlag.INTERPOLATED) | np.uint8(assumed(state.clouds))
    return Light(np.minimum(through, 1) * now.clear.dni, np.full_like(through, dhi), flags)


def _cloud_rows(
    state: NowcastState, layers: list[Drifter], now: Conditions
) -> list[pa.RecordBatch]:
    traces = state.sources.blends["sky"].traces
    through = [
        transmittance(layer, traces[str(layer.number)], seen.cover.opacity)
        for layer, seen in zip(layers, state.clouds.pictures, strict=True)
    ]
    return cloud_rows(state.clouds, now.time, now.sun, through)


def _observed(model: SiteModel, targets: Targets, ground: Ground, screened: Screened) -> FloatArray:
    """Each target's value. A mean over minutes is no test of a nowcast for one moment."""
    observed, sensors = np.full(len(targets.names), np.nan), model.sensors
    observed[: sensors.count] = np.where(sensors.period <= 60, screened.at_tick, np.nan)
    if shadows := ground.lights.get("shadow"):
        means = targets.means_on_maps  # Of the maps as they are written, in whole W/m².
        observed[sensors.count :] = means((shadows.dni + 0.5).astype(np.int16))
    return observed


def _issue(
    state: NowcastState,
    model: SiteModel,
    found: Mapping[str, Guess | str],
    now: Conditions,
    dhi: float,
    observed: FloatArray,
    made: Rows,
) -> tuple[NowcastState, dict[str, list[Bands]]]:
    """Adds the nowcasts' rows to `made`."""
    settings, time, targets = model.site.nowcasts, now.time, targets_of(model)
    aheads = look_ahead(model, now, dhi) if found else []
    records, pending, fields = dict(state.records), [], dict[str, list[Field]]()
    for source in sorted(found, key=lambda name: (name == "fused", name)):
        guess, areas = found[source], len(targets.names[targets.areas])
        record = records.get(source) or Record(Errors.none(time, len(aheads)), np.empty((0, areas)))
        factors = record.errors.factors()
        if isinstance(guess, str):
            fields[source] = fields[guess]
        else:
            fields[source] = [
                render(model, targets, moments, ahead, guess.recipe, own)
                for moments, ahead, own in zip(guess.moments, aheads, factors, strict=True)
            ]
        seen = Outlook(settings, targets, source, time, aheads, fields[source], factors)
        for table, batch in {"points": seen.points(), **seen.for_controllers(record.past)}.items():
            made[table].append(batch)
        pending.append(seen.record(observed))
        if time - record.stepped >= settings.step:
            past = np.vstack([record.past, seen.through[0, targets.areas]])[
                -max(WINDOW // settings.step, 1) :
            ]
            record = Record(record.errors, past, time)
        records[source] = record
    scoring = replace(state.scoring, pending=(*state.scoring.pending, *pending))
    nowcasts = {name: [f.bands for f in own] for name, own in fields.items() if targets.grid}
    return replace(state, records=records, scoring=scoring), nowcasts


def _learn(
    state: NowcastState, model: SiteModel, ground: Ground, observed: FloatArray, now: Conditions
) -> NowcastState:
    """From the errors at the inputs alone: the stations, and the shadow maps."""
    pending, targets, stations = state.scoring.pending, targets_of(model), now.stations
    leads = forecasts.due(pending, model.site.nowcasts, now.time)
    if not leads or now.clear.dni < 50:
        return state
    count, shadows = len(stations.dni), ground.lights.get("shadow")
    mapped = shadows.dni.ravel()[targets.lattice] if shadows else targets.lattice * np.nan
    dni = np.append(stations.dni, mapped)
    weights = np.append(
        np.full(count, STATION_ERROR / max(count, 1) ** 0.5)
        * (np.abs(stations.middle - now.time) <= 30),
        np.full(len(mapped), MAP_ERRORS / max(len(mapped), 1)),
    ) * (targets.probes >= 0)
    wide = targets.width > 0
    errors = {name: record.errors.at(now.time) for name, record in state.records.items()}
    for k, lead in leads.items():
        issued = pending[k]
        miss, spread = issued.probe_dni[lead] - dni, issued.probe_spread[lead]
        by_ghi = (issued.probe_ghi[lead] - stations.ghi) / now.sun.rise
        miss[:count] = np.where(np.isnan(stations.dni), by_ghi, miss[:count])
        # An interval is widened by the instruments' error anyway, so that much is not learnt.
        miss = np.sqrt(np.maximum(miss**2 - (INSTRUMENTS * issued.probe_dni[lead]) ** 2 - 1, 0))
        ratios = miss / now.clear.dni / np.maximum(spread, LEAST_SPREAD)
        news = independence(model.site.nowcasts.period, now.time - issued.time)
        errors[issued.source].count(lead, class_of(spread), ratios, weights * news)
        ratios = (issued.value[lead] - observed)[wide] / (issued.plain[lead, wide] + 1)
        each = np.ones(len(ratios), int)
        errors[issued.source].count(lead, each * len(SPREADS), ratios, each * STATION_ERROR * news)
    records = {name: replace(record, errors=errors[name]) for name, record in state.records.items()}
    return replace(state, records=records)

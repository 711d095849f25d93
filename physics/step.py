"""step: (state, tick) -> (state, products). Pure, and the only place with memory."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ..schemas import snapshot
from ..schemas.arrays import Array
from ..schemas.clock import MICRO
from ..schemas.findings import unchecked_findings
from ..schemas.library import CameraLibrary, SkyEvidence, Transmittances
from ..schemas.tables import reject_rows, rows
from .bands import Bands, to_bands, to_points
from .clouds.soundings import cloud_bases
from .clouds.stereo import clock_offsets, pair_findings
from .css.source import CssState, css_step
from .events import EventState, follow_events
from .model import SiteModel
from .network.source import NetworkState, network_step
from .nowcast.source import NowcastState, nowcast_step, open_metrics
from .nowcast.sources import Ground
from .observe import Skip, SkyAtNight
from .previews import preview_rows
from .radiometry.clearsky import Turbidity
from .radiometry.conditions import Conditions, RadiometryState, Screened, measure
from .radiometry.sensors import Samples, Sensors
from .results import Light, motion_row
from .shadow.references import References, ReferenceShelf
from .shadow.source import ShadowState, shadow_step
from .sky.source import SkyState, sky_step
from .sky.stations import split_by_cameras
from .tick import CameraState, Intake, Tick, take_frames
from .validation.comparisons import ValidationState, close_hour, compare

STATE_VERSION = 2


@dataclass(frozen=True)
class Library:
    """What earlier days have left for this one."""

    shelf: ReferenceShelf
    turbidity: Turbidity | None
    sky: dict[str, SkyEvidence] = field(default_factory=dict)
    transmittances: Transmittances = field(default_factory=Transmittances)
    cameras: dict[str, CameraLibrary] = field(default_factory=dict)


@dataclass(frozen=True)
class State:
    """A day's memory. Its size does not grow with time."""

    radiometry: RadiometryState
    validation: ValidationState
    cameras: dict[str, CameraState] = field(default_factory=dict)
    shadow: ShadowState = field(default_factory=ShadowState)
    network: NetworkState = field(default_factory=NetworkState)
    sky: SkyState = field(default_factory=SkyState)
    nowcast: NowcastState = field(default_factory=NowcastState)
    css: CssState = field(default_factory=CssState)
    events: EventState | None = None

    @classmethod
    def fresh(cls, model: SiteModel, library: Library, time: int) -> State:
        radiometry = RadiometryState.fresh(model.site, time, library.turbidity)
        return cls(radiometry, ValidationState.fresh(model.sensors.count))

    def to_bytes(self) -> bytes:
        return snapshot.dumps(self, STATE_VERSION)

    @classmethod
    def from_bytes(cls, data: bytes) -> State:
        return snapshot.loads(data, cls, STATE_VERSION)


@dataclass(frozen=True)
class Products:
    """What the tick at `time` gave: `maps` and `nowcasts` by source, and `rows` by table."""

    time: int
    maps: dict[str, Bands]
    rows: dict[str, list[pa.RecordBatch]]
    nowcasts: dict[str, list[Bands]] = field(default_factory=dict)


def step(model: SiteModel, library: Library, state: State, tick: Tick) -> tuple[State, Products]:
    """Ticks come in order, within one day. A tick without any input is left out."""
    site, time = model.site, tick.time
    radiometry, screened, now = measure(state.radiometry, site, model.sensors, time, tick.readings)
    intake = take_frames(state.cameras, model, tick)
    shadow, network, references, motion = state.shadow, state.network, None, None
    lights: dict[str, Light | None] = {}
    motions: list[pa.RecordBatch] = []
    fallbacks = _radiometer_fallbacks(now)

    if intake.signals:
        references = library.shelf.at(time)
        shadow, lights["shadow"], motion, taken = shadow_step(
            shadow, model, intake.signals, references, now
        )
        fallbacks += taken
        motions.append(motion_row(time, "shadow", motion))
    if now.sun_then.elevation > 0 and len(now.stations.cell):
        network, lights["network"], sought = network_step(network, model, screened, now)
        motions += [motion_row(time, "network", one) for one in sought]
    css, found = css_step(state.css, model, time, tick.edges, motion)
    motions += found
    events, ended = follow_events(state.events, model, screened, motions, now)
    unlit = (skip.camera for skip in tick.skipped if isinstance(skip, SkyAtNight))
    learnt = library.cameras, clock_offsets(state.nowcast.clouds.pairs)
    sky, seen = sky_step(
        state.sky, model, library.sky, intake.sky, unlit, screened.at_tick, now, *learnt
    )
    if seen.turbidity and now.decomposed:  # It holds from the next tick on.
        radiometry = replace(radiometry, turbidity=Turbidity(float(np.mean(seen.turbidity)), time))

    ground = Ground(
        {source: light for source, light in lights.items() if light},
        {"shadow": motion, "network": network.recent_wind(time)},
        motion or (network.wind if network.wind_time == time else None),
    )
    bases = cloud_bases(model, tick.readings)
    split = split_by_cameras(model, now, seen.splits)
    nowcast, ahead = nowcast_step(
        state.nowcast, model, library.transmittances, seen, ground, screened, bases, split
    )
    findings = [*seen.findings, *unchecked_findings(model.unchecked)]
    findings += pair_findings(model, nowcast.clouds.pairs) if seen.surveys else []
    sources = {
        source: to_bands(model, light, now.sun_then if source == "network" else now.sun, now)
        for source, light in (lights | {"sky": ahead.light}).items()
        if light
    }
    points, at_sensors = [], dict(seen.at_sensors)
    for source, bands in sources.items():
        batch, values = to_points(model, time, source, bands)
        beside = at_sensors.get(source, values)  # Beside a sky camera, its own image's values.
        at_sensors[source] = np.where(np.isnan(beside), values, beside)
        points.append(batch)
    validation, comparisons, metrics = compare(state.validation, model, time, at_sensors, screened)
    rejects = sorted([*tick.rejects, *intake.rejects])
    tables = {
        "points": points,
        "motion": motions,
        "events": ended,
        "sky": seen.rows,
        "sky_tiles": seen.tiles,
        "previews": preview_rows(model, time, intake.signals, seen.surveys),
        "samples": [sample_rows(model, screened.samples, screened.flags)],
        "ticks": [
            _tick_row(
                model, tick, now, intake, references, fallbacks, findings, screened, len(rejects)
            )
        ],
        "comparisons": comparisons,
        "metrics": metrics,
        "rejects": [reject_rows(rejects)] if rejects else [],
    }
    for table, batches in ahead.rows.items():
        tables[table] = [*tables.get(table, ()), *batches]
    maps = {source: bands for source, bands in sources.items() if bands["flags"].ndim == 2}
    following = State(
        radiometry, validation, intake.cameras, shadow, network, sky, nowcast, css, events
    )
    return following, Products(time, maps, tables, ahead.nowcasts)


def finish(model: SiteModel, state: State, time: int) -> Products:
    """What is still open after the last tick, at `time`: its hour's metrics."""
    metrics = [*close_hour(state.validation, model), *open_metrics(state.nowcast, model)]
    return Products(time, {}, {"metrics": metrics})


def _radiometer_fallbacks(now: Conditions) -> list[str]:
    taken = {
        "turbidity-from-climatology": now.turbidity.measured is None,
        "dhi-modelled": not now.has_dhi,
        "ghi-decomposed": now.decomposed,
    }
    return [name for name, so in taken.items() if so and now.sun.elevation > 0]


def sample_rows(model: SiteModel, samples: Samples, flags: Array) -> pa.RecordBatch:
    sensors = model.sensors
    which = pa.array(samples.sensor)
    return rows(
        "samples",
        time=samples.time,
        value=samples.value,
        flags=flags,
        **{name: column.take(which) for name, column in _about(sensors).items()},
    )


@lru_cache(2)
def _about(sensors: Sensors) -> dict[str, pa.Array]:
    texts = {"sensor": sensors.ids, "quantity": sensors.quantity, "label": sensors.label}
    columns = {name: pa.array(text, pa.string()) for name, text in texts.items()}
    return columns | {"period": pa.array(sensors.period.astype(np.float32))}


def _tick_row(
    model: SiteModel,
    tick: Tick,
    now: Conditions,
    intake: Intake,
    references: References | None,
    fallbacks: list[str],
    findings: list[str],
    screened: Screened,
    rejects: int,
) -> pa.RecordBatch:
    skipped = Counter(skip if isinstance(skip, Skip) else Skip.NIGHT for skip in tick.skipped)
    age = now.turbidity.age(tick.time)
    used = {
        f"{side}_reference": choice.best.time * MICRO
        for side, choice in (vars(references) if references else {}).items()
        if choice.best
    }
    return rows(
        "ticks",
        time=[tick.time * MICRO],
        sun_azimuth=now.sun.azimuth,
        sun_elevation=now.sun.elevation,
        clear_dni=now.clear.dni,
        clear_ghi=now.clear.ghi,
        clear_dhi=now.clear.dhi,
        linke_turbidity=now.turbidity.value,
        turbidity_age=float(age) if math.isfinite(age) else None,
        dni=now.dni,
        dhi=now.dhi,
        ghi=now.ghi,
        cameras=[[model.cameras[key].name for key in (*intake.signals, *intake.sky)]],
        loggers=[sorted({block.logger for block in tick.readings})],
        fallbacks=[fallbacks],
        findings=[findings],
        frames=len(intake.signals),
        frames_night=skipped[Skip.NIGHT],
        frames_surplus=skipped[Skip.SURPLUS] + intake.surplus,
        frames_sky=len(intake.sky),
        bursts=len(tick.edges),
        samples=len(screened.flags),
        rejects=rejects,
        **used,
    )

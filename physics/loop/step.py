"""The step, which turns a state and a tick into the next state and the tick's products.

It is a pure function, and its state is the only memory that the pipeline has within a day.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ...schemas import snapshot
from ...schemas.arrays import Array, FloatArray
from ...schemas.clock import MICRO
from ...schemas.failures import Failure
from ...schemas.findings import unchecked_findings
from ...schemas.library import CameraLibrary, SensitivitySamples, Transmittances
from ...schemas.tables import reject_rows, rows
from ..clouds.heights import cloud_bases
from ..clouds.stereo import clock_offsets, pair_findings
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..radiometry.clearsky import Turbidity
from ..radiometry.conditions import Conditions, RadiometryState, Screened, measure_conditions
from ..radiometry.sensors import Samples, Sensors
from ..radiometry.shading_events import EventState, detect_events
from ..results import Bands, Irradiance, motion_row
from ..shadow.corrections import Corrections
from ..shadow.daily_calibration import EarlierDays
from ..shadow.estimator import ShadowState
from ..shadow.references import ReferenceLibrary, References
from ..sky.decomposition import split_by_cameras
from ..validation.comparisons import ValidationState, close_hour, compare
from .bands import to_bands
from .blends import GroundProducts
from .css import CssState, css_step
from .minute_means import OpenMinute
from .network import NetworkState, network_step
from .nowcast import nowcast_step, open_metrics
from .nowcast_state import NowcastState
from .observe import Skip, SkyAtNight
from .point_tables import read_sources
from .power import power_fallbacks, to_power
from .previews import preview_rows
from .shadow import ShadowProducts, installed_shadow_step
from .sky import SkyState, sky_step
from .tick import AcceptedFrames, CameraState, Tick, accept_frames

STATE_VERSION = 6


@dataclass(frozen=True)
class Library:
    """What earlier days have left for this one.

    That is the reference images, the last turbidity, the sky cameras' samples of their sensitivity,
    the clouds' transmittance by height, and each sky camera's white level, cast and clear sky.
    `shadow` is what the shadow cameras have shown of their clocks, response curves and poses.
    `errors` holds a histogram of the nowcasts' errors at the sensors, by band.
    """

    references: ReferenceLibrary
    turbidity: Turbidity | None
    sky: dict[str, SensitivitySamples] = field(default_factory=dict)
    transmittances: Transmittances = field(default_factory=Transmittances)
    cameras: dict[str, CameraLibrary] = field(default_factory=dict)
    shadow: EarlierDays | None = None
    errors: dict[str, FloatArray] = field(default_factory=dict)


@dataclass(frozen=True)
class State:
    """All that is remembered from tick to tick within a day. Its size does not grow with time."""

    radiometry: RadiometryState
    validation: ValidationState
    cameras: dict[str, CameraState] = field(default_factory=dict)
    shadow: ShadowState = field(default_factory=ShadowState)
    network: NetworkState = field(default_factory=NetworkState)
    sky: SkyState = field(default_factory=SkyState)
    nowcast: NowcastState = field(default_factory=NowcastState)
    css: CssState = field(default_factory=CssState)
    events: EventState | None = None
    corrections: Corrections | None = None
    minutes: dict[str, OpenMinute] = field(default_factory=dict)

    @classmethod
    def fresh(cls, model: SiteModel, library: Library, time: int) -> State:
        radiometry = RadiometryState.fresh(model.site, time, library.turbidity)
        known = library.shadow
        corrections = Corrections.none(len(known.clock_offsets), known) if known else None
        return cls(radiometry, ValidationState.fresh(model.sensors.count), corrections=corrections)

    def to_bytes(self) -> bytes:
        return snapshot.dumps(self, STATE_VERSION)

    @classmethod
    def from_bytes(cls, data: bytes) -> State:
        return snapshot.loads(data, cls, STATE_VERSION)


@dataclass(frozen=True)
class Products:
    """What the tick at `time` gave: `maps` and `nowcasts` by source, and `rows` by table.

    They are not whole if there were any `failures`.
    """

    time: int
    maps: dict[str, Bands]
    rows: dict[str, list[pa.RecordBatch]]
    nowcasts: dict[str, list[Bands]] = field(default_factory=dict)
    failures: tuple[Failure, ...] = ()


def step(model: SiteModel, library: Library, state: State, tick: Tick) -> tuple[State, Products]:
    """Compute one tick's products, and the state for the next.

    Ticks must come in time order and within one day. A tick without any input is left out.
    """
    site, time = model.site, tick.time
    radiometry, screened, now = measure_conditions(
        state.radiometry, site, model.sensors, time, tick.readings, model.transposition
    )
    accepted = accept_frames(state.cameras, model, tick)
    shadow, corrections, network = state.shadow, state.corrections, state.network
    of_shadows = ShadowProducts()
    mapped: dict[str, Irradiance | None] = {}
    motions: list[pa.RecordBatch] = []
    fallbacks = _radiometer_fallbacks(now) + power_fallbacks(model, {*radiometry.temperatures}, now)

    if accepted.signals:
        shadow, corrections, of_shadows = installed_shadow_step(
            shadow, corrections, model, library.references, accepted.ground, now
        )
        mapped["shadow"], fallbacks = of_shadows.irradiance, fallbacks + of_shadows.fallbacks
        motions.append(motion_row(time, "shadow", of_shadows.motion))
    motion, references = of_shadows.motion, of_shadows.references
    if now.station_sun.elevation > 0 and len(now.stations.cell):
        network, mapped["network"], network_motions = network_step(network, model, screened, now)
        motions += [motion_row(time, "network", one) for one in network_motions]
    css, found = css_step(state.css, model, time, tick.edges, motion)
    motions += found
    events, ended = detect_events(state.events, model, screened, motions, now)
    unlit = (skip.camera for skip in tick.skipped if isinstance(skip, SkyAtNight))
    learnt = library.cameras, clock_offsets(state.nowcast.clouds.pairs)
    sky, of_sky = sky_step(
        state.sky, model, library.sky, accepted.sky, unlit, screened.at_tick, now, *learnt
    )
    if of_sky.turbidity and now.decomposed:  # It holds from the next tick on.
        radiometry = replace(
            radiometry, turbidity=Turbidity(float(np.mean(of_sky.turbidity)), time)
        )

    irradiances = {source: irradiance for source, irradiance in mapped.items() if irradiance}
    sources, power = _complete(model, irradiances, now)
    ground = GroundProducts(
        irradiances,
        {"shadow": motion, "network": network.recent_wind(time)},
        motion or (network.wind if network.wind_time == time else None),
        {source: watts for source, (_, watts) in power.items()},
    )
    bases = cloud_bases(model, tick.readings)
    split = split_by_cameras(model, now, of_sky.splits)
    given = library.transmittances, of_sky, ground, screened, bases, split, library.errors
    nowcast, forecast = nowcast_step(state.nowcast, model, *given)
    findings = [*of_shadows.findings, *of_sky.findings, *unchecked_findings(model.unchecked)]
    findings += pair_findings(model, nowcast.clouds.pairs) if of_sky.analyses else []
    findings += [failure.finding for failure in tick.failures]
    if forecast.irradiance:
        of_cameras = _complete(model, {"sky": forecast.irradiance}, now)
        sources, power = sources | of_cameras[0], power | of_cameras[1]
    read = read_sources(
        state.minutes,
        model,
        time,
        sources,
        {**ground.motions, "sky": forecast.motion},
        {source: watts for source, (_, watts) in power.items()},
        of_sky.at_sensors,
    )
    validation, comparisons, metrics = compare(
        state.validation, model, time, read.at_sensors, screened.measured, read.minute_means
    )
    rejects = sorted([*tick.rejects, *accepted.rejects])
    tables = {
        **read.rows,
        "power": [batch for batch, _ in power.values()],
        "motion": motions,
        "events": ended,
        "health": of_shadows.health,
        "sky": of_sky.rows,
        "sky_tiles": of_sky.tiles,
        "previews": preview_rows(model, time, accepted.signals, of_sky.analyses),
        "samples": [sample_rows(model, screened.measured.samples, screened.flags)],
        "ticks": [_tick_row(model, tick, now, accepted, references, fallbacks, findings, screened)],
        "comparisons": comparisons,
        "metrics": metrics,
        "rejects": [reject_rows(rejects)] if rejects else [],
    }
    for table, batches in forecast.rows.items():
        tables[table] = [*tables.get(table, ()), *batches]
    maps = {source: bands for source, bands in sources.items() if bands["flags"].ndim == 2}
    following = State(
        radiometry,
        validation,
        accepted.cameras,
        shadow,
        network,
        sky,
        nowcast,
        css,
        events,
        corrections,
        read.minutes,
    )
    return following, Products(time, maps, tables, forecast.nowcasts, tick.failures)


def _complete(
    model: SiteModel, irradiances: dict[str, Irradiance], now: Conditions
) -> tuple[dict[str, Bands], dict[str, tuple[pa.RecordBatch, FloatArray]]]:
    """Each source's bands, and at a site with a PV plant its power, as rows and in W."""
    sources, power = {}, {}
    for source, irradiance in irradiances.items():
        sun = now.station_sun if source == "network" else now.sun
        sources[source] = to_bands(model, irradiance, sun, now)
        if model.site.blocks:
            power[source] = to_power(model, source, sources[source], sun, now)
    return sources, power


def finish(model: SiteModel, state: State, time: int) -> Products:
    """The products that are still open after the last tick, at `time`: that hour's metrics."""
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
    """The rows of `samples` for these readings and their quality flags."""
    about = _about(model.sensors, samples.sensor.astype(np.int32).tobytes())
    return rows("samples", time=samples.time, value=samples.value, flags=flags, **about)


@site_cache(8)
def _about(sensors: Sensors, which: bytes) -> dict[str, pa.Array]:
    """The columns that describe these sensors. Most ticks have the same ones as the last."""
    texts = {"sensor": sensors.ids, "quantity": sensors.quantity, "label": sensors.label}
    columns = {name: pa.array(text, pa.string()) for name, text in texts.items()}
    columns["period"] = pa.array(sensors.period.astype(np.float32))
    chosen = pa.array(np.frombuffer(which, np.int32))
    return {name: column.take(chosen) for name, column in columns.items()}


def _tick_row(
    model: SiteModel,
    tick: Tick,
    now: Conditions,
    accepted: AcceptedFrames,
    references: References | None,
    fallbacks: list[str],
    findings: list[str],
    screened: Screened,
) -> pa.RecordBatch:
    skipped = Counter(skip if isinstance(skip, Skip) else Skip.NIGHT for skip in tick.skipped)
    age = now.turbidity.age(tick.time)
    used = {
        f"{side}_reference": reference.best.time * MICRO
        for side, reference in (vars(references) if references else {}).items()
        if reference.best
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
        cameras=[[model.cameras[key].name for key in (*accepted.signals, *accepted.sky)]],
        loggers=[sorted({block.logger for block in tick.readings})],
        fallbacks=[fallbacks],
        findings=[findings],
        frames=len(accepted.signals),
        frames_night=skipped[Skip.NIGHT],
        frames_surplus=skipped[Skip.SURPLUS] + accepted.surplus,
        frames_sky=len(accepted.sky),
        bursts=len(tick.edges),
        samples=len(screened.flags),
        rejects=len(tick.rejects) + len(accepted.rejects),
        **used,
    )

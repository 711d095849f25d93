"""The shadow cameras as a source: from their frames to a map, its motion and a forecast."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO
from ...schemas.flags import CellFlag
from ..library import Library
from ..methods import METHODS
from ..model import SiteModel
from ..nowcast.advection import extrapolate
from ..nowcast.blending import Blend, ShadowLayer
from ..nowcast.ground_observations import from_shadow_map
from ..nowcast.irradiance import Conversion
from ..numerics.caching import site_cache
from ..observation import Observation
from ..radiometry.conditions import Conditions
from ..results import Irradiance, Motion
from ..shadow.aligned_references import AlignedReferences
from ..shadow.corrections import Corrections, add_map, correct_frames
from ..shadow.cross_check import CrossCheck, cross_check
from ..shadow.estimator import ShadowState
from ..shadow.mosaic import Signals
from ..shadow.references import BlendedReference, ReferenceLibrary, References
from ..shadow.stillness import Stillness, watch_stillness
from ..validation.comparisons import Cadence
from .blends import Blended, Priority, blended_by, is_blending, velocity_of
from .health import (
    HEALTH_EVERY,
    camera_health,
    contradiction_findings,
    frozen_findings,
    health_findings,
    health_rows,
    left_out_findings,
    untrusted,
)
from .interface import Inputs, MomentForecast, Source, SourceProducts
from .previews import preview_rows

RECENT = 240
"""The motion vectors of so many seconds are averaged, as in Kuhn et al. 2018."""
CARRIED = 1800
"""The seconds for which the last vectors are used. The wind aloft changes little in that time."""
MAP_VALID_FOR = 120
"""The seconds for which there are forecasts after the last map. That bridges a few lost frames.

They end sooner once all cameras count as silent or wrong.
"""
_SAME_SPEED = 0.5
"""Two vectors belong to one layer if they differ by less than so many m/s, which is noise."""
_SAME_SHARE = 0.1
"""They may differ by this share of the speed on top of that, as a layer's wind does."""
_LEAST_VECTORS = 3
"""A further layer is sought only among so many vectors, since fewer may be strays."""
_DHI_STRIDE = 8
"""The site's DHI is the mean of one row and column in so many, as it varies little."""
_WEAK = np.uint8(CellFlag.WEAK_REFERENCE)


@dataclass(frozen=True)
class ShadowCamerasState:
    """What the `mapping` and the `corrections` remember, and the `blend` of the maps.

    `winds` holds the recent motion as rows of time, u and v. The last map was at the time `mapped`,
    and all of its cells had these `flags`. `check` holds what the radiometers say of the maps,
    and `stillness` what the cameras say of each other.
    """

    mapping: ShadowState = field(default_factory=ShadowState)
    corrections: Corrections | None = None
    blend: Blend = field(default_factory=Blend)
    winds: FloatArray = field(default_factory=lambda: np.empty((0, 3)))
    mapped: int = 0
    flags: int = 0
    check: CrossCheck = field(default_factory=CrossCheck)
    stillness: Stillness | None = None


@dataclass(frozen=True)
class ShadowProducts:
    """What the shadow cameras gave at one tick, and the `references` that it rests on."""

    irradiance: Irradiance | None = None
    motion: Motion | None = None
    references: References | None = None
    fallbacks: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    health: list[pa.RecordBatch] = field(default_factory=list)
    left_out: Sequence[str] = ()


class ShadowCameras(Source[ShadowCamerasState]):
    needs = ("network",)
    maps = True
    state_type = ShadowCamerasState

    def start(self, model: SiteModel, library: Library) -> ShadowCamerasState:
        known = library.shadow
        corrections = Corrections.none(len(known.clock_offsets), known) if known else None
        return ShadowCamerasState(corrections=corrections)

    def restart(
        self, state: ShadowCamerasState, model: SiteModel, library: Library
    ) -> ShadowCamerasState:
        return ShadowCamerasState(state.mapping, state.corrections)

    def cadences(self, model: SiteModel) -> dict[str, Cadence]:
        return {self.name: Cadence(min(_periods(model), default=0))}

    def is_idle(self, model: SiteModel) -> bool:
        return not _periods(model)

    def update(
        self, state: ShadowCamerasState, inputs: Inputs
    ) -> tuple[ShadowCamerasState, SourceProducts | None]:
        model, now, made, blended = inputs.model, inputs.conditions, ShadowProducts(), None
        periods = _periods(model)
        frames = {k: frame for k, frame in inputs.frames.items() if k not in model.domes}
        state, frozen = _find_frozen(state, inputs, frames)
        if frames := {name: frame for name, frame in frames.items() if name not in frozen}:
            mapping, corrections, made = installed_shadow_step(
                state.mapping, state.corrections, model, inputs.library.references, frames, now
            )
            state = replace(state, mapping=mapping, corrections=corrections)
        if made.irradiance:
            state, made = _checked(state, inputs, made, made.irradiance)
        failed = not made.irradiance and all(name in inputs.failed for name in model.mosaic.slices)
        trusted = not (failed or state.check.outvoted(now.time))
        if not trusted:
            state = replace(state, blend=Blend(), mapped=0)
        elif is_blending(inputs):
            state, blended = _blend(state, inputs, made)
        signals, mapped = {name: frame.signal for name, frame in frames.items()}, made.irradiance
        references = vars(made.references).items() if made.references else ()
        motion, dhi = made.motion if trusted else None, math.nan
        if mapped and trusted:
            dhi = float(mapped.dhi[::_DHI_STRIDE, ::_DHI_STRIDE].mean())
        return state, SourceProducts.of(
            mapped,
            motion=motion,
            motions=[motion] if frames else [],
            findings=[*frozen_findings(model, frozen), *made.findings],
            details=blended,
            rows={"health": made.health, "previews": preview_rows(model, now.time, signals, {})},
            fallbacks=made.fallbacks,
            columns={f"{k}_reference": one.best.time * MICRO for k, one in references if one.best},
            site_dhi=dhi,
            trusted=trusted,
            left_out=[*frozen, *made.left_out],
            waiting=now.time - state.mapped < max(periods),
            verifies=trusted,
            calibrates=trusted and bool(model.mosaic.size),
        )

    def forecast(self, state: ShadowCamerasState, inputs: Inputs) -> MomentForecast | None:
        if not (blended := blended_by(inputs.estimates[self.name])).layers:
            return None
        moved = extrapolate(blended.fields(inputs), inputs.leads, inputs.grid)
        return MomentForecast(moved, Conversion(blended.flags), priority=Priority.SHADOW)


def _periods(model: SiteModel) -> list[float]:
    return [camera.period for camera in model.site.cameras if camera.kind == "shadow"]


def _find_frozen(
    state: ShadowCamerasState, inputs: Inputs, frames: Mapping[str, Observation]
) -> tuple[ShadowCamerasState, list[str]]:
    """The next state, and the cameras among `frames` whose pictures stand still."""
    mosaic = inputs.model.mosaic
    if len(frames) < 2 or not mosaic.size:
        return state, []
    signal = mosaic.join({name: frame.signal for name, frame in frames.items()})
    stillness = watch_stillness(state.stillness, mosaic, signal, inputs.conditions)
    frozen = [
        k for k, so in zip(mosaic.slices, stillness.frozen, strict=True) if so and k in frames
    ]
    return replace(state, stillness=stillness), frozen


def _checked(
    state: ShadowCamerasState, inputs: Inputs, made: ShadowProducts, mapped: Irradiance
) -> tuple[ShadowCamerasState, ShadowProducts]:
    """Hold the tick's map against the radiometers, and flag it if they contradict it."""
    check, time = cross_check(state.check, mapped, inputs.conditions), inputs.time
    if check.doubted(time):
        mapped = replace(mapped, flags=mapped.flags | _WEAK)
        made = replace(made, irradiance=mapped, fallbacks=[*made.fallbacks, "radiometers-disagree"])
    if check.outvoted(time):
        used = [
            k for k in inputs.model.mosaic.slices if k in inputs.frames and k not in made.left_out
        ]
        findings = contradiction_findings(inputs.model, used, check.contradicted(time))
        made = replace(
            made,
            findings=[
                *left_out_findings(inputs.model, state.corrections, made.left_out),
                *findings,
            ],
            left_out=[*made.left_out, *used],
        )
    return replace(state, check=check, flags=int(mapped.flags.flat[0] & _WEAK)), made


def _blend(
    state: ShadowCamerasState, inputs: Inputs, made: ShadowProducts
) -> tuple[ShadowCamerasState, Blended]:
    """Add a tick's map to the blend, which has one layer with the most frequent motion."""
    time, winds = inputs.time, recent_winds(state.winds, inputs.time, made.motion)
    blended = Blended(motions=cluster_motions(winds), flags=state.flags)
    if time - (mapped := time if made.irradiance else state.mapped) <= MAP_VALID_FOR:
        motion = next(iter(blended.motions), inputs.estimates["network"].motion)
        layers, own = [ShadowLayer(0, velocity_of(motion))], made.irradiance
        observation = from_shadow_map(inputs.model, own, inputs.conditions) if own else None
        blended = blended.update(state.blend, inputs, layers, observation)
    return replace(state, blend=blended.blend, winds=winds, mapped=mapped), blended


def recent_winds(winds: FloatArray, time: int, motion: Motion | None) -> FloatArray:
    """The rows of time, u and v that still count at `time`, with that tick's `motion`."""
    if motion:
        return np.vstack([winds[winds[:, 0] > time - RECENT], [time, motion.u, motion.v]])
    return winds[:0] if len(winds) and time - winds[-1, 0] > CARRIED else winds


def cluster_motions(winds: FloatArray) -> list[Motion]:
    """The means of similar vectors, the most frequent first: one for each layer's shadows."""
    found, left = list[Motion](), winds[:, 1:]
    while len(left) and (not found or len(left) >= _LEAST_VECTORS):
        alike = np.linalg.norm(left[:, None] - left, axis=2) < _SAME_SPEED + _SAME_SHARE * np.hypot(
            *left.T
        )
        members = alike[alike.sum(axis=1).argmax()]
        u, v = left[members].mean(axis=0).tolist()
        found.append(Motion(u, v, float(members.sum() / len(winds))))
        left = left[~members]
    return found


_aligned = site_cache(1)(AlignedReferences)


def installed_shadow_step(
    state: ShadowState,
    corrections: Corrections | None,
    model: SiteModel,
    library: ReferenceLibrary,
    frames: Mapping[str, Observation],
    now: Conditions,
) -> tuple[ShadowState, Corrections | None, ShadowProducts]:
    """Correct the shadow cameras' `frames` for the flaws of their installation, and map them."""
    if not (METHODS[model.method].corrects_cameras and model.mosaic.size):
        signals, references = (
            {name: frame.signal for name, frame in frames.items()},
            library.at(now.time),
        )
        state, irradiance, motion, fallbacks = shadow_step(state, model, signals, references, now)
        return state, None, ShadowProducts(irradiance, motion, references, fallbacks)
    aligned, before, mosaic = _aligned(model.padded, library), state.estimator, model.mosaic
    last = corrections.time if corrections else 0
    corrections, corrected = correct_frames(
        corrections, aligned, frames, now, before.wind if before else None
    )
    left_out = [name for name in frames if name in corrected.left_out]
    signals = {k: corrected.signal[mosaic.slices[k]] for k in frames if k not in left_out}
    state, irradiance, motion, fallbacks = shadow_step(
        state, model, signals, corrected.references, now, corrected.evened
    )
    doubts = untrusted(aligned, corrections, mosaic.numbers(signals))
    if irradiance and state.estimator:
        corrections = add_map(corrections, aligned, corrected, before, state.estimator, motion)
        flags = irradiance.flags | np.uint8(CellFlag.WEAK_REFERENCE * bool(doubts))
        if corrected.stale is not None:
            flags |= corrected.stale * np.uint8(CellFlag.INTERPOLATED)
        irradiance = replace(irradiance, flags=flags)
    findings = left_out_findings(model, corrections, left_out)
    made = ShadowProducts(
        irradiance, motion, corrected.references, fallbacks + doubts, findings, left_out=left_out
    )
    if now.time // HEALTH_EVERY > last // HEALTH_EVERY:
        health = camera_health(model, corrections, frames)
        findings.extend(health_findings(model, corrections, {k: health[k] for k in signals}))
        made.health.extend(health_rows(model, now.time, health))
        corrections = replace(corrections, shifts=np.linalg.norm(corrections.turns, axis=1))
    return state, corrections, made


def shadow_step(
    state: ShadowState,
    model: SiteModel,
    signals: Signals,
    references: References,
    now: Conditions,
    evened: bool = False,
) -> tuple[ShadowState, Irradiance | None, Motion | None, list[str]]:
    """Run the chosen method on the cameras' signals, and flag what it had to do without.

    If they are `evened`, the cameras' gains are already equal. The result is the new state, the
    map, the motion, and the names of the fallbacks that were taken.
    """
    fallbacks = [
        f"{side}-reference-{fault}"
        for side, reference in vars(references).items()
        if (fault := _fault(reference, model.mosaic.numbers(signals)))
    ]
    weak = bool(fallbacks)
    if len(signals) < len(model.mosaic.slices):
        fallbacks.append("camera-missing")
    method = METHODS[model.method]
    state, irradiance, motion = method.shadow_map(state, model, signals, references, now, evened)
    if irradiance is None:
        return state, None, None, [*fallbacks, "no-usable-cell"]
    in_view = model.excluded | model.mosaic.covered(tuple(signals))
    flags = irradiance.flags | (in_view & (irradiance.flags > 0)) * np.uint8(CellFlag.EXCLUDED)
    flags |= np.uint8(CellFlag.WEAK_REFERENCE * weak)
    return state, replace(irradiance, flags=flags), motion, fallbacks


def _fault(reference: BlendedReference, working: list[int]) -> str | None:
    """What, if anything, is wrong with a reference for the `working` cameras, for `fallbacks`."""
    if reference.best is None:
        return "missing"
    if not all(reference.whole[k] for k in working):
        return "partial"
    return None if all(reference.near[k] for k in working) else "distant"

"""The shadow cameras' part of the step."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ...schemas.flags import CellFlag
from ..methods import METHODS
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..observation import Observation
from ..radiometry.conditions import Conditions
from ..results import Irradiance, Motion
from ..shadow.aligned_references import AlignedReferences
from ..shadow.corrections import Corrections, add_map, correct_frames
from ..shadow.estimator import ShadowState
from ..shadow.mosaic import Signals
from ..shadow.references import BlendedReference, ReferenceLibrary, References
from .health import HEALTH_EVERY, camera_health, health_findings, health_rows, untrusted


@dataclass(frozen=True)
class ShadowProducts:
    """What the shadow cameras gave at one tick, and the `references` that it rests on."""

    irradiance: Irradiance | None = None
    motion: Motion | None = None
    references: References | None = None
    fallbacks: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    health: list[pa.RecordBatch] = field(default_factory=list)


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
    signals = {name: corrected.signal[mosaic.slices[name]] for name in frames}
    state, irradiance, motion, fallbacks = shadow_step(
        state, model, signals, corrected.references, now, corrected.evened
    )
    doubts = untrusted(aligned, corrections, mosaic.numbers(frames))
    if irradiance and state.estimator:
        corrections = add_map(corrections, aligned, corrected, before, state.estimator, motion)
        flags = irradiance.flags | np.uint8(CellFlag.WEAK_REFERENCE * bool(doubts))
        if corrected.stale is not None:
            flags |= corrected.stale * np.uint8(CellFlag.INTERPOLATED)
        irradiance = replace(irradiance, flags=flags)
    made = ShadowProducts(irradiance, motion, corrected.references, fallbacks + doubts)
    if now.time // HEALTH_EVERY > last // HEALTH_EVERY:
        health = camera_health(model, corrections, frames)
        made.findings.extend(health_findings(model, corrections, health))
        made.health.extend(health_rows(model, now.time, health))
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

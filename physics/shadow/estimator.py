"""Our method for shadow cameras: DNI and DHI in every cell, without any threshold.

It is Eq. 17 of Kuhn et al. 2017 with its terms fitted to the image. A filter then moves with the
shadows, and also carries them into the cells that no camera sees.
"""

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.flags import CellFlag
from ..model import SiteModel
from ..radiometry.conditions import Conditions
from ..results import Irradiance, Motion
from .albedo_change import AlbedoChange, fit_with_albedo_step, update_albedo_change
from .brdf import Brdf, brdf_from_references, brdf_on_grid
from .brdf_bounds import BrdfBounds, brdf_from_bounds, update_bounds
from .exposure import relative_exposure
from .illumination import Illumination, ViewingConditions, fit_illumination
from .mosaic import Mosaic, Signals
from .motion import MotionState, shift_image, track_shadows
from .references import References
from .smoothing import snap, wiener_filter

FORGET_AFTER = 120
"""After a gap of more than this many seconds, the last map says nothing about the next."""


@dataclass(frozen=True)
class EstimatorState:
    """What the last tick left: its illumination, its filtered transmittance and the albedo change.

    `tracker` follows the shadows, and `wind` is the last motion that it found. `bounds` stand in
    for a missing sunny reference.
    """

    illumination: Illumination
    transmittance: FloatArray
    albedo: AlbedoChange
    tracker: MotionState
    wind: Motion | None
    bounds: BrdfBounds | None


@dataclass(frozen=True)
class ShadowState:
    """The state of our method, and of the published method's motion tracking."""

    estimator: EstimatorState | None = None
    tracker: MotionState | None = None


ShadowResult = tuple[ShadowState, Irradiance | None, Motion | None]


def shadow_map(
    state: ShadowState,
    model: SiteModel,
    signals: Signals,
    references: References,
    now: Conditions,
    evened: bool = False,
) -> ShadowResult:
    """One tick's irradiance map and the shadows' motion, either of which may be None."""
    found = estimate_irradiance(
        state.estimator, model.mosaic, model.mosaic.join(signals), references, now, evened
    )
    return (replace(state, estimator=found[0]), *found[1:]) if found else (state, None, None)


def estimate_irradiance(
    last: EstimatorState | None,
    mosaic: Mosaic,
    signal: FloatArray,
    references: References,
    now: Conditions,
    evened: bool = False,
) -> tuple[EstimatorState, Irradiance, Motion | None] | None:
    """Estimate DNI, DHI and the motion from one tick's `signal` on the mosaic.

    If it is `evened`, the cameras' gains are already equal. The result starts with the new state,
    and is None if no cell is usable.
    """
    brdf, bounds = _brdf(last, mosaic, signal, references, now)
    relative = signal / brdf.beam
    brightness = mosaic.average(
        relative, gains=None if evened else relative_exposure(mosaic, relative)
    )
    cameras = sum(_has_any(signal[part][::16]) for part in mosaic.slices.values())
    east, north, _ = now.sun.vector.tolist()
    facing = cv2.addWeighted(mosaic.view_direction[0], east, mosaic.view_direction[1], north, 0)
    viewing = ViewingConditions(brdf, facing, mosaic.grid, now, max(cameras, 1), evened)
    before = last.illumination if last else None
    albedo = last.albedo if last and not bounds else AlbedoChange(np.ones_like(brightness))
    if bounds:
        illumination = fit_illumination(before, brightness, viewing)
    else:
        albedo, illumination = fit_with_albedo_step(albedo, before, brightness, viewing)

    dhi = illumination.dhi_map(mosaic.grid.cells)
    raw, of_full_sun = illumination.transmittance(brightness, albedo.factor, viewing, dhi)
    seen = np.isfinite(raw)
    if not seen.any():
        return None

    resolution = mosaic.grid.resolution
    tracker, motion = track_shadows(last.tracker if last else None, now.time, raw, resolution)
    wind, advected = motion or (last.wind if last else None), None
    if last and (elapsed := now.time - last.illumination.time) <= FORGET_AFTER:
        u, v = (wind.u, wind.v) if wind else (0, 0)
        cells = elapsed / resolution
        advected = shift_image(last.transmittance, u * cells, -v * cells, outside=None)
    transmittance = wiener_filter(raw, seen, advected, brdf.noise)
    share = snap(transmittance)
    if not bounds:
        albedo = update_albedo_change(albedo, of_full_sun, share > 0.99, now)

    flags = ~seen * np.uint8(CellFlag.INTERPOLATED)
    irradiance = Irradiance(share * (illumination.beam / now.sun.cos_zenith), dhi, flags)
    return (
        EstimatorState(illumination, transmittance, albedo, tracker, wind, bounds),
        irradiance,
        motion,
    )


def _has_any(values: FloatArray) -> bool:
    return bool(np.isfinite(values[:8]).any() or np.isfinite(values).any())


def _brdf(
    last: EstimatorState | None,
    mosaic: Mosaic,
    signal: FloatArray,
    references: References,
    now: Conditions,
) -> tuple[Brdf, BrdfBounds | None]:
    """The BRDF from the references, or from bounds if a working camera lacks a whole sunny one."""
    sunny, bounds = references.sunny, last.bounds if last else None
    lacking = [
        part for part, whole in zip(mosaic.slices.values(), sunny.whole, strict=True) if not whole
    ]
    if not lacking or not (bounds or any(np.isfinite(signal[part]).any() for part in lacking)):
        return brdf_from_references(mosaic, references), None
    if bounds:
        signal = signal / mosaic.by_camera(relative_exposure(mosaic, signal / bounds.lower))
    dhi = now.dhi if now.has_dhi else float(last.illumination.dhi.mean()) if last else now.clear.dhi
    sunshine = min(now.dni / now.clear.dni, 1) if math.isfinite(now.dni) else 1.0
    bounds = update_bounds(
        bounds, now.time, signal, now.clear.dni * now.sun.cos_zenith, max(dhi, 5), sunshine
    )
    bounded = brdf_from_bounds(bounds, references)
    beam = np.where(sunny.signal > 0, sunny.signal, np.nan)
    for part in lacking:
        beam[part] = bounded[part]
    return brdf_on_grid(mosaic, beam, None), bounds

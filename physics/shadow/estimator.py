"""The default method: DNI and DHI in every cell, with no threshold.

It is Kuhn's Eq. 17 with its terms fitted to the image, followed by a filter that moves with the
shadows and also carries them into the cells that no camera sees.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.flags import CellFlag
from ..radiometry.conditions import Conditions
from ..results import Light, Motion
from .bounds import Bounds, best_guess, narrow
from .drift import Drift, fit_through_drift, learn
from .exposure import relative_exposure
from .ground import Ground, describe, ground_from
from .levels import Levels, Scene, fit_levels
from .motion import Tracker, shift_image, track
from .references import References
from .smoothing import smooth, snap
from .views import Views

FORGET_AFTER = 120
"""Seconds. After a longer gap the last map says nothing about this one."""


@dataclass(frozen=True)
class EstimatorState:
    """`wind` is the last motion that was found. `bounds` stand in for a missing reference."""

    levels: Levels
    transmittance: FloatArray
    drift: Drift
    tracker: Tracker
    wind: Motion | None
    bounds: Bounds | None


def estimate(
    last: EstimatorState | None,
    views: Views,
    signal: FloatArray,
    references: References,
    now: Conditions,
) -> tuple[EstimatorState, Light, Motion | None] | None:
    """One tick's map from its `signal` by view. None if no view is usable."""
    ground, bounds = _ground(last, views, signal, references, now)
    relative = signal / ground.beam
    brightness = views.average(relative, gains=relative_exposure(views, relative))
    cameras = sum(_has_any(signal[part][::16]) for part in views.slices.values())
    east, north, _ = now.sun.vector.tolist()
    facing = cv2.addWeighted(views.sight[0], east, views.sight[1], north, 0)
    scene = Scene(ground, facing, views.grid, now, max(cameras, 1))
    before = last.levels if last else None
    drift = last.drift if last and not bounds else Drift(np.ones_like(brightness))
    if bounds:
        levels = fit_levels(before, brightness, scene)
    else:
        drift, levels = fit_through_drift(drift, before, brightness, scene)

    dhi = levels.dhi_map(views.grid.cells)
    raw, of_full_sun = levels.read(brightness, drift.factor, scene, dhi)
    seen = np.isfinite(raw)
    if not seen.any():
        return None

    resolution = views.grid.resolution
    tracker, motion = track(last.tracker if last else None, now.time, raw, resolution, False)
    wind, carried = motion or (last.wind if last else None), None
    if last and (elapsed := now.time - last.levels.time) <= FORGET_AFTER:
        u, v = (wind.u, wind.v) if wind else (0, 0)
        cells = elapsed / resolution
        carried = shift_image(last.transmittance, u * cells, -v * cells, outside=None)
    transmittance = smooth(raw, seen, carried, ground.noise)
    share = snap(transmittance)
    if not bounds:
        drift = learn(drift, of_full_sun, share > 0.99, now)

    flags = ~seen * np.uint8(CellFlag.INTERPOLATED)
    light = Light(share * (levels.beam / now.sun.rise), dhi, flags)
    return EstimatorState(levels, transmittance, drift, tracker, wind, bounds), light, motion


def _has_any(values: FloatArray) -> bool:
    return bool(np.isfinite(values[:8]).any() or np.isfinite(values).any())


def _ground(
    last: EstimatorState | None,
    views: Views,
    signal: FloatArray,
    references: References,
    now: Conditions,
) -> tuple[Ground, Bounds | None]:
    """From the references, unless a camera that has sent a frame lacks a whole sunny one."""
    sunny, bounds = references.sunny, last.bounds if last else None
    lacking = [
        part for part, whole in zip(views.slices.values(), sunny.whole, strict=True) if not whole
    ]
    if not lacking or not (bounds or any(np.isfinite(signal[part]).any() for part in lacking)):
        return ground_from(views, references), None
    if bounds:
        signal = signal / views.by_camera(relative_exposure(views, signal / bounds.lower))
    dhi = now.dhi if now.has_dhi else float(last.levels.dhi.mean()) if last else now.clear.dhi
    sunshine = min(now.dni / now.clear.dni, 1) if math.isfinite(now.dni) else 1.0
    bounds = narrow(bounds, now.time, signal, now.clear.dni * now.sun.rise, max(dhi, 5), sunshine)
    guess, beam = best_guess(bounds, references), np.where(sunny.signal > 0, sunny.signal, np.nan)
    for part in lacking:
        beam[part] = guess[part]
    return describe(views, beam, None), bounds

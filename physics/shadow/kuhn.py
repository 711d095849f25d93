"""The shadow camera methods of Kuhn et al. 2017 and 2018 as published, for `--method paper`."""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ...schemas.flags import CellFlag
from ...schemas.site import Shadow
from ..model import SiteModel
from ..numerics.filling import fill_nearest
from ..radiometry.conditions import Conditions
from ..results import Irradiance, Motion
from .estimator import ShadowResult, ShadowState, shadow_map
from .mosaic import Mosaic, Signals
from .motion import MotionState, cross_correlate, difference_images, to_motion
from .reference_selection import Candidate, Reference, classify_slot, make_reference, spans_slot
from .references import References

SHADED_GLINT = 5.0
"""A shaded reference has a glint this many standard deviations above its mean. The value is ours.
"""


PLANCK_WEIGHTS = (0.3961, 0.3121, 0.2918)
"""The weights of red, green and blue for a white balance of 10,000 K (Kuhn 2017, Eq. 3)."""
KUHN_CHANGE = 0.1
"""The paper's binary threshold is not published. This is a tenth of the mean brightness."""


_LEAST_CHANGED = 0.002
"""The share of cells that must have changed for anything to be tracked."""


def kuhn_dni(
    current: FloatArray,
    sunny: FloatArray,
    shaded: FloatArray,
    dni_sunny: float | FloatArray,
    dhi_current: float = 1.0,
    dhi_sunny: float | FloatArray = 1.0,
    dhi_shaded: float | FloatArray = 1.0,
) -> FloatArray:
    """DNI in W/m² from the current, the sunny and the shaded orthoimage (Kuhn et al. 2017, Eq. 17).

    All three are in linear light. Without the DHI at the time of each, this is Eq. 19.
    """
    span = sunny - shaded * dhi_sunny / dhi_shaded
    return (
        (current - shaded * dhi_current / dhi_shaded) / np.where(span > 0, span, np.nan) * dni_sunny
    )


def kuhn_segment(current: FloatArray, sunny: FloatArray, threshold: float) -> BoolArray:
    """The shaded cells by a threshold (Kuhn et al. 2017, Eq. 1).

    Shadows that are under three cells wide are dropped.
    """
    shaded = (sunny - current > threshold).astype(np.uint8)
    return cv2.morphologyEx(shaded, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8)) > 0


def kuhn_irradiance(
    mosaic: Mosaic, signal: FloatArray, references: References, now: Conditions, settings: Shadow
) -> Irradiance | None:
    """DNI and DHI on the grid from a `signal` on the mosaic, or None if no cell is usable.

    It needs a sunny reference. Where the shaded one is missing, the ground is taken to be matt.
    """
    bright, dim, clear = references.sunny, references.shaded, now.clear
    assert bright.best is not None
    sunny, dhi_sunny = bright.signal * bright.ghi, bright.diffuse_share * bright.ghi
    dni_sunny = (bright.ghi - dhi_sunny) / float(np.sin(np.radians(bright.best.elevation)))
    modelled = np.isnan(dim.signal)
    shaded = np.where(modelled, bright.signal * dhi_sunny, dim.signal * dim.ghi)
    if now.has_dhi and (dim.best is None or dim.best.measured):
        dhi_shaded = np.where(modelled, dhi_sunny, dim.ghi)
        by_camera = kuhn_dni(signal, sunny, shaded, dni_sunny, now.dhi, dhi_sunny, dhi_shaded)
    else:
        by_camera = kuhn_dni(signal, sunny, shaded, dni_sunny)

    usable = np.isfinite(by_camera) & (np.maximum(signal, sunny) <= settings.glint)
    usable &= sunny >= settings.dark
    if not usable.any():
        return None
    usable &= shaded <= shaded[usable].mean() + SHADED_GLINT * shaded[usable].std()
    dni, current, reference = (
        mosaic.average(v, mosaic.pixels * usable) for v in (by_camera, signal, sunny)
    )
    seen = np.isfinite(dni)
    in_shadow = kuhn_segment(
        fill_nearest(current, seen), fill_nearest(reference, seen), settings.threshold
    )
    dni = np.where(in_shadow, np.clip(fill_nearest(dni, seen), 0, clear.dni), clear.dni)
    dhi = np.where(in_shadow & bool(np.isfinite(now.dhi)), now.dhi, clear.dhi)
    dhi = np.minimum(dhi, clear.ghi - dni * now.sun.cos_zenith)
    flags = ~seen * np.uint8(CellFlag.INTERPOLATED)
    return Irradiance(dni.astype(np.float32), dhi.astype(np.float32), flags)


def kuhn_shift(earlier: FloatArray, later: FloatArray, reach: int) -> tuple[int, int, float] | None:
    """The shift between two difference images, in whole cells east and south, and its correlation.

    The images are in shares of the mean brightness, and are made binary (Kuhn et al. 2018, §3).
    Unlike the paper, this uses the whole map, and so is not limited to 17.5 m/s.
    """
    first, second = ((np.abs(d) > KUHN_CHANGE).astype(np.float32) for d in (earlier, later))
    if min(first.mean(), second.mean()) < _LEAST_CHANGED:
        return None
    surface = cross_correlate(first - first.mean(), second - second.mean(), reach)
    row, column = np.unravel_index(surface.argmax(), surface.shape)
    return int(column) - reach, int(row) - reach, float(surface[row, column])


def kuhn_track_shadows(
    last: MotionState | None, time: int, image: FloatArray, resolution: float
) -> tuple[MotionState, Motion | None]:
    """Add an orthoimage of cells `resolution` metres wide, and find the shift in whole cells."""
    state, pair, reach = difference_images(last, time, image, resolution)
    shift = kuhn_shift(np.nan_to_num(pair[0]), np.nan_to_num(pair[1]), reach) if pair else None
    return state, to_motion(shift, resolution, state.interval)


def kuhn_shadow_map(
    state: ShadowState,
    model: SiteModel,
    signals: Signals,
    references: References,
    now: Conditions,
    evened: bool = False,
) -> ShadowResult:
    """One tick's irradiance map and the shadows' motion, either of which may be None.

    Where the paper would drop the tick for lack of a sunny reference, our own method stands in.
    """
    mosaic, signal = model.mosaic, model.mosaic.join(signals)
    if not all(references.sunny.whole[k] for k in mosaic.numbers(signals)):
        return shadow_map(state, model, signals, references, now, evened)
    irradiance = kuhn_irradiance(mosaic, signal, references, now, model.site.shadow)
    image = mosaic.average(signal / (np.nanmean(signal) if irradiance else 1))
    tracker, motion = kuhn_track_shadows(state.tracker, now.time, image, mosaic.grid.resolution)
    return replace(state, tracker=tracker), irradiance, motion


def kuhn_select_references(mosaic: Mosaic, candidates: Sequence[Candidate]) -> list[Reference]:
    """One unchanged frame from a slot's candidates as a reference, if the slot was evenly lit."""
    if not spans_slot(candidates):
        return []
    (kind, _, ghi, _), k = classify_slot(mosaic, candidates), len(candidates) // 2
    image = candidates[k].signal / ghi[k]
    return make_reference(mosaic, kind, [candidates[k]], ghi[[k]], image) if kind else []

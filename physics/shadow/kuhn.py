"""Irradiance maps as published by Kuhn et al. 2017 (§3), for `--method paper`."""

from __future__ import annotations

import cv2
import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ...schemas.flags import CellFlag
from ...schemas.site import Shadow
from ..radiometry.conditions import Conditions
from ..results import Light
from .filling import fill_nearest
from .references import References
from .views import Views

SHADED_GLINT = 5.0
"""Standard deviations above the mean. The paper names this rule but not its constant."""


def kuhn_dni(
    current: FloatArray,
    sunny: FloatArray,
    shaded: FloatArray,
    dni_sunny: float | FloatArray,
    dhi_current: float = 1.0,
    dhi_sunny: float | FloatArray = 1.0,
    dhi_shaded: float | FloatArray = 1.0,
) -> FloatArray:
    """DNI in W/m² from three linear orthoimages (Eq. 17). Without the three DHI, Eq. 19."""
    span = sunny - shaded * dhi_sunny / dhi_shaded
    return (
        (current - shaded * dhi_current / dhi_shaded) / np.where(span > 0, span, np.nan) * dni_sunny
    )


def kuhn_segment(current: FloatArray, sunny: FloatArray, threshold: float) -> BoolArray:
    """Shaded cells (Eq. 1), without shadows smaller than three cells across."""
    shaded = (sunny - current > threshold).astype(np.uint8)
    return cv2.morphologyEx(shaded, cv2.MORPH_OPEN, np.ones((3, 3), np.uint8)) > 0


def kuhn_map(
    views: Views, signal: FloatArray, references: References, now: Conditions, settings: Shadow
) -> Light | None:
    """Needs a sunny reference. Where the shaded one is missing, the ground is taken to be matt."""
    bright, dim, clear = references.sunny, references.shaded, now.clear
    assert bright.best is not None
    sunny, dhi_sunny = bright.signal * bright.ghi, bright.diffuse_share * bright.ghi
    dni_sunny = (bright.ghi - dhi_sunny) / float(np.sin(np.radians(bright.best.elevation)))
    modelled = np.isnan(dim.signal)
    shaded = np.where(modelled, bright.signal * dhi_sunny, dim.signal * dim.ghi)
    if now.has_dhi and (dim.best is None or dim.best.measured):
        dhi_shaded = np.where(modelled, dhi_sunny, dim.ghi)
        by_view = kuhn_dni(signal, sunny, shaded, dni_sunny, now.dhi, dhi_sunny, dhi_shaded)
    else:
        by_view = kuhn_dni(signal, sunny, shaded, dni_sunny)

    usable = np.isfinite(by_view) & (np.maximum(signal, sunny) <= settings.glint)
    usable &= sunny >= settings.dark
    if not usable.any():
        return None
    usable &= shaded <= shaded[usable].mean() + SHADED_GLINT * shaded[usable].std()
    dni, current, reference = (
        views.average(v, views.pixels * usable) for v in (by_view, signal, sunny)
    )
    seen = np.isfinite(dni)
    in_shadow = kuhn_segment(
        fill_nearest(current, seen), fill_nearest(reference, seen), settings.threshold
    )
    dni = np.where(in_shadow, np.clip(fill_nearest(dni, seen), 0, clear.dni), clear.dni)
    dhi = np.where(in_shadow & bool(np.isfinite(now.dhi)), now.dhi, clear.dhi)
    dhi = np.minimum(dhi, clear.ghi - dni * now.sun.rise)
    flags = ~seen * np.uint8(CellFlag.INTERPOLATED)
    return Light(dni.astype(np.float32), dhi.astype(np.float32), flags)

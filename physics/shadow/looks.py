"""Finds reference images in a day's own frames, so that nobody has to pick them.

A day is looked at four times in each slot of ten minutes. If the looks of a slot agree with each
other, the whole square was evenly lit, and the radiometers say by what. If they differ, shadows
passed, and each cell is taken at its brightest and its darkest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.library import Kind, ReferenceImage, ReferenceInfo
from ..compiled import compiled
from ..radiometry.conditions import Conditions
from .exposure import relative_exposure
from .views import Views

LOOK_EVERY, SLOT = 150, 600
SUNLIT_ABOVE, OVERCAST_BELOW = 0.9, 0.03
"""Shares of the clear-sky DNI at the radiometers."""
EVEN_SUNNY, EVEN_OVERCAST = 0.06, 0.2
"""How much the light on any part of the square may change between looks, beyond the whole's."""

Reference = tuple[ReferenceInfo, ReferenceImage]


@dataclass(frozen=True)
class Look:
    """One tick's signal by view. `beam` and `dhi` light a sunlit, level cell, in W/m².

    `sunshine` is the radiometers' share of the clear-sky DNI, and NaN without them.
    """

    time: int
    azimuth: float
    elevation: float
    signal: FloatArray
    beam: float
    dhi: float
    sunshine: float
    measured: bool

    @classmethod
    def of(
        cls, signal: FloatArray, now: Conditions, sky: float | None = None, strict: bool = False
    ) -> Look:
        """`sky` is 1 if the sky cameras see no cloud, 0 if they see overcast, and else between.

        They speak where the radiometers cannot. With `strict` they decide, as in the paper (§3.1).
        """
        sun, sunshine, measured = now.sun, now.dni / now.clear.dni, math.isfinite(now.dhi)
        dni = now.dni if sunshine > SUNLIT_ABOVE else now.clear.dni
        dhi = max(now.dhi, 1.0) if measured else now.clear.dhi
        if now.decomposed and now.ghi > SUNLIT_ABOVE * now.clear.ghi:
            sunshine, dni = 1.0, now.clear.dni
            dhi = max(now.ghi - dni * sun.rise, now.clear.dhi / 2)
        elif now.decomposed and now.ghi < 0.5 * now.clear.ghi:
            sunshine, dhi = 0.0, max(now.ghi, 1.0)
        if sky is not None and (strict or (sky in (0, 1) and (now.decomposed or not measured))):
            sunshine = sky
            if sky == 0 and math.isfinite(now.ghi):
                dhi = max(now.ghi, 1.0)
        when = now.time, sun.azimuth, sun.elevation
        return cls(*when, signal, dni * sun.rise, dhi, sunshine, measured)


def harvest_slot(views: Views, looks: Sequence[Look], single: bool) -> list[Reference]:
    """The references in one slot. With `single`, only whole frames as they are, as in the paper."""
    if len(looks) < 2 or looks[-1].time - looks[0].time < LOOK_EVERY / 2:
        return []  # One image cannot show that no shadow lies on it.
    signal = np.stack([look.signal for look in looks])
    typical = weighted_mean(signal, np.float32(1)) + np.float32(1e-9)
    evened = np.stack([s / views.by_camera(relative_exposure(views, s / typical)) for s in signal])
    change, flicker = _change(views, evened / typical)
    sunshine = np.array([look.sunshine for look in looks])
    dhi = np.array([look.dhi for look in looks], np.float32)
    ghi = dhi + np.array([look.beam for look in looks], np.float32)

    kind = None
    if (sunshine > SUNLIT_ABOVE).all() and change < EVEN_SUNNY:
        kind = Kind.SUNNY
    elif (sunshine < OVERCAST_BELOW).all() and change < EVEN_OVERCAST:
        kind, ghi = Kind.SHADED, dhi
    elif np.isnan(sunshine).all() and change < EVEN_OVERCAST:
        kind = Kind.STEADY if change < EVEN_SUNNY and flicker < 0.2 else Kind.DARKEST
    if kind is not None:
        used = [len(looks) // 2] if single else list(range(len(looks)))
        image = (signal if single else evened)[used] / ghi[used, None]
        chosen = [looks[k] for k in used]
        return _reference(views, kind, chosen, ghi[used], weighted_mean(image, np.float32(1)))
    if single:
        return []

    as_sunlit, as_shaded = evened / ghi[:, None], evened / dhi[:, None]
    top, bottom = np.fmax.reduce(as_sunlit), np.fmin.reduce(as_shaded)
    brightest = weighted_mean(as_sunlit, as_sunlit > 0.94 * top)
    found = _reference(views, Kind.BRIGHTEST, looks, ghi, brightest)
    if all(look.measured for look in looks):
        # Some sun would leave one bound far from the other: they meet in full shadow alone.
        full = (as_shaded < 1.1 * bottom) & (np.abs(bottom - top) < 0.35 * top)
        full &= as_sunlit < 0.7 * top
        found += _reference(views, Kind.DARKEST, looks, dhi, weighted_mean(as_shaded, full))
    return found


def weighted_mean(stack: FloatArray, weights: FloatArray | np.generic) -> FloatArray:
    """Along the first axis, over finite values. NaN where none has any weight."""
    weights = np.broadcast_to(np.asarray(weights, np.float32), stack.shape)
    total, mass = np.zeros((2, stack.shape[1]), np.float32)
    for values, own in zip(stack.astype(np.float32, copy=False), weights, strict=True):
        _add_known(values, np.array(own), total, mass)
    mass[mass <= 0] = np.nan
    return total / mass


@compiled
def _add_known(
    values: FloatArray, weights: FloatArray, total: FloatArray, mass: FloatArray
) -> None:
    for k in range(len(values)):
        known = np.isfinite(values[k])
        total[k] += values[k] * weights[k] if known else np.float32(0)
        mass[k] += weights[k] if known else np.float32(0)


def _change(views: Views, ratios: FloatArray) -> tuple[float, float]:
    """The relative change between looks: of the worst parts of the square, and of its whole."""
    side = max(views.grid.cells // 8, 8)
    blocks = []
    for ratio in ratios:
        image = views.average(ratio)
        known = np.isfinite(image).astype(np.float32)
        total, seen = (
            cv2.resize(part, (side, side), interpolation=cv2.INTER_AREA).ravel()
            for part in (cv2.patchNaNs(image, 0), known)
        )
        blocks.append(total / np.where((seen > 0.5) & (total > 0), seen, np.nan))
    stack = np.array([block for block in blocks if np.isfinite(block).any()])
    if len(stack) < 2:
        return math.inf, math.inf
    levels = np.nanmedian(stack, axis=1, keepdims=True)
    swing = np.fmax.reduce(stack / levels) / np.fmin.reduce(stack / levels) - 1
    return float(np.nanquantile(swing, 0.99)), float(levels.max() / levels.min() - 1)


def _reference(
    views: Views, kind: Kind, looks: Sequence[Look], ghi: FloatArray, image: FloatArray
) -> list[Reference]:
    image = np.minimum(image * 1000, 6e4)
    seen = [name for name, part in views.slices.items() if np.isfinite(image[part]).sum() > 20]
    if not seen:
        return []
    middle = looks[len(looks) // 2]
    info = ReferenceInfo(
        middle.time,
        kind,
        middle.azimuth,
        middle.elevation,
        float(ghi.mean()),
        float(np.mean([look.dhi for look in looks])),
        all(look.measured for look in looks),
        float(np.nanmedian(image[::7])),
        {name: views.footprints[name].key for name in seen},
    )
    cells = {name: views.packed_cells[name] for name in seen}
    values = {name: image[views.slices[name]].astype(np.float16) for name in seen}
    return [(info, ReferenceImage(cells, values))]

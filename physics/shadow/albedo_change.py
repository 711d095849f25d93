"""Follows changes of the ground's albedo since its references: growth, rain, harvest or snow."""

from dataclasses import dataclass, replace

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ..numerics.compiled import compiled
from ..numerics.quantiles import quantile
from ..radiometry.conditions import Conditions
from .illumination import (
    Illumination,
    ViewingConditions,
    fit_illumination,
    in_blocks,
    station_patches,
)

SLOW, FAST = 0.05, 0.25
"""The share of a cell's mismatch that is learnt per tick: in sunlit cells, and on a calm square."""
CALM_WITHIN, CALM_FOR = 0.05, 300
"""The square is calm once its blocks have stayed within this share for this many seconds."""
SUDDEN = 0.1
"""A change of the whole square by more than this share is not exposure jitter."""


_BRIGHT_QUANTILE, _BETTER_BY = 0.8, 0.2
"""The quantile of the blocks that is taken for sunlit ground, and by how much a change of albedo
must raise the fit's support.
"""
_SUNLIT, _CHANGED = 0.95, 0.002
"""The share of the clear-sky DNI that counts as full sun, and the share of blocks that may change
on a calm square.
"""
_DARKEST, _BRIGHTEST = 0.05, 20
"""The limits of the albedo factor."""


@dataclass(frozen=True)
class AlbedoChange:
    """Each cell's brightness today over that in its references, as `factor`.

    The square has looked like `calm_image` since the time `calm_since`, with the radiometers in the
    sun all along.
    """

    factor: FloatArray
    calm_since: int = 0
    calm_image: FloatArray | None = None


def fit_with_albedo_step(
    albedo: AlbedoChange,
    last: Illumination | None,
    brightness: FloatArray,
    viewing: ViewingConditions,
) -> tuple[AlbedoChange, Illumination]:
    """Fit the illumination, and test whether the whole ground has turned darker or brighter.

    A radiometer can suggest such a step, and so can ground that outshines full sun. It is accepted
    only if it explains the image better, so a van that is parked beside the radiometer does not
    count.
    """
    brightness = brightness / albedo.factor
    fit = fit_illumination(last, brightness, viewing)
    dhi = float(fit.dhi.mean())
    ratios = [
        patch.brightness / (patch.ghi + patch.extra_sky * dhi)
        for patch in station_patches(brightness, viewing)
        if patch.error < SUDDEN * patch.ghi
    ]
    if not ratios and np.isfinite(blocks := in_blocks(brightness)).any():
        ratios = [
            max(
                quantile(blocks[np.isfinite(blocks)], _BRIGHT_QUANTILE) / (fit.beam + dhi),
                1,
            )
        ]
    scale = quantile(np.array(ratios), 0.5) if ratios else 1.0
    if abs(scale - 1) > SUDDEN and scale > _DARKEST:
        other = fit_illumination(last, brightness / scale, viewing)
        if other.support > fit.support + _BETTER_BY:
            return replace(albedo, factor=albedo.factor * scale), other
    return albedo, fit


def update_albedo_change(
    albedo: AlbedoChange, ratio: FloatArray, sunlit: BoolArray, now: Conditions
) -> AlbedoChange:
    """Move each cell's factor towards `ratio`, its brightness over that expected in full sun.

    Only `sunlit` cells are updated, unless the square has stayed unchanged in sunshine for longer
    than a shadow would. Until then, a field that has turned much darker passes for a shadow.
    """
    since, calm = now.time, None
    if now.dni > _SUNLIT * now.clear.dni:
        calm = in_blocks(ratio * albedo.factor)
        if albedo.calm_image is not None:
            change = np.abs(calm - albedo.calm_image)
            if (change > CALM_WITHIN).sum() <= _CHANGED * np.isfinite(change).sum():
                since, calm = albedo.calm_since, albedo.calm_image
    factor, everywhere = np.empty_like(ratio), now.time - since >= CALM_FOR
    rule = np.array((FAST, 0.5, FAST) if everywhere else (SLOW, 0.1, 0), np.float32)
    _follow(albedo.factor.ravel(), ratio.ravel(), sunlit.ravel(), rule, factor.ravel())
    return AlbedoChange(factor, since, calm)


@compiled
def _follow(
    last: FloatArray, ratio: FloatArray, sunlit: BoolArray, rule: FloatArray, factor: FloatArray
) -> None:
    (in_sun, most, in_shade), one = rule, np.float32(1)
    for k in range(len(factor)):
        mismatch = np.float32(0) if np.isnan(ratio[k]) else min(max(ratio[k] - one, -most), most)
        step = (in_sun if sunlit[k] else in_shade) * mismatch
        factor[k] = min(max(last[k] * (one + step), np.float32(_DARKEST)), np.float32(_BRIGHTEST))

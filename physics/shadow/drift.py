"""How the ground has changed since its references were taken: growth, rain, harvest, snow."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ..compiled import compiled
from ..quantiles import quantile
from ..radiometry.conditions import Conditions
from .levels import Levels, Scene, fit_levels, in_blocks, witnesses

SLOW, FAST = 0.05, 0.25
"""The share of a cell's mismatch that is learnt per tick: in sunlit cells, and on a calm square."""
CALM_WITHIN, CALM_FOR = 0.05, 300
SUDDEN = 0.1
"""A change of the whole square by more than this share is not exposure jitter."""


@dataclass(frozen=True)
class Drift:
    """`factor` is each cell's brightness today over that in its references.

    The square has looked like `calm_image` since the time `calm_since`, with the radiometers in
    the sun all along.
    """

    factor: FloatArray
    calm_since: int = 0
    calm_image: FloatArray | None = None


def fit_through_drift(
    drift: Drift, last: Levels | None, brightness: FloatArray, scene: Scene
) -> tuple[Drift, Levels]:
    """Fit the levels, and try whether the whole ground has turned darker or brighter.

    A radiometer suggests such a change, or ground that outshines full sun. It is taken only if it
    explains the image better, so a van parked beside the radiometer does not count.
    """
    brightness = brightness / drift.factor
    levels = fit_levels(last, brightness, scene)
    dhi = float(levels.dhi.mean())
    ratios = [
        seen.brightness / (seen.ghi + seen.extra_sky * dhi)
        for seen in witnesses(brightness, scene)
        if seen.error < SUDDEN * seen.ghi
    ]
    if not ratios and np.isfinite(blocks := in_blocks(brightness)).any():
        ratios = [max(quantile(blocks[np.isfinite(blocks)], 0.8) / (levels.beam + dhi), 1)]
    scale = quantile(np.array(ratios), 0.5) if ratios else 1.0
    if abs(scale - 1) > SUDDEN and scale > 0.05:
        other = fit_levels(last, brightness / scale, scene)
        if other.support > levels.support + 0.2:
            return replace(drift, factor=drift.factor * scale), other
    return drift, levels


def learn(drift: Drift, ratio: FloatArray, sunlit: BoolArray, now: Conditions) -> Drift:
    """`ratio` is each cell's brightness over that expected in full sun, and NaN if unseen.

    A field that has turned much darker passes for a shadow, until the square has stayed
    unchanged in sunshine for longer than a shadow would.
    """
    since, calm = now.time, None
    if now.dni > 0.95 * now.clear.dni:
        calm = in_blocks(ratio * drift.factor)
        if drift.calm_image is not None:
            change = np.abs(calm - drift.calm_image)
            if (change > CALM_WITHIN).sum() <= 0.002 * np.isfinite(change).sum():
                since, calm = drift.calm_since, drift.calm_image
    factor, everywhere = np.empty_like(ratio), now.time - since >= CALM_FOR
    rule = np.array((FAST, 0.5, FAST) if everywhere else (SLOW, 0.1, 0), np.float32)
    _follow(drift.factor.ravel(), ratio.ravel(), sunlit.ravel(), rule, factor.ravel())
    return Drift(factor, since, calm)


@compiled
def _follow(
    last: FloatArray, ratio: FloatArray, sunlit: BoolArray, rule: FloatArray, factor: FloatArray
) -> None:
    (in_sun, most, in_shade), one = rule, np.float32(1)
    for k in range(len(factor)):
        mismatch = np.float32(0) if np.isnan(ratio[k]) else min(max(ratio[k] - one, -most), most)
        step = (in_sun if sunlit[k] else in_shade) * mismatch
        factor[k] = min(max(last[k] * (one + step), np.float32(0.05)), np.float32(20))

"""Tells changes that stand still, such as wet ground or spots on the glass, from moving shadows.

Where no shadow's edge has passed since the last tick, the light is smooth: it is full sun, full
shadow or thin cloud. A step of log brightness between neighbouring cells there is the albedo's. The
steps are averaged over time and integrated, and full sun gives the level. That is one recursive
least squares fit on the coarse grid, to which each element adds its own fine detail. The method is
our own, and its constants were chosen on synthetic scenes. Weights are those of a step, which
counts for 1 under thin cloud that changes by 8 % in a tick.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ..numerics.compiled import compiled
from ..numerics.poisson import integrate
from .gains import log
from .lighting import Lighting, local_mean
from .mosaic import Mosaic

CHANGED = 0.2
"""Ground has changed if its log albedo is this far from that in its references."""
LEARNT, KNOWN = 1.0, 6.0
"""With the first weight an albedo is roughly known, and with the second it was seen in sunlight."""
_IN_SHADOW, _MOST_WEIGHT, _MOST_ANCHORED = 2.0, 100.0, 8.0
"""The most weight that shadows give, and the most that the past's steps and levels count for."""
_UNCHANGED, _COMMON, _FULL_SUN, _MAYBE_SUN, _TOO_BRIGHT = 0.004, 0.003, 2.0, 0.6, 0.2
"""The weights of a level: that of the references for one cell and for all at once, of constant
light under a clear sky and under thin cloud, and of ground that outshines full sun.
"""
_DIMMED, _OUTSHINES, _DARKEST_SUN = 0.25, 0.04, 0.4
"""Under thin cloud, constant light of a log level this much too low counts half. Ground outshines
full sun by the second, and full sun is never below the last share of full shadow's log level.
"""
_STEP_ERROR, _FIRST_STEP_ERROR, _MOST_DETAIL = 0.05, 0.5, 0.15
"""The error of a known step and of an unknown one, and the most of an element's detail that is
believed once it is known.
"""
_SPOT, _FACTORS = 0.2, (0.05, 3.0)
"""A cell that seems to get this share of the beam amid full shadow lies behind a spot. The albedo
factor stays within these limits.
"""


@dataclass(frozen=True)
class StaticPattern:
    """Each element's albedo over that in its references, as `factor`.

    Its steps to its neighbours have this `weight`, and its level the weight `anchored`. A `spotted`
    element lies behind a spot on the glass. All four are on the mosaic.
    """

    factor: FloatArray
    weight: FloatArray
    spotted: BoolArray
    anchored: FloatArray = field(default_factory=lambda: np.zeros(1, np.float32))
    DROPPED: ClassVar = ("peak",)

    @classmethod
    def none(cls, size: int) -> StaticPattern:
        """The pattern of ground that has not changed."""
        zeros = (np.zeros(size, kind) for kind in (np.float32, bool, np.float32))
        return cls(np.ones(size, np.float32), *zeros)

    def taken(self, size: int, places: IntArray, sources: IntArray) -> StaticPattern:
        """The pattern put at `places` in an unchanged one of this `size`, and read at `sources`."""
        wide = vars(StaticPattern.none(size)).values()
        for part, own in zip(wide, vars(self).values(), strict=True):
            part[places] = own
        return StaticPattern(*(part[sources] for part in wide))

    def changed(self, some: IntArray) -> float:
        """The share of `some` elements that stand out from the brighter ones, or are spotted."""
        factor = self.factor[some] / np.quantile(self.factor[some], 0.75)
        return float(np.mean((np.abs(np.log(factor)) > CHANGED) | self.spotted[some]))

    def with_veil(self, step: FloatArray, scattered: FloatArray) -> StaticPattern:
        """The pattern once a `step` more of the `scattered` light is taken out of the frames.

        That light is over full sun's. What was learnt so far has it in the albedo.
        """
        change = np.nan_to_num(step * (self.factor - scattered)) * (self.weight > 0)
        return replace(self, factor=np.maximum(self.factor + change, self.factor / 2))

    def with_spots(
        self, over_sun: FloatArray, shade: FloatArray, in_shadow: BoolArray
    ) -> StaticPattern:
        """Mark the known elements that stay bright `in_shadow`, and clear those that do not."""
        at = np.flatnonzero(in_shadow & (self.weight >= KNOWN) & (over_sun > 0))
        spotted, beam = self.spotted.copy(), over_sun[at] / self.factor[at] - shade[at]
        spotted[at] = beam > np.where(spotted[at], _SPOT / 2, _SPOT)
        return replace(self, spotted=spotted)

    def updated(
        self,
        mosaic: Mosaic,
        cameras: BoolArray,
        over_sun: FloatArray,
        shade: FloatArray,
        lighting: Lighting,
        sunlit: BoolArray,
        clear: bool,
    ) -> StaticPattern:
        """The pattern after one more tick of these `cameras`, which all show the same moment.

        `over_sun` is each element's brightness and `shade` that of full shadow, both over that of
        full sun in the references. The coarse cells that are `sunlit` seem to be in full sun, which
        is less sure unless the sky is `clear`.
        """
        at, dark = mosaic.coarse_cell, min(float(shade[::7].mean()), 0.8)
        light = local_mean(lighting.level, np.isfinite(lighting.level), 5).clip(dark, 1)
        depth = (1 - light) / (1 - dark)
        # The deeper the shadow, the more the ground looks as in its shaded reference.
        look = np.maximum(1 + (depth / light).take(at) * (shade - dark), np.float32(0.3))
        residual = log(over_sun / (self.factor * look))
        residual[self.spotted | ~(np.abs(residual) < 4)] = np.nan
        own = (self.weight, np.broadcast_to(self.anchored, mosaic.size))
        level, weight, anchored = (mosaic.coarse(part, cameras) for part in (residual, *own))
        seen = np.isfinite(level)
        level, weight, anchored = (np.where(seen, part, 0) for part in (level, weight, anchored))

        flat = seen * lighting.flatness / (1 + lighting.flatness * np.square(np.square(depth)))
        flat *= np.where(lighting.shaded, np.clip(1 - weight / _IN_SHADOW, 0, 1), 1)
        near = local_mean(level, flat > 0, 7)
        dimmed = np.square(np.square(np.minimum(near, 0) / _DIMMED))
        anchor = sunlit * (_FULL_SUN + 0 * dimmed if clear else _MAYBE_SUN / (1 + dimmed))
        anchor *= seen & (near > _DARKEST_SUN * np.log(dark))
        # What all sunlit ground shows goes for the rest too, until that has a level of its own.
        # A few cameras that are out of step do not speak for the others.
        past = self.anchored.mean() * level.size
        common = float((anchor * level).sum() / (anchor.sum() + past + _COMMON * level.size))
        common *= bool(cameras.mean() >= 0.5)
        anchor += np.float32(_TOO_BRIGHT) * ((near - common > _OUTSHINES) & (flat > 0))
        change = _albedo_change(level - common, flat, anchor, weight, anchored)

        found = [part.astype(np.float32) for part in (self.factor, *own)]
        found[0] *= np.float32(np.exp(common))
        coarse = tuple(np.float32(part).ravel() for part in (level, change, flat, anchor))
        for k, part in enumerate(mosaic.slices.values()):
            if cameras[k]:
                _update(
                    found[0][part], found[1][part], found[2][part], residual[part], at[part], coarse
                )
        return StaticPattern(found[0], found[1], self.spotted, found[2])


def _albedo_change(
    level: FloatArray,
    flat: FloatArray,
    anchor: FloatArray,
    weight: FloatArray,
    anchored: FloatArray,
) -> FloatArray:
    """The part of a coarse map's log `level` that is a change of its albedo.

    Its steps have the weight `flat`, and its level the weight `anchor`. What is known so far has
    the weights `weight` and `anchored`.
    """
    links, steps = [], []
    for a, b in ((np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:])):
        step, old = level[b] - level[a], np.minimum(weight[a], weight[b])
        error = _STEP_ERROR + _FIRST_STEP_ERROR / (1 + old)
        new = np.minimum(flat[a], flat[b]) / (1 + np.square(step / error))
        links.append(new + old)
        steps.append(step * new / (new + old + 1e-9))
    total = anchor + anchored + _UNCHANGED
    return integrate(links, steps, total, level * anchor / total)


@compiled
def _update(
    factor: FloatArray,
    weight: FloatArray,
    anchored: FloatArray,
    residual: FloatArray,
    at: IntArray,
    coarse: tuple[FloatArray, ...],
) -> None:
    level, change, flat, anchor = coarse
    for k in range(len(factor)):
        step = change[at[k]]
        if np.isfinite(residual[k]) and flat[at[k]] > 0:
            most = _MOST_DETAIL + 1 / (1 + weight[k])
            weight[k] += flat[at[k]]
            detail = min(max(residual[k] - level[at[k]], -most), most)
            step += detail * flat[at[k]] / (weight[k] + 0.1)
        kept = _MOST_WEIGHT / max(weight[k], _MOST_WEIGHT)
        weight[k] *= kept
        anchored[k] = min((anchored[k] + anchor[at[k]]) * kept, _MOST_ANCHORED)
        factor[k] = min(max(factor[k] * np.exp(np.float32(step)), _FACTORS[0]), _FACTORS[1])

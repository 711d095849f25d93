"""Tells changes that stand still, such as wet ground or spots on the glass, from moving shadows.

Where no shadow's edge has passed since the last tick, the light is smooth: it is full sun, full
shadow or thin cloud. Whatever else the ground shows there is its own albedo. The method is our own,
and its constants were chosen on synthetic scenes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ..numerics.compiled import compiled

CHANGED = 0.1
"""Ground has changed if it is this share darker or brighter than in its references."""
_IN_FULL_SUN, _MOST_WEIGHT, _SAME_PEAK = 8, 32, 0.06
"""What a tick in full sun counts for against one under thin cloud, and the most that the past
counts for. Amid passing edges, a cell's brightest level is believed once it recurs within the last
share.
"""
_SPOT, _GLINT = 0.2, 3.0
"""A cell that seems to get this share of the beam amid full shadow lies behind a spot, and one that
is this many times as bright as full sun is a glint.
"""


@dataclass(frozen=True)
class StaticPattern:
    """Each element's albedo over that in its references, as `factor`, with the `weight` behind it.

    Until it has any weight, `peak` is its brightest level so far. A `spotted` element lies behind a
    spot on the glass. All four are on the mosaic.
    """

    factor: FloatArray
    weight: Array
    peak: FloatArray
    spotted: BoolArray

    @classmethod
    def none(cls, size: int) -> StaticPattern:
        """The pattern of ground that has not changed."""
        zeros = (np.zeros(size, kind) for kind in (np.uint8, np.float32, bool))
        return cls(np.ones(size, np.float32), *zeros)

    def taken(self, size: int, places: IntArray, sources: IntArray) -> StaticPattern:
        """The pattern put at `places` in an unchanged one of this `size`, and read at `sources`."""
        wide = vars(StaticPattern.none(size)).values()
        for part, own in zip(wide, vars(self).values(), strict=True):
            part[places] = own
        return StaticPattern(*(part[sources] for part in wide))

    def updated(
        self, over_sun: FloatArray, shade: FloatArray, light: FloatArray, even: BoolArray
    ) -> StaticPattern:
        """The pattern after one more tick.

        `over_sun` is each element's brightness and `shade` that of full shadow, both over that of
        full sun in the references. `light` is 1 in full sun, 0 in a shadow, and in between under
        thin cloud. It is `even` where no shadow's edge has just passed.
        """
        factor, weight, peak, spotted = (part.copy() for part in vars(self).values())
        _update(factor, weight, peak, spotted, over_sun, shade, light, even)
        return StaticPattern(factor, weight, peak, spotted)


@compiled
def _update(
    factor: FloatArray,
    weight: Array,
    peak: FloatArray,
    spotted: BoolArray,
    over_sun: FloatArray,
    shade: FloatArray,
    light: FloatArray,
    even: BoolArray,
) -> None:
    for k in range(len(factor)):
        level, known = over_sun[k], factor[k]
        if not 0 < level < _GLINT:
            continue
        # The estimate of thin cloud never makes ground brighter than it has been seen.
        in_sun = min(level / light[k], max(level, known, 1))
        if light[k] == 0:
            if even[k] and weight[k]:
                spotted[k] = level > known * (shade[k] + (_SPOT / 2 if spotted[k] else _SPOT))
            elif even[k] and not peak[k] and level < known * shade[k]:
                factor[k] = (known + level / shade[k]) / 2
        elif even[k]:
            new = _IN_FULL_SUN if light[k] >= 1 else 1
            if level > known * (1 + CHANGED):  # Nothing is brighter than full sun.
                factor[k], weight[k] = level, min(weight[k], _IN_FULL_SUN)
            most = known * CHANGED if weight[k] > 2 * new else known
            weight[k] = min(weight[k] + new, _MOST_WEIGHT)
            factor[k] += min(max(in_sun - factor[k], -most), most) * new / weight[k]
        elif not weight[k]:
            if in_sun > known or abs(in_sun - peak[k]) < _SAME_PEAK * in_sun:
                factor[k] = max(in_sun, peak[k])
            peak[k] = max(in_sun, peak[k])

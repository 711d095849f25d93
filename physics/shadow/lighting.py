"""Finds, from two ticks in a row, where the ground is in full sun, in shadow or under thin cloud.

The change between the ticks does not depend on the ground's albedo, so this holds on ground that is
no longer as in its references. It works on a coarse grid. The method is our own, and its constants
were chosen on synthetic scenes.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..numerics.quantiles import quantile

_BOXES, _BROAD, _AROUND = 10, 7, 9
"""Light is constant over this part of a side. Thin cloud's change in one tick is smooth over so
many cells, and a cell stands out from so many around it.
"""
_NOISE_QUANTILE, _OVER_NOISE, _EVEN, _IN_SHADE = 0.1, 2.5, (0.02, 0.05), 2
"""The light is even where the fine detail of its log change is below a limit.

That is a multiple of a quantile of all such detail, within these bounds, and is so many times wider
in a shadow.
"""
_EDGE, _MOST_CHANGE, _CONSTANT = 0.25, (0.2, 0.06), 0.025
"""Changes of log brightness: that of a shadow's edge, the most for even light outside a shadow and
in one, and the most for constant light.
"""
_USUAL_CHANGE, _LEAST_CHANGE, _SMOOTH = 0.08, 0.03, 2.2
"""Light that changes by the first has a flatness of 1, and none is flatter than by the second. It
has no flatness beyond so many times the limit of even light.
"""
_SHADED, _DEEP, _ODD = 0.6, 0.4, 0.08
"""A shadow's log level is below this share of full shadow's, and a deep one's is within this much
of it. Ground is odd if it stands out by the last.
"""
_CLEAR_SKY, _CLEAR_GAIN = 0.75, 0.3
"""There is no thin cloud while this share of the even light is constant, in a mean with
this gain.
"""
_ODD_FOR, _WIDELY = 6, 10
"""Ground has changed once it was odd this often in a row, or twice over so many times the area."""


def local_mean(image: FloatArray, weight: Array, box: int, passes: int = 1) -> FloatArray:
    """An image's weighted mean in a `box` of cells around each, or 0 where nothing has weight."""
    mass = weight.astype(np.float32)
    total = np.where(mass > 0, image, 0) * mass
    for _ in range(passes):
        total, mass = cv2.blur(total, (box, box)), cv2.blur(mass, (box, box))
    return total / (mass + np.float32(1e-6))


def _closed(mask: BoolArray) -> BoolArray:
    return cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8)) > 0


@dataclass(frozen=True)
class Lighting:
    """How the coarse grid is lit. `level` is its brightness over that of full sun.

    A cell is `shaded` or not. Its light is `even` if no shadow's edge has passed near it since the
    last tick, and if in a shadow it is in a deep one. It is `constant` if it has not changed at
    all. Light that hardly changes in time has hardly any slope either, and `flatness` is the
    inverse variance of that slope. `residual` is a cell's log brightness beyond its neighbours'.
    """

    level: FloatArray
    shaded: BoolArray
    even: BoolArray
    constant: BoolArray
    flatness: FloatArray
    residual: FloatArray


def find_lighting(over_sun: FloatArray, ratio: FloatArray, shade: float) -> Lighting:
    """Find how a coarse map is lit, from its brightness over that of full sun.

    `ratio` is its brightness over the last tick's, and `shade` that of full shadow over full sun's.
    """
    level, change = (np.log(np.maximum(image, 1e-3)) for image in (over_sun, ratio))
    shaded, seen = _closed(level < _SHADED * np.log(shade)), np.isfinite(change + level)
    broad = local_mean(change, np.abs(change) < _EDGE, _BROAD, 2)
    detail = local_mean(np.abs(change - broad), seen, 3) / np.where(shaded, _IN_SHADE, 1)
    some, broad = detail[::3, ::3][seen[::3, ::3]], np.abs(broad)
    detail /= np.clip(_OVER_NOISE * quantile(some, _NOISE_QUANTILE), *_EVEN) if some.size else 1
    even = seen & (detail < 1) & (broad < np.where(shaded, *_MOST_CHANGE[::-1]))
    lit, smooth, box = even & ~shaded, seen & (detail < _SMOOTH), max(len(level) // _BOXES, 3) | 1
    drift = np.maximum(local_mean(broad, smooth, box, 2), broad)
    flatness = _USUAL_CHANGE**2 / (_LEAST_CHANGE**2 + drift**2) / (1 + np.square(np.square(detail)))
    return Lighting(
        over_sun,
        shaded,
        lit | (even & _closed(level < np.log(shade) + _DEEP)),
        lit & (local_mean(broad, lit, box, 2) < _CONSTANT),
        (smooth * flatness).astype(np.float32),
        level - local_mean(level, lit, _AROUND),
    )


@dataclass(frozen=True)
class LightingHistory:
    """What the lighting of the last `ticks` has shown.

    `constant` is the recent share of the even light that was constant. For each coarse cell, `odd`
    counts how often in a row it was brighter than its light explains, or if negative darker.
    """

    ticks: int = 0
    constant: float = 0.0
    odd: Array | None = None

    @property
    def is_clear(self) -> bool:
        """Whether the sky between the shadows has lately been free of thin cloud."""
        return self.constant > _CLEAR_SKY

    @property
    def changed(self) -> float:
        """The share of the ground that stands out from its light, tick after tick."""
        runs = np.zeros(1) if self.odd is None else np.abs(self.odd)
        return max(float(np.mean(runs >= _ODD_FOR)), float(np.mean(runs >= 2)) / _WIDELY)


def add_lighting(last: LightingHistory, lighting: Lighting) -> LightingHistory:
    """The history with one more tick."""
    lit, constant = lighting.even & ~lighting.shaded, last.constant
    if lit.mean() > 0.05:
        gain = max(_CLEAR_GAIN, 1 / (last.ticks + 2))
        constant += gain * (float(lighting.constant[lit].mean()) - constant)
    sign = (lighting.residual > _ODD).astype(np.int8) - (lighting.residual < -_ODD)
    odd = 0 * sign if last.odd is None else last.odd.clip(-_ODD_FOR, _ODD_FOR)
    return LightingHistory(
        last.ticks + 1, constant, np.where(lit, sign + odd * (sign * odd > 0), odd)
    )

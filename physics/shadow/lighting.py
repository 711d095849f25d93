"""Finds, from two ticks in a row, where the ground is in full sun, in shadow or under thin cloud.

The change between the ticks does not depend on the ground's albedo, so this holds on ground that is
no longer as in its references. It works on a coarse grid. The method is our own, and its constants
were chosen on synthetic scenes.
"""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ..numerics.quantiles import quantile
from .mosaic import Mosaic
from .static_pattern import CHANGED

_CELLS, _THIN_CLOUD_BOXES, _BROAD = 130, 5, 7
"""The coarse grid has about this many cells a side.

Thin cloud is smooth over this part of a side, and its change in one tick over so many cells.
"""
_NOISE_QUANTILE, _OVER_NOISE, _EVEN, _IN_SHADE = 0.1, 2.5, (0.02, 0.05), 2
"""The light is even where the fine detail of its log change is below a limit.

That is a multiple of a quantile of all such detail, within these bounds, and is so many times wider
in a shadow.
"""
_EDGE, _MOST_CHANGE, _CONSTANT = 0.25, (0.2, 0.06), 0.02
"""Changes of log brightness: that of a shadow's edge, the most for even light outside a shadow and
in one, and the most for constant light.
"""
_SHADED, _DEEP, _BRIGHTER = 0.6, 0.4, 0.04
"""A shadow's log level is below this share of full shadow's, and a deep one's is within this much
of it. Unknown ground that is this much darker than its surroundings counts half.
"""
_CLEAR_SKY, _CLEAR_GAIN = 0.75, 0.3
"""There is no thin cloud while this share of the even light is constant, in a mean with
this gain.
"""
_ODD_FOR, _WIDELY = 6, 10
"""Ground has changed once it was odd this often in a row, or twice over so many times the area."""


def coarse(image: FloatArray) -> FloatArray:
    """A map's mean on the coarse grid, which is NaN where a block has no finite cell."""
    side = len(image) // max(round(len(image) / _CELLS), 1)
    total, mass = (
        cv2.resize(part, (side, side), interpolation=cv2.INTER_AREA)
        for part in (cv2.patchNaNs(image.copy(), 0), np.isfinite(image).astype(np.float32))
    )
    return total / np.where(mass > 0, mass, np.float32(np.nan))


@lru_cache(2)
def coarse_cells(mosaic: Mosaic) -> IntArray:
    """Each element's flat index on the coarse grid."""
    side, cells = len(coarse(np.ones(mosaic.grid.shape, np.float32))), mosaic.grid.cells
    row, column = (part * side // cells for part in np.divmod(mosaic.cell.astype(int), cells))
    return row * side + column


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
    """How the coarse grid is lit.

    A cell is `shaded`, or else under thin cloud of this log `transmittance`. Its light is `even` if
    no shadow's edge has passed near it since the last tick, and if in a shadow it is in a deep one.
    It is `constant` if it has not changed at all. `residual` is its log brightness beyond that
    light.
    """

    shaded: BoolArray
    even: BoolArray
    constant: BoolArray
    transmittance: FloatArray
    residual: FloatArray


def find_lighting(
    over_sun: FloatArray, ratio: FloatArray, known: FloatArray, shade: float
) -> Lighting:
    """Part a coarse map's brightness over that of full sun into its light and its ground.

    `ratio` is its brightness over the last tick's, and `shade` that of full shadow over full sun's.
    `known` is the share of each cell whose albedo has been learnt.
    """
    level, change = (np.log(np.maximum(image, 1e-3)) for image in (over_sun, ratio))
    shaded, seen = _closed(level < _SHADED * np.log(shade)), np.isfinite(change + level)
    broad = local_mean(change, np.abs(change) < _EDGE, _BROAD, 2)
    detail = local_mean(np.abs(change - broad), seen, 3) / np.where(shaded, _IN_SHADE, 1)
    some = detail[::3, ::3][seen[::3, ::3]]
    limit = np.clip(_OVER_NOISE * quantile(some, _NOISE_QUANTILE), *_EVEN) if some.size else 0
    even = seen & (detail < limit) & (np.abs(broad) < np.where(shaded, *_MOST_CHANGE[::-1]))
    lit, box = even & ~shaded, max(len(level) // _THIN_CLOUD_BOXES, 3) | 1
    weight = at_first = lit * (0.2 + known)
    for _ in range(3):
        thin = local_mean(level, weight, box, 2)
        # Ground darkens more often than it brightens, so unknown ground counts where it is bright.
        darker = np.fmax(thin - level, 0) / np.float32(_BRIGHTER)
        weight = at_first * (known + (1 - known) / (1 + darker * darker))
    thin = np.minimum(thin, np.float32(-1e-3))
    constant = even & (local_mean(np.abs(broad), lit, box // 2 | 1, 2) < _CONSTANT)
    deep = _closed(level < np.log(shade) + _DEEP)
    return Lighting(shaded, lit | (even & deep), constant, thin, level - thin)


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
    sign = (lighting.residual > 1.2 * CHANGED).astype(np.int8) - (
        lighting.residual < -1.2 * CHANGED
    )
    odd = 0 * sign if last.odd is None else last.odd.clip(-_ODD_FOR, _ODD_FOR)
    return LightingHistory(
        last.ticks + 1, constant, np.where(lit, sign + odd * (sign * odd > 0), odd)
    )

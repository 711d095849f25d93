"""Shadows moved on by the wind, and blurred as they become less sure.

Rasters hold *moments*, of shape (rows, columns, 3): a cell's expected transmittance, its expected
square, and from 0 to 1 whether an instrument has seen its cloud. Blurring and mixing them gives the
moments of the blurred and mixed forecast, so its spread comes at no further cost.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..clouds.growth import AHEAD
from ..geometry.grid import Grid

BLUR, BLUR_BY_SPEED, BLUR_UNTRACKED = 0.1, 0.01, 4.0
"""Metres that a second of lead adds to the blur: always, for each m/s, and with no known motion."""
LIFETIME = 10000.0
"""Seconds in which the pattern fades into the usual cover."""
WANDERS = 6e-5
"""The variance that a second adds to a half-shaded cell, as the usual cover itself changes."""
THESIS_BLUR = (100, 300, 500, 700, 700, 1000, 1000, 1500)
"""Metres, by minutes of lead (Nouri, Table 6.1). The last holds from there on."""


@dataclass(frozen=True)
class Sheet:
    """Moments minus the deck's usual ones, on a `grid` that is centred on `middle`.

    One that `grows` is a change that takes `AHEAD` seconds, and then goes on ever more slowly.
    """

    values: FloatArray
    grid: Grid
    middle: tuple[float, float] = (0.0, 0.0)
    blur: float = 0.0
    border: int = cv2.BORDER_CONSTANT
    grows: bool = False

    def blurred(self, metres: float) -> Sheet:
        """To so many metres in all. What is smooth is kept at half the size."""
        values, grid, blur = self.values, self.grid, self.blur
        while metres > 2.4 * grid.resolution and grid.cells % 2 == 0 and grid.cells > 24:
            grid = Grid(grid.cells // 2, 2 * grid.resolution)
            values = cv2.resize(values, grid.shape, interpolation=cv2.INTER_AREA)
            blur = math.hypot(blur, grid.resolution / 4)
        if (more := math.sqrt(max(metres**2 - blur**2, 0)) / grid.resolution) > 0.5:
            values, blur = cv2.GaussianBlur(values, (0, 0), more), metres
        return replace(self, values=values, grid=grid, blur=blur)

    def on(self, grid: Grid, shift: FloatArray | float = 0.0) -> FloatArray:
        return grid.resample(self.values, self.grid, np.add(self.middle, shift), self.border)


@dataclass(frozen=True)
class Deck:
    """One layer's shadows on level ground. Its `sheets` add up, and beyond them it is as `usual`.

    `velocity` is None if the motion is unknown. `smoothing` is the blur, in metres for each second
    of lead, that the layer's own changes call for.
    """

    sheets: tuple[Sheet, ...]
    usual: FloatArray
    velocity: FloatArray | None
    smoothing: float = 0.0

    def blur(self, lead: float) -> float:
        if self.velocity is None:
            return BLUR_UNTRACKED * lead
        return max(BLUR + BLUR_BY_SPEED * math.hypot(*self.velocity), self.smoothing) * lead


def advect(
    decks: Sequence[Deck], leads: Sequence[int], grid: Grid, as_published: bool
) -> Iterator[FloatArray]:
    """The moments at each lead over the square of `grid`, in as few cells as show them."""
    sheets = [deck.sheets for deck in decks]
    for lead in leads:
        blurs = [deck.blur(lead) for deck in decks]
        if as_published:
            blurs = [float(np.interp(lead / 60, range(8), THESIS_BLUR))] * len(decks)
        sheets = [tuple(s.blurred(b) for s in own) for own, b in zip(sheets, blurs, strict=True)]
        finest = min(
            (max(s.grid.resolution, s.blur) / 2 for own in sheets for s in own), default=1e9
        )
        cells = min(grid.cells, math.ceil(2 * grid.half / finest))
        coarse = Grid(cells, 2 * grid.half / cells)
        total = np.ones((*coarse.shape, 3), np.float32)
        for deck, own in zip(decks, sheets, strict=True):
            shift = 0.0 if deck.velocity is None else deck.velocity * lead
            fade = 1 if as_published else math.exp(-lead / LIFETIME)
            pattern = np.zeros_like(total)
            for sheet in own:
                pattern += sheet.on(coarse, shift) * ((lead / AHEAD) ** 0.8 if sheet.grows else 1)
            mix = np.column_stack([np.diag([fade, fade, 1]), deck.usual])
            total *= _possible(cv2.transform(pattern, mix), any(sheet.grows for sheet in own))
        total[..., 1] += WANDERS * lead * np.square(4 * total[..., 0] * (1 - total[..., 0]))
        yield total


def _possible(found: FloatArray, grown: bool) -> FloatArray:
    """Growth may have taken a transmittance beyond 0 or 1."""
    if not grown:
        return np.maximum(found, 0)
    mean, square, seen = cv2.split(found)
    kept = np.clip(mean, 0, 1)
    return cv2.merge([kept, np.clip(square + kept - mean, kept**2, kept), seen])


def upwind(sheet: Sheet, weight: FloatArray, velocity: FloatArray | None, lasts: float) -> Sheet:
    """A guess at what is coming, where nothing has been seen: the nearest that has been, fading.

    `sheet` is already weighted by `weight`. The light at a spot stays alike for `lasts` seconds.
    """
    wide, small = (Grid(sheet.grid.cells // n, 4 * sheet.grid.resolution) for n in (1, 4))
    both = cv2.resize(cv2.merge([sheet.values, weight]), small.shape, interpolation=cv2.INTER_AREA)
    both = wide.resample(both, small)
    speed = 0.0 if velocity is None else math.hypot(*velocity)
    way = np.zeros(2) if velocity is None else -velocity / max(speed, 0.1)
    for doubling in range(round(math.log2(wide.cells))):
        metres = wide.resolution * 2 ** max(doubling - 1, 0)
        further = cv2.blur(wide.resample(both, wide, way * metres), (2 * doubling + 1,) * 2)
        fade = math.exp(-metres / max(speed, 3) / lasts)
        free = cv2.merge([1 - both[..., 3]] * 4)
        both += cv2.transform(further, np.diag([fade, fade, 0, 1])) * free
    return Sheet(both[..., :3].copy(), wide)


def moments(
    transmittance: FloatArray, variance: FloatArray | float, seen: FloatArray | float = 1.0
) -> FloatArray:
    known = np.broadcast_to(np.float32(seen), transmittance.shape).copy()
    return cv2.merge([transmittance, transmittance**2 + variance, known])


def departure(found: FloatArray, expected: FloatArray, weight: FloatArray) -> FloatArray:
    """A sheet's values: moments `found`, less the `expected` ones, as far as they are trusted."""
    return cv2.multiply(found - expected, cv2.merge([weight] * 3))

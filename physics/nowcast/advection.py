"""Advects each cloud layer's transmittance field, and smooths it as it becomes uncertain.

A raster here holds three moments of each cell, with shape (rows, columns, 3): the expected
transmittance, its expected square, and from 0 to 1 whether an instrument has observed its cloud.
Smoothing and mixing these gives the moments of the smoothed and mixed forecast, so its variance
comes at no further cost.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..clouds.growth import GROWTH_LEAD
from ..geometry.grid import Grid
from ..numerics.compiled import compiled
from ..numerics.resizing import shrink
from .needed_cells import needed_part

BLUR, BLUR_BY_SPEED, BLUR_UNTRACKED = 0.1, 0.01, 4.0
"""Metres that a second of lead adds to the blur: always, for each m/s, and with no known motion."""
LIFETIME = 10000.0
"""The time constant, in seconds, with which the pattern fades into the mean transmittance."""
VARIANCE_GROWTH = 6e-5
"""The variance that each second adds to a half-shaded cell, as the mean itself changes."""


_HALVED_FROM, _FEWEST_CELLS = 2.4, 24
"""A grid is halved once the blur spans this many of its cells, but not below this many cells a
side.
"""
_LEAST_BLUR = 0.5
"""A blur of fewer cells is left out, as interpolating between the cells gives that much."""
_GROWTH_POWER, _LEAST_SPEED = 0.8, 3
"""Growth rises with this power of the lead.

Upwind of what was seen, the pattern fades as if it moved at least this many m/s.
"""


@dataclass(frozen=True)
class Anomaly:
    """Moments of transmittance minus their mean, on a `grid` in metres that is centred on `middle`.

    The `values` have already been smoothed by `blur` metres. `border` is OpenCV's rule for what
    lies beyond them. An anomaly that `grows` is 0 at first, reaches its values at `GROWTH_LEAD`,
    and then goes on ever more slowly.
    """

    values: FloatArray
    grid: Grid
    middle: tuple[float, float] = (0.0, 0.0)
    blur: float = 0.0
    border: int = cv2.BORDER_CONSTANT
    grows: bool = False

    def blurred(self, metres: float) -> Anomaly:
        """The anomaly under a Gaussian blur of so many metres in all, perhaps on a coarser grid."""
        coarse = self.coarsened(metres)
        if not (kernel := coarse._kernel(metres)):
            return coarse
        return replace(coarse, values=cv2.GaussianBlur(coarse.values, *kernel), blur=metres)

    def coarsened(self, metres: float) -> Anomaly:
        """The anomaly on the coarsest grid that still shows a blur of so many metres."""
        values, grid, blur = self.values, self.grid, self.blur
        while (
            metres > _HALVED_FROM * grid.resolution
            and grid.cells % 2 == 0
            and grid.cells > _FEWEST_CELLS
        ):
            grid = Grid(grid.cells // 2, 2 * grid.resolution)
            values = shrink(values, 2)
            blur = math.hypot(blur, grid.resolution / 4)
        return self if values is self.values else replace(self, values=values, grid=grid, blur=blur)

    def on(self, grid: Grid, shift: FloatArray | float = 0.0, blur: float = 0.0) -> FloatArray:
        """Its values on another grid, after a `shift` of so many metres east and north.

        They are smoothed by `blur` metres in all. Only the part that lands on the grid is.
        """
        (east, north), values = np.add(self.middle, shift).tolist(), self.values
        if kernel := self._kernel(blur):
            if self.border == cv2.BORDER_CONSTANT:
                rows, columns = (self._around(at, grid.half, kernel[0][0]) for at in (north, -east))
                values, step = values[rows, columns], self.grid.resolution
                east, north = east + columns.start * step, north - rows.start * step
            if not values.size:
                return np.zeros((*grid.shape, *values.shape[2:]), np.float32)
            values = cv2.GaussianBlur(values, *kernel)
        return grid.resample(values, self.grid, (east, north), self.border)

    def _kernel(self, metres: float) -> tuple[tuple[int, int], float] | None:
        """The size and the width in cells of the Gaussian that a blur still lacks, if any."""
        more = math.sqrt(max(metres**2 - self.blur**2, 0)) / self.grid.resolution
        side = 2 * math.ceil(2.5 * more) + 1  # OpenCV's own choice reaches further, and is slow.
        return ((side, side), more) if more > _LEAST_BLUR else None

    def _around(self, middle: float, half: float, side: int) -> slice:
        """The cells along one axis that a kernel of this `side` reads for a span in metres."""
        at = (self.grid.half + middle) / self.grid.resolution
        reach = half / self.grid.resolution + side / 2 + 1
        return slice(max(math.floor(at - reach), 0), max(math.ceil(at + reach), 0))


@dataclass(frozen=True)
class TransmittanceField:
    """One cloud layer's shadows on level ground: their `mean` moments plus the `anomalies`.

    `velocity` is in m/s towards east and north, and None if it is unknown. `smoothing` is the blur
    that the layer's own changes call for, in metres for each second of lead.
    """

    anomalies: tuple[Anomaly, ...]
    mean: FloatArray
    velocity: FloatArray | None
    smoothing: float = 0.0

    def blur(self, lead: float) -> float:
        """The width of the Gaussian smoothing at this lead in seconds, in metres."""
        if self.velocity is None:
            return BLUR_UNTRACKED * lead
        return max(BLUR + BLUR_BY_SPEED * math.hypot(*self.velocity), self.smoothing) * lead


def extrapolate(
    fields: Sequence[TransmittanceField], leads: Sequence[int], grid: Grid
) -> Iterator[FloatArray]:
    """Yield the moments of transmittance under all layers, at each lead in seconds.

    Each layer moves with its own velocity, is smoothed as much as its recent changes call for, and
    fades into its mean. A result covers the square of `grid`, in as few cells as show its detail.
    """
    return advect_and_smooth(fields, leads, grid, TransmittanceField.blur, LIFETIME)


def advect_and_smooth(
    fields: Sequence[TransmittanceField],
    leads: Sequence[int],
    grid: Grid,
    smoothing: Callable[[TransmittanceField, float], float],
    lifetime: float,
) -> Iterator[FloatArray]:
    """Yield the product of the layers' advected moments at each lead, over the square of `grid`.

    `smoothing` gives a layer's blur in metres at a lead. The pattern fades into its mean with the
    time constant `lifetime`, in seconds. What is not needed of a PartlyNeededGrid is 0.
    """
    anomalies = [field.anomalies for field in fields]
    for lead in leads:
        blurs = [smoothing(field, lead) for field in fields]
        anomalies = [
            tuple(s.coarsened(b) for s in own) for own, b in zip(anomalies, blurs, strict=True)
        ]
        details = (
            max(s.grid.resolution, s.blur, blur)
            for own, blur in zip(anomalies, blurs, strict=True)
            for s in own
        )
        finest = min(details, default=1e9) / 2
        cells = min(grid.cells, math.ceil(2 * grid.half / finest))
        needed = needed_part(grid, cells)
        coarse = Grid(needed.stop - needed.start, 2 * grid.half / cells)
        total = np.ones((*coarse.shape, 3), np.float32)
        for field, own, blur in zip(fields, anomalies, blurs, strict=True):
            shift = 0.0 if field.velocity is None else field.velocity * lead
            growth, pattern = (lead / GROWTH_LEAD) ** _GROWTH_POWER, None
            for anomaly in own:
                part = anomaly.on(coarse, shift, blur)
                if anomaly.grows:
                    part *= np.float32(growth)
                pattern = part if pattern is None else np.add(pattern, part, out=pattern)
            pattern = np.zeros_like(total) if pattern is None else pattern
            fade, grown = math.exp(-lead / lifetime), any(anomaly.grows for anomaly in own)
            mean = np.asarray(field.mean, np.float32)
            _shade(total.ravel(), pattern.ravel(), np.float32(fade), mean, grown)
        _add_variance(total.ravel(), np.float32(VARIANCE_GROWTH * lead))
        if coarse.cells < cells:
            total, middle = np.zeros((cells, cells, 3), np.float32), total
            total[needed, needed] = middle
        yield total


@compiled
def _shade(
    total: FloatArray, pattern: FloatArray, fade: np.float32, usual: FloatArray, grown: bool
) -> None:
    """Multiply moments by a layer's. Growth may take those beyond what is possible."""
    zero, one = np.float32(0), np.float32(1)
    usual_mean, usual_square, usual_seen = usual[0], usual[1], usual[2]
    for k in range(len(total) // 3):
        mean, square = fade * pattern[3 * k] + usual_mean, fade * pattern[3 * k + 1] + usual_square
        seen = pattern[3 * k + 2] + usual_seen
        if grown:
            kept = min(max(mean, zero), one)
            mean, square = kept, min(max(square + kept - mean, kept * kept), kept)
        total[3 * k] *= max(mean, zero)
        total[3 * k + 1] *= max(square, zero)
        total[3 * k + 2] *= max(seen, zero)


@compiled
def _add_variance(total: FloatArray, half_shaded: np.float32) -> None:
    for k in range(len(total) // 3):
        mixed = np.float32(4) * total[3 * k] * (np.float32(1) - total[3 * k])
        total[3 * k + 1] += half_shaded * mixed * mixed


def extend_upwind(
    anomaly: Anomaly, weight: FloatArray, velocity: FloatArray | None, decorrelation_time: float
) -> Anomaly:
    """Extend an anomaly upwind, into a square four times as wide, where nothing has been observed.

    What is coming is taken to be like the nearest that was observed, fading over the seconds of
    `decorrelation_time`. The anomaly is already multiplied by its `weight`.
    """
    wide, small = (Grid(anomaly.grid.cells // n, 4 * anomaly.grid.resolution) for n in (1, 4))
    both = cv2.resize(
        cv2.merge([anomaly.values, weight]), small.shape, interpolation=cv2.INTER_AREA
    )
    both = wide.resample(both, small)
    speed = 0.0 if velocity is None else math.hypot(*velocity)
    way = np.zeros(2) if velocity is None else -velocity / max(speed, 0.1)
    for doubling in range(round(math.log2(wide.cells))):
        metres = wide.resolution * 2 ** max(doubling - 1, 0)
        further = cv2.blur(
            wide.resample(both, wide, (way * metres).tolist()), (2 * doubling + 1,) * 2
        )
        fade = math.exp(-metres / max(speed, _LEAST_SPEED) / decorrelation_time)
        _fill_unobserved(both.ravel(), further.ravel(), np.float32(fade))
    return Anomaly(cv2.cvtColor(both, cv2.COLOR_RGBA2RGB), wide)


@compiled
def _fill_unobserved(own: FloatArray, further: FloatArray, fade: np.float32) -> None:
    """Both hold three moments and a weight for each cell. What is filled in is not observed."""
    for k in range(len(own) // 4):
        free = np.float32(1) - own[4 * k + 3]
        own[4 * k] += fade * further[4 * k] * free
        own[4 * k + 1] += fade * further[4 * k + 1] * free
        own[4 * k + 3] += further[4 * k + 3] * free


def moments(
    transmittance: FloatArray, variance: FloatArray | float, seen: FloatArray | float = 1.0
) -> FloatArray:
    """Stack a transmittance, its expected square, and how far it was observed, as the last axis."""
    known = np.full(transmittance.shape, seen, np.float32)
    return cv2.merge([transmittance, transmittance**2 + variance, known])


def weighted_anomaly(found: FloatArray, expected: FloatArray, weight: FloatArray) -> FloatArray:
    """The moments that were `found` minus the `expected` ones, times each cell's `weight`."""
    less = (
        cv2.subtract(found, expected)
        if expected.ndim > 1
        else cv2.transform(found, np.column_stack([np.eye(3), -expected]))
    )
    return cv2.multiply(less, cv2.merge([weight] * 3))

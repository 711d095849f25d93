"""The orthomosaic: every cell that every shadow camera sees, in one flat array.

A cell in which cameras overlap has an element for each of them, since each sees it at its own
brightness. So reference images and exposures are kept in this flat form, and are merged into the
grid last.
"""

import itertools
from collections.abc import Container, Mapping
from functools import cached_property, lru_cache

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ..geometry.footprint import LARGE_CELL, Footprint, Sampler
from ..geometry.grid import Grid
from ..numerics.compiled import compiled

OVERLAP_CELLS = 600
"""At most this many cells are compared for each pair of cameras."""


LEAST_OVERLAP = 20
"""The fewest cells that two cameras must share for their exposures to be compared."""


_COARSE = 130
"""The coarse grid has about this many cells a side."""


Signals = Mapping[str, FloatArray]
"""For each shadow camera that has sent a frame, the linear brightness of each cell that it sees."""


class Mosaic:
    """The cameras' footprints end to end. `slices` gives each camera's part of the flat array."""

    def __init__(self, grid: Grid, footprints: Mapping[str, Footprint]) -> None:
        self.grid, self.footprints = grid, footprints
        self.counts = np.array([len(f.cells) for f in footprints.values()], int)
        ends = np.cumsum(self.counts)
        self.slices = {
            camera: slice(int(end - count), int(end))
            for camera, end, count in zip(footprints, ends, self.counts, strict=True)
        }
        self.size = int(self.counts.sum())
        self.sampler = lru_cache(2 * len(footprints))(self._sampler)
        self.covered = lru_cache(4)(self._covered)

    def _sampler(self, camera: str, width: int, height: int) -> Sampler:
        return self.footprints[camera].sampler(width, height)

    def _covered(self, cameras: tuple[str, ...]) -> BoolArray:
        """The cells that any of these cameras looks at."""
        inside = np.zeros(self.grid.shape, bool)
        for camera in cameras:
            inside.flat[self.footprints[camera].cells] = True
        return inside

    @cached_property
    def cell(self) -> IntArray:
        """Each element's flat index on the grid."""
        return np.concatenate([f.cells for f in self.footprints.values()]).astype(np.uint32)

    @cached_property
    def packed_cells(self) -> dict[str, IntArray]:
        """Each camera's cells, as a bit for each of the grid's."""
        return {camera: np.packbits(self._covered((camera,))) for camera in self.footprints}

    @cached_property
    def distance(self) -> FloatArray:
        """Each element's distance from its camera, in metres."""
        return np.concatenate([f.distance for f in self.footprints.values()]).astype(np.float32)

    @cached_property
    def view_direction(self) -> FloatArray:
        """The east and north parts of the direction in which each cell is seen.

        The shape is (2, rows, columns).
        """
        ground, own = self.grid.centres().reshape(-1, 2).T, self.footprints.values()
        parts = [
            np.concatenate([(ground[k][f.cells] - f.eye[k]) / f.distance for f in own])
            for k in range(2)
        ]
        return np.nan_to_num(np.stack([self.average(part) for part in parts]))

    @cached_property
    def pixels(self) -> FloatArray:
        """About how many independent pixels are averaged into each element."""
        area = np.concatenate([f.area for f in self.footprints.values()])
        return np.clip(area, 0.05, LARGE_CELL).astype(np.float32)

    @cached_property
    def overlaps(self) -> tuple[IntArray, IntArray, BoolArray]:
        """A sample of the cells that two cameras both see, for each such pair.

        The result is the cameras' numbers with shape (pairs, 2), their elements of the flat array
        with shape (2, pairs, OVERLAP_CELLS), and which of those are not padding.
        """
        pairs, indices, counts = [], [], []
        numbered = enumerate(zip(self.footprints.values(), self.slices.values(), strict=True))
        for (i, (one, first)), (j, (other, second)) in itertools.combinations(numbered, 2):
            _, a, b = np.intersect1d(one.cells, other.cells, True, return_indices=True)
            if len(a) >= LEAST_OVERLAP:
                some = np.array([a + first.start, b + second.start])[
                    :, :: -(-len(a) // OVERLAP_CELLS)
                ]
                pairs.append((i, j))
                indices.append(np.pad(some, ((0, 0), (0, OVERLAP_CELLS - some.shape[1]))))
                counts.append(some.shape[1])
        both = np.array(indices, int).reshape(-1, 2, OVERLAP_CELLS).swapaxes(0, 1).copy()
        used = np.arange(OVERLAP_CELLS) < np.array(counts, int)[:, None]
        return np.array(pairs, int).reshape(-1, 2), both, used

    def add_up(self, values: FloatArray) -> FloatArray:
        """The sum of each cell's elements, as an image on the grid."""
        total = np.bincount(self.cell, values, self.grid.cells**2)
        return total.astype(np.float32).reshape(self.grid.shape)

    def average(
        self, values: FloatArray, weights: FloatArray | None = None, gains: FloatArray | None = None
    ) -> FloatArray:
        """The weighted mean of each cell's finite elements, as an image with NaN where it has none.

        The weights are the pixel counts by default. Each camera's values are first divided by its
        gain, and left out if that is NaN.
        """
        weights = self.pixels if weights is None else weights
        return self._mean(values, weights, gains, self.cell, self.grid.cells)

    @cached_property
    def coarse_side(self) -> int:
        return self.grid.cells // max(round(self.grid.cells / _COARSE), 1)

    @cached_property
    def coarse_cell(self) -> IntArray:
        """Each element's flat index on the coarse grid."""
        side, cells = self.coarse_side, self.grid.cells
        row, column = (part * side // cells for part in np.divmod(self.cell.astype(int), cells))
        return (row * side + column).astype(np.uint32)

    def coarse(
        self, values: Array, cameras: BoolArray, gains: FloatArray | None = None
    ) -> FloatArray:
        """As `average`, but on the coarse grid and of these `cameras` alone."""
        gains = np.where(cameras, 1 if gains is None else gains, np.nan)
        return self._mean(values, self.pixels, gains, self.coarse_cell, self.coarse_side)

    def _mean(
        self, values: Array, weights: Array, gains: FloatArray | None, cell: IntArray, side: int
    ) -> FloatArray:
        scales = np.ones(len(self.counts), np.float32) if gains is None else 1 / gains
        if not len(values) == len(weights) == self.size or len(scales) != len(self.counts):
            raise ValueError("there must be a value for each view, and a gain for each camera")
        total, mass = (np.zeros(side**2, np.float32) for _ in range(2))
        given = (np.ascontiguousarray(part, np.float32) for part in (values, weights, scales))
        values, weights, scales = given
        _average(values, weights, scales, self.counts, cell, total, mass)
        return total.reshape(side, side)

    def numbers(self, cameras: Container[str]) -> list[int]:
        """The positions of these cameras among all shadow cameras."""
        return [k for k, camera in enumerate(self.slices) if camera in cameras]

    def by_camera(self, values: FloatArray) -> FloatArray:
        """Repeat one value for each camera over all of its elements."""
        return np.repeat(values.astype(np.float32), self.counts)

    def join(self, parts: Mapping[str, FloatArray]) -> FloatArray:
        """The cameras' arrays end to end, with NaN for those that are absent."""
        joined = np.empty(self.size, np.float32)
        for camera, part in self.slices.items():
            joined[part] = parts.get(camera, np.nan)
        return joined


@compiled
def _average(
    values: FloatArray,
    weights: FloatArray,
    scales: FloatArray,
    counts: IntArray,
    cell: IntArray,
    total: FloatArray,
    mass: FloatArray,
) -> None:
    start = 0
    for camera in range(len(counts)):
        used = counts[camera] if np.isfinite(scales[camera]) else 0
        for k in range(np.uint64(start), np.uint64(start + used)):
            if np.isfinite(values[k]):
                total[cell[k]] += values[k] * scales[camera] * weights[k]
                mass[cell[k]] += weights[k]
        start += counts[camera]
    for k in range(len(total)):
        total[k] /= mass[k]

"""All shadow cameras' cells in one flat array.

A *view* is one cell as one camera sees it. A cell in an overlap has several views, each with
its own brightness, so references and exposure are kept by view and merged into the grid last.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ..compiled import compiled
from ..geometry.footprint import LARGE_CELL, Footprint, Sampler
from ..geometry.grid import Grid

OVERLAP_CELLS = 600
"""Cells compared for each pair of cameras."""


class Views:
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
        """Each view's flat grid index."""
        return np.concatenate([f.cells for f in self.footprints.values()]).astype(np.uint32)

    @cached_property
    def packed_cells(self) -> dict[str, IntArray]:
        """Each camera's cells, as a bit for each of the grid's."""
        return {camera: np.packbits(self._covered((camera,))) for camera in self.footprints}

    @cached_property
    def distance(self) -> FloatArray:
        return np.concatenate([f.distance for f in self.footprints.values()]).astype(np.float32)

    @cached_property
    def sight(self) -> FloatArray:
        """Shape (2, rows, columns): the level part of the direction that each cell is seen in."""
        ground = self.grid.centres().reshape(-1, 2)
        rays = [
            (ground[f.cells] - f.eye[:2]) / f.distance[:, None] for f in self.footprints.values()
        ]
        parts = np.concatenate(rays).astype(np.float32).T
        return np.nan_to_num(np.stack([self.average(part) for part in parts]))

    @cached_property
    def pixels(self) -> FloatArray:
        """About how many independent pixels are averaged into each view."""
        area = np.concatenate([f.area for f in self.footprints.values()])
        return np.clip(area, 0.05, LARGE_CELL).astype(np.float32)

    @cached_property
    def overlaps(self) -> tuple[IntArray, IntArray, BoolArray]:
        """Pairs of cameras by number, with shape (pairs, 2); their views of a sample of the cells
        that both see, with shape (2, pairs, OVERLAP_CELLS); and which of those are no padding.
        """
        pairs, views, counts = [], [], []
        numbered = enumerate(zip(self.footprints.values(), self.slices.values(), strict=True))
        for (i, (one, first)), (j, (other, second)) in itertools.combinations(numbered, 2):
            _, a, b = np.intersect1d(one.cells, other.cells, True, return_indices=True)
            if len(a) >= 20:
                some = np.array([a + first.start, b + second.start])[
                    :, :: -(-len(a) // OVERLAP_CELLS)
                ]
                pairs.append((i, j))
                views.append(np.pad(some, ((0, 0), (0, OVERLAP_CELLS - some.shape[1]))))
                counts.append(some.shape[1])
        both = np.array(views, int).reshape(-1, 2, OVERLAP_CELLS).swapaxes(0, 1).copy()
        used = np.arange(OVERLAP_CELLS) < np.array(counts, int)[:, None]
        return np.array(pairs, int).reshape(-1, 2), both, used

    def add_up(self, values: FloatArray) -> FloatArray:
        """The sum over each cell's views, with the grid's shape."""
        total = np.bincount(self.cell, values, self.grid.cells**2)
        return total.astype(np.float32).reshape(self.grid.shape)

    def average(
        self, values: FloatArray, weights: FloatArray | None = None, gains: FloatArray | None = None
    ) -> FloatArray:
        """The weighted mean over each cell's finite views, NaN where it has none.

        Each camera's values are first divided by its one of `gains`.
        """
        weights = self.pixels if weights is None else weights
        scales = np.ones(len(self.counts), np.float32) if gains is None else 1 / gains
        if not len(values) == len(weights) == self.size or len(scales) != len(self.counts):
            raise ValueError("there must be a value for each view, and a gain for each camera")
        total, mass = (np.zeros(self.grid.cells**2, np.float32) for _ in range(2))
        given = (np.ascontiguousarray(part, np.float32) for part in (values, weights, scales))
        values, weights, scales = given
        _average(values, weights, scales, self.counts, self.cell, total, mass)
        return total.reshape(self.grid.shape)

    def by_camera(self, values: FloatArray) -> FloatArray:
        """One value per camera, repeated for each of its views."""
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
        for k in range(np.uint64(start), np.uint64(start + counts[camera])):
            if np.isfinite(values[k]):
                total[cell[k]] += values[k] * scales[camera] * weights[k]
                mass[cell[k]] += weights[k]
        start += counts[camera]
    for k in range(len(total)):
        total[k] /= mass[k]

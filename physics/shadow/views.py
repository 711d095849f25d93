"""All shadow cameras' cells in one flat array.

A *view* is one cell as one camera sees it. A cell in an overlap has several views, each with
its own brightness, so references and exposure are kept by view and merged into the grid last.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import cached_property, lru_cache

import cv2
import numpy as np
from scipy import sparse

from ...schemas.arrays import BoolArray, FloatArray, IntArray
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
        return np.concatenate([f.cells for f in self.footprints.values()])

    @cached_property
    def distance(self) -> FloatArray:
        return np.concatenate([f.distance for f in self.footprints.values()]).astype(np.float32)

    @cached_property
    def sight(self) -> FloatArray:
        """Shape (rows, columns, 2): the level part of the direction that each cell is seen in."""
        ground = self.grid.centres().reshape(-1, 2)
        rays = [
            (ground[f.cells] - f.eye[:2]) / f.distance[:, None] for f in self.footprints.values()
        ]
        parts = np.concatenate(rays).astype(np.float32).T
        return np.nan_to_num(np.dstack([self.average(part) for part in parts]))

    @cached_property
    def pixels(self) -> FloatArray:
        """About how many independent pixels are averaged into each view."""
        area = np.concatenate([f.area for f in self.footprints.values()])
        return np.clip(area, 0.05, LARGE_CELL).astype(np.float32)

    @cached_property
    def overlaps(self) -> list[tuple[int, int, IntArray, IntArray]]:
        """Pairs of cameras by number, and their views of a sample of the cells that both see."""
        pairs: list[tuple[int, int, IntArray, IntArray]] = []
        numbered = enumerate(zip(self.footprints.values(), self.slices.values(), strict=True))
        for (i, (one, first)), (j, (other, second)) in itertools.combinations(numbered, 2):
            _, a, b = np.intersect1d(one.cells, other.cells, True, return_indices=True)
            if len(a) >= 20:
                some = slice(None, None, -(-len(a) // OVERLAP_CELLS))
                pairs.append((i, j, a[some] + first.start, b[some] + second.start))
        return pairs

    @cached_property
    def _adder(self) -> sparse.csr_array:
        where = self.cell.astype(np.int32), np.arange(self.size, dtype=np.int32)
        return sparse.csr_array(
            (np.ones(self.size, np.float32), where), (self.grid.cells**2, self.size)
        )

    def add_up(self, values: FloatArray) -> FloatArray:
        """The sum over each cell's views, with the grid's shape."""
        return (self._adder @ values).reshape(self.grid.shape)

    def average(self, values: FloatArray, weights: FloatArray | None = None) -> FloatArray:
        """The weighted mean over each cell's finite views, NaN where it has none."""
        weights = np.isfinite(values) * (self.pixels if weights is None else weights)
        total = self.add_up(weights)
        total[total <= 0] = np.nan
        weighted = (values * weights).astype(np.float32, copy=False)
        return self.add_up(cv2.patchNaNs(weighted, 0).ravel()) / total

    def by_camera(self, values: FloatArray) -> FloatArray:
        """One value per camera, repeated for each of its views."""
        return np.repeat(values.astype(np.float32), self.counts)

    def join(self, parts: Mapping[str, FloatArray]) -> FloatArray:
        """The cameras' arrays end to end, with NaN for those that are absent."""
        joined = np.full(self.size, np.nan, np.float32)
        for camera, values in parts.items():
            joined[self.slices[camera]] = values
        return joined

"""Which cells a shadow camera sees, and which pixels make up each of them."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ..images import LINEAR
from .grid import Terrain
from .lenses import Lens
from .pose import Pose

LARGE_CELL = 9
"""Pixels. A larger cell is read at 3 × 3 of them, and a smaller at 2 × 2 spots between them.

Reading 7 × 7 lowers the synthetic DNI RMSE by under 0.1 %, and takes twice as long.
"""
_ROW = 1024
LONGEST_PIXEL = 60.0
"""Metres. A pixel that smears more ground than this along the line of sight tells nothing."""


@dataclass(frozen=True)
class Sampler:
    """Where a frame is read.

    `pixels`, shape (9, large cells), are flat indices. `spots`, shape (2, rows, _ROW), are the
    columns and rows for the small cells, padded. `order` puts the two back in the cells' order.
    """

    pixels: IntArray
    spots: FloatArray
    order: IntArray

    def average(self, image: Array) -> list[FloatArray]:
        """Each channel of an 8-bit sRGB image, as each cell's mean in linear light."""
        means = []
        for k in range(image.shape[2]):
            codes = np.ascontiguousarray(image[..., k])
            small = cv2.LUT(cv2.remap(codes, *self.spots, cv2.INTER_LINEAR), LINEAR).reshape(4, -1)
            large = cv2.LUT(codes.ravel().take(self.pixels), LINEAR).reshape(9, -1)
            both = np.concatenate([small.sum(axis=0) / 4, large.sum(axis=0) / 9])
            means.append(both.take(self.order))
        return means


@dataclass(frozen=True)
class Footprint:
    """The cells that one camera sees. Each array has a row per cell.

    `cells` are flat grid indices and `centres` their pixels. `sides`, of shape (cells, 2, 2), is
    how far a cell's eastward and northward sides reach in the image. `distance` is in metres
    from the camera's position, `eye`.
    """

    lens: Lens
    eye: FloatArray
    cells: IntArray
    centres: FloatArray
    sides: FloatArray
    distance: FloatArray
    key: str
    """Changes with the camera's geometry, so that references are never used across a move."""

    @property
    def area(self) -> FloatArray:
        """Pixels in each cell."""
        return np.abs(np.linalg.det(self.sides))

    def sampler(self, width: int, height: int) -> Sampler:
        """Covers each cell with a lattice of taps, for frames of one size."""
        is_large = self.area * (width / self.lens.width) ** 2 > LARGE_CELL
        order, lattices, start = np.empty(len(self.cells), np.intp), [], 0
        for side, cells in ((2, np.flatnonzero(~is_large)), (3, np.flatnonzero(is_large))):
            steps = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side - 0.5
            spots = self.centres[cells] + np.tensordot(steps, self.sides[cells], (1, 1))
            spots = self.lens.to_image(spots, width, height).clip(0, [width - 1, height - 1])
            padding = _ROW - cells.size % _ROW  # OpenCV takes neither empty nor very long rows.
            lattices.append(np.pad(spots, ((0, 0), (0, padding), (0, 0))))
            order[cells], start = start + np.arange(cells.size), start + cells.size + padding
        small, large = lattices
        spots = np.ascontiguousarray(np.moveaxis(small, 2, 0), np.float32).reshape(2, -1, _ROW)
        columns, rows = np.moveaxis(large.round().astype(np.intp), -1, 0)
        return Sampler(rows * width + columns, spots, order)


def footprint(
    lens: Lens,
    pose: Pose,
    terrain: Terrain,
    excluded: BoolArray,
    mask: Array | None = None,
    era: str = "",
) -> Footprint:
    """The cells that lie whole in the picture, in plain sight, and in the `mask`'s white part.

    `era` tells a camera from another that stood in the very same place.
    """
    grid = terrain.grid
    ground = terrain.lift(grid.centres().reshape(-1, 2))
    centres = lens.project(pose.rays_to(ground))
    size = np.array([lens.width, lens.height])
    cells = np.flatnonzero(((centres >= 0) & (centres <= size - 1)).all(1) & ~excluded.ravel())
    ground, centres = ground[cells], centres[cells]

    def pixel(step: FloatArray) -> FloatArray:
        return lens.project(pose.rays_to(terrain.lift(ground[:, :2] + step)))

    sides = np.stack([pixel(s) - pixel(-s) for s in np.eye(2) * grid.resolution / 2], axis=1)
    sides = np.nan_to_num(sides)
    thinnest = np.abs(np.linalg.det(sides)) / (np.linalg.norm(sides, axis=(1, 2)) + 1e-9)
    good = (thinnest * LONGEST_PIXEL > grid.resolution) & terrain.in_sight(pose.position, ground)
    for signs in ((0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)):
        corner = centres + np.array(signs) / 2 @ sides
        good &= ((corner >= -0.5) & (corner < size - 0.5)).all(1)
        if mask is not None:
            limit = np.array(mask.shape[::-1])
            column, row = lens.to_image(corner, *limit).round().clip(0, limit - 1).astype(int).T
            good &= mask[row, column] > 0

    cells = cells[good]
    placement = np.round([*vars(pose).values(), terrain.heights.mean()], 3) + 0.0
    identity = repr((tuple(vars(grid).values()), placement.tolist(), lens)).encode() + era.encode()
    key = hashlib.sha256(identity).hexdigest()[:16]
    distance = np.linalg.norm(ground[good] - pose.position, axis=1)
    return Footprint(lens, pose.position, cells, centres[good], sides[good], distance, key)

"""Which cells a shadow camera sees, and which pixels make up each of them."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import sparse

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ..images import LINEAR
from .grid import Terrain
from .lenses import Lens
from .pose import Pose

MAX_TAPS = 4
"""Samples along each side of a cell. With 7, the synthetic DNI RMSE falls by only 0.01 %."""
LONGEST_PIXEL = 60.0
"""Metres. A pixel that smears more ground than this along the line of sight tells nothing."""


@dataclass(frozen=True)
class Sampler:
    """The flat indices of the pixels that are used, and their weights in each cell."""

    pixels: IntArray
    weights: sparse.csr_array

    def average(self, image: Array) -> list[FloatArray]:
        """Each channel of an 8-bit sRGB image, as the cells' brightness in linear light."""
        if not self.pixels.size:
            return [np.empty(0, np.float32)] * image.shape[2]
        codes = (image[..., k].ravel().take(self.pixels) for k in range(image.shape[2]))
        return [self.weights @ cv2.LUT(code, LINEAR).ravel() for code in codes]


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
        """The weights for frames of one size.

        Each cell is covered by a lattice of taps, at most one to a pixel. Taps are bilinear along
        an image axis on which the cell is thin, so that it is placed to a fraction of a pixel.
        """
        scale = width / self.lens.width
        taps = np.ceil(np.linalg.norm(self.sides, axis=2) * scale).clip(1, MAX_TAPS).astype(int)
        count = taps[:, 0] * taps[:, 1]
        cell = np.repeat(np.arange(len(count)), count)
        place = np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
        lattice = np.stack(np.divmod(place, taps[cell, 1]), -1)
        offset = (lattice + 0.5) / taps[cell] - 0.5
        spot = self.centres[cell] + sum(offset[:, [k]] * self.sides[cell, k] for k in (0, 1))
        spot = self.lens.to_image(spot, width, height).clip(0, [width - 1, height - 1])
        wide = (np.abs(self.sides).sum(axis=1) * scale > 4)[cell]
        spot = np.where(wide, spot.round(), spot)

        corner = np.minimum(spot.astype(np.int32), [width - 2, height - 2])
        across, down = (spot - corner).astype(np.float32).T
        first = corner[:, 1] * np.int32(width) + corner[:, 0]
        rows, columns, values = [], [], []
        for step, share in (
            (0, (1 - across) * (1 - down)),
            (1, across * (1 - down)),
            (width, (1 - across) * down),
            (width + 1, across * down),
        ):
            used = np.flatnonzero(share)
            rows.append(cell[used].astype(np.int32))
            columns.append(first[used] + step)
            values.append((share[used] / count[cell[used]]).astype(np.float32))
        pixel, wanted = np.concatenate(columns), np.zeros(width * height, bool)
        wanted[pixel] = True
        pixels = np.flatnonzero(wanted)
        where = np.concatenate(rows), (np.cumsum(wanted, dtype=np.int32) - 1)[pixel]
        weights = sparse.csr_array((np.concatenate(values), where), (len(count), len(pixels)))
        return Sampler(pixels, weights)


def footprint(
    lens: Lens, pose: Pose, terrain: Terrain, excluded: BoolArray, mask: Array | None = None
) -> Footprint:
    """The cells that lie whole in the picture, in plain sight, and in the `mask`'s white part."""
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
    identity = repr((tuple(vars(grid).values()), placement.tolist(), lens)).encode()
    key = hashlib.sha256(identity).hexdigest()[:16]
    distance = np.linalg.norm(ground[good] - pose.position, axis=1)
    return Footprint(lens, pose.position, cells, centres[good], sides[good], distance, key)

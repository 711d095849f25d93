"""Which cells a shadow camera sees, and which pixels make up each of them."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ..images import LINEAR
from ..numerics.compiled import compiled
from .grid import Terrain
from .lenses import Lens, RadialLens
from .pose import Pose

LARGE_CELL = 9
"""A cell of more pixels is read at 3 × 3 of them, and a smaller one at 2 × 2 spots between them.

Reading 7 × 7 lowers the synthetic DNI RMSE by under 0.1 %, and takes twice as long.
"""
LONGEST_PIXEL = 60.0
"""A pixel that smears more metres of ground along the line of sight tells nothing."""


@dataclass(frozen=True)
class Sampler:
    """Where frames of one `shape` are read. Pixels are flat indices, and `cells` say whose.

    The `pixels` of the large cells have shape (cells, 9). A small cell has four spots, each at the
    pixel to its upper left in `corners`, and so many 256ths `beyond` it, rightward and downward.
    """

    shape: tuple[int, int]
    large_cells: IntArray
    pixels: IntArray
    small_cells: IntArray
    corners: IntArray
    beyond: IntArray

    def average(self, image: Array) -> list[FloatArray]:
        """Each channel of an 8-bit sRGB image, as each cell's mean in linear light."""
        if image.shape[:2] != self.shape:
            raise ValueError(f"the image's shape is {image.shape[:2]}, and not {self.shape}")
        means = []
        for k in range(image.shape[2]):
            codes = np.ascontiguousarray(image[..., k]).ravel()
            means.append(found := np.empty(len(self.pixels) + len(self.corners), np.float32))
            _read_large(codes, LINEAR, self.pixels, self.large_cells, found)
            rows = codes, codes[self.shape[1] :]
            _read_small(*rows, LINEAR, self.corners, self.beyond, self.small_cells, found)
        return means


@compiled
def _read_large(
    codes: Array, linear: FloatArray, pixels: IntArray, cells: IntArray, means: FloatArray
) -> None:
    for k in range(len(cells)):
        total = np.float32(0)
        for tap in range(9):
            total += linear[codes[pixels[k, tap]]]
        means[cells[k]] = total / np.float32(9)


@compiled
def _read_small(
    upper: Array,
    lower: Array,
    linear: FloatArray,
    corners: IntArray,
    beyond: IntArray,
    cells: IntArray,
    means: FloatArray,
) -> None:
    for k in range(len(cells)):
        total = np.float32(0)
        for tap in range(4):
            left, right = corners[k, tap], corners[k, tap] + np.uint32(1)
            x, y = np.int64(beyond[k, tap, 0]), np.int64(beyond[k, tap, 1])
            top = upper[left] * (256 - x) + upper[right] * x
            bottom = lower[left] * (256 - x) + lower[right] * x
            total += linear[np.uint8((top * (256 - y) + bottom * y + 32768) >> 16)]
        means[cells[k]] = total / np.float32(4)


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
    """A checksum of the camera's geometry, so that references are never used across a move."""

    @property
    def area(self) -> FloatArray:
        """How many pixels each cell covers."""
        return _area(self.sides)

    def sampler(self, width: int, height: int) -> Sampler:
        """Where to read each cell in frames of this size."""
        is_large = self.area * (width / self.lens.width) ** 2 > LARGE_CELL
        # In the order of the image's rows, which is that of its memory.
        order = np.lexsort((self.centres[:, 0], self.centres[:, 1] // 8)).astype(np.uint32)
        small, large = order[~is_large[order]], order[is_large[order]]

        scale = np.array([width / self.lens.width, height / self.lens.height])
        size = np.array([width, height])
        given = np.ascontiguousarray(self.centres, float), np.ascontiguousarray(self.sides, float)

        def lattice(cells: IntArray, side: int, bits: int) -> tuple[IntArray, IntArray]:
            steps = (np.arange(side) + 0.5) / side - 0.5
            pixels = np.empty((len(cells), side**2), np.uint32)
            beyond = np.empty((*pixels.shape, 2), np.uint8)
            _place_spots(*given, cells, steps, scale, size, bits, pixels, beyond)
            return pixels, beyond

        pixels = lattice(large, 3, 0)[0]
        return Sampler((height, width), large, pixels, small, *lattice(small, 2, 8))


@compiled
def _place_spots(
    centres: FloatArray,
    sides: FloatArray,
    cells: IntArray,
    steps: FloatArray,
    scale: FloatArray,
    size: IntArray,
    bits: int,
    pixels: IntArray,
    beyond: IntArray,
) -> None:
    """Round each spot of each cell's lattice to a pixel and so many `bits` beyond it."""
    parts = 1 << bits
    for k in range(len(cells)):
        cell = cells[k]
        for tap in range(len(steps) ** 2):
            east, north, pixel = steps[tap // len(steps)], steps[tap % len(steps)], 0
            for axis in range(2):
                offset = east * sides[cell, 0, axis] + north * sides[cell, 1, axis]
                spot = (centres[cell, axis] + offset + 0.5) * scale[axis] - 0.5
                # A spot between pixels needs one more to its right, and one below.
                last = parts * (size[axis] - 1) - (parts > 1)
                fine = min(max(int(np.rint(parts * spot)), 0), last)
                whole = fine >> bits
                pixel += whole * size[0] if axis else whole
                beyond[k, tap, axis] = fine - whole * parts
            pixels[k, tap] = pixel


def _area(sides: FloatArray) -> FloatArray:
    return np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0])


def in_frame(
    lens: Lens,
    pose: Pose,
    terrain: Terrain,
    ground: FloatArray,
    size: FloatArray,
    mask: Array | None,
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Which cells lie whole in a camera's frame and in its `mask`'s white part.

    The cells' centres on the `ground` have shape (n, 3), and their `size` east and north (n, 2).
    The result is the indices of those that do, with their `centres` and `sides` as in a footprint.
    """
    position, axes = pose.position, pose.axes

    def rays_to(east: FloatArray, north: FloatArray, up: FloatArray) -> FloatArray:
        """With shape (3, n), as NumPy is slow along a short last axis."""
        return axes @ np.stack([east - position[0], north - position[1], up - position[2]])

    rays = rays_to(*ground.T)
    seen = np.flatnonzero(rays[2] >= _least_cosine(lens) * np.sqrt((rays * rays).sum(axis=0)))
    column, row = lens.project(rays.take(seen, axis=1).T).T
    inside = (column >= 0) & (column <= lens.width - 1) & (row >= 0) & (row <= lens.height - 1)
    seen, centres = seen[inside], np.stack([column[inside], row[inside]])
    level, half = ground.take(seen, axis=0).T[:2].copy(), size.take(seen, axis=0).T / 2

    def pixel(step: FloatArray) -> FloatArray:
        points = level + step
        return lens.project(rays_to(points[0], points[1], terrain.at(points.T)).T).T

    steps = (half * axis[:, None] for axis in np.eye(2))
    sides = np.stack([pixel(step) - pixel(-step) for step in steps])
    sides[np.isnan(sides)] = 0
    good = np.ones(len(seen), bool)
    for east, north in ((0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)):
        column, row = corner = centres + (east / 2 * sides[0] + north / 2 * sides[1])
        good &= (column >= -0.5) & (column < lens.width - 0.5)
        good &= (row >= -0.5) & (row < lens.height - 0.5)
        if mask is not None:
            limit = np.array(mask.shape[::-1])
            column, row = lens.to_image(corner.T, *limit).round().clip(0, limit - 1).astype(int).T
            good &= mask[row, column] > 0
    return seen[good], centres.T.compress(good, 0), sides.transpose(2, 0, 1).compress(good, 0)


def _least_cosine(lens: Lens) -> float:
    """Of the angle from the lens's axis to anything in its frame, with a degree to spare."""
    if not isinstance(lens, RadialLens):
        return 0.0
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * [lens.width, lens.height]
    widest = np.arccos(np.nan_to_num(lens.unproject(corners)[:, 2], nan=-1).min())
    return math.cos(widest + math.radians(1)) if widest < 3 else -2.0


def footprint(
    lens: Lens,
    pose: Pose,
    terrain: Terrain,
    excluded: BoolArray,
    mask: Array | None = None,
    era: str = "",
) -> Footprint:
    """The cells that lie whole in a camera's frame, in plain sight and in its `mask`'s white part.

    Cells that are `excluded` are left out. `era` tells a camera from another that stood in the very
    same place.
    """
    grid, cells = terrain.grid, np.flatnonzero(~excluded)
    level = grid.centres().reshape(-1, 2).take(cells, axis=0)
    ground = np.column_stack([level, terrain.heights.take(cells)]).astype(float, copy=False)
    size = np.full((len(cells), 2), grid.resolution)
    seen, centres, sides = in_frame(lens, pose, terrain, ground, size, mask)
    cells, ground = cells[seen], ground.take(seen, axis=0)
    thinnest = _area(sides) / (np.sqrt(np.einsum("kij,kij->k", sides, sides)) + 1e-9)
    good = (thinnest * LONGEST_PIXEL > grid.resolution) & terrain.in_sight(pose.position, ground)
    cells, centres, sides, ground = (a.compress(good, 0) for a in (cells, centres, sides, ground))

    placement = np.round([*vars(pose).values(), terrain.heights.mean()], 3) + 0.0
    identity = repr((tuple(vars(grid).values()), placement.tolist(), lens)).encode() + era.encode()
    key = hashlib.sha256(identity).hexdigest()[:16]
    distance = np.linalg.norm(ground - pose.position, axis=1)
    return Footprint(lens, pose.position, cells, centres, sides, distance, key)

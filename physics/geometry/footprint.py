"""Which cells a shadow camera sees, and which pixels make up each of them."""

import hashlib
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ..images import LINEAR
from ..numerics.compiled import compiled
from .grid import Terrain
from .lenses import Lens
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

        def lattice(cells: IntArray, side: int) -> FloatArray:
            steps = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side - 0.5
            spots = self.centres[cells, None] + steps @ self.sides[cells]
            return self.lens.to_image(spots, width, height).clip(0, [width - 1, height - 1])

        def flat(pixels: IntArray) -> IntArray:
            return (pixels[..., 1] * width + pixels[..., 0]).astype(np.uint32)

        last = 256 * np.array([width - 1, height - 1]) - 1
        whole, beyond = np.divmod(
            np.minimum((256 * lattice(small, 2)).round().astype(int), last), 256
        )
        pixels = flat(lattice(large, 3).round().astype(int))
        return Sampler((height, width), large, pixels, small, flat(whole), beyond.astype(np.uint8))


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
    centres, frame = lens.project(pose.rays_to(ground)), np.array([lens.width, lens.height])
    seen = np.flatnonzero(((centres >= 0) & (centres <= frame - 1)).all(1))
    ground, centres = ground[seen], centres[seen]

    def pixel(step: FloatArray) -> FloatArray:
        return lens.project(pose.rays_to(terrain.lift(ground[:, :2] + step)))

    steps = (size[seen] * axis / 2 for axis in np.eye(2))
    sides = np.nan_to_num(np.stack([pixel(s) - pixel(-s) for s in steps], axis=1))
    good = np.ones(len(seen), bool)
    for signs in ((0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)):
        corner = centres + np.array(signs) / 2 @ sides
        good &= ((corner >= -0.5) & (corner < frame - 0.5)).all(1)
        if mask is not None:
            limit = np.array(mask.shape[::-1])
            column, row = lens.to_image(corner, *limit).round().clip(0, limit - 1).astype(int).T
            good &= mask[row, column] > 0
    return seen[good], centres[good], sides[good]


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
    ground = terrain.lift(grid.centres().reshape(-1, 2)[cells])
    size = np.full((len(cells), 2), grid.resolution)
    seen, centres, sides = in_frame(lens, pose, terrain, ground, size, mask)
    cells, ground = cells[seen], ground[seen]
    thinnest = _area(sides) / (np.linalg.norm(sides, axis=(1, 2)) + 1e-9)
    good = (thinnest * LONGEST_PIXEL > grid.resolution) & terrain.in_sight(pose.position, ground)

    placement = np.round([*vars(pose).values(), terrain.heights.mean()], 3) + 0.0
    identity = repr((tuple(vars(grid).values()), placement.tolist(), lens)).encode() + era.encode()
    key = hashlib.sha256(identity).hexdigest()[:16]
    distance = np.linalg.norm(ground[good] - pose.position, axis=1)
    return Footprint(lens, pose.position, cells[good], centres[good], sides[good], distance, key)

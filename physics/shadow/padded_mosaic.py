"""The mosaic with its margin, and where a camera that has turned sees each point of the ground.

A frame is read at the pixels that the site file's pose gives for each cell. If the camera has
turned since, those pixels show other ground. A turn is a rotation vector about the east, north and
up axes, in degrees.
"""

import math
from functools import cached_property, lru_cache

import cv2
import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ..geometry.grid import Terrain
from ..geometry.margin import STRETCH, PaddedGrid
from ..numerics.compiled import compiled
from .mosaic import Mosaic, Signals


class PaddedMosaic:
    """Each camera's cells of the maps and then of the margin, end to end in one flat array.

    `slices` gives each camera's part, and `inner` the elements that are on the `mosaic`. Methods
    take a camera by its number. Points are in metres east, north and up, with shape (n, 3).
    """

    def __init__(self, mosaic: Mosaic, margin: Mosaic, terrain: Terrain) -> None:
        self.mosaic, self.margin, self.terrain = mosaic, margin, terrain
        self.padded = PaddedGrid(mosaic.grid)
        self.counts = mosaic.counts + margin.counts
        self.size, starts = int(self.counts.sum()), np.cumsum(self.counts) - self.counts
        self.slices = {
            camera: slice(int(start), int(start + count))
            for camera, start, count in zip(mosaic.slices, starts, self.counts, strict=True)
        }
        self.eyes = np.array([footprint.eye for footprint in mosaic.footprints.values()])
        self._sources = lru_cache(1)(
            lambda turns: self.sources(np.frombuffer(turns).reshape(-1, 3))
        )

    @cached_property
    def inner(self) -> IntArray:
        parts = zip(self.slices.values(), self.mosaic.counts, strict=True)
        return np.concatenate([part.start + np.arange(count) for part, count in parts])

    @cached_property
    def pixel_angles(self) -> FloatArray:
        """The degrees that a pixel spans in the middle of each camera's frame."""
        lenses = [footprint.lens for footprint in self.mosaic.footprints.values()]
        rays = [
            lens.unproject(np.add([[0, 0], [1, 0]], [lens.width / 2, lens.height / 2]))
            for lens in lenses
        ]
        return np.degrees([np.linalg.norm(np.cross(*pair)) for pair in rays])

    @cached_property
    def _ground(self) -> FloatArray:
        return self.terrain.lift(self.padded.centres())

    @cached_property
    def _heights(self) -> FloatArray:
        return self._ground[:, 2].reshape(self.padded.side, -1).astype(np.float32)

    @cached_property
    def _cell(self) -> IntArray:
        """Each element's flat index on the padded grid."""
        parts, pad = [], self.padded.pad
        for camera, footprint in self.mosaic.footprints.items():
            row, column = np.divmod(footprint.cells, self.mosaic.grid.cells)
            parts += [(row + pad) * self.padded.side + column + pad]
            parts += [self.margin.footprints[camera].cells]
        return np.concatenate(parts)

    @cached_property
    def points(self) -> FloatArray:
        """The point on the ground that each element shows if its camera has not turned."""
        return self._ground.astype(np.float32).take(self._cell, axis=0)

    @cached_property
    def _element(self) -> IntArray:
        """For each camera, an image of its element at each cell, with -1 where it has none."""
        index = np.full((len(self.counts), self.padded.side**2), -1, np.int32)
        index[np.repeat(np.arange(len(index)), self.counts), self._cell] = np.arange(self.size)
        return index.reshape(-1, *self._heights.shape)

    def join(self, signals: Signals, margins: Signals) -> FloatArray:
        """The cameras' arrays end to end, with NaN for those that are absent."""
        joined = np.empty(self.size, np.float32)
        for (camera, part), count in zip(self.slices.items(), self.mosaic.counts, strict=True):
            joined[part][:count] = signals.get(camera, np.nan)
            joined[part][count:] = margins.get(camera, np.nan)
        return joined

    def locate(self, camera: int, points: FloatArray, turn: FloatArray) -> FloatArray:
        """The fractional (column, row) of the padded grid at which a turned camera shows points."""
        found, grid = np.empty((len(points), 2), np.float32), self.mosaic.grid
        matrix = cv2.Rodrigues(-np.radians(turn))[0]
        points = np.ascontiguousarray(points, np.float32)
        _locate(
            points, self.eyes[camera], matrix, self._heights, grid.cells, grid.resolution, found
        )
        return found

    def read(self, camera: int, values: FloatArray, positions: FloatArray) -> FloatArray:
        """Interpolate a camera's `values` at fractional (column, row), or give NaN."""
        found = np.empty(len(positions), np.float32)
        _read(values, self._element[camera], np.ascontiguousarray(positions, np.float32), found)
        return found

    def turned_back(self, values: FloatArray, turns: FloatArray) -> FloatArray:
        """What each camera would have seen without its turn. `turns` has shape (cameras, 3)."""
        result = values.copy() if turns.any() else values
        for k, part in enumerate(self.slices.values()):
            if turns[k].any():
                result[part] = self.read(k, values, self.locate(k, self.points[part], turns[k]))
        return result

    def sources(self, turns: FloatArray) -> IntArray:
        """For each element of the mosaic, the padded element that shows its ground, or -1."""
        found, last = self.inner.copy(), self.padded.side - 1
        for k, part in enumerate(self.mosaic.slices.values()):
            if turns[k].any():
                at = self.locate(k, self.points[self.inner[part]], turns[k])
                column, row = np.nan_to_num(at, nan=-1).round().clip(-1, last + 1).astype(int).T
                inside = (np.minimum(column, row) >= 0) & (np.maximum(column, row) <= last)
                found[part] = np.where(inside, self._element[k, row * inside, column * inside], -1)
        return found

    def on_true_ground(self, values: FloatArray, turns: FloatArray) -> FloatArray:
        """Move what cameras with these `turns` show onto the mosaic, with NaN where they do not."""
        if not turns.any():
            parts = zip(self.slices.values(), self.mosaic.counts, strict=True)
            return np.concatenate([values[part][:count] for part, count in parts])
        return np.append(values, np.float32(np.nan)).take(self._sources(turns.tobytes()))


@compiled
def _locate(
    points: FloatArray,
    eye: FloatArray,
    matrix: FloatArray,
    heights: FloatArray,
    cells: int,
    resolution: float,
    found: FloatArray,
) -> None:
    """Turn the ray to each point, and find where it meets the ground by the secant method."""
    last, middle, edge = len(heights) - 1.001, (len(heights) - 1) / 2, (cells - 1) / 2
    for k in range(len(points)):
        x, y, z = points[k, 0] - eye[0], points[k, 1] - eye[1], points[k, 2] - eye[2]
        east = (matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z) / resolution
        south = -(matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z) / resolution
        slope = up = matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z
        along, step, before = z / up, 0.0, 0.0
        column = row = math.nan
        for _ in range(4 if 0 < along < 4 else 0):
            column, row = eye[0] / resolution + east * along, south * along - eye[1] / resolution
            inner_column, inner_row = min(max(column, -edge), edge), min(max(row, -edge), edge)
            column = middle + inner_column + (column - inner_column) / STRETCH
            row = middle + inner_row + (row - inner_row) / STRETCH
            c, r = min(max(column, 0.0), last), min(max(row, 0.0), last)
            i, j = int(r), int(c)
            top = heights[i, j] + (c - j) * (heights[i, j + 1] - heights[i, j])
            bottom = heights[i + 1, j] + (c - j) * (heights[i + 1, j + 1] - heights[i + 1, j])
            above = eye[2] + up * along - top - (r - i) * (bottom - top)
            if step and (above - before) / step * up > 0.1 * up * up:
                slope = (above - before) / step
            step, before = -above / slope, above
            if abs(step) * (abs(east) + abs(south)) < 0.03:
                break
            along += step
        found[k, 0], found[k, 1] = column, row


@compiled
def _read(values: FloatArray, element: IntArray, at: FloatArray, found: FloatArray) -> None:
    last = len(element) - 1
    for k in range(len(at)):
        total, mass = np.float32(0), np.float32(0)
        if 0 <= at[k, 0] < last and 0 <= at[k, 1] < last:
            column, row = int(at[k, 0]), int(at[k, 1])
            x, y = at[k, 0] - np.float32(column), at[k, 1] - np.float32(row)
            for i in range(2):
                for j in range(2):
                    index = element[row + i, column + j]
                    if index >= 0 and np.isfinite(values[index]):
                        weight = (y if i else np.float32(1) - y) * (x if j else np.float32(1) - x)
                        total += weight * values[index]
                        mass += weight
        found[k] = total / mass if mass > 0.5 else np.nan

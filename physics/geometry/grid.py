"""Ground coordinates: the site's projection, its square grid, and the terrain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import numpy as np
import pyproj
import shapely
from scipy import ndimage

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ..numerics.compiled import compiled

Polygon = tuple[FloatArray, ...]
"""The outer ring and then its holes, each of shape (corners, 2), in metres east and north."""


def ground_crs(latitude: float, longitude: float) -> str:
    """The azimuthal equidistant projection around a site's origin, as a PROJ string."""
    return f"+proj=aeqd +lat_0={latitude} +lon_0={longitude} +datum=WGS84 +units=m +no_defs"


def to_ground(crs: str, latitude: Any, longitude: Any) -> FloatArray:
    """Project degrees to metres east and north, with shape (..., 2)."""
    return np.stack(pyproj.Proj(crs)(longitude, latitude), axis=-1)


def to_degrees(crs: str, east: Any, north: Any) -> tuple[Any, Any]:
    """The latitude and the longitude of metres east and north, which are numbers or arrays."""
    longitude, latitude = pyproj.Proj(crs)(east, north, inverse=True)
    return latitude, longitude


def ring_in_degrees(crs: str, ring: FloatArray) -> FloatArray:
    """A ring of shape (corners, 2) in metres, as longitude and latitude in GeoJSON's order."""
    return np.column_stack(to_degrees(crs, ring[:, 0], ring[:, 1])[::-1])


def to_shape(polygons: Sequence[Polygon]) -> shapely.MultiPolygon:
    return shapely.MultiPolygon([(rings[0], rings[1:]) for rings in polygons])


def united(parts: Any) -> shapely.MultiPolygon:
    """All that some polygons cover, as a valid shape, however they cross themselves or overlap."""
    parts = shapely.get_parts(parts)
    if (whole := shapely.MultiPolygon(parts.tolist())).is_valid:
        return whole
    mended = shapely.make_valid(parts, method="structure", keep_collapsed=False)
    return shapely.MultiPolygon(shapely.get_parts(shapely.union_all(mended)).tolist())


def shape_in_degrees(crs: str, shape: shapely.Geometry) -> shapely.Geometry:
    """Polygons in metres as longitude and latitude, cut in two at 180° as RFC 7946 asks."""
    flat = shapely.transform(shape, lambda corners: ring_in_degrees(crs, corners))
    if flat.bounds[2] - flat.bounds[0] <= 180:
        return flat
    whole = united(shapely.transform(flat, lambda c: (c + [360, 0] * (c[:, :1] < 0)).round(9)))
    west, east = (whole.intersection(shapely.box(x, -90, x + 180, 90)) for x in (0, 180))
    parts = shapely.get_parts([west, shapely.transform(east, lambda c: c - np.array([360, 0]))])
    return shapely.MultiPolygon([part for part in parts if part.area])


def cells_held(
    shape: shapely.Geometry, corner: tuple[float, float], resolution: float, size: tuple[int, int]
) -> BoolArray:
    """The cells whose centres a shape holds or, if there are none, those that it touches.

    The cells are `size` rows and columns from their north-west `corner`. Every product and every
    reader takes an area's cells from here.
    """
    inside = _cover(shape, corner, resolution, size, touched=False)
    return inside if inside.any() else _cover(shape, corner, resolution, size, touched=True)


def _cover(
    shape: shapely.Geometry,
    corner: tuple[float, float],
    resolution: float,
    size: tuple[int, int],
    touched: bool,
) -> BoolArray:
    from rasterio import Affine, features

    if shape.is_empty:
        return np.zeros(size, bool)
    place = Affine(resolution, 0, corner[0], 0, -resolution, corner[1])
    return features.geometry_mask(list(shapely.get_parts(shape)), size, place, touched, invert=True)


@dataclass(frozen=True)
class Grid:
    """A square of `cells` × `cells` around the origin. Row 0 is its northern edge."""

    cells: int
    resolution: float

    @property
    def half(self) -> float:
        return self.cells * self.resolution / 2

    @property
    def shape(self) -> tuple[int, int]:
        return self.cells, self.cells

    @property
    def axis(self) -> FloatArray:
        """Metres east of each column's centre, which is also metres south of each row's."""
        return (np.arange(self.cells) + 0.5) * self.resolution - self.half

    def centres(self) -> FloatArray:
        """Each cell's centre in metres east and north, with shape (rows, columns, 2)."""
        found, axis = np.empty((*self.shape, 2)), self.axis
        found[..., 0], found[..., 1] = axis, -axis[:, None]
        return found

    def position(self, cells: FloatArray) -> FloatArray:
        """The metres east and north of a fractional (column, row), with shape (..., 2)."""
        return ((cells + 0.5) * self.resolution - self.half) * [1, -1]

    def index(self, points: FloatArray) -> IntArray:
        """The flat index of the cell under each point of shape (..., 2), or -1 off the grid."""
        column = np.floor((points[..., 0] + self.half) / self.resolution).astype(int)
        row = np.floor((self.half - points[..., 1]) / self.resolution).astype(int)
        inside = (np.minimum(row, column) >= 0) & (np.maximum(row, column) < self.cells)
        return np.where(inside, row * self.cells + column, -1)

    def resample(
        self, image: FloatArray, own: Grid, shift: Any = (0, 0), border: int = cv2.BORDER_CONSTANT
    ) -> FloatArray:
        """Resample an image from its `own` grid to this one, after a `shift` east and north.

        What it does not reach is 0, unless `border` is another of OpenCV's rules.
        """
        scale = self.resolution / own.resolution
        start = (own.half - self.half) / own.resolution + (scale - 1) / 2
        east, north = shift[0] / own.resolution, shift[1] / own.resolution
        matrix = np.array([[scale, 0, start - east], [0, scale, start + north]])
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(image, matrix, self.shape, flags=flags, borderMode=border)

    def cover(self, polygons: Sequence[Polygon], touched: bool = False) -> BoolArray:
        """The cells whose centre lies in a polygon, or with `touched` any part of them."""
        corner = -self.half, self.half
        return _cover(to_shape(polygons), corner, self.resolution, self.shape, touched)

    def cells_of(self, polygons: Sequence[Polygon]) -> IntArray:
        """The flat indices of the cells that the polygons hold, by the rule of `cells_held`."""
        corner = -self.half, self.half
        return np.flatnonzero(cells_held(to_shape(polygons), corner, self.resolution, self.shape))


@dataclass(frozen=True)
class Terrain:
    """The ground's height at each cell's centre, in metres above the site's origin."""

    grid: Grid
    heights: FloatArray

    @classmethod
    def level(cls, grid: Grid) -> Terrain:
        return cls(grid, np.zeros(grid.shape, np.float32))

    @cached_property
    def relief(self) -> float:
        return float(np.abs(self.heights).max())

    def at(self, points: FloatArray) -> FloatArray:
        """The heights under points of shape (..., 2). Off the grid, they are the nearest edge's."""
        middle = self.grid.cells / 2 - 0.5
        where = np.stack([-points[..., 1], points[..., 0]]) / self.grid.resolution + middle
        return ndimage.map_coordinates(self.heights, where, order=1, mode="nearest")

    def lift(self, points: FloatArray) -> FloatArray:
        """The points of shape (..., 2) on the ground, as metres east, north and up."""
        return np.concatenate([points, self.at(points)[..., None]], axis=-1)

    def in_sight(self, eye: FloatArray, points: FloatArray) -> BoolArray:
        """Whether no hill stands between `eye` and each ground point of shape (n, 3)."""
        clear, heights = np.ones(len(points), bool), np.ascontiguousarray(self.heights, np.float32)
        shares = 1 - np.geomspace(0.01, 0.97, 40)  # Closest where sight lines are lowest.
        sizes = float(heights.max()), float(self.grid.resolution)
        eye, points = (np.ascontiguousarray(one, float) for one in (eye, points))
        _follow_sight_lines(heights, *sizes, eye, points, shares, clear)
        return clear


@compiled
def _follow_sight_lines(
    heights: FloatArray,
    highest: float,
    resolution: float,
    eye: FloatArray,
    points: FloatArray,
    shares: FloatArray,
    clear: BoolArray,
) -> None:
    last, middle = len(heights) - 1, len(heights) / 2 - 0.5
    for k in range(len(points)):
        x, y, z = points[k, 0] - eye[0], points[k, 1] - eye[1], points[k, 2] - eye[2]
        for share in shares:
            up = eye[2] + share * z
            if up >= highest:
                continue
            column = min(max((eye[0] + share * x) / resolution + middle, 0.0), last)
            row = min(max(-(eye[1] + share * y) / resolution + middle, 0.0), last)
            i, j = int(row), int(column)
            below, right = min(i + 1, last), min(j + 1, last)
            top = heights[i, j] * (j + 1 - column) + heights[i, right] * (column - j)
            bottom = heights[below, j] * (j + 1 - column) + heights[below, right] * (column - j)
            if up <= np.float32(top * (i + 1 - row) + bottom * (row - i)) - np.float32(0.2):
                clear[k] = False
                break

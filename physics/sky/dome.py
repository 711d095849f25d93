"""A sky camera's frames at the working size, and the direction of each of their pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..geometry.lenses import Lens
from ..geometry.pose import Pose

SIDE = 384
"""Pixels across the picture. Half a degree each, which is the width of the sun."""
LOWEST = 10.0
"""Degrees of elevation. Below it a frame shows more haze than cloud (Chauvin et al., Table 3)."""
FLAT_ZENITH = 90 - LOWEST
"""Degrees from the zenith to the edge of the flattened sky. Nouri (§3) stops at 78°."""


def solid_angles(rays: FloatArray) -> FloatArray:
    """Of each pixel, in steradians, from unit rays of shape (rows, columns, 3)."""
    down, right = np.gradient(rays, axis=(0, 1))
    return np.linalg.norm(np.cross(right, down), axis=-1)


@dataclass(frozen=True, eq=False)
class Dome:
    """The *picture* is the square around the lens's hemisphere, `SIDE` pixels wide.

    `mask` is true where a frame is usable, and may be of any size.
    """

    lens: Lens
    pose: Pose
    mask: Array | None = None

    @cached_property
    def _square(self) -> tuple[FloatArray, float]:
        """The top left corner and the side, in the calibration's pixels."""
        size = np.array([self.lens.width, self.lens.height])
        pixels = (np.moveaxis(np.indices((256, 256)), 0, -1) + 0.5) * size / 256 - 0.5
        seen = pixels[self.lens.unproject(pixels)[..., 2] > -0.03]
        low, high = (seen.min(axis=0), seen.max(axis=0)) if seen.size else (0 * size, size)
        side = float((high - low + size / 256).max())
        return (low + high - side) / 2, side

    def to_calibration(self, pixels: FloatArray) -> FloatArray:
        corner, side = self._square
        return corner + (pixels + 0.5) * side / SIDE

    def from_calibration(self, pixels: FloatArray) -> FloatArray:
        corner, side = self._square
        return (pixels - corner) * SIDE / side - 0.5

    @property
    def scale(self) -> float:
        """The picture's pixels to each of the calibration's."""
        return SIDE / self._square[1]

    def reduction(self, width: int) -> int:
        """By how much a frame of this width can be shrunk as it is decoded: 1, 2, 4 or 8."""
        spare = self._square[1] * width / self.lens.width / (0.85 * SIDE)
        return 2 ** min(max(math.floor(math.log2(spare)), 0), 3)

    def picture(self, image: Array, scale: float) -> Array:
        """Of an image with `scale` pixels to each of the calibration's."""
        corner, side = self._square
        step = side / SIDE * scale
        if step > 1.3:
            image = cv2.GaussianBlur(image, (0, 0), 0.4 * step)
        x, y = (corner + 0.5) * scale - 0.5 + step / 2
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        matrix = np.array([[step, 0, x], [0, step, y]])
        return cv2.warpAffine(image, matrix, (SIDE, SIDE), flags=flags)

    @property
    def pixel_area(self) -> float:
        """As a share of the frame."""
        return (self._square[1] / SIDE) ** 2 / (self.lens.width * self.lens.height)

    def directions(self, pixels: FloatArray) -> FloatArray:
        """East, north and up, of the picture's (column, row)."""
        return self.lens.unproject(self.to_calibration(pixels)) @ self.pose.axes

    @cached_property
    def _all_directions(self) -> FloatArray:
        pixels = np.moveaxis(np.indices((SIDE, SIDE))[::-1], 0, -1)
        return self.directions(pixels * 1.0)

    @cached_property
    def rays(self) -> FloatArray:
        """Shape (3, rows, columns): east, north and up. Outside the lens they point down."""
        world = self._all_directions.copy()
        world[np.isnan(world).any(axis=-1)] = 0, 0, -1
        return np.ascontiguousarray(np.moveaxis(world, -1, 0), np.float32)

    @cached_property
    def solid_angle(self) -> FloatArray:
        return np.nan_to_num(solid_angles(self._all_directions)).astype(np.float32)

    @cached_property
    def open(self) -> BoolArray:
        """Above the horizon, within the frame, and not masked."""
        lens = self.lens
        mask = np.ones((lens.height, lens.width), bool) if self.mask is None else self.mask
        free = self.picture(mask.astype(np.uint8) * 255, mask.shape[1] / lens.width) > 230
        return free & (self.rays[2] > 0) & (self.solid_angle > 0)

    @cached_property
    def high(self) -> BoolArray:
        """The open pixels above `LOWEST`."""
        return self.open & (self.rays[2] > math.sin(math.radians(LOWEST)))

    @cached_property
    def off_axis(self) -> FloatArray:
        """Each pixel's angle from the optical axis, in radians."""
        return self.angles_to(self.pose.axes[2])

    def pixel_of(self, direction: FloatArray) -> FloatArray:
        """The picture's (column, row) that sees this east, north and up. NaN if none does."""
        return self.from_calibration(self.lens.project(self.pose.axes @ direction))

    def is_blank(self, picture: Array) -> bool:
        """Whether nearly all of its sky is black, or white."""
        some = picture[::6, ::6][self.high[::6, ::6]]
        low, high = np.quantile(some, [0.05, 0.95]) if some.size else (0, 0)
        return bool(high < 8 or low > 245)

    def angles_to(self, direction: FloatArray) -> FloatArray:
        """In radians. To the sun, it is Chauvin's SPA (Eq. 7)."""
        cosine = direction.astype(np.float32) @ self.rays.reshape(3, -1)
        return np.arccos(np.clip(cosine, -1, 1, out=cosine)).reshape(SIDE, SIDE)

    @cached_property
    def _flat(self) -> FloatArray:
        reach = math.tan(math.radians(FLAT_ZENITH))
        south, east = ((np.indices((SIDE, SIDE)) + 0.5) * 2 / SIDE - 1) * reach
        rays = np.dstack([east, -south, np.ones_like(east)]) @ self.pose.axes.T
        pixels = self.from_calibration(self.lens.project(rays))
        return np.nan_to_num(pixels, nan=-9).astype(np.float32)

    def flatten(self, picture: Array, smooth: bool = True) -> Array:
        """A level plane above the camera, as on a map: Nouri's orthogonal image."""
        return cv2.remap(
            picture, self._flat, None, cv2.INTER_LINEAR if smooth else cv2.INTER_NEAREST
        )


@lru_cache(16)
def turned(dome: Dome, rotation: tuple[float, ...]) -> Dome:
    """With its pose turned by a rotation vector, in degrees about east, north and up."""
    if not any(rotation):
        return dome
    axes = dome.pose.axes @ cv2.Rodrigues(np.radians(rotation))[0].T
    return Dome(dome.lens, Pose.from_axes(dome.pose.position, axes), dome.mask)

"""The sky dome as one camera sees it: frames at the working size, and each pixel's direction."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..geometry.lenses import Lens
from ..geometry.pose import Pose
from ..numerics.caching import site_cache
from ..numerics.quantiles import quantile
from ..radiometry.sun import Sun

SIDE = 384
"""The working size in pixels. Each is about half a degree wide, as the sun is."""
LOWEST = 10.0
"""Below this many degrees of elevation, a frame shows mostly haze (Chauvin et al. 2015, Table 3).
"""
RECTIFIED_ZENITH = 90 - LOWEST
"""The degrees from the zenith to the edge of the rectified sky. Nouri (§3) stops at 78°."""


def solid_angles(rays: FloatArray) -> FloatArray:
    """Each pixel's solid angle in steradians, from unit rays of shape (rows, columns, 3)."""
    down, right = np.gradient(rays, axis=(0, 1))
    return np.linalg.norm(np.cross(right, down), axis=-1)


@dataclass(frozen=True, eq=False)
class Dome:
    """A sky camera's geometry. Its image is the square around the lens's hemisphere, `SIDE` wide.

    `mask` is true where a frame is usable, and may be of any size.
    """

    lens: Lens
    pose: Pose
    mask: Array | None = None

    @cached_property
    def _square(self) -> tuple[FloatArray, float]:
        """The image's top left corner and its side, in the lens's pixels."""
        size = np.array([self.lens.width, self.lens.height])
        pixels = (np.moveaxis(np.indices((256, 256)), 0, -1) + 0.5) * size / 256 - 0.5
        seen = pixels[self.lens.unproject(pixels)[..., 2] > -0.03]
        low, high = (seen.min(axis=0), seen.max(axis=0)) if seen.size else (0 * size, size)
        side = float((high - low + size / 256).max())
        return (low + high - side) / 2, side

    def to_lens_pixels(self, pixels: FloatArray) -> FloatArray:
        """Convert (column, row) in the image to the pixels that the lens was calibrated in."""
        corner, side = self._square
        return corner + (pixels + 0.5) * side / SIDE

    def from_lens_pixels(self, pixels: FloatArray) -> FloatArray:
        """Convert (column, row) in the pixels that the lens was calibrated in to the image's."""
        corner, side = self._square
        return (pixels - corner) * SIDE / side - 0.5

    @property
    def scale(self) -> float:
        """The image's pixels for each of the lens's."""
        return SIDE / self._square[1]

    def reduction(self, width: int) -> int:
        """By how much a frame of this width can be shrunk as it is decoded: 1, 2, 4 or 8."""
        spare = self._square[1] * width / self.lens.width / (0.85 * SIDE)
        return 2 ** min(max(math.floor(math.log2(spare)), 0), 3)

    def resize(self, image: Array, scale: float) -> Array:
        """Crop and scale a frame to the working size.

        It has `scale` pixels for each of the lens's.
        """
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
        """The share of the whole frame that one pixel of the image covers."""
        return (self._square[1] / SIDE) ** 2 / (self.lens.width * self.lens.height)

    def directions(self, pixels: FloatArray) -> FloatArray:
        """The unit vectors (east, north, up) that these (column, row) of the image look along."""
        return self.lens.unproject(self.to_lens_pixels(pixels)) @ self.pose.axes

    @cached_property
    def _all_directions(self) -> FloatArray:
        pixels = np.moveaxis(np.indices((SIDE, SIDE))[::-1], 0, -1)
        return self.directions(pixels * 1.0)

    @cached_property
    def rays(self) -> FloatArray:
        """Each pixel's east, north and up, with shape (3, rows, columns).

        Outside the lens it is down.
        """
        world = self._all_directions.copy()
        world[np.isnan(world).any(axis=-1)] = 0, 0, -1
        return np.ascontiguousarray(np.moveaxis(world, -1, 0), np.float32)

    @cached_property
    def solid_angle(self) -> FloatArray:
        """Each pixel's solid angle, in steradians."""
        return np.nan_to_num(solid_angles(self._all_directions)).astype(np.float32)

    @cached_property
    def open(self) -> BoolArray:
        """Which pixels lie above the horizon, within the frame, and outside the masked parts."""
        lens = self.lens
        mask = np.ones((lens.height, lens.width), bool) if self.mask is None else self.mask
        free = self.resize(mask.astype(np.uint8) * 255, mask.shape[1] / lens.width) > 230
        return free & (self.rays[2] > 0) & (self.solid_angle > 0)

    @cached_property
    def high(self) -> BoolArray:
        """Which of the open pixels lie more than `LOWEST` degrees above the horizon."""
        return self.open & (self.rays[2] > math.sin(math.radians(LOWEST)))

    @cached_property
    def off_axis(self) -> FloatArray:
        """Each pixel's angle from the optical axis, in radians."""
        return self.angles_to(self.pose.axes[2])

    def pixel_of(self, direction: FloatArray) -> FloatArray:
        """The image's (column, row) that looks along this east, north and up, or else NaN."""
        return self.from_lens_pixels(self.lens.project(self.pose.axes @ direction))

    def is_blank(self, image: Array) -> bool:
        """Whether nearly all of the image's sky is black, or white."""
        some = image[::6, ::6][self.high[::6, ::6]]
        return not some.size or quantile(some, 0.95) < 8 or quantile(some, 0.05) > 245

    def angles_to(self, direction: FloatArray) -> FloatArray:
        """Each pixel's angle from a unit vector, in radians.

        From the sun, it is the sun pixel angle SPA (Chauvin et al. 2015, Eq. 7).
        """
        cosine = direction.astype(np.float32) @ self.rays.reshape(3, -1)
        return np.arccos(np.clip(cosine, -1, 1, out=cosine)).reshape(SIDE, SIDE)

    @cached_property
    def _rectified_pixels(self) -> FloatArray:
        reach = math.tan(math.radians(RECTIFIED_ZENITH))
        south, east = ((np.indices((SIDE, SIDE)) + 0.5) * 2 / SIDE - 1) * reach
        rays = np.dstack([east, -south, np.ones_like(east)]) @ self.pose.axes.T
        pixels = self.from_lens_pixels(self.lens.project(rays))
        return np.nan_to_num(pixels, nan=-9).astype(np.float32)

    def rectify(self, image: Array, smooth: bool = True, part: slice = slice(None)) -> Array:
        """Project an image onto a level plane above the camera, with north up and east right.

        The result has only this `part` of the rows and of the columns.
        """
        pixels = self._rectified_pixels[part, part]
        return cv2.remap(image, pixels, None, cv2.INTER_LINEAR if smooth else cv2.INTER_NEAREST)


@site_cache(16)
def rotated(dome: Dome, rotation: tuple[float, ...]) -> Dome:
    """The dome with its pose turned by a rotation vector, in degrees about east, north and up."""
    if not any(rotation):
        return dome
    axes = dome.pose.axes @ cv2.Rodrigues(np.radians(rotation))[0].T
    return Dome(dome.lens, Pose.from_axes(dome.pose.position, axes), dome.mask)


@site_cache(8)
def sun_pixel_angles(dome: Dome, sun: Sun) -> FloatArray:
    """Each pixel's angle from the sun, in radians. All who ask share the array."""
    return dome.angles_to(sun.vector)

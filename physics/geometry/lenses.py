"""Lens models: from rays to pixels and back.

A ray is (right, down, forward) in the camera's frame, with shape (..., 3). A pixel is
(column, row), with shape (..., 2), and (0, 0) is the centre of the top left pixel. A ray or pixel
outside the range where a model is one-to-one gives NaN.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np
from numpy.polynomial.polynomial import polyval

from ...schemas.arrays import FloatArray
from ...schemas.site import EquisolidLensTable, InlineLens, PolynomialLensTable

_CURVE_POINTS = 8192
"""Interpolating between this many is exact to a thousandth of a pixel."""
_SAME_SHAPE = 0.005


@dataclass(frozen=True)
class Lens(ABC):
    width: int
    height: int
    centre: tuple[float, float]

    @abstractmethod
    def project(self, rays: FloatArray) -> FloatArray:
        """The pixels that see these rays."""

    @abstractmethod
    def unproject(self, pixels: FloatArray) -> FloatArray:
        """The unit rays that these pixels see."""

    def fits(self, width: int, height: int) -> bool:
        """Whether an image of this size can be a scaled copy of the calibrated one."""
        return abs(width * self.height / (height * self.width) - 1) < _SAME_SHAPE

    def to_image(self, pixels: FloatArray, width: int, height: int) -> FloatArray:
        """Pixels of the calibration, as pixels of an image of another size."""
        return (pixels + 0.5) * [width / self.width, height / self.height] - 0.5

    def from_image(self, pixels: FloatArray, width: int, height: int) -> FloatArray:
        return (pixels + 0.5) * [self.width / width, self.height / height] - 0.5


@dataclass(frozen=True)
class RadialLens(Lens):
    """A lens whose image radius depends on the angle off the axis alone."""

    @abstractmethod
    def curve(self) -> tuple[FloatArray, FloatArray]:
        """Angles in radians and their radii, both from zero."""

    def stretch(self) -> FloatArray:
        """The 2 × 2 matrix from an ideal (right, down) offset to (column, row)."""
        return np.eye(2)

    @cached_property
    def _rising(self) -> tuple[FloatArray, FloatArray]:
        angle, radius = self.curve()
        turns = np.flatnonzero((np.diff(angle) <= 0) | (np.diff(radius) <= 0))
        end = turns[0] + 1 if turns.size else angle.size
        return angle[:end], radius[:end]

    def project(self, rays: FloatArray) -> FloatArray:
        right, down, forward = (rays[..., k] for k in range(3))
        aside = np.sqrt(right * right + down * down)
        radius = np.interp(np.arctan2(aside, forward), *self._rising, right=np.nan)
        scale = np.where((aside == 0) & (forward <= 0), np.nan, radius) / np.maximum(aside, 1e-12)
        right, down = right * scale, down * scale
        axes = zip(self.stretch(), self.centre, strict=True)
        return np.stack([a * right + b * down + centre for (a, b), centre in axes], axis=-1)

    def unproject(self, pixels: FloatArray) -> FloatArray:
        column, row = (np.asarray(pixels, float)[..., k] - self.centre[k] for k in range(2))
        right, down = (a * column + b * row for a, b in np.linalg.inv(self.stretch()))
        radius = np.sqrt(right * right + down * down)
        angle = np.interp(radius, *self._rising[::-1], right=np.nan)
        scale = np.sin(angle) / np.maximum(radius, 1e-12)
        return np.stack([right * scale, down * scale, np.cos(angle)], axis=-1)


@dataclass(frozen=True)
class PolynomialLens(RadialLens):
    """r = k1 θ + k2 θ² + ..., in pixels."""

    coefficients: tuple[float, ...]

    def curve(self) -> tuple[FloatArray, FloatArray]:
        angle = np.linspace(0, np.pi, _CURVE_POINTS)
        return angle, polyval(angle, (0, *self.coefficients))


@dataclass(frozen=True)
class EquisolidLens(RadialLens):
    """r = R sin(θ/2) / sin 45°, where R is the radius at 90°."""

    radius: float

    def curve(self) -> tuple[FloatArray, FloatArray]:
        angle = np.linspace(0, np.pi, _CURVE_POINTS)
        return angle, self.radius * np.sqrt(2) * np.sin(angle / 2)


@dataclass(frozen=True)
class OCamLens(RadialLens):
    """OCamCalib's model (Scaramuzza et al. 2006).

    The direct polynomial serves both ways. The file's inverse polynomial is only a fit to it.
    """

    direct: tuple[float, ...]
    affine: tuple[float, float, float]

    def curve(self) -> tuple[FloatArray, FloatArray]:
        radius = np.linspace(0, 0.6 * np.hypot(self.width, self.height), _CURVE_POINTS)
        return np.arctan2(radius, -polyval(radius, self.direct)), radius

    def stretch(self) -> FloatArray:
        c, d, e = self.affine  # OCamCalib orders its axes (row, column).
        return np.array([[1, e], [d, c]])


@dataclass(frozen=True)
class OpenCVFisheyeLens(RadialLens):
    """`cv2.fisheye`: r = f θ (1 + k1 θ² + ... + k4 θ⁸), here also beyond 90°."""

    focal: tuple[float, float]
    coefficients: tuple[float, ...]

    def curve(self) -> tuple[FloatArray, FloatArray]:
        angle = np.linspace(0, np.pi, _CURVE_POINTS)
        return angle, angle * polyval(angle**2, (1, *self.coefficients))

    def stretch(self) -> FloatArray:
        return np.diag(self.focal)


@dataclass(frozen=True)
class OpenCVLens(Lens):
    """OpenCV's pinhole, with its distortion coefficients (k1, k2, p1, p2, k3, ...)."""

    focal: tuple[float, float]
    coefficients: tuple[float, ...]

    def _model(self) -> tuple[FloatArray, FloatArray]:
        (fx, fy), (cx, cy) = self.focal, self.centre
        matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]], float)
        return matrix, np.array(self.coefficients or [0] * 4, float)

    def _distort(self, rays: FloatArray) -> FloatArray:
        flat, still = np.asarray(rays, float).reshape(-1, 1, 3), np.zeros(3)
        pixels = np.empty((len(flat), 1, 2))
        for start in range(0, len(flat), 65536):  # OpenCV also makes a Jacobian of each point.
            part = slice(start, start + 65536)
            pixels[part] = cv2.projectPoints(flat[part], still, still, *self._model())[0]
        return pixels.reshape(*rays.shape[:-1], 2)

    @cached_property
    def _widest(self) -> float:
        """The angle past which distortion folds rays back into the image."""
        angle = np.linspace(0, np.radians(89), 891)
        column = self._distort(np.stack([np.sin(angle), 0 * angle, np.cos(angle)], -1))[:, 0]
        turns = np.flatnonzero(np.diff(column) <= 0)
        return float(angle[turns[0] if turns.size else -1])

    def project(self, rays: FloatArray) -> FloatArray:
        inside = np.arctan2(np.hypot(rays[..., 0], rays[..., 1]), rays[..., 2]) <= self._widest
        return np.where(inside[..., None], self._distort(rays), np.nan)

    def unproject(self, pixels: FloatArray) -> FloatArray:
        # Newton's method on the plane at unit distance.
        plane = (pixels - np.array(self.centre)) / self.focal
        rays = np.concatenate([plane, np.ones_like(plane[..., :1])], axis=-1)
        for _ in range(12):
            here = self._distort(rays)
            slopes = [(self._distort(rays + 1e-6 * np.eye(3)[k]) - here) / 1e-6 for k in (0, 1)]
            miss = (pixels - here)[..., None]
            step = np.linalg.solve(np.stack(slopes, -1) + 1e-9 * np.eye(2), miss)[..., 0]
            rays[..., :2] += np.clip(step, -0.5, 0.5)
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        found = np.linalg.norm(self.project(rays) - pixels, axis=-1, keepdims=True) < 0.01
        return np.where(found, rays, np.nan)


def lens_from_table(table: InlineLens) -> Lens:
    image = table.width, table.height, table.centre
    if isinstance(table, PolynomialLensTable):
        return PolynomialLens(*image, table.coefficients)
    if isinstance(table, EquisolidLensTable):
        return EquisolidLens(*image, table.radius)
    kind = OpenCVLens if table.model == "opencv" else OpenCVFisheyeLens
    return kind(*image, table.focal, table.coefficients)

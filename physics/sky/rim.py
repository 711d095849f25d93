"""Finds the disc of sky in an uncalibrated camera's frames. The method is our own."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray

_SIDE = 320
"""The pixels along the longer side at which the rim is looked for."""
_LIT = (0.35, 0.6, 0.9)
"""Sky has more than the first share of the blue in the frame's middle, and the ground has less.

The others are tried in turn, for bright ground under a deep blue zenith.
"""
_ON_RIM = 1.0
"""The pixels within which a point of an outline lies on a circle."""
_TRIALS = 1000
"""Circles through three points. One lies on the rim even if only a quarter of the outline does."""
_LEAST_ARC = 0.2
"""The share of a rim that must show. A 16:9 frame that cuts its top and bottom off leaves a third.
"""
_BINS = 120
"""The parts into which a circle is divided, to measure how much of it shows."""
_WAYS = np.column_stack([f(np.arange(_BINS) * 2 * np.pi / _BINS) for f in (np.sin, np.cos)])
_LEFT_OUT = 3.0
"""An arc with sky outside it counts this many times against a circle. Trees only reach inwards."""


@dataclass(frozen=True)
class Rim:
    """A circle in a frame's pixels: its `centre` as (column, row), and its `radius`."""

    centre: tuple[float, float]
    radius: float


def find_rim(images: Sequence[Array]) -> Rim | None:
    """The horizon or the lens's edge in daylit RGB frames of one size, if they have one.

    It is the circle with the longest arc that is bright inside and dark outside, and that leaves no
    sky out. So trees, text and a mirror's bright housing do not move it.
    """
    scale = _SIDE / max(images[0].shape)
    blue = np.quantile([image[..., 2] for image in images], 0.75, axis=0).astype(np.float32)
    blue = cv2.resize(blue, None, None, scale, scale, cv2.INTER_AREA)
    height, width = blue.shape
    middle = np.median(blue[height // 4 : -height // 4, width // 4 : -width // 4])
    for share in _LIT:
        if (circle := _circle_around(blue > share * middle)) is not None:
            row, column, radius = ((circle + 0.5) / scale).tolist()
            return Rim((column - 0.5, row - 0.5), radius)
    return None


def _circle_around(bright: BoolArray) -> FloatArray | None:
    """The row, column and radius of the circle that bounds the bright pixels best, if one does."""
    lit = cv2.morphologyEx(bright.view(np.uint8), cv2.MORPH_OPEN, np.ones((5, 5)))
    points = np.argwhere(lit > cv2.erode(lit, cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))))
    if len(points) < _BINS:
        return None
    slopes = np.gradient(cv2.GaussianBlur(lit.astype(np.float32), (0, 0), 2))
    inward = np.column_stack([slope[tuple(points.T)] for slope in slopes])
    inward /= np.linalg.norm(inward, axis=1, keepdims=True) + 1e-9

    def on(circle: FloatArray) -> BoolArray:
        distance = np.linalg.norm(to_centre := circle[:2] - points, axis=1)
        facing = (to_centre * inward).sum(axis=1) > 0.9 * distance
        return facing & (np.abs(distance - circle[2]) < _ON_RIM)

    def arc(circle: FloatArray) -> float:
        central = (np.abs(circle[:2] / lit.shape - 0.5) < 0.25).all()
        if not (central and 0.25 * min(lit.shape) < circle[2] < 0.55 * np.hypot(*lit.shape)):
            return 0
        angles = np.arctan2(*(points[on(circle)] - circle[:2]).T)
        return len(np.unique(np.floor(angles / (2 * np.pi) * _BINS))) / _BINS

    def worth(circle: FloatArray) -> float:
        beyond = np.rint(circle[:2] + (circle[2] + _ON_RIM + 0.5) * _WAYS)
        beyond = beyond[((beyond >= 0) & (beyond < lit.shape)).all(axis=1)].astype(int)
        return arc(circle) - _LEFT_OUT * lit[tuple(beyond.T)].sum() / _BINS

    trios = np.random.default_rng(0).integers(len(points), size=(_TRIALS, 3))
    circle = max((_circle_through(points[trio]) for trio in trios), key=worth)
    if arc(circle) < _LEAST_ARC:
        return None
    for _ in range(3):
        circle = _circle_through(points[on(circle)])
    return circle


def _circle_through(points: Array) -> FloatArray:
    """The centre's two coordinates and the radius, by linear least squares."""
    design = np.column_stack([2.0 * points, np.ones(len(points))])
    *centre, rest = np.linalg.lstsq(design, (points**2.0).sum(axis=1))[0]
    return np.array([*centre, np.sqrt(max(rest + np.dot(centre, centre), 0))])

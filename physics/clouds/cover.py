"""Each layer's opacity, gathered from all cameras and carried along with its drift.

What the sun's glare or a lower cloud hides now was seen a little earlier, or by another camera.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..geometry.grid import Grid
from ..radiometry.sun import Sun
from ..sky.blueness import enlarge, shrink
from ..sky.clouds import Clouds
from ..sky.dome import Dome
from .glances import PLANE
from .layers import Layer

FRESH = 40.0
"""Seconds after which the best of views counts half as much as a new one."""
HALF_TRUSTED, NEAR_SUN = 2.0, np.radians(7)
"""The slope, and the angle from the sun, at which a view counts half."""
CLOUDY = 0.4


@dataclass(frozen=True)
class Cover:
    """On `PLANE`, as from the site's origin. `weight` is about 1 for each good view of a cell."""

    opacity: FloatArray
    weight: FloatArray

    def moved(self, layer: Layer, seconds: float) -> Cover:
        shift = np.array(layer.drift or (0, 0)) * seconds
        total, weight = (
            PLANE.resample(image, PLANE, shift)
            for image in (self.opacity * self.weight, self.weight)
        )
        return Cover(total / (weight + 1e-6), weight / (1 + weight * np.float32(seconds / FRESH)))


@cache
def _trust() -> FloatArray:
    """Far from the zenith a camera sees the sides of clouds, which hide the gaps between them."""
    slope = np.linalg.norm(PLANE.centres(), axis=-1)
    return (np.clip(PLANE.half - slope, 0, 1) / (1 + (slope / HALF_TRUSTED) ** 4)).astype(
        np.float32
    )


def view(dome: Dome, clouds: Clouds, sun: Sun) -> Cover:
    """One frame's clouds of all layers, as from its own camera."""
    glare = np.square(np.square(dome.angles_to(sun.vector) / np.float32(NEAR_SUN)))
    sure = clouds.sure * (glare + 0.02) / (glare + 1)
    opacity, weight = dome.flatten(clouds.opacity), dome.flatten(sure)
    return Cover(opacity, weight * _trust())


def split(now: Cover, earlier: FloatArray, seconds: float, layers: Sequence[Layer]) -> list[Cover]:
    """One view for each layer, lowest first, given the camera's `earlier` opacity.

    A cloud belongs to the layer whose drift explains its edges. Its even inside goes with the
    parts nearby that are as opaque. Behind it, the higher layers are unknown.
    """
    opacity, weight = now.opacity, now.weight
    thin, thick = np.clip(2.5 - 4 * opacity, 0, 1), np.clip(6 * opacity - 4.5, 0, 1)
    kinds = thin, 1 - thin - thick, thick
    misfits = []
    for layer in layers:
        moved = PLANE.resample(earlier, PLANE, np.array(layer.drift or (0, 0)) * seconds)
        misfit = cv2.absdiff(moved, opacity) * weight
        misfits.append(sum(kind * _nearby(kind * misfit) for kind in kinds) + np.float32(1e-7))
    odds = np.square(np.square(np.square(np.min(misfits, axis=0) / misfits)))
    views, open_ = [], weight
    for share in odds / odds.sum(axis=0):
        views.append(Cover(opacity * share, open_))
        open_ = open_ * np.square(1 - share * np.clip(opacity / CLOUDY, 0, 1))
    return views


def _nearby(image: FloatArray) -> FloatArray:
    small = shrink(image, 3)
    near, far = cv2.GaussianBlur(small, (0, 0), 0.8), cv2.blur(small, (13, 13))
    return enlarge(near + 0.3 * far + 0.1 * float(small.mean()), image)


def gather(last: Cover | None, views: Sequence[tuple[Cover, FloatArray]], height: float) -> Cover:
    """`last`, already moved on, and each view with the position of its camera."""
    total, weight = (np.zeros(PLANE.shape, np.float32) for _ in range(2))
    if last:
        total, weight = last.opacity * last.weight, last.weight.copy()
    for seen, (east, north, up) in views:
        own = Grid(PLANE.cells, PLANE.resolution * max(1 - up / height, 0.1))
        shift = east / height, north / height
        total += PLANE.resample(seen.opacity * seen.weight, own, shift)
        weight += PLANE.resample(seen.weight, own, shift)
    return Cover(total / (weight + 1e-6), weight)

"""Each layer's opacity, gathered from all cameras and carried along with its drift.

What the sun's glare or a lower cloud hides now was seen a little earlier, or by another camera.
"""

from __future__ import annotations

import math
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

FRESH = 60.0
"""Seconds after which the best of views counts half as much as a new one."""
HALF_TRUSTED, NEAR_SUN = 2.0, math.radians(11)
"""The slope, and the angle from the sun, at which a view counts half."""
CLOUDY = 0.4
DEPTH = 0
SLANT, FLOOR, POWER = 0.5, 0.01, 4


@cache
def _upright() -> FloatArray:
    return (1 / np.sqrt(1 + np.square(PLANE.centres()).sum(axis=-1))).astype(np.float32)


@dataclass(frozen=True)
class Cover:
    """On `PLANE`, as from the site's origin. `weight` is about 1 for each good view of a cell."""

    opacity: FloatArray
    weight: FloatArray
    bound: FloatArray | None = None

    def moved(self, layer: Layer, seconds: float) -> Cover:
        shift = np.array(layer.drift or (0, 0)) * seconds
        total, weight = (
            PLANE.resample(image, PLANE, shift)
            for image in (self.opacity * self.weight, self.weight)
        )
        return Cover(total / (weight + 1e-6), weight / (1 + weight * np.float32(seconds / FRESH)))


@cache
def _trust(HALF_TRUSTED, POWER) -> FloatArray:
    """Far from the zenith a camera sees the sides of clouds, which hide the gaps between them."""
    slope = np.linalg.norm(PLANE.centres(), axis=-1)
    return (np.clip(PLANE.half - slope, 0, 1) / (1 + (slope / HALF_TRUSTED) ** POWER)).astype(
        np.float32
    )


HAZE, HAZE_LEAK, ERODE = 0.45, 3000.0, 5


def haze(last, dome, clouds, seconds):
    small = shrink(np.where(clouds.sure > 0.05, clouds.opacity, np.float32(1)), 2)
    least = cv2.erode(small, np.ones((ERODE, ERODE)))
    if last is not None:
        least = np.minimum(least, last + np.float32(seconds / HAZE_LEAK))
    return least


def view(dome: Dome, clouds: Clouds, sun: Sun, least) -> Cover:
    """One frame's clouds of all layers, as from its own camera."""
    glare = np.square(np.square(dome.angles_to(sun.vector) / np.float32(NEAR_SUN)))
    sure = clouds.sure * (glare + 0.02) / (glare + 1)
    opacity, weight = dome.flatten(clouds.opacity), dome.flatten(sure)
    if HAZE:
        base = cv2.blur(cv2.erode(np.minimum(least, HAZE), np.ones((ERODE, ERODE))), (7, 7))
        base = dome.flatten(enlarge(base, sure))
        opacity = np.maximum(opacity - base, 0) / (1 - base)
    opacity = np.maximum(opacity - BASE, 0) / (1 - BASE)
    opacity = 1 - np.maximum(1 - opacity, np.float32(FLOOR)) ** ((_upright() / np.float32(max(sun.rise, 0.3))) ** SLANT)
    return Cover(opacity, weight * _trust(HALF_TRUSTED, POWER))


LEAK, SHARP, MIX, BASE = 900.0, 3, 2.0, 0.0


def bound(last, views, layer, seconds):
    shift = np.array(layer.drift or (0, 0)) * seconds
    clear = np.zeros(PLANE.shape, np.float32)
    if last is not None:
        clear = PLANE.resample(1 - last, PLANE, shift) * np.float32(np.exp(-seconds / LEAK))
    for seen, (east, north, up) in views:
        own = (1 - cv2.blur(seen.opacity, (3, 3))) * (seen.weight > 0.3 * _trust(HALF_TRUSTED, POWER) + 1e-4)
        clear = np.maximum(clear, PLANE.resample(own, PLANE, (east / layer.height, north / layer.height)))
    return 1 - clear


def split(now: Cover, earlier: FloatArray, seconds: float, layers: Sequence[Layer], bounds, position) -> list[Cover]:
    opacity, weight = now.opacity, now.weight
    thin, thick = np.clip(2.5 - 4 * opacity, 0, 1), np.clip(6 * opacity - 4.5, 0, 1)
    kinds = thin, 1 - thin - thick, thick
    misfits = []
    for layer, most in zip(layers, bounds, strict=True):
        moved = PLANE.resample(earlier, PLANE, np.array(layer.drift or (0, 0)) * seconds)
        most = 1 - PLANE.resample(1 - most, PLANE, -position[:2] / layer.height)
        over = np.maximum(opacity - most, 0)
        misfit = cv2.absdiff(moved, opacity) * weight * MIX + over * weight
        misfits.append(sum(kind * _nearby(kind * misfit) for kind in kinds) + np.float32(1e-7) + OWN * over * weight)
    odds = (np.min(misfits, axis=0) / misfits) ** SHARP
    views, open_ = [], weight
    for share in odds / odds.sum(axis=0):
        views.append(Cover(opacity * share, open_))
        open_ = open_ * np.square(1 - share * np.clip(opacity / CLOUDY, 0, 1))
    return views


OWN, FAR, ALL = 0.0, 0.3, 0.1


def _nearby(image: FloatArray) -> FloatArray:
    small = shrink(image, 3)
    near, far = cv2.GaussianBlur(small, (0, 0), 0.8), cv2.blur(small, (13, 13))
    return enlarge(near + FAR * far + ALL * float(small.mean()), image)


def gather(last: Cover | None, views: Sequence[tuple[Cover, FloatArray]], height: float, sun) -> Cover:
    """`last`, already moved on, and each view with the position of its camera."""
    total, weight = (np.zeros(PLANE.shape, np.float32) for _ in range(2))
    if last:
        total, weight = last.opacity * last.weight, last.weight.copy()
    for seen, (east, north, up) in views:
        own = Grid(PLANE.cells, PLANE.resolution * max(1 + (DEPTH - up) / height, 0.1))
        shift = (np.array([east, north]) - DEPTH * sun.slope) / height
        total += PLANE.resample(seen.opacity * seen.weight, own, shift)
        weight += PLANE.resample(seen.weight, own, shift)
    return Cover(total / (weight + 1e-6), weight)

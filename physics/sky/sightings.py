"""Finds the sun or the moon in a frame, and holds a day's sightings against the camera's pose."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import Array, FloatArray
from ...schemas.flags import SkyFlag
from ..geometry.pose import unit_vector
from .blueness import CLIPPED

WIDEST, OUT_OF_ROUND = math.radians(15), 0.07
"""Of the patch's radius, and its spread over its mean. Cloud beside the sun breaks either."""
ASTRAY = 1.0
"""Degrees between the sun and where it should be. A sound camera stays within half of that."""
SIGHT_EVERY, _LEAST, _KEPT = 120, 5, 120


def find_disc(
    image: Array, to_rays: Callable[[FloatArray], FloatArray], moon: bool = False
) -> FloatArray | None:
    """The ray to the middle of the largest burnt-out patch of an RGB image, if that is round.

    It is round on the sky, not in the image. The moon need only be the brightest thing there.
    """
    red, green, blue = cv2.split(image)
    dimmest = cv2.blur(cv2.min(cv2.min(red, green), blue), (3, 3))
    level = max(0.7 * int(dimmest.max()), 40) if moon else CLIPPED - 5
    bright = (dimmest >= level).astype(np.uint8)
    # This takes away text and the spikes of a flare.
    kernel = cv2.getStructuringElement(
        cv2.MORPH_ELLIPSE, (max(min(bright.shape) // 300, 1) | 1,) * 2
    )
    bright = cv2.morphologyEx(bright, cv2.MORPH_OPEN, kernel)
    outlines = cv2.findContours(bright, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]
    outline = max(outlines, key=cv2.contourArea, default=np.empty(0)).reshape(-1, 2)
    if len(outline) < 8 or np.isnan(rays := to_rays(outline.astype(float))).any():
        return None
    middle = np.linalg.lstsq(rays, np.ones(len(rays)), rcond=None)[0]  # A circle lies in a plane.
    middle /= np.linalg.norm(middle)
    radii = np.arccos(np.clip(rays @ middle, -1, 1))
    pixel = np.linalg.norm(np.diff(rays, axis=0), axis=1).mean()
    is_round = radii.std() < OUT_OF_ROUND * radii.mean() + 0.2 * pixel
    return middle if is_round and radii.mean() < WIDEST else None


@dataclass(frozen=True)
class Sighting:
    """Degrees by which the sun was `ahead` on its daily path, `beside` it, and `off` in all."""

    time: int
    ahead: float
    beside: float
    off: float

    @classmethod
    def of(cls, time: int, seen: FloatArray, due: FloatArray, latitude: float) -> Sighting:
        pole = unit_vector(0, latitude)
        ahead = math.atan2(pole @ np.cross(seen, due), seen @ due - (seen @ pole) * (due @ pole))
        beside = math.asin(seen @ pole) - math.asin(due @ pole)
        return cls(time, *map(math.degrees, (ahead, beside, math.acos(min(float(seen @ due), 1)))))


def remember(sightings: tuple[Sighting, ...], new: Sighting) -> tuple[Sighting, ...]:
    return (*sightings, new)[-_KEPT:]


def judge(sightings: tuple[Sighting, ...]) -> tuple[SkyFlag, float, float]:
    """A flag if any, the sun's offset in degrees, and the seconds that the clock is ahead.

    A turn about the earth's axis cannot be told from a wrong clock, and is taken for one.
    """
    if len(sightings) < _LEAST:
        return SkyFlag(0), math.nan, math.nan
    latest = sightings[-2 * _LEAST :]
    off, ahead = np.median([(s.off, s.ahead) for s in latest], axis=0).tolist()
    if off <= ASTRAY:
        return SkyFlag(0), off, math.nan
    strays = [math.hypot(s.beside, s.ahead - ahead) for s in sightings if s.off > ASTRAY]
    if np.median(strays) < max(ASTRAY / 2, 0.15 * off):
        return SkyFlag.CLOCK, off, -240 * ahead
    return SkyFlag.MOVED, off, math.nan

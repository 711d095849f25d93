"""Finds the sun or the moon in a frame, and holds a day's sightings against the camera's pose."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import Array, FloatArray
from ...schemas.flags import SkyFlag
from ..geometry.pose import unit_vector
from .response import LOWEST_WHITE

WIDEST, OUT_OF_ROUND = math.radians(15), 0.07
"""Of the patch's radius, and its spread over its mean. Cloud beside the sun breaks either."""
ASTRAY = 1.0
"""Degrees between the sun and where it should be. A sound camera stays within half of that."""
SIGHT_EVERY, _LEAST, _KEPT = 120, 5, 120
REFINED_FROM, REFINED_UP_TO = 0.5, 3.0
"""Degrees. A smaller miss may be the sightings' own. A larger one is no mount's settling."""
_LEAST_CORE = 0.4
"""The share of a patch that the largest circle in it must fill."""
_BURNT = 0.975
"""Of a frame's highest code, whatever its camera's white is."""


def find_disc(
    image: Array, to_rays: Callable[[FloatArray], FloatArray], moon: bool = False
) -> FloatArray | None:
    """The ray to the middle of the largest burnt-out patch of an RGB image, if that is round.

    It is round on the sky, not in the image. The moon need only be the brightest thing there.
    """
    outline = _brightest_patch(image, moon)
    if outline is None or np.isnan(rays := to_rays(outline.astype(float))).any():
        return None
    middle = np.linalg.lstsq(rays, np.ones(len(rays)), rcond=None)[0]  # A circle lies in a plane.
    middle /= np.linalg.norm(middle)
    radii = np.arccos(np.clip(rays @ middle, -1, 1))
    pixel = np.linalg.norm(np.diff(rays, axis=0), axis=1).mean()
    is_round = radii.std() < OUT_OF_ROUND * radii.mean() + 0.2 * pixel
    return middle if is_round and radii.mean() < WIDEST else None


def find_glow(image: Array, to_rays: Callable[[FloatArray], FloatArray]) -> FloatArray | None:
    """The ray to the core of the largest burnt-out patch of an RGB image, whatever its shape.

    Among thin clouds that is within a degree or two of the sun, which does for many frames' mean.
    """
    if (outline := _brightest_patch(image, moon=False)) is None:
        return None
    patch = cv2.fillPoly(np.zeros(image.shape[:2], np.uint8), [outline], 1)
    depth = cv2.distanceTransform(patch, cv2.DIST_L2, 5)
    if depth.max() ** 2 * math.pi < _LEAST_CORE * np.count_nonzero(patch):
        return None
    core = np.argwhere(depth > 0.5 * depth.max())[:, ::-1]
    ray = to_rays(core.mean(axis=0))
    return None if np.isnan(ray).any() else ray


def _brightest_patch(image: Array, moon: bool) -> Array | None:
    """Its outline, as (column, row). The sun's must be burnt out, at whatever code that is."""
    red, green, blue = cv2.split(image)
    dimmest = cv2.blur(cv2.min(cv2.min(red, green), blue), (3, 3))
    side = max(min(dimmest.shape) // (300 if moon else 150), 1) | 1
    # This takes away text and the spikes of a flare.
    kernel = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side))
    dimmest = cv2.morphologyEx(dimmest, cv2.MORPH_OPEN, kernel)
    level = max(0.7 * dimmest.max(), 40)
    if not moon:  # Printed text can be brighter than the sun, but has no aureole.
        wide = cv2.morphologyEx(dimmest, cv2.MORPH_OPEN, np.ones((5 * side, 5 * side), np.uint8))
        level = max(_BURNT * dimmest[wide == wide.max()].max(), LOWEST_WHITE)
    bright = (dimmest >= level).astype(np.uint8)
    outlines = cv2.findContours(bright, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]
    outline = max(outlines, key=cv2.contourArea, default=np.empty(0)).reshape(-1, 2)
    return outline if len(outline) >= 8 and (moon or _is_burnt_out(dimmest, outline)) else None


def _is_burnt_out(grey: Array, outline: Array) -> bool:
    """Whether the light falls away beyond a patch, as it does not around a cloud's bright spot."""
    middle = outline.mean(axis=0)
    around = (middle + 2.5 * (outline - middle))[None].astype(np.float32)
    return bool(np.median(cv2.remap(grey, around, None, cv2.INTER_LINEAR)) < 0.92 * grey.max())


@dataclass(frozen=True)
class Sighting:
    """Degrees by which the sun was `ahead` on its daily path, `beside` it, and `off` in all.

    It was `seen` in one direction and `due` in another, both as east, north and up.
    """

    time: int
    ahead: float
    beside: float
    off: float
    seen: tuple[float, ...] = ()
    due: tuple[float, ...] = ()

    @classmethod
    def of(cls, time: int, seen: FloatArray, due: FloatArray, latitude: float) -> Sighting:
        pole = unit_vector(0, latitude)
        ahead = math.atan2(pole @ np.cross(seen, due), seen @ due - (seen @ pole) * (due @ pole))
        beside = math.asin(seen @ pole) - math.asin(due @ pole)
        ahead, beside, off = map(
            math.degrees, (ahead, beside, math.acos(min(float(seen @ due), 1)))
        )
        return cls(time, ahead, beside, off, tuple(seen.tolist()), tuple(due.tolist()))


def remember(sightings: tuple[Sighting, ...], new: Sighting) -> tuple[Sighting, ...]:
    return (*sightings, new)[-_KEPT:]


def judge(sightings: tuple[Sighting, ...]) -> tuple[SkyFlag, float, float]:
    """A flag if any, the sun's offset in degrees, and the seconds that the clock is ahead.

    The clock is blamed only if the sun keeps to its path, by more than a rough lens or pose
    would miss, and if no other focal length explains it as well. A turn about the earth's
    axis cannot be told from a wrong clock, and is taken for one.
    """
    if len(sightings) < _LEAST:
        return SkyFlag(0), math.nan, math.nan
    latest = sightings[-2 * _LEAST :]
    off, ahead = np.median([(s.off, s.ahead) for s in latest], axis=0).tolist()
    if off <= ASTRAY:
        return SkyFlag(0), off, math.nan
    astray = [s for s in sightings if s.off > ASTRAY]
    stray = float(np.median([math.hypot(s.beside, s.ahead - ahead) for s in astray]))
    if (
        off > REFINED_UP_TO
        and stray < 0.1 * off + 0.1
        and _left_by_the_lens(astray) > 2 * stray + 0.1 * off
    ):
        return SkyFlag.CLOCK, off, -240 * ahead
    return SkyFlag.MOVED, off, math.nan


def _directions(sightings: Sequence[Sighting]) -> FloatArray:
    """Shape (2, n, 3): where the sun was seen, and where it was due."""
    return np.reshape([(s.seen, s.due) for s in sightings if s.seen], (-1, 2, 3)).swapaxes(0, 1)


def _left_by_the_lens(sightings: Sequence[Sighting]) -> float:
    """The median miss in degrees that remains with the best lens, which moves the sun only towards
    the zenith or away from it.
    """
    seen, due = _directions(sightings)
    sideways = np.cross(due, [0, 0, 1])
    sideways /= np.linalg.norm(sideways, axis=1, keepdims=True) + 1e-9
    return math.degrees(np.median(np.abs(np.sum(seen * sideways, 1)))) if len(due) else math.inf


def refine_pose(sightings: Sequence[Sighting], last: tuple[float, ...]) -> tuple[float, ...]:
    """The least rotation that brings the sun to its place, or () if none is needed or will do.

    It is a vector in degrees about east, north and up. The `last` one stands if it is near enough.
    """
    seen, due = _directions(sightings[-3 * _LEAST :])
    misses = np.degrees(due - seen)
    off = float(np.median(np.linalg.norm(misses, axis=1))) if len(seen) >= _LEAST else 0
    if not REFINED_FROM * (0.6 if last else 1) < off <= REFINED_UP_TO:
        return ()
    design, left = np.cross(np.eye(3), seen[:, None]).swapaxes(1, 2), misses - np.median(misses, 0)
    for _ in range(3):
        weight = 1 / (0.3**2 + np.sum(left**2, axis=1)) / len(seen)
        normal = np.einsum("n,nki,nkj->ij", weight, design, design) + np.eye(3) / 2**2
        rotation = np.linalg.solve(normal, np.einsum("n,nki,nk->i", weight, design, misses))
        left = misses - design @ rotation
    if np.median(np.linalg.norm(left, axis=1)) > 0.6 * off:
        return ()
    return last if last and math.dist(last, rotation) < 0.25 else tuple(rotation.round(2).tolist())

"""Detects the sun or the moon in a frame, and checks the camera's pose and clock against it."""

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
"""The largest radius of the sun's patch, and the most that it may vary. Cloud breaks either."""
POSE_TOLERANCE = 1.0
"""The degrees that the sun may lie from where it should be. A sound camera stays within half."""
_IN_PLACE = 0.4
"""A camera is sound if this share of its detections are that near, as a bright cloud beside the sun
may pass for it.
"""
DETECT_EVERY, _LEAST, _KEPT = 120, 5, 120
"""The seconds between detections, how many a diagnosis needs, and how many are kept."""
REFINED_FROM, REFINED_UP_TO = 0.5, 3.0
"""The pose is refined for offsets between these degrees.

A smaller one may be the detections' own error, and a larger one is more than a mount settles by.
"""
_LEAST_CORE = 0.4
"""The share of a patch that the largest circle in it must fill."""
_SATURATED = 0.975
"""A pixel is saturated above this share of the frame's highest code, whatever its white is."""


_MOON, _FALLS_TO, _AROUND = 0.7, 0.92, 2.5
"""The share of the highest code that outlines the moon.

Light must fall to this share of the peak within this many radii of the sun's patch.
"""
_DETECTION_ERROR, _SAME_ROTATION, _MENDED = 0.3, 0.25, 0.6
"""Degrees: the error of one detection, and the change of rotation that is ignored.

A rotation must cut the offset to this share.
"""


def find_disc(
    image: Array, to_rays: Callable[[FloatArray], FloatArray], moon: bool = False
) -> FloatArray | None:
    """The ray to the middle of the largest saturated patch in an RGB image, if that is round.

    `to_rays` turns pixels into rays, since the patch is round on the sky and not in the image. The
    moon need only be the brightest thing there.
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
    """The ray to the core of the largest saturated patch of an RGB image, whatever its shape.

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
    """The brightest patch's outline as (column, row). The sun's must be saturated, at any code."""
    red, green, blue = cv2.split(image)
    dimmest = cv2.blur(cv2.min(cv2.min(red, green), blue), (3, 3))
    side = max(min(dimmest.shape) // (300 if moon else 150), 1) | 1
    # This takes away text and the spikes of a flare.
    kernel = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side))
    dimmest = cv2.morphologyEx(dimmest, cv2.MORPH_OPEN, kernel)
    level = max(_MOON * dimmest.max(), 40)
    if not moon:  # Printed text can be brighter than the sun, but has no aureole.
        wide = cv2.morphologyEx(dimmest, cv2.MORPH_OPEN, np.ones((5 * side, 5 * side), np.uint8))
        level = max(_SATURATED * dimmest[wide == wide.max()].max(), LOWEST_WHITE)
    bright = (dimmest >= level).astype(np.uint8)
    outlines = cv2.findContours(bright, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]
    outline = max(outlines, key=cv2.contourArea, default=np.empty(0)).reshape(-1, 2)
    return outline if len(outline) >= 8 and (moon or _is_saturated(dimmest, outline)) else None


def _is_saturated(grey: Array, outline: Array) -> bool:
    """Whether the light falls away beyond a patch, as it does not around a cloud's bright spot."""
    middle = outline.mean(axis=0)
    around = (middle + _AROUND * (outline - middle))[None].astype(np.float32)
    return bool(np.median(cv2.remap(grey, around, None, cv2.INTER_LINEAR)) < _FALLS_TO * grey.max())


@dataclass(frozen=True)
class SunDetection:
    """Where the sun was `observed` at `time` and where it was `expected`, as east, north and up.

    It lay `ahead` on its daily path, `across` that path, and at an `offset` in all, in degrees.
    """

    time: int
    ahead: float
    across: float
    offset: float
    observed: tuple[float, ...] = ()
    expected: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, time: int, observed: FloatArray, expected: FloatArray, latitude: float
    ) -> SunDetection:
        pole = unit_vector(0, latitude)
        ahead = math.atan2(
            pole @ np.cross(observed, expected),
            observed @ expected - (observed @ pole) * (expected @ pole),
        )
        across = math.asin(observed @ pole) - math.asin(expected @ pole)
        ahead, across, offset = map(
            math.degrees, (ahead, across, math.acos(min(float(observed @ expected), 1)))
        )
        return cls(time, ahead, across, offset, tuple(observed.tolist()), tuple(expected.tolist()))


def add_detection(
    detections: tuple[SunDetection, ...], new: SunDetection
) -> tuple[SunDetection, ...]:
    return (*detections, new)[-_KEPT:]


def diagnose_pose(detections: tuple[SunDetection, ...]) -> tuple[SkyFlag, float, float]:
    """A flag for a camera that has moved or whose clock is wrong, with the offsets of both."""
    if len(detections) < _LEAST:
        return SkyFlag(0), math.nan, math.nan
    latest = detections[-2 * _LEAST :]
    offset, ahead = np.median([(s.offset, s.ahead) for s in latest], axis=0).tolist()
    near = [s.offset for s in latest if s.offset <= POSE_TOLERANCE]
    if len(near) >= _IN_PLACE * len(latest):
        return SkyFlag(0), float(np.median(near)), math.nan
    outliers = [s for s in detections if s.offset > POSE_TOLERANCE]
    stray = float(np.median([math.hypot(s.across, s.ahead - ahead) for s in outliers]))
    if (
        offset > REFINED_UP_TO
        and stray < 0.1 * offset + 0.1
        and _left_by_the_lens(outliers) > 2 * stray + 0.1 * offset
    ):
        return SkyFlag.CLOCK, offset, -240 * ahead
    return SkyFlag.MOVED, offset, math.nan


def _directions(detections: Sequence[SunDetection]) -> FloatArray:
    """Where the sun was observed and where it was expected, with shape (2, n, 3)."""
    return np.reshape(
        [(s.observed, s.expected) for s in detections if s.observed], (-1, 2, 3)
    ).swapaxes(0, 1)


def _left_by_the_lens(detections: Sequence[SunDetection]) -> float:
    """The median residual in degrees that remains with the best lens.

    A lens moves the sun only towards the zenith or away from it.
    """
    observed, expected = _directions(detections)
    sideways = np.cross(expected, [0, 0, 1])
    sideways /= np.linalg.norm(sideways, axis=1, keepdims=True) + 1e-9
    return (
        math.degrees(np.median(np.abs(np.sum(observed * sideways, 1))))
        if len(expected)
        else math.inf
    )


def refine_pose(detections: Sequence[SunDetection], last: tuple[float, ...]) -> tuple[float, ...]:
    """The least rotation that brings the sun to its place, or () if none is needed or will do.

    It is a vector in degrees about east, north and up. The `last` one is kept if it is near enough.
    """
    observed, expected = _directions(detections[-3 * _LEAST :])
    errors = np.degrees(expected - observed)
    offset = float(np.median(np.linalg.norm(errors, axis=1))) if len(observed) >= _LEAST else 0
    if not REFINED_FROM * (0.6 if last else 1) < offset <= REFINED_UP_TO:
        return ()
    design = np.cross(np.eye(3), observed[:, None]).swapaxes(1, 2)
    left = errors - np.median(errors, 0)
    for _ in range(3):
        weight = 1 / (_DETECTION_ERROR**2 + np.sum(left**2, axis=1)) / len(observed)
        normal = np.einsum("n,nki,nkj->ij", weight, design, design) + np.eye(3) / 2**2
        rotation = np.linalg.solve(normal, np.einsum("n,nki,nk->i", weight, design, errors))
        left = errors - design @ rotation
    if np.median(np.linalg.norm(left, axis=1)) > _MENDED * offset:
        return ()
    return (
        last
        if last and math.dist(last, rotation) < _SAME_ROTATION
        else tuple(rotation.round(2).tolist())
    )

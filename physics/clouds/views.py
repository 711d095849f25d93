"""One frame's clouds on the level plane, and how far each cell of it can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..radiometry.sun import Sun
from ..sky.blueness import enlarge, shrink
from ..sky.clouds import Clouds
from ..sky.dome import Dome
from .glances import PLANE

HALF_TRUSTED, NEAR_SUN = 2.5, math.radians(11)
"""The slope, and the angle from the sun, at which a view counts half."""
MOST_HAZE, THICKENS = 0.45, 3000.0
"""The opacity that can be haze or dirt, and the seconds in which that may rise by 1."""


@dataclass(frozen=True)
class View:
    """On `PLANE`, as from a camera at `position`."""

    opacity: FloatArray
    weight: FloatArray
    position: FloatArray


@cache
def _slopes() -> FloatArray:
    return np.linalg.norm(PLANE.centres(), axis=-1).astype(np.float32)


@cache
def trust() -> FloatArray:
    """Far from the zenith a camera sees the sides of clouds, which hide the gaps between them."""
    return np.clip(PLANE.half - _slopes(), 0, 1) / (1 + (_slopes() / HALF_TRUSTED) ** 4)


def clearest(last: FloatArray | None, clouds: Clouds, seconds: float) -> FloatArray:
    """The least opacity that each part of a camera's picture has lately shown."""
    least = shrink(np.where(clouds.sure > 0.05, clouds.opacity, np.float32(1)), 2)
    least = cv2.erode(least, np.ones((5, 5)))
    return least if last is None else np.minimum(least, last + np.float32(seconds / THICKENS))


def view(dome: Dome, clouds: Clouds, least: FloatArray | None, sun: Sun) -> View:
    """Without the haze that the `least` opacity shows, and as the sun sees it. With None, as it is.

    A thin cloud's opacity grows with the path through it, and a thick one's does not. So half of
    the difference between the camera's path and the sun's is made up for.
    """
    glare = np.square(np.square(dome.angles_to(sun.vector) / np.float32(NEAR_SUN)))
    opacity, weight = clouds.opacity, dome.flatten(clouds.sure * (glare + 0.02) / (glare + 1))
    if least is None:
        return View(dome.flatten(opacity), weight * trust(), dome.pose.position)
    haze = cv2.blur(cv2.erode(np.minimum(least, MOST_HAZE), np.ones((5, 5))), (7, 7))
    through = 1 - dome.flatten(1 - np.clip((1 - opacity) / (1 - enlarge(haze, opacity)), 0.01, 1))
    path = np.sqrt(1 + _slopes() ** 2) * np.float32(max(sun.rise, 0.3))
    opacity = 1 - cv2.exp(cv2.log(through) / np.sqrt(path))
    return View(opacity, weight * trust(), dome.pose.position)

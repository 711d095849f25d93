"""One camera's cloud opacity on the rectified plane, with a weight for each cell."""

import math
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..numerics.compiled import compiled
from ..numerics.resizing import enlarge, shrink
from ..radiometry.sun import Sun
from ..sky.cloud_mask import CloudMask
from ..sky.dome import Dome, sun_pixel_angles
from .rectification import SKY_GRID

HALF_WEIGHT_SLOPE, NEAR_SUN = 2.5, math.radians(11)
"""A cell has half its weight at this slope, and at this many radians from the sun."""
MOST_HAZE, HAZE_RISE_TIME = 0.45, 3000.0
"""The opacity that can be haze or dirt, and the seconds in which that may rise by 1."""


_LEAST_CONFIDENCE, _AT_SUN, _LEAST_COS_ZENITH = 0.05, 0.02, 0.3
"""The confidence below which a pixel shows no haze, the weight of a pixel at the sun, and the floor
of the sun's cosine in the correction for path length.
"""


@dataclass(frozen=True)
class CameraOpacity:
    """Cloud `opacity` from 0 to 1 and its `weight`, on `SKY_GRID`, as seen from `position`."""

    opacity: FloatArray
    weight: FloatArray
    position: FloatArray


@cache
def _slopes() -> FloatArray:
    return np.linalg.norm(SKY_GRID.centres(), axis=-1).astype(np.float32)


@cache
def zenith_weight() -> FloatArray:
    """The weight of each cell of `SKY_GRID`, which falls from 1 at the zenith to 0 at the edge.

    Far from the zenith a camera sees the sides of clouds, which hide the gaps between them.
    """
    return np.clip(SKY_GRID.half - _slopes(), 0, 1) / (1 + (_slopes() / HALF_WEIGHT_SLOPE) ** 4)


def minimum_opacity(last: FloatArray | None, mask: CloudMask, seconds: float) -> FloatArray:
    """The least opacity that each part of a camera's image has lately shown, at half the size.

    It measures haze and dirt. `last` is the result for the frame of so many `seconds` before.
    """
    sure = (mask.confidence > _LEAST_CONFIDENCE).view(np.uint8)
    least = shrink(cv2.copyTo(mask.opacity, sure, np.ones_like(mask.opacity)), 2)
    least = cv2.erode(least, np.ones((5, 5)))
    return least if last is None else np.minimum(least, last + np.float32(seconds / HAZE_RISE_TIME))


def rectify_opacity(
    dome: Dome, mask: CloudMask, least: FloatArray | None, sun: Sun
) -> CameraOpacity:
    """Rectify a cloud mask's opacity, without haze and as the sun would see it.

    `least` is the camera's recent minimum opacity, which is taken for haze. A thin cloud's opacity
    grows with the path through it, and a thick one's does not, so half of the difference between
    the camera's path and the sun's is corrected for. If `least` is None, neither correction is
    made.
    """
    weight = np.empty(mask.confidence.shape, np.float32)
    _without_glare(mask.confidence.ravel(), sun_pixel_angles(dome, sun).ravel(), weight.ravel())
    opacity, weight = mask.opacity, dome.rectify(weight) * zenith_weight()
    if least is None:
        return CameraOpacity(dome.rectify(opacity), weight, dome.pose.position)
    clear = 1 - opacity
    if least.any():
        haze = cv2.blur(cv2.erode(np.minimum(least, MOST_HAZE), np.ones((5, 5))), (7, 7))
        clear /= enlarge(1 - haze, opacity)
    depth = cv2.log(1 - dome.rectify(1 - np.clip(clear, 0.01, 1, out=clear)))
    depth *= _shortening() * np.float32(max(sun.cos_zenith, _LEAST_COS_ZENITH) ** -0.5)
    return CameraOpacity(1 - cv2.exp(depth), weight, dome.pose.position)


@cache
def _shortening() -> FloatArray:
    """One over the square root of the path through a layer, for each cell of `SKY_GRID`."""
    return (1 + _slopes() ** 2) ** np.float32(-0.25)


@compiled
def _without_glare(confidence: FloatArray, spa: FloatArray, weight: FloatArray) -> None:
    for k in range(len(weight)):
        near = spa[k] * np.float32(1 / NEAR_SUN)
        glare = (near * near) * (near * near)
        weight[k] = confidence[k] * (glare + np.float32(_AT_SUN)) / (glare + np.float32(1))

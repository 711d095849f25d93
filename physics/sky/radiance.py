"""Integrates a sky image's radiance to diffuse irradiance on planes (Blum et al. 2022, §3)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.site import Plane
from ..geometry.pose import unit_vector
from ..images import LINEAR
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from .blueness import CLIPPED
from .dome import SIDE, Dome
from .exposure import Exposure
from .response import brightest_channel

BETA = np.array([0.3835, 0.3324, 0.2841], np.float32)
"""The weights of red, green and blue for a white balance of 10,000 K (Eq. 4)."""
LUMINOUS = np.array([0.2126, 0.7152, 0.0722], np.float32)
SUN_DISC, NEAR_SUN = math.radians(2.5), math.radians(25)
"""The radii of the sun's disc, which is left out, and of the region that has glare."""
K_SAT = 230.0
"""W/m² for each saturated steradian: the paper's 4.6e-4 for a pixel of about 2e-6 sr."""


@dataclass(frozen=True)
class RadianceSums:
    """The two sums of Eq. 12 before `k_sens`: `far` from the sun and `near` it.

    Each array has an element for the horizontal and then one for each plane. `saturated` is the
    saturated sky in steradians as each of those sees it, and `all_saturated` its plain total.
    `visible` is the share of each one's sky that is in the image.
    """

    far: FloatArray
    near: FloatArray
    saturated: FloatArray
    all_saturated: float
    visible: FloatArray


@site_cache(16)
def _weights(dome: Dome, planes: tuple[Plane, ...]) -> tuple[FloatArray, FloatArray]:
    """Each pixel's cosine on each plane, and the share of each plane's sky that they cover."""
    normals = np.array([(0, 0, 1), *(unit_vector(p.azimuth, 90 - p.tilt) for p in planes)])
    cosines = np.maximum(normals @ dome.rays.reshape(3, -1), 0) * dome.open.ravel()
    whole = np.pi * (1 + normals[:, 2]) / 2
    return cosines.astype(np.float32), cosines @ dome.solid_angle.ravel() / np.maximum(whole, 1e-6)


def exposure_corrected(image: Array, dome: Dome, exposure: Exposure) -> FloatArray:
    """Each pixel's linear light, weighted over its colours and times `k_exp` (Eq. 5).

    `k_exp` is the camera's own illuminance over the image's (Eq. 15, 17 and 18). If the camera
    tells none, it follows from the exposure's setting.
    """
    linear = cv2.LUT(image, LINEAR)
    if exposure.lux:
        illuminance = np.dot(cv2.sumElems(linear)[:3], LUMINOUS * BETA)
        k_exp = exposure.lux / max(float(illuminance), 1e-6)
    else:
        k_exp = dome.pixel_area / (exposure.setting or 1)
    return cv2.transform(linear, (k_exp * BETA)[None])


def sky_radiance(image: Array, dome: Dome, exposure: Exposure, k_sens: float) -> FloatArray:
    """Each pixel's radiance in W/m²/sr (Eq. 8), with NaN where there is no sky."""
    return (
        k_sens
        * exposure_corrected(image, dome, exposure)
        / np.where(dome.open, dome.solid_angle, np.nan)
    )


def integrate_radiance(
    image: Array,
    dome: Dome,
    spa: FloatArray,
    exposure: Exposure,
    planes: Sequence[Plane],
    white: int = 255,
) -> RadianceSums:
    """Sum an image's light over the sky of the horizontal and of each plane (Eq. 10).

    `white` is the code at which the camera saturates.
    """
    cosines, visible = _weights(dome, tuple(planes))
    light = exposure_corrected(image, dome, exposure)
    saturated = dome.open & (brightest_channel(image) > CLIPPED * white // 255)
    sums, by_plane = np.zeros((len(cosines), 4, SIDE), np.float32), cosines.reshape(-1, SIDE, SIDE)
    _integrate(
        by_plane,
        light.reshape(SIDE, SIDE),
        spa.reshape(SIDE, SIDE),
        saturated,
        dome.solid_angle,
        sums,
    )
    far, near, lost, whole = sums.sum(axis=2, dtype=float).T
    return RadianceSums(far, near, lost, float(whole[0]), visible)


@compiled
def _integrate(
    cosines: FloatArray,
    light: FloatArray,
    spa: FloatArray,
    saturated: BoolArray,
    solid_angle: FloatArray,
    sums: FloatArray,
) -> None:
    """Sum up, for each plane and column, the light far from the sun and near it.

    The last two sums are of the saturated sky: as the plane sees it, and plainly.
    """
    zero, disc, reach = np.float32(0), np.float32(SUN_DISC), np.float32(NEAR_SUN)
    for row in range(len(light)):
        angle, own, full, size = spa[row], light[row], saturated[row], solid_angle[row]
        for plane in range(len(cosines)):
            cosine, far, near = cosines[plane, row], sums[plane, 0], sums[plane, 1]
            lost, whole = sums[plane, 2], sums[plane, 3]
            for k in range(len(own)):
                part = own[k] * cosine[k]
                far[k] += part if angle[k] >= reach else zero
                near[k] += part if (disc < angle[k]) & (angle[k] < reach) else zero
            for k in range(len(own)):
                part = size[k] * np.float32(full[k])
                lost[k] += part * cosine[k] * np.float32(angle[k] > disc)
                whole[k] += part


def projected_diffuse(
    sums: RadianceSums, k_sens: float, k_glare: float, beams: FloatArray
) -> FloatArray:
    """The diffuse irradiance in W/m² by Eq. 12, with glare and saturation as each plane sees them.

    `beams` is the direct irradiance on each plane. Hidden sky counts as bright as the rest, so the
    result is that under a free horizon.
    """
    near = np.maximum(k_sens * sums.near + K_SAT * sums.saturated - k_glare * beams, 0)
    return (
        (k_sens * sums.far + near)
        * sums.visible[0]
        / np.maximum(sums.visible, 0.2 * sums.visible[0])
    )

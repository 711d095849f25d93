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
    k_exp = _exposure_factor(np.array(cv2.sumElems(linear)[:3]), dome, exposure)
    return cv2.transform(linear, (k_exp * BETA)[None])


def _exposure_factor(totals: FloatArray, dome: Dome, exposure: Exposure) -> float:
    """`k_exp`, for an image with these `totals` of linear red, green and blue."""
    if exposure.lux:
        return exposure.lux / max(float(totals @ (LUMINOUS * BETA)), 1e-6)
    return dome.pixel_area / (exposure.setting or 1)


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
    sums, totals = np.zeros((len(cosines), 4, SIDE), np.float32), np.zeros(3)
    _integrate(
        cosines.reshape(-1, SIDE, SIDE),
        image.reshape(SIDE, 3 * SIDE),
        spa.reshape(SIDE, SIDE),
        dome.open,
        dome.solid_angle,
        CLIPPED * white // 255,
        sums,
        totals,
    )
    far, near, lost, whole = sums.sum(axis=2, dtype=float).T
    k_exp = _exposure_factor(totals, dome, exposure)
    return RadianceSums(k_exp * far, k_exp * near, lost, float(whole[0]), visible)


@compiled
def _integrate(
    cosines: FloatArray,
    codes: Array,
    spa: FloatArray,
    usable: BoolArray,
    solid_angle: FloatArray,
    clipped: int,
    sums: FloatArray,
    totals: FloatArray,
) -> None:
    """Sum up, for each plane and column, the light far from the sun and near it.

    The last two sums are of the saturated sky: as the plane sees it, and plainly. `totals` gets
    the linear light of each of the image's channels.
    """
    zero, disc, reach = np.float32(0), np.float32(SUN_DISC), np.float32(NEAR_SUN)
    light, distant, close = np.empty(SIDE, np.float32), np.empty_like(spa[0]), np.empty_like(spa[0])
    for row in range(SIDE):
        line, angle, top = codes[row], spa[row], np.uint8(0)
        reds = greens = blues = zero
        for k in range(SIDE):
            red, green, blue = LINEAR[line[3 * k]], LINEAR[line[3 * k + 1]], LINEAR[line[3 * k + 2]]
            light[k] = BETA[0] * red + BETA[1] * green + BETA[2] * blue
            reds, greens, blues = reds + red, greens + green, blues + blue
        totals[0], totals[1], totals[2] = totals[0] + reds, totals[1] + greens, totals[2] + blues
        for k in range(SIDE):
            distant[k] = light[k] * np.float32(angle[k] >= reach)
            close[k] = (light[k] - distant[k]) * np.float32(angle[k] > disc)
        for plane in range(len(cosines)):
            cosine, far, near = cosines[plane, row], sums[plane, 0], sums[plane, 1]
            for k in range(SIDE):
                far[k] += distant[k] * cosine[k]
                near[k] += close[k] * cosine[k]
        for k in range(3 * SIDE):
            top = max(top, line[k])
        for k in range(SIDE if top > clipped else 0):
            if usable[row, k] and max(line[3 * k], line[3 * k + 1], line[3 * k + 2]) > clipped:
                for plane in range(len(cosines)):
                    seen = cosines[plane, row, k] if angle[k] > disc else zero
                    sums[plane, 2, k] += solid_angle[row, k] * seen
                    sums[plane, 3, k] += solid_angle[row, k]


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

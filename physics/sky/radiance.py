"""Diffuse irradiance on any plane from a sky picture (Blum et al. 2022, §3)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from ...schemas.arrays import Array, FloatArray
from ...schemas.site import Plane
from ..geometry.pose import unit_vector
from ..images import LINEAR
from .blueness import CLIPPED
from .dome import Dome
from .exposure import Exposure

BETA = np.array([0.3835, 0.3324, 0.2841], np.float32)
"""Of red, green and blue, for a white balance of 10,000 K (Eq. 4)."""
LUMINOUS = np.array([0.2126, 0.7152, 0.0722], np.float32)
SUN_DISC, NEAR_SUN = math.radians(2.5), math.radians(25)
K_SAT = 230.0
"""W/m² for each saturated steradian: the paper's 4.6e-4 for a pixel of about 2e-6 sr."""
PAPER_GLARE = 0.028


@dataclass(frozen=True)
class Sums:
    """The two sums of Eq. 12 before `k_sens`, on the horizontal and then on each plane.

    `burnt` is the saturated sky in steradians, as each plane sees it and in all. `seen` is the
    share of each plane's sky that is in the picture.
    """

    far: FloatArray
    near: FloatArray
    burnt: FloatArray
    all_burnt: float
    seen: FloatArray


@lru_cache(16)
def _weights(dome: Dome, planes: tuple[Plane, ...]) -> tuple[FloatArray, FloatArray]:
    """Each pixel's cosine on each plane, and the share of each plane's sky that they cover."""
    normals = np.array([(0, 0, 1), *(unit_vector(p.azimuth, 90 - p.tilt) for p in planes)])
    cosines = np.maximum(normals @ dome.rays.reshape(3, -1), 0) * dome.open.ravel()
    whole = np.pi * (1 + normals[:, 2]) / 2
    return cosines.astype(np.float32), cosines @ dome.solid_angle.ravel() / np.maximum(whole, 1e-6)


def exposed(picture: Array, dome: Dome, exposure: Exposure) -> FloatArray:
    """The light on each pixel, with `k_exp` applied (Eq. 5 and 18)."""
    linear = cv2.LUT(picture, LINEAR)
    if exposure.lux:
        illuminance = np.dot(cv2.sumElems(linear)[:3], LUMINOUS * BETA)
        k_exp = exposure.lux / max(float(illuminance), 1e-6)
    else:
        k_exp = dome.pixel_area / (exposure.light or 1)
    return cv2.transform(linear, (k_exp * BETA)[None])


def sky_radiance(picture: Array, dome: Dome, exposure: Exposure, k_sens: float) -> FloatArray:
    """Of each pixel, in W/m²/sr (Eq. 8). NaN where there is no sky."""
    return k_sens * exposed(picture, dome, exposure) / np.where(dome.open, dome.solid_angle, np.nan)


def sum_up(
    picture: Array,
    dome: Dome,
    spa: FloatArray,
    exposure: Exposure,
    planes: Sequence[Plane],
    white: int = 255,
) -> Sums:
    cosines, seen = _weights(dome, tuple(planes))
    light = exposed(picture, dome, exposure)
    unburnt = cv2.inRange(picture, (0,) * 3, (CLIPPED * white // 255,) * 3)
    burnt = dome.solid_angle * (dome.open & (unburnt == 0))
    near = (spa < NEAR_SUN) & (spa > SUN_DISC)
    parts = light * (spa >= NEAR_SUN), light * near, burnt * (spa > SUN_DISC)
    far, close, lost = ((cosines @ part.ravel()).astype(float) for part in parts)
    return Sums(far, close, lost, float(burnt.sum()), seen)


def blum_diffuse(sums: Sums, k_sens: float, k_glare: float, dni: float) -> FloatArray:
    """Eq. 12 and 13, in W/m²."""
    added = K_SAT * sums.all_burnt - k_glare * dni
    return k_sens * sums.far + np.maximum(k_sens * sums.near + added, 0)


def projected_diffuse(sums: Sums, k_sens: float, k_glare: float, beams: FloatArray) -> FloatArray:
    """Eq. 12, with glare and saturation as each plane sees them, under a free horizon.

    `beams` is the direct irradiance on each plane. Hidden sky counts as bright as the rest.
    """
    near = np.maximum(k_sens * sums.near + K_SAT * sums.burnt - k_glare * beams, 0)
    return (k_sens * sums.far + near) * sums.seen[0] / np.maximum(sums.seen, 0.2 * sums.seen[0])

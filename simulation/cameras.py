"""Simulated shadow cameras, with vignetting, exposure jitter, noise and JPEG coding."""

import cv2
import numpy as np

from ..physics.geometry.lenses import Lens
from ..physics.geometry.pose import Pose
from ..physics.radiometry.sun import Sun
from ..schemas.arrays import FloatArray
from .weather import Weather, mottle, sample

_SAND, _SCRUB, _ROAD, _SKY = (0.3, 0.24, 0.17), (0.1, 0.13, 0.06), 0.09, (0.5, 0.62, 0.85)


def albedo(points: FloatArray) -> FloatArray:
    """RGB of sand, scrub and two straight roads."""
    scrub = np.clip(4 * sample(mottle(100, 4), points, 1800) - 2, 0, 1)[..., None]
    colour = np.array(_SAND) + scrub * np.subtract(_SCRUB, _SAND)
    colour *= 1 + 0.1 * sample(mottle(101, 4, 40), points, 900)[..., None]
    east, north = points[..., 0], points[..., 1]
    colour[(np.abs(north - 0.3 * east - 150) < 7) | (np.abs(east + 220) < 7)] = _ROAD
    return colour.astype(np.float32)


def to_jpeg(linear: FloatArray, quality: int) -> bytes:
    bent = cv2.pow(np.clip(linear, 0.0032, 1), 1 / 2.4)
    codes = cv2.convertScaleAbs(bent, alpha=1.055 * 255, beta=-0.055 * 255)
    return cv2.imencode(".jpg", codes[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, quality])[1].tobytes()


class ShadowCamera:
    """Looks at level ground."""

    def __init__(self, lens: Lens, pose: Pose, gain: float) -> None:
        local = lens.unproject(
            np.moveaxis(np.indices((lens.height, lens.width))[::-1], 0, -1) * 1.0
        )
        self._rays = (local @ pose.axes).astype(np.float32)
        drop = -self._rays[..., 2:]
        self._sky = drop[..., 0] < 0.02
        reach = self._rays[..., :2] * pose.up / np.maximum(drop, 0.02)
        self._ground = (pose.position[:2] + reach).astype(np.float32)
        self._response = (gain / 650 * local[..., 2:] ** 0.6).astype(np.float32)
        self._albedo = cv2.GaussianBlur(albedo(self._ground), (3, 3), 0.6)
        self._albedo[self._sky] = _SKY

    def photograph(self, weather: Weather, time: int, sun: Sun, rng: np.random.Generator) -> bytes:
        dni, dhi = weather.light(time, sun, self._ground)
        dni[self._sky] = dni.mean()
        with_the_sun = 1 - 0.2 * (self._rays @ sun.vector.astype(np.float32))
        light = dni * sun.cos_zenith * with_the_sun + dhi
        light *= rng.normal(1, 0.02) + 0.02 * rng.standard_normal(light.shape, np.float32)
        return to_jpeg(self._albedo * self._response * light[..., None], 80)

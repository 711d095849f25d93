"""A simulated sky camera, with glare, a mast, a printed clock and automatic exposure."""

from __future__ import annotations

import struct

import cv2
import numpy as np

from ..physics.geometry.lenses import PolynomialLens
from ..physics.geometry.pose import Pose
from ..physics.radiometry.sun import Sun
from ..schemas.arrays import FloatArray
from .cameras import to_jpeg
from .weather import Weather

CLOUD_BASE = 1200.0
GLARE = 0.02
"""The share of the beam that the lens spreads over the sky around the sun."""
_BLUE = np.array([0.5, 0.95, 1.7], np.float32)


class SkyCamera:
    """Its lens is equidistant, so a pixel at θ off the axis spans sin θ / θ of the middle one."""

    def __init__(self, width: int, pose: Pose) -> None:
        focal = 0.3 * width
        self.lens = PolynomialLens(width, width, (width / 2 + 1, width / 2 - 2), (focal,))
        self.pose, pixels = pose, np.moveaxis(np.indices((width, width))[::-1], 0, -1) * 1.0
        local = self.lens.unproject(pixels)
        self.rays = (local @ pose.axes).astype(np.float32)
        self._size = (np.sinc(np.arccos(local[..., 2]) / np.pi) / focal**2).astype(np.float32)
        east, north, up = np.moveaxis(self.rays, -1, 0)
        self.open = (up > 0.03) & ~((np.abs(east + 0.3 * north) < 0.02) & (north > 0.85))

    def cloud(self, weather: Weather, time: float, sun: Sun) -> FloatArray:
        """Each pixel's opacity. A cloud stands where the sun sees its shadow."""
        slope = self.rays[..., :2] / np.maximum(self.rays[..., 2:], 0.03)
        shadow = self.pose.position[:2] + CLOUD_BASE * (slope - sun.vector[:2] / sun.rise)
        return 1 - weather.transmittance(time, shadow)

    def radiance(self, weather: Weather, time: float, sun: Sun) -> FloatArray:
        """RGB in W/m²/sr, whose mean adds up to the weather's DHI."""
        up, apart = self.rays[..., 2:], self._from(sun)
        haze = 0.5 * (1 - up.clip(0)) ** 3 + 2 * np.exp(-apart / 0.25)
        opacity = self.cloud(weather, time, sun)[..., None]
        white = (1.5 + up) * (1.3 - 0.5 * opacity**8) + 2 * np.exp(-apart / 0.3)
        sky = ((_BLUE + haze) * (1 - opacity) + white * opacity) * (up > 0)
        return sky * self._light(weather, time, sun)[1] / self.diffuse(sky, np.array([0, 0, 1]))

    def diffuse(self, radiance: FloatArray, normal: FloatArray) -> float:
        return float(np.sum(radiance.mean(axis=2) * self._size * (self.rays @ normal).clip(0)))

    def _from(self, sun: Sun) -> FloatArray:
        return np.arccos((self.rays @ sun.vector.astype(np.float32)).clip(-1, 1))[..., None]

    def _light(self, weather: Weather, time: float, sun: Sun) -> tuple[float, float]:
        dni, dhi = weather.light(time, sun, self.pose.position[None, None, :2])
        return dni.item(), dhi.item()

    def photograph(self, weather: Weather, time: int, sun: Sun, rng: np.random.Generator) -> bytes:
        """With a Mobotix header, which tells the light that the exposure hides."""
        apart, size = self._from(sun), self._size[..., None]
        spread = np.exp(-apart / 0.1) * GLARE / (2 * np.pi * 0.1**2) + 30 * (apart < 0.025)
        light = self.radiance(weather, time, sun) + self._light(weather, time, sun)[0] * spread
        light = light * size * self.open[..., None]
        gain = 0.15 / np.median(light[self.open]) * rng.uniform(0.8, 1.2)
        linear = np.clip(light * gain * rng.normal(1, 0.01, apart.shape), 0, 1).astype(np.float32)
        lux = 110 * linear.sum(axis=(0, 1)) @ (0.25, 0.7, 0.05) / gain
        stamp, width = np.zeros(linear.shape[:2], np.uint8), self.lens.width
        cv2.putText(stamp, str(time), (width // 3, width // 9), 0, width / 900, 255)
        linear[stamp > 0] = 0.8
        header = f"#:M1IMG\r\nTIT={time}.000\r\nLXR={10 * lux:.0f}\r\n".encode()
        comment = b"\xff\xfe" + struct.pack(">H", len(header) + 2) + header
        return b"\xff\xd8" + comment + to_jpeg(linear, 90)[2:]

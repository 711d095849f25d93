"""A simulated sky camera, with glare, a mast, a printed clock and automatic exposure."""

import struct
from dataclasses import dataclass

import cv2
import numpy as np

from ..physics.geometry.lenses import PolynomialLens
from ..physics.geometry.pose import Pose
from ..physics.images import LINEAR
from ..physics.radiometry.sun import Sun
from ..schemas.arrays import BoolArray, FloatArray
from .cameras import to_jpeg
from .weather import Weather, mottle

CLOUD_BASE = 1200.0
GLARE = 0.02
"""The share of the beam that the lens spreads over the sky around the sun."""
_BLUE = np.array([0.5, 0.95, 1.7], np.float32)


@dataclass(frozen=True)
class Traits:
    """The ways in which real sky cameras differ from an ideal one."""

    white: int = 255
    """The code at which it burns out. Its printed clock is brighter."""
    cast: tuple[float, float, float] = (1, 1, 1)
    rim_cast: tuple[float, float, float] = (1, 1, 1)
    """The gains of red, green and blue everywhere, and further ones that grow towards the rim."""
    level: float = 0.15
    """The share of white at which its automatic exposure keeps the sky."""
    header: bool = True
    """Whether its frames tell their time and their light."""
    grey: bool = False
    dirt: float = 0.0
    """The share of the beam that patches on its dome spread."""
    mirrored: bool = False
    shadow_band: float = 0.0
    """In pixels."""
    clock_offset: float = 0.0
    """Seconds by which its clock is ahead, which its site file does not tell."""


class SkyCamera:
    """Its lens is equidistant, so a pixel at θ off the axis spans sin θ / θ of the middle one."""

    def __init__(self, width: int, pose: Pose, traits: Traits | None = None) -> None:
        focal, self.traits = 0.3 * width, traits or Traits()
        self.lens = PolynomialLens(width, width, (width / 2 + 1, width / 2 - 2), (focal,))
        self.pose, pixels = pose, np.moveaxis(np.indices((width, width))[::-1], 0, -1) * 1.0
        local = self.lens.unproject(pixels)
        self.rays = (local @ pose.axes).astype(np.float32)
        self._size = (np.sinc(np.arccos(local[..., 2]) / np.pi) / focal**2).astype(np.float32)
        self._offset, self._rim = pixels - self.lens.centre, np.arccos(local[..., 2:]) / (np.pi / 2)
        east, north, up = np.moveaxis(self.rays, -1, 0)
        self.open = (up > 0.03) & ~((np.abs(east + 0.3 * north) < 0.02) & (north > 0.85))

    def cloud(self, weather: Weather, time: float, sun: Sun) -> FloatArray:
        """Each pixel's opacity. A cloud stands where the sun sees its shadow."""
        slope = self.rays[..., :2] / np.maximum(self.rays[..., 2:], 0.03)
        shadow = self.pose.position[:2] + CLOUD_BASE * (slope - sun.vector[:2] / sun.cos_zenith)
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

    def band(self, sun: Sun) -> BoolArray:
        """The pixels under its shadow band."""
        way = self.lens.project(self.pose.axes @ sun.vector) - self.lens.centre
        way, half = way / np.linalg.norm(way), 0.4 * self.traits.shadow_band
        return (np.abs(self._offset @ (way[::-1] * [1, -1])) < half) & (self._offset @ way > -half)

    def _arriving(self, weather: Weather, time: float, sun: Sun) -> FloatArray:
        """RGB radiance with the sun, and with what the camera's own parts make of it."""
        traits, apart, dni = self.traits, self._from(sun), self._light(weather, time, sun)[0]
        sky = self.radiance(weather, time, sun)
        spread = np.exp(-apart / 0.1) * GLARE / (2 * np.pi * 0.1**2) + 30 * (apart < 0.025)
        if traits.shadow_band:
            on_band = 0.05 * np.median(sky) + 0.9 * dni * np.exp(-((apart / 0.1) ** 2))
            return np.where(self.band(sun)[..., None], on_band, sky)
        if traits.dirt:
            patches = cv2.resize(mottle(7, 2, 12), apart.shape[:2])[..., None]
            spread = spread + traits.dirt * np.clip(patches - 0.8, 0, 1)
        return sky + dni * spread

    def photograph(self, weather: Weather, time: int, sun: Sun, rng: np.random.Generator) -> bytes:
        """What it stores when its clock reads `time`. `sun` is the true one.

        A Mobotix header tells the light that the exposure hides.
        """
        traits = self.traits
        light = self._arriving(weather, time - traits.clock_offset, sun)
        light = light * self._size[..., None] * self.open[..., None]
        gain = traits.level / np.median(light[self.open]) * rng.uniform(0.8, 1.2)
        light = light * traits.cast * np.array(traits.rim_cast) ** (self._rim**2)
        light = light.mean(axis=2, keepdims=True).repeat(3, 2) if traits.grey else light
        linear = np.clip(light * gain * rng.normal(1, 0.01, self._rim.shape), 0, 1)
        linear = (linear * LINEAR[traits.white]).astype(np.float32)
        lux = 110 * linear.sum(axis=(0, 1)) @ (0.25, 0.7, 0.05) / gain
        stamp, width = np.zeros(linear.shape[:2], np.uint8), self.lens.width
        cv2.putText(stamp, str(time), (width // 3, width // 9), 0, width / 900, 255)
        linear[stamp > 0] = 0.8
        header = f"#:M1IMG\r\nTIT={time}.000\r\nLXR={10 * lux:.0f}\r\n".encode()
        comment = (b"\xff\xfe" + struct.pack(">H", len(header) + 2) + header) * traits.header
        stored = cv2.flip(linear, 1) if traits.mirrored else linear
        return b"\xff\xd8" + comment + to_jpeg(stored, 90)[2:]

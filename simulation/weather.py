"""The true light of the simulated site. It shares no formula with the methods that it tests."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import cv2
import numpy as np

from ..physics.radiometry.sun import Sun
from ..schemas.arrays import FloatArray

_TEXELS = 512


def mottle(seed: int, octaves: int, coarsest: int = 6) -> FloatArray:
    """A random pattern with a mean of 0 and a spread of 1: ever finer, ever fainter bumps."""
    rng, total = np.random.default_rng(seed), np.zeros((_TEXELS, _TEXELS), np.float32)
    for octave in range(octaves):
        bumps = rng.standard_normal((coarsest << octave,) * 2).astype(np.float32)
        total += cv2.resize(bumps, total.shape, interpolation=cv2.INTER_CUBIC) * 0.55**octave
    return (total - total.mean()) / total.std()


def sample(pattern: FloatArray, points: FloatArray, size: float) -> FloatArray:
    """A pattern that spans `size` metres and mirrors, at points of shape (rows, columns, 2)."""
    texels = (points * (_TEXELS / size) + _TEXELS / 2).astype(np.float32)
    return cv2.remap(pattern, texels, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)


@dataclass(frozen=True)
class Weather:
    """One deck of cloud that covers a share of the sky, drifts with `wind` and slowly changes.

    `start` is in seconds since 1970, and `wind` in metres per second towards east and north.
    """

    start: int
    cover: float
    wind: tuple[float, float] = (7.0, 3.0)
    seed: int = 0

    @cached_property
    def _patterns(self) -> tuple[FloatArray, FloatArray]:
        return mottle(self.seed, 5, 10), mottle(self.seed + 1, 5, 10)

    def transmittance(self, time: float, points: FloatArray) -> FloatArray:
        if self.cover in (0, 1):
            return np.full(points.shape[:-1], 1 - self.cover, np.float32)
        elapsed = time - self.start
        upwind = points - elapsed * np.array(self.wind)
        old, new = (sample(pattern, upwind, 4000) for pattern in self._patterns)
        density = math.cos(elapsed / 900) * old + math.sin(elapsed / 900) * new
        edge = NormalDist().inv_cdf(1 - self.cover)
        return np.exp(-14 * np.maximum(density - edge, 0) ** 1.5)

    def light(self, time: float, sun: Sun, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """DNI and DHI in W/m². The clear beam is Meinel's; cloud brightens the sky."""
        beam = 1353 * 0.74 ** (max(sun.cos_zenith, 0.02) ** -0.678) * (sun.cos_zenith > 0)
        swell = 1 + 0.2 * self.cover * np.sin((time - self.start) / 250 + points[..., 0] / 2500)
        dhi = (105 + 170 * self.cover) * sun.cos_zenith**0.6 * swell
        return beam * self.transmittance(time, points), dhi.astype(np.float32)

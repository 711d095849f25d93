"""Bursts of a simulated shadow speed sensor, as a straight edge passes over it."""

import numpy as np

from ..schemas.arrays import FloatArray

RATE, SECONDS = 667, 9


def burst(
    speed: float, direction: float, rng: np.random.Generator, azimuth: float = 0, width: float = 12
) -> FloatArray:
    """Shape (samples, 9), in counts of a 16-bit converter, for a penumbra so many metres wide.

    Each diode has a gain and an offset of its own, and noise of 0.05 % of the full light.
    """
    turns = np.radians(azimuth + 15 * np.arange(8) - direction)
    ahead = np.append(0, 0.297 * np.cos(turns))
    times = np.arange(RATE * SECONDS)[:, None] / RATE - rng.uniform(3.5, 5.5)
    depth = np.clip(2 * (speed * times - ahead) / width, -1, 1)
    hidden = 0.5 + (depth * np.sqrt(1 - depth**2) + np.arcsin(depth)) / np.pi  # Of the sun's disc.
    light = 1 - 0.7 * hidden + rng.normal(0, 5e-4, hidden.shape)
    return np.round(40000 * light * rng.uniform(0.8, 1.2, 9) + rng.uniform(0, 500, 9))

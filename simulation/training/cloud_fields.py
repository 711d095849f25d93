"""Random fields of cloud, as seen from above: cumulus, cellular sheets, cirrus and stratus.

A field is `TEXELS` wide and repeats. Lengths are in units of the cloud base's height.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy import fft

from ...schemas.arrays import FloatArray

TEXELS = 512
_DOWN, _ACROSS = (
    part.astype(np.float32)
    for part in np.meshgrid(fft.fftfreq(TEXELS), fft.rfftfreq(TEXELS), indexing="ij")
)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def fractal(
    rng: np.random.Generator, size: float, slope: float, stretch: float = 1, cells: bool = False
) -> FloatArray:
    """Noise of unit variance, whose amplitude falls by `slope` for features under `size` texels.

    `stretch` draws it out into streaks. With `cells` it has no larger features either.
    """
    turn = rng.uniform(0, np.pi)
    cos, sin = float(np.cos(turn)), float(np.sin(turn))
    along, across = (_DOWN * cos + _ACROSS * sin) * stretch, _ACROSS * cos - _DOWN * sin
    square = (along**2 + across**2) * size**2
    amplitude = (1 + square) ** (-slope / 2)
    if cells:
        amplitude *= square / (1 + square)
    white = rng.standard_normal((*square.shape, 2), np.float32).view(np.complex64)[..., 0]
    field = fft.irfft2(white * amplitude)
    return (field - field.mean()) / field.std()


def _warped(rng: np.random.Generator, field: FloatArray, texels: float) -> FloatArray:
    down, across = np.indices(field.shape, np.float32)
    x, y = (at + texels * fractal(rng, 200, 3.5) for at in (across, down))
    return cv2.remap(field, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)


@dataclass(frozen=True)
class CloudField:
    """Cloud stands where `excess` is positive, with an optical depth of `depth` for each unit.

    It is `span` wide, and `thickness` deep where the excess is 1. `height` is in kilometres.
    """

    excess: FloatArray
    depth: float
    span: float
    thickness: float
    height: float


def _covering(field: FloatArray, cover: float) -> FloatArray:
    """A `cover` above 1 lifts the whole field."""
    return field - float(np.quantile(field[::8, ::8], 1 - min(cover, 1))) + 6 * max(cover - 1, 0)


def cumulus(rng: np.random.Generator, cover: float) -> CloudField:
    field = fractal(rng, log_uniform(rng, 35, 200), rng.uniform(1.7, 2.5), rng.uniform(1, 1.5))
    field += rng.uniform(0, 0.7) * fractal(rng, 400, 4)
    depth, span = log_uniform(rng, 2, 40), log_uniform(rng, 6, 14)
    thickness = log_uniform(rng, 0.04, 0.4)
    return CloudField(_covering(field, cover), depth, span, thickness, rng.uniform(0.5, 3))


def cellular(rng: np.random.Generator, cover: float) -> CloudField:
    """Altocumulus and stratocumulus."""
    field = fractal(rng, log_uniform(rng, 7, 50), rng.uniform(2, 4), rng.uniform(1, 2), cells=True)
    field = rng.uniform(0.25, 1) * field + fractal(rng, log_uniform(rng, 80, 400), 2.2)
    depth, span = log_uniform(rng, 0.3, 8), log_uniform(rng, 5, 12)
    return CloudField(_covering(field, cover), depth, span, 0, rng.uniform(1, 6))


def cirrus(rng: np.random.Generator, cover: float) -> CloudField:
    field = fractal(rng, log_uniform(rng, 30, 200), rng.uniform(1.5, 2.4), log_uniform(rng, 1.5, 8))
    field = _warped(rng, field + fractal(rng, 300, 2.6, 2), rng.uniform(0, 14))
    depth, span = log_uniform(rng, 0.1, 1), log_uniform(rng, 5, 12)
    return CloudField(_covering(field, cover), depth, span, 0, rng.uniform(6, 11))


def stratus(rng: np.random.Generator, cover: float) -> CloudField:
    """Soft sheets. Above a cover of 1 they become ever more even."""
    field = fractal(rng, log_uniform(rng, 70, 500), rng.uniform(1.9, 3), rng.uniform(1, 2.5))
    excess = _covering(field, cover)
    if cover > 1:
        excess = np.exp(log_uniform(rng, 0.06, 0.8) * field)
    depth = log_uniform(rng, 0.4, 40) if cover > 1 else log_uniform(rng, 0.2, 6)
    return CloudField(excess, depth, log_uniform(rng, 6, 16), 0, rng.uniform(0.3, 5))


def random_fields(rng: np.random.Generator) -> list[CloudField]:
    """None, one or two layers, the highest first."""
    draw = rng.random()
    if draw < 0.12:
        return []
    if draw < 0.24:
        fields = [stratus(rng, 1.1)]
    elif draw < 0.32:  # A thin veil, through which the sun shines.
        fields = [replace(cirrus(rng, rng.uniform(0.7, 1.2)), depth=log_uniform(rng, 0.03, 0.25))]
    else:
        kind = (cumulus, cellular, cirrus, stratus)[rng.choice(4, p=(0.56, 0.15, 0.16, 0.13))]
        fields = [kind(rng, float(np.clip(rng.uniform(-0.05, 1.12), 0.02, 1.08)))]
    if rng.random() < 0.22:
        fields.append((cumulus, cellular, cirrus)[rng.integers(3)](rng, rng.uniform(0.03, 0.7)))
    return sorted(fields, key=lambda field: -field.height)

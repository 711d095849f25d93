"""The radiance of a random sky: Rayleigh and aerosol scattering, behind and before its clouds.

Radiance is per steradian, as a share of the sun's irradiance above the atmosphere. Colour arrays
have shape (3, rows, columns). The aim is the range of real skies, and not any one of them.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from ...physics.geometry.pose import unit_vector
from ...schemas.arrays import FloatArray
from .cloud_fields import TEXELS, CloudField, fractal, log_uniform, random_fields

_RAYLEIGH = np.array([0.062, 0.108, 0.205], np.float32)[:, None, None]
_WAVELENGTH = np.array([1.11, 0.98, 0.84], np.float32)[:, None, None]
"""Of red, green and blue, as shares of 550 nm."""
_SLICES = 9
FAINTEST, EDGE = 0.25, 0.64
"""A pixel counts as cloud if this share of its red light is cloud's, and this share of the most in
its surroundings. People mark a faint veil as cloud, but outline a bright one mid-edge."""


@dataclass(frozen=True)
class Sky:
    """`depth` is the clouds' optical depth along each ray, and `transmittance` theirs at the sun.

    `cloud` goes from 0 to 1 as they become plain to see. `beam` is the sun's irradiance by colour,
    without them.
    """

    radiance: FloatArray
    depth: FloatArray
    cloud: FloatArray
    sun: FloatArray
    beam: FloatArray
    transmittance: float


def henyey_greenstein(cosine: FloatArray, asymmetry: float) -> FloatArray:
    base = 1 + asymmetry**2 - 2 * asymmetry * cosine
    return (1 - asymmetry**2) / (4 * np.pi) / (base * np.sqrt(base))


def _air_mass(up: FloatArray) -> FloatArray:
    return 1 / (up + 0.025 * np.exp(-11 * up))


@dataclass(frozen=True)
class _Light:
    """What a layer is lit by and seen along. `slope` is (2, rows, columns), on a round earth."""

    sun: FloatArray
    cosine: FloatArray
    air_mass: FloatArray
    slope: FloatArray
    direct: FloatArray
    ambient: FloatArray


def random_sky(rng: np.random.Generator, rays: FloatArray) -> Sky:
    """Along `rays` of shape (3, rows, columns): east, north and up."""
    sun = unit_vector(rng.uniform(0, 360), 3 + 80 * rng.beta(1.4, 1.8)).astype(np.float32)
    up, cosine = np.maximum(rays[2], 0), np.tensordot(sun, rays, 1)
    mass, sun_mass = _air_mass(up), float(_air_mass(sun[2]))
    rayleigh = _RAYLEIGH * rng.uniform(0.6, 1)
    aerosol = log_uniform(rng, 0.008, 0.16) * _WAVELENGTH ** -rng.uniform(0.3, 1.7)
    total, peak = rayleigh + aerosol, rng.uniform(0.03, 0.35)
    phase = (1 - peak) * henyey_greenstein(cosine, rng.uniform(0.5, 0.72))
    phase += peak * henyey_greenstein(cosine, rng.uniform(0.82, 0.94))
    scattered = rayleigh * (0.06 * (1 + cosine**2)) + 0.92 * aerosol * phase
    beam = np.exp(-total * sun_mass)
    lit = beam ** rng.uniform(0.15, 0.5)
    again = total ** rng.uniform(1.2, 1.7) * rng.uniform(0.04, 0.14) * float(sun[2] + 0.2)
    far = (scattered * lit + again) / total
    clear = far * (1 - np.exp(-total * mass))
    if rng.random() < 0.3:  # Any smooth sky will do, so that the network learns no formula.
        rough = np.exp(-np.arccos(cosine.clip(-1, 1)) / rng.uniform(0.1, 0.7)) * rng.uniform(0, 3)
        hue = clear[:, ::8, ::8].mean(axis=(1, 2), keepdims=True) * _WAVELENGTH ** rng.uniform(
            -2.5, 0
        )
        white = float(hue.mean()) * rng.uniform(0, 1)
        clear = 0.6 * (hue * mass ** rng.uniform(0, 0.4) + white * (rough + (1 - up) ** 4))

    ambient = clear[:, ::8, ::8].mean(axis=(1, 2), keepdims=True) * rng.uniform(0.2, 0.9)
    slope = rays[:2] * 2 / (up + np.sqrt(up**2 + 0.002))
    light = _Light(sun, cosine, mass, slope, beam ** rng.uniform(0, 0.7), ambient)
    radiance, depth = clear, np.zeros_like(up)
    for field in random_fields(rng):
        shade = 1 / (1 + 0.1 * float(np.mean(depth[up > 0.5]))) if (up > 0.5).any() else 1
        own, glow = (_heaps if field.thickness else _sheet)(rng, field, light)
        # The air before a cloud veils it, and is itself shaded by it.
        before = rayleigh * (1 - np.exp(-field.height / 8)).item()
        before = before + aerosol * (1 - np.exp(-field.height / 1.5)).item()
        through, cover = np.exp(-before * mass), float(np.mean(field.excess[::8, ::8] > 0.3))
        sunlit = 1 - cover * (1 - np.exp(-field.depth / 2).item())
        grey = glow[:, ::8, ::8].mean(axis=(1, 2), keepdims=True) * rng.uniform(0.5, 0.9)
        veil = (far * sunlit + grey * (1 - sunlit)) * (1 - through)
        opacity = 1 - np.exp(-own)
        radiance = radiance * (1 - opacity) + (veil + through * glow * shade) * opacity
        depth += own
    share = np.clip(1 - clear[0] * np.exp(-depth) / radiance[0], 0, 1)
    around = (len(share) // 8,) * 2
    most = cv2.blur(cv2.dilate(np.float32(share * (up > 0.15)), np.ones(around, np.uint8)), around)
    needed = np.maximum(FAINTEST, EDGE * most)
    cloud = 1 / (1 + np.exp((needed - share) / 0.04))
    at_sun = cosine >= min(float(cosine.max()), 0.99996)
    return Sky(radiance, depth, cloud, sun, beam, float(np.exp(-depth[at_sun]).mean()))


def _sampled(image: FloatArray, slope: FloatArray, span: float, at: FloatArray) -> FloatArray:
    x, y = slope * (TEXELS / span) + at
    return cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)


def _glow(rng: np.random.Generator, light: _Light, depth: FloatArray) -> FloatArray:
    """The brightness of cloud that the sun reaches through this optical `depth`."""
    forward = 0.55 * henyey_greenstein(light.cosine, rng.uniform(0.8, 0.93))
    forward += 0.45 * henyey_greenstein(light.cosine, rng.uniform(0.3, 0.7))
    diffuse = rng.uniform(0.12, 0.32) * float(light.sun[2] + 0.15) * (1 - 0.75 * np.exp(-depth / 2))
    diffuse /= 1 + rng.uniform(0.04, 0.2) * depth
    return forward * np.exp(-depth * rng.uniform(0.3, 0.8)) + diffuse


def _coloured(rng: np.random.Generator, light: _Light, glow: FloatArray) -> FloatArray:
    """Shaded cloud has more of the sky's blue."""
    dim = np.minimum(glow / rng.uniform(0.02, 0.1), 1)
    return light.direct * glow + light.ambient * dim


def _sheet(
    rng: np.random.Generator, field: CloudField, light: _Light
) -> tuple[FloatArray, FloatArray]:
    """A flat layer's optical depth along each ray, and its radiance where it is opaque."""
    at = rng.uniform(0, TEXELS, (2, 1, 1)).astype(np.float32)
    vertical = field.depth * np.maximum(field.excess, 0) ** rng.uniform(1, 1.6)
    sunward = at + light.sun[:2, None, None] * rng.uniform(0, 5)
    sharp, soft = (
        _sampled(image, light.slope, field.span, where)
        for image, where in ((vertical, at), (cv2.GaussianBlur(vertical, (0, 0), 1.5), sunward))
    )
    # Towards the horizon a pixel spans many cells, and a sheet closes up.
    distant = np.clip(light.air_mass / 10 - 0.5, 0, 1)
    wide = _sampled(cv2.blur(vertical, (15, 15)), light.slope, field.span, at)
    sharp, soft = (part + distant * (wide - part) for part in (sharp, soft))
    glow = _glow(rng, light, (0.4 * sharp + 0.6 * soft) / float(np.sqrt(light.sun[2] + 0.1)))
    glow *= 1 - rng.uniform(0, 0.65) * (1 - 1 / light.air_mass) * np.minimum(soft / 5, 1)
    lumps = _sampled(fractal(rng, log_uniform(rng, 15, 80), 2.2), light.slope, field.span, at)
    glow *= np.exp(log_uniform(rng, 0.01, 0.25) * lumps * (1 - distant))
    if rng.random() < 0.1:  # The halo of ice crystals.
        glow *= 1 + 0.4 * np.exp(-(((light.cosine - 0.922) / 0.01) ** 2) - sharp)
    return sharp * light.air_mass ** rng.uniform(0.5, 0.9), _coloured(rng, light, glow)


def _heaps(
    rng: np.random.Generator, field: CloudField, light: _Light
) -> tuple[FloatArray, FloatArray]:
    """As `_sheet`, for cloud with sides and tops, in level slices from its base upwards."""
    at = rng.uniform(0, TEXELS, (2, 1, 1)).astype(np.float32)
    billows = fractal(rng, log_uniform(rng, 8, 30), rng.uniform(1.6, 2.6)) * rng.uniform(0.06, 0.35)
    soft = cv2.GaussianBlur(field.excess, (0, 0), rng.uniform(1, 3))
    reach = 0.4 * field.thickness * TEXELS / field.span / float(light.sun[2] + 0.3)
    above = np.roll(soft, (-light.sun[1::-1] * reach).round().astype(int), (0, 1))
    both, edge = cv2.merge([field.excess, above]), log_uniform(rng, 0.2, 2)
    path = field.depth * light.air_mass**0.7 * 2 / _SLICES
    depth, buried, relief = np.zeros((3, *light.cosine.shape), np.float32)
    for k in range(_SLICES):
        level = 2 * (k / _SLICES) ** 1.4
        slope = light.slope * (1 + level * field.thickness)
        excess, cover = cv2.split(_sampled(both, slope, field.span, at))
        bumps = _sampled(billows, slope, field.span, at + 37 * k)
        inside = np.clip((excess + bumps - level) / edge, 0, 1)
        own = inside * np.sqrt(inside) * path
        seen = np.exp(-depth) * (1 - np.exp(-own))
        buried += seen * np.maximum(0.7 * cover + 0.3 * excess + bumps - level, 0)
        relief += seen * bumps
        depth += own
    buried *= field.depth / (1.001 - np.exp(-depth))
    # Towards the horizon a ray passes so many clouds that their sides close up.
    crowding = float(np.mean(field.excess[::8, ::8] > 0)) ** 0.5 * log_uniform(rng, 0.2, 1.5)
    depth += crowding * np.maximum(light.air_mass - rng.uniform(3.5, 7), 0)
    glow = _glow(rng, light, buried + 0.3 * np.minimum(depth, 4))
    # Away from the sun, a camera sees the clouds' sunlit sides.
    sides = (1 - light.cosine) * (1 - 1 / light.air_mass) * np.minimum(depth / 6, 1)
    glow += rng.uniform(0.02, 0.14) * sides * np.exp(-buried / 6)
    glow *= np.exp(-rng.uniform(0, 1.5) * relief)
    return depth, _coloured(rng, light, glow)

"""A random sky camera: its lens, its surroundings, the sun's glare in it, and its processing."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from ...physics.geometry.pose import unit_vector
from ...schemas.arrays import Array, BoolArray, FloatArray
from .cloud_fields import log_uniform
from .skies import Sky

_WHITE_BALANCE = np.array([0.97, 1, 1.04], np.float32)[:, None, None]
"""Cameras are balanced for sunlight at the ground, which is warmer than above the air."""


@dataclass(frozen=True)
class Lens:
    """`rays` has shape (3, rows, columns).

    `offset` is each pixel's (x, y) from the centre, where the rim is at 1. `up` is the rays' third
    part as a user's rough calibration would have it.
    """

    rays: FloatArray
    offset: FloatArray
    up: FloatArray
    is_fisheye: bool

    def shrunk(self, side: int) -> Lens:
        rays, offset = (shrunk(part, side) for part in (self.rays, self.offset))
        rays /= np.linalg.norm(rays, axis=0)
        return Lens(rays, offset, shrunk(self.up[None], side)[0], self.is_fisheye)


def shrunk(planes: FloatArray, side: int) -> FloatArray:
    return np.stack([cv2.resize(p, (side, side), interpolation=cv2.INTER_AREA) for p in planes])


def random_lens(rng: np.random.Generator, side: int) -> Lens:
    """Mostly a fisheye that looks up, and at times a plain lens that looks anywhere."""
    offset = (np.indices((side, side), np.float32)[::-1] + 0.5) * 2 / side - 1
    offset = (offset + rng.normal(0, 0.015, (2, 1, 1)).astype(np.float32)) / rng.uniform(0.9, 1.03)
    radius, is_fisheye = np.hypot(*offset) + 1e-6, rng.random() > 0.05
    bend = rng.uniform(-0.1, 0.35)
    angle = rng.uniform(1.42, 1.68) * ((1 - bend) * radius + bend * radius**3)
    up, tilt = np.cos(radius * np.float32(np.pi / 2)), abs(rng.normal(0, 2))
    if not is_fisheye:
        angle, tilt = np.arctan(radius * rng.uniform(0.35, 0.9)), rng.uniform(0, 45)
        up = np.cos(radius * np.float32(np.pi / 6))
    local = np.concatenate([offset * np.sin(angle) / radius, np.cos(angle)[None]])
    turn = cv2.Rodrigues(unit_vector(rng.uniform(0, 360), 0) * np.radians(tilt))[0]
    return Lens(np.tensordot(turn.astype(np.float32), local, 1), offset, up, is_fisheye)


@dataclass(frozen=True)
class Shot:
    """`picture` is RGB codes, at twice the side of the rest.

    `is_sky` is true of a pixel, and `open` is what a mask says of it.

    `sun` is the sun's (column, row), or None if it is out of sight.
    """

    picture: Array
    open: BoolArray
    is_sky: BoolArray
    sun: tuple[int, int] | None


def _tint(rng: np.random.Generator, spread: float) -> FloatArray:
    """Gains for red, green and blue, which differ most in colour temperature."""
    warm, green = rng.normal(0, spread), rng.normal(0, 0.55 * spread)
    return np.exp(np.array([warm, green, -warm], np.float32))[:, None, None]


def _mottle(rng: np.random.Generator, cells: int | np.integer, like: Array) -> FloatArray:
    bumps = rng.standard_normal((cells, cells), np.float32)
    return cv2.resize(bumps, like.shape[::-1], interpolation=cv2.INTER_CUBIC)


def _smears(rng: np.random.Generator, like: Array) -> FloatArray:
    """Dust and dried drops: fine specks in patches, on a faint film."""
    specks: FloatArray
    specks = np.maximum(_mottle(rng, rng.integers(60, 192), like) - rng.uniform(0.5, 2.6), 0)
    specks *= np.maximum(1 + _mottle(rng, rng.integers(4, 14), like), 0) * log_uniform(rng, 0.2, 4)
    return specks + log_uniform(rng, 0.02, 0.25) * _mottle(rng, rng.integers(8, 60), like)


def _glare(rng: np.random.Generator, lens: Lens, sky: Sky, apart: FloatArray) -> FloatArray:
    """The halo, rays, lit dust and ghosts that a lens and its dome make of an unshaded sun.

    The sun has irradiance 1, and is `apart` radians from each pixel.
    """
    x, y = lens.offset
    sun_x, sun_y = (float(part.flat[apart.argmin()]) for part in (x, y))
    halo = log_uniform(rng, 0.3, 12) * (0.05 / (apart + 0.004)) ** rng.uniform(1.7, 3.2)
    halo += 1500 * np.exp(-((apart / 0.012) ** 2))
    if rng.random() < 0.6:
        around = np.arctan2(y - sun_y, x - sun_x) + np.pi
        spikes = np.maximum(rng.standard_normal(rng.integers(20, 120)), 0) ** 3
        if rng.random() < 0.5:
            spikes = np.tile(np.eye(9)[0] * 6, rng.choice([2, 4, 6, 8, 14]))
        turns = np.interp(around, np.linspace(0, 2 * np.pi, len(spikes)), spikes)
        halo *= 1 + rng.uniform(0, 0.5) * turns.astype(np.float32)
    dirt = log_uniform(rng, 0.006, 0.3)
    veil = dirt * (np.exp(-apart / rng.uniform(0.08, 0.4)) + rng.uniform(0, 0.05))
    veil *= 1 + _smears(rng, x)
    glare = halo * _tint(rng, 0.12) + np.maximum(veil, 0) * _tint(rng, 0.08)
    for _ in range(rng.poisson(2)):
        along, size = rng.uniform(-1.3, 1.3), log_uniform(rng, 0.012, 0.12)
        norm = float(np.hypot(sun_x, sun_y)) + 1e-3
        lengthwise = (x * sun_x + y * sun_y) / norm - along * norm
        sideways = (y * sun_x - x * sun_y) / norm
        away = (lengthwise / size) ** 2 + (sideways / size / log_uniform(rng, 0.4, 2)) ** 2
        ghost = np.exp(-(np.minimum(away, 30) ** rng.choice([1, 3]).item()))
        glare += ghost * (_tint(rng, 0.7) * log_uniform(rng, 0.003, 0.09) * (0.03 / size) ** 0.7)
    return glare * sky.beam


def _surroundings(rng: np.random.Generator, lens: Lens) -> BoolArray:
    """Hills, trees, buildings and masts."""
    around = np.arctan2(*lens.offset) + np.pi
    skyline = np.maximum(rng.normal(0, 0.03, 13), 0).repeat(10) + rng.uniform(-0.02, 0.08)
    skyline += np.maximum(rng.normal(-0.05, 0.05, 130), 0) * rng.uniform(0, 1.5)
    skyline += (rng.random(26) < 0.04).repeat(5) * rng.uniform(0, 0.35)
    hidden = lens.rays[2] < np.interp(around, np.linspace(0, 2 * np.pi, 130), skyline)
    drawn, side = hidden.astype(np.uint8), len(hidden)
    for _ in range(rng.poisson(0.8)):
        way = unit_vector(rng.uniform(0, 360), 0)[:2]
        foot, tip = ((side / 2 * (1 + k * way)).astype(int) for k in (1, rng.uniform(0.2, 0.9)))
        cv2.line(drawn, foot.tolist(), tip.tolist(), 1, int(rng.integers(1, 4)))
    return drawn > 0


def _exposed(rng: np.random.Generator, light: FloatArray, inside: BoolArray) -> FloatArray:
    """Codes from 0 to 1: automatic or short fixed exposure, white balance and a tone curve."""
    some = light[:, ::4, ::4][:, inside[::4, ::4]]
    some = np.minimum(some, 5 * np.median(some))
    mean = some.mean(axis=1)[:, None, None]
    balance = (mean.mean() / mean) ** (rng.uniform(0, 0.4) * (rng.random() < 0.25))
    level = rng.uniform(0.1, 0.5) if rng.random() < 0.85 else log_uniform(rng, 0.008, 0.12)
    light = np.maximum(light * (balance * level / mean.mean()), 1e-5)
    grey = light.mean(axis=0) + 1e-6
    if rng.random() < 0.4:  # Several exposures, merged.
        wide = cv2.GaussianBlur(np.minimum(grey, 3), (0, 0), rng.uniform(3, 15))
        gain = (level / (wide + 0.3 * level)) ** rng.uniform(0.1, 0.7)
        light, grey = light * gain, grey * gain
    light[1] *= (light[2] / light[0]).clip(0.2, 5) ** rng.normal(-0.03, 0.08)  # The sky's hue.
    light = np.maximum(grey + (light - grey) * rng.uniform(0.8, 1.6), 1e-5)
    if rng.random() < 0.6:
        knee, top = rng.uniform(0.3, 2), rng.uniform(1, 5)
        light = light / (1 + knee * light) * (1 + knee * top) / top
    codes = np.minimum(light, 1) ** (1 / rng.uniform(1.6, 2.6))
    codes += rng.uniform(-0.15, 0.6) * codes * (1 - codes) * (2 * codes - 1)
    black = rng.uniform(-0.05, 0.06) * min(5 * level, 1)
    return black + (1 - black) * codes


def _stored(rng: np.random.Generator, codes: FloatArray) -> Array:
    """With blur or sharpening, noise, a white below 255, and JPEG's losses at twice the side."""
    image = cv2.merge(list(codes))
    if rng.random() < 0.05:
        image = np.dstack([image @ rng.dirichlet([3, 4, 2]).astype(np.float32)] * 3)
    image += rng.uniform(-1, 1.2) * (image - cv2.GaussianBlur(image, (0, 0), rng.uniform(0.5, 1.3)))
    image += rng.standard_normal((*image.shape[:2], 1), np.float32) * log_uniform(rng, 3e-4, 0.01)
    white = 255 if rng.random() < 0.7 else rng.uniform(140, 255)
    picture = (np.clip(image, 0, 1) * white + 0.5).astype(np.uint8)
    side, quality = len(picture), [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(60, 98))]
    large = cv2.resize(picture, (2 * side, 2 * side), interpolation=cv2.INTER_CUBIC)
    return cv2.imdecode(cv2.imencode(".jpg", large, quality)[1], cv2.IMREAD_COLOR)


def photograph(rng: np.random.Generator, lens: Lens, sky: Sky) -> Shot:
    """One sky through a camera that is drawn anew."""
    x, y = lens.offset
    radius, cosine = np.hypot(x, y), np.tensordot(sky.sun, lens.rays, 1)
    apart = np.arccos(np.clip(cosine, -1, 1))
    row, column = np.unravel_index(apart.argmin(), apart.shape)
    inside = radius < 1 if lens.is_fisheye else radius < 2
    beyond = rng.uniform(1, 1.06) if rng.random() < 0.3 else 1  # A guessed circle is too wide.
    hidden = _surroundings(rng, lens) if lens.is_fisheye else lens.rays[2] < 0
    in_view = apart.min() < 0.03 and inside[row, column] and not hidden[row, column]
    level = float(np.median(sky.radiance[1, ::4, ::4][inside[::4, ::4]]))
    ground = level * log_uniform(rng, 0.05, 1.6) * np.exp(0.3 * _mottle(rng, 40, x))
    light = np.where(hidden, ground * _tint(rng, 0.12) * [[[1.15]], [[1]], [[0.7]]], sky.radiance)
    light, masked = light.astype(np.float32), hidden & (rng.random() < 0.5)
    glare = _glare(rng, lens, sky, apart) * (sky.transmittance * in_view)
    if lens.is_fisheye and rng.random() < 0.1:  # A shadow band, which also takes most glare.
        way = np.array([x[row, column], y[row, column]]) / radius[row, column]
        band = (abs(x * way[1] - y * way[0]) < rng.uniform(0.07, 0.17)) & (
            x * way[0] + y * way[1] > -0.1
        )
        glare = np.minimum(glare, 1) * rng.uniform(0.05, 1)
        light[:, band], hidden, masked, in_view = 0.1 * level, hidden | band, masked | band, False
    light += glare + level * log_uniform(rng, 0.003, 0.1) * (1 + _smears(rng, x))
    light *= np.exp(_tint(rng, 0.2) * _mottle(rng, rng.integers(3, 9), x) * rng.uniform(0, 0.12))
    blots = np.maximum(_mottle(rng, rng.integers(25, 90), x) - rng.uniform(2, 3.5), 0)
    light *= np.exp(-blots * rng.uniform(0, 0.8) - rng.uniform(-0.1, 0.9) * radius**2)
    if lens.is_fisheye:
        light *= np.clip((1 - radius) / log_uniform(rng, 0.01, 0.12), 0.01, 1)
    rim = np.minimum(radius, 1) ** rng.uniform(1.5, 4)
    light *= _tint(rng, 0.07 if rng.random() < 0.85 else 0.16) * _WHITE_BALANCE
    light *= _tint(rng, 0.04 if rng.random() < 0.7 else 0.13) ** rim
    picture = _stored(rng, _exposed(rng, light, inside))
    if in_view and sky.transmittance > 0.5 and rng.random() < 0.08:
        middle = 2 * int(column), 2 * int(row)  # Some sensors turn the sun black.
        cv2.circle(picture, middle, int(rng.integers(1, 3)), (30, 30, 30), -1)
    masked = (
        masked
        | (~inside & (radius > beyond))
        | (lens.up < rng.uniform(0, 0.2) * (rng.random() < 0.3))
    )
    if rng.random() < 0.15:  # The frame cuts the circle.
        masked |= abs(y) > rng.uniform(0.7, 0.95)
    sun = (int(column), int(row)) if in_view and not masked[row, column] else None
    return Shot(picture, ~masked, inside & ~hidden & ~masked, sun)

"""Veiling glare: the light that dust on a camera's glass scatters over its whole frame.

It is a share of the frame's own light, widely blurred. In a shadow it brightens dark ground by as
much as bright ground, which tells it from the sky's light. The method is our own, and its constants
were chosen on synthetic scenes.
"""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from ...schemas.arrays import Array, FloatArray, IntArray
from ..images import LINEAR
from ..numerics.least_squares import NormalEquations
from .mosaic import Mosaic
from .response import linearise

THUMBNAIL, _SPREAD, _FINER = (16, 12), 0.1, 6
"""A thumbnail's columns and rows, the blur as a share of the frame's width, and how many times
finer the blurred light is read.
"""
LEAST_VEIL = 0.05
"""A smaller share of scattered light cannot be told from haze. One camera alone needs twice it."""
_COMMON, _OWN, _LEVEL, _HAZE = 0.07, 0.02, 0.25, 0.3
"""The expected size of the veil that all cameras share, and of each one's own; of the error of full
shadow's level; and of haze, as a share of that level at 1 km.
"""
_SCATTER, _INDEPENDENT = 0.12, 0.05
"""The relative scatter of full shadow's brightness, and what one cell counts for."""


def thumbnail(image: Array) -> FloatArray:
    """An 8-bit frame's first channel in linear light, shrunk to a few pixels."""
    spots = cv2.resize(image, np.multiply(THUMBNAIL, 4), interpolation=cv2.INTER_NEAREST_EXACT)
    return cv2.resize(LINEAR[np.atleast_3d(spots)[..., 0]], THUMBNAIL, interpolation=cv2.INTER_AREA)


@lru_cache(2)
def veil_pixels(mosaic: Mosaic) -> IntArray:
    """For each element of the mosaic, its flat index into what `scattered_light` gives."""
    size, parts = np.multiply(THUMBNAIL, _FINER), []
    for k, footprint in enumerate(mosaic.footprints.values()):
        share = footprint.centres / [footprint.lens.width, footprint.lens.height]
        column, row = np.minimum(share * size, size - 1).astype(int).T
        parts.append((k * size[1] + row) * size[0] + column)
    return np.concatenate(parts)


def scattered_light(small: FloatArray | None, curve: FloatArray) -> FloatArray:
    """A thumbnail as dust would blur it, by its camera's response `curve`. None gives black."""
    light = np.zeros(THUMBNAIL[::-1], np.float32) if small is None else linearise(small, curve)
    blurred = cv2.GaussianBlur(light, (0, 0), _SPREAD * THUMBNAIL[0])
    return cv2.resize(blurred, np.multiply(THUMBNAIL, _FINER))


@dataclass(frozen=True)
class ShadedCells:
    """Cells in full shadow, each seen by the camera of that number.

    `brightness` and `scattered` are its signal and the blurred frame's there, as multiples of what
    full shadow should look like. `haze` is in proportion to the air's share in that signal.
    """

    camera: IntArray
    brightness: FloatArray
    scattered: FloatArray
    haze: FloatArray


def fit_veils(known: NormalEquations, any_size: bool = False) -> tuple[FloatArray, float]:
    """Each camera's share of scattered light, and full shadow's level over its reference's.

    A small share is given as 0, unless `any_size` is wanted.
    """
    cameras = len(known.moment) - 2
    covariance = np.diag([_LEVEL**2, _HAZE**2, *[_OWN**2] * cameras])
    covariance[2:, 2:] += _COMMON**2
    level, _, *veils = known.solve(np.zeros(cameras + 2), np.linalg.inv(covariance))
    shown = any_size | (abs(np.mean(veils)) > LEAST_VEIL) | (np.abs(veils) > 2 * LEAST_VEIL)
    return np.clip(veils, -0.3, 0.6) * shown + 0.0, float(np.clip(1 + level, 0.3, 2.5))


def add_shaded_cells(known: NormalEquations, cells: ShadedCells, gap: float) -> NormalEquations:
    """Add one tick's cells to the regression for the veils, `gap` seconds after the last."""
    if len(cells.camera) < 20:
        return known
    own = cells.camera == np.arange(len(known.moment) - 2)[:, None]
    design = np.vstack([np.ones_like(cells.haze), cells.haze, own * cells.scattered])
    target, result = cells.brightness - 1, known
    weight = np.full(len(target), _INDEPENDENT / _SCATTER**2) / (1 + cells.scattered / 8) ** 2
    robust = 1 / (1 + (target - np.median(target)) ** 2)
    for _ in range(2):
        result = known.add(design, target, weight * robust, gap)
        fit = np.linalg.solve(result.normal + np.eye(len(design)), result.moment)
        robust = 1 / (1 + ((target - fit @ design) / (2 * _SCATTER)) ** 2) ** 2
    return known.add(design, target, weight * robust, gap)

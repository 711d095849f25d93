"""Veiling glare: the light that dust on a camera's glass scatters over its whole frame.

It is a share of the frame's own light, widely blurred, and `contrast.py` fits that share. The model
is our own, and its constants were chosen on synthetic scenes.
"""

from collections.abc import Mapping

import cv2
import numpy as np

from ...schemas.arrays import Array, FloatArray, IntArray
from ..images import LINEAR
from ..numerics.caching import site_cache
from ..observation import Observation
from .mosaic import Mosaic
from .response import linearise

THUMBNAIL, _SPREAD, _FINER = (16, 12), 0.1, 6
"""A thumbnail's columns and rows, the blur as a share of the frame's width, and how many times
finer the blurred light is read.
"""
LEAST_VEIL = 0.05
"""A smaller share of scattered light cannot be told from haze. One camera alone needs twice it."""


def thumbnail(image: Array) -> FloatArray:
    """An 8-bit frame's first channel in linear light, shrunk to a few pixels."""
    spots = cv2.resize(image, np.multiply(THUMBNAIL, 4), interpolation=cv2.INTER_NEAREST_EXACT)
    return cv2.resize(LINEAR[np.atleast_3d(spots)[..., 0]], THUMBNAIL, interpolation=cv2.INTER_AREA)


@site_cache(2)
def veil_pixels(mosaic: Mosaic) -> IntArray:
    """For each element of the mosaic, its flat index into what `scattered_light` gives."""
    size, parts = np.multiply(THUMBNAIL, _FINER), []
    for k, footprint in enumerate(mosaic.footprints.values()):
        share = footprint.centres / [footprint.lens.width, footprint.lens.height]
        column, row = np.minimum(share * size, size - 1).astype(int).T
        parts.append((k * size[1] + row) * size[0] + column)
    return np.concatenate(parts)


def thumbnails_of(mosaic: Mosaic, frames: Mapping[str, Observation]) -> FloatArray:
    """Each camera's thumbnail, which is black if it has sent no frame."""
    found = np.zeros((len(mosaic.counts), *THUMBNAIL[::-1]), np.float32)
    for k, name in enumerate(mosaic.slices):
        if name in frames and frames[name].thumbnail is not None:
            found[k] = frames[name].thumbnail
    return found


def scattered_light(thumbnails: FloatArray, curves: FloatArray) -> FloatArray:
    """The cameras' thumbnails as dust would blur them, by their response `curves`."""
    spread, size = _SPREAD * THUMBNAIL[0], np.multiply(THUMBNAIL, _FINER)
    linear = map(linearise, thumbnails, curves)
    return np.stack([cv2.resize(cv2.GaussianBlur(one, (0, 0), spread), size) for one in linear])


def shown_veils(veils: FloatArray, any_size: bool) -> FloatArray:
    """The fitted `veils`, with 0 for a small one unless `any_size` is wanted."""
    shown = any_size | (np.mean(veils) > LEAST_VEIL) | (veils > 2 * LEAST_VEIL)
    return np.maximum(veils, 0) * shown

"""The clear-sky library (Nouri, §2.1.1, after Wilbert et al. 2016), filled from a camera's frames.

It holds the clear sky's red-to-blue ratio by air mass, pixel zenith angle (PZA) and sun pixel angle
(SPA). The published one has Linke turbidity for a fourth axis, and takes cloudless days. Here each
frame's own clear pixels give an offset in place of the turbidity, so any gap between clouds adds to
it. A residual for each part of the image takes up dirt and colour shading.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.library import CameraLibrary
from ..numerics.quantiles import quantile
from ..numerics.resizing import shrink
from .dome import Dome
from .running_means import shrunk, updated

CELL = 4
"""A cell of the library is this many pixels of the image a side."""
_AIR_MASSES = 1.15, 1.4, 1.9, 2.8, 5.0
_PZA_BINS, _SPA_BINS = 12, 24
_SHAPE = len(_AIR_MASSES) + 1, _PZA_BINS, _SPA_BINS
_LEAST_CLEAR, _MOST_OFFSET = 100, 0.12
"""Cells that give a frame's offset, and how far haze can shift the log of the ratio."""
_LEAST_CONTRAST = 0.06
"""Of the log of the ratio, between clear sky and cloud. Below it colour tells nothing."""
_CLOUD_FROM, _STEEPNESS, _MOST_ODDS = 0.25, 8.0, 1.5
"""The share of the contrast at which the library's log odds are 0, their slope, and their limit."""


_NEXT_AIR_MASS, _KNOWN = 0.05, 0.3
"""The weight of the neighbouring bin of air mass, and the confidence from which a bin is
relied on.
"""


@dataclass(frozen=True)
class SkyCells:
    """A frame in cells, each with the logarithm of its red-to-blue `ratio` and its library bin."""

    ratio: FloatArray
    air_mass: int
    pza: FloatArray
    spa: FloatArray

    @classmethod
    def of(cls, image: Array, dome: Dome, spa: FloatArray, cos_zenith: float) -> SkyCells:
        """The cells of an RGB image. Bins are narrower near the horizon and near the sun."""
        red, blue = (cv2.extractChannel(image, k).astype(np.float32) for k in (0, 2))
        red, blue = (cv2.log(shrink(part, CELL) + 1) for part in (red, blue))
        low = 1 - np.sqrt(np.clip(shrink(dome.rays[2], CELL), 0, 1))
        away = np.sqrt(shrink(spa, CELL) / np.float32(math.pi))
        air_mass = bisect.bisect(_AIR_MASSES, 1 / max(cos_zenith, 0.01))
        return cls(red - blue, air_mass, np.sqrt(low) * (_PZA_BINS - 1), away * (_SPA_BINS - 1))


def clear_ratio(library: CameraLibrary, cells: SkyCells) -> tuple[FloatArray, FloatArray]:
    """Each cell's log red-to-blue ratio under a clear sky, and from 0 to 1 how well it is known."""
    if not (table := library.clear_sky):
        return np.zeros_like(cells.ratio), np.zeros_like(cells.ratio)
    near = (
        _NEXT_AIR_MASS ** np.abs(np.arange(_SHAPE[0]) - cells.air_mass)[:, None, None]
        * table.weight
    )
    total, weight = (
        cv2.remap(part.sum(axis=0).astype(np.float32), cells.spa, cells.pza, cv2.INTER_LINEAR)
        for part in (near * table.value, near)
    )
    residual = shrunk(library.residual, 1) if library.residual else 0
    return total / (weight + 1e-9) + residual, weight / (weight + 1)


def _offset(departure: FloatArray, known: FloatArray, clear: BoolArray) -> float:
    some = departure[clear & (known > _KNOWN)]
    found = quantile(some, 0.5) if some.size >= _LEAST_CLEAR else 0
    return min(max(found, -_MOST_OFFSET), _MOST_OFFSET)


def cloud_odds(
    library: CameraLibrary, cells: SkyCells, clear: BoolArray, cloud_ratio: FloatArray
) -> FloatArray:
    """What the library adds to each cell's log odds of cloud, given the cells that seem `clear`.

    `cloud_ratio` is each cell's log red-to-blue ratio under cloud.
    """
    expected, known = clear_ratio(library, cells)
    expected += _offset(cells.ratio - expected, known, clear)
    contrast = np.maximum(cloud_ratio - expected, 1e-3)
    odds = _STEEPNESS * ((cells.ratio - expected) / contrast - _CLOUD_FROM)
    telling = np.clip(contrast / _LEAST_CONTRAST - 1, 0, 1)
    return np.clip(odds, -_MOST_ODDS, _MOST_ODDS) * known * telling


def update_clear_sky(
    library: CameraLibrary, cells: SkyCells, clear: BoolArray, frame_weight: float
) -> CameraLibrary:
    """Add a frame's `clear` cells to the library.

    A bin with four of them gets the `frame_weight`.
    """
    if clear.sum() < _LEAST_CLEAR:
        return library
    expected, known = clear_ratio(library, cells)
    departure = cells.ratio - expected
    departure -= _offset(departure, known, clear)
    residual = shrunk(library.residual, 1) if library.residual else np.zeros_like(known)
    at = (cells.pza[clear].round() * _SPA_BINS + cells.spa[clear].round()).astype(int)
    at += cells.air_mass * _PZA_BINS * _SPA_BINS
    count, total = (
        np.bincount(at, values, math.prod(_SHAPE)).reshape(_SHAPE)
        for values in (None, (cells.ratio - residual)[clear])
    )
    table = updated(
        library.clear_sky, total / np.maximum(count, 1), frame_weight * (count / 4).clip(0, 1)
    )
    own = updated(library.residual, residual + departure, frame_weight * clear * (known > _KNOWN))
    return replace(library, clear_sky=table, residual=own)

"""A blend as decks: for each layer a wide sheet, the ground's correction, and its growth."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import cv2
import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ..clouds.cover import Cover
from ..clouds.glances import PLANE
from ..geometry.grid import Grid
from ..sky.blueness import enlarge, shrink
from .blend import HALF_SEEN, Blend, Drifter, Trace, doubt, transmittance
from .decks import Deck, Sheet, departure, moments, upwind

SPREADING = 80.0
"""Metres over which a difference seen on the ground carries beyond what was seen."""
HAZY_FROM, _RINGS = 3.0, 8
"""The slope beyond which a camera tells where clouds are, but not how many, and rings a slope."""


def decks(
    blend: Blend, near: Grid, layers: Sequence[Drifter], lasts: float, repeats: bool
) -> list[Deck]:
    """With `repeats`, the pattern in view goes on beyond it (Nouri, §4.5)."""
    found = []
    for layer in layers:
        trace = blend.traces[str(layer.number)]
        usual, seen = np.append(trace.usual, 0).astype(np.float32), moments(trace.transmittance, 0)
        usual[:2] = np.clip(usual[:2] + blend.bias / len(layers), 0, usual[:2].clip(1))
        if layer.cover:
            wide = _from_the_sky(layer, layer.cover, trace, usual, repeats)
        else:
            alone = Sheet(departure(seen, usual, trace.weight), near)
            wide = upwind(alone, trace.weight, layer.velocity, lasts)
        sheets = [wide]
        if trace.weight.max() > 0.02:
            sheets.append(correction(seen, trace.weight, wide.on(near) + usual, near))
        if layer.growth is not None:
            change = layer.growth * np.float32(trace.curve.values(layer.typical)[-1] - 1)
            grid = Grid(len(change), 2 * layer.grid.half / len(change))
            values = cv2.merge([change, change, 0 * change])
            sheets.append(Sheet(values, grid, wide.middle, grows=True))
        found.append(Deck(tuple(sheets), usual, layer.velocity, layer.smoothing))
    return found


def correction(seen: FloatArray, weight: FloatArray, expected: FloatArray, near: Grid) -> Sheet:
    """From the `expected` moments to those `seen`. It also reaches a little beyond them."""
    own, sigma = departure(seen, expected, weight), SPREADING / near.resolution / 4
    total, mass = (cv2.GaussianBlur(shrink(v, 4), (0, 0), sigma) for v in (own, weight))
    around = enlarge(total / (mass + 0.15)[..., None], own)
    values = own + cv2.multiply(around, cv2.merge([1 - weight] * 3))
    return Sheet(values * _fading(near), near)


@cache
def _fading(near: Grid) -> FloatArray:
    """So that the grid's edge leaves no seam."""
    inside = np.clip((1 - np.abs(near.axis) / near.half) / 0.15, 0, 1)
    return np.dstack([np.outer(inside, inside)] * 3).astype(np.float32)


@cache
def _rings() -> tuple[IntArray, FloatArray]:
    """Each cell's ring around the zenith, and from 0 to 1 how hazy each ring is."""
    ring = (np.linalg.norm(PLANE.centres(), axis=-1) * _RINGS).astype(np.uint8)
    return ring, np.clip(np.arange(256) / _RINGS - HAZY_FROM, 0, 1)


def _from_the_sky(
    layer: Drifter, cover: Cover, trace: Trace, usual: FloatArray, repeats: bool
) -> Sheet:
    through, seen = (
        transmittance(layer, trace, cover.opacity),
        cover.weight / (cover.weight + HALF_SEEN),
    )
    mean = through - usual[0]
    square = through**2 + doubt(layer, trace, through, cover.weight) - usual[1]
    ring, hazy = _rings()
    some, weight = ring[::3, ::3].ravel(), seen[::3, ::3].ravel()
    for image in (mean, square):  # A far ring is made as cloudy as the sky usually is.
        total, mass = (np.bincount(some, weight * v, 256) for v in (image[::3, ::3].ravel(), 1))
        image -= cv2.LUT(ring, (hazy * total / (mass + 5)).astype(np.float32))
    values = cv2.merge([mean * seen, square * seen, seen])
    east, north = (layer.middle + trace.offset).tolist()
    if not repeats:
        return Sheet(values, layer.grid, (east, north))
    edge = PLANE.cells // 6  # The square within the circle that a camera sees.
    grid = Grid(PLANE.cells - 2 * edge, layer.grid.resolution)
    return Sheet(values[edge:-edge, edge:-edge], grid, (east, north), border=cv2.BORDER_WRAP)

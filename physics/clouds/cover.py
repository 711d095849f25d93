"""Each layer's opacity, gathered from all cameras and carried along with its drift.

What the sun's glare or a lower cloud hides now was seen a little earlier, or by another camera.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..geometry.grid import Grid
from ..radiometry.sun import Sun
from ..sky.blueness import enlarge, shrink
from .glances import PLANE
from .layers import Layer
from .views import View, trust

FRESH = 20.0
"""Seconds after which the best of views counts half as much as a new one."""
FORMS = 900.0
"""Seconds in which a cloud can form where a layer was seen to be clear."""
DEPTH, DEEPEST = 0.09, 200.0
"""Of the cloud that a camera sees from the side: as a share of its height, and at most."""
CLOUDY = 0.4


@dataclass(frozen=True)
class Cover:
    """On `PLANE`, as from the site's origin. `weight` is about 1 for each good view of a cell."""

    opacity: FloatArray
    weight: FloatArray

    def moved(self, layer: Layer, seconds: float) -> Cover:
        total, weight = (
            _drifted(image, layer, seconds) for image in (self.opacity * self.weight, self.weight)
        )
        return Cover(total / (weight + 1e-6), weight / (1 + weight * np.float32(seconds / FRESH)))


def _drifted(image: FloatArray, layer: Layer, seconds: float) -> FloatArray:
    return PLANE.resample(image, PLANE, np.array(layer.drift or (0, 0)) * seconds)


def carried(view: View, layer: Layer, seconds: float) -> View:
    """As it would be so many seconds later, for a frame that was not taken at the tick."""
    if abs(seconds) * math.hypot(*layer.drift) < 0.2 * PLANE.resolution:
        return view
    opacity, weight = (_drifted(image, layer, seconds) for image in (view.opacity, view.weight))
    return View(opacity, weight, view.position)


def gaps(
    last: FloatArray | None, views: Sequence[View], layer: Layer, seconds: float
) -> FloatArray:
    """From 0 to 1, how clear a layer is at least: as clear as any camera has lately seen it."""
    clear = np.zeros(PLANE.shape, np.float32)
    if last is not None:
        clear = _drifted(last, layer, seconds) * np.float32(math.exp(-seconds / FORMS))
    for view in views:
        own = (1 - cv2.blur(view.opacity, (3, 3))) * (view.weight > 0.3 * trust())
        clear = cv2.max(clear, PLANE.resample(own, PLANE, view.position[:2] / layer.height))
    return clear


def split(
    view: View,
    earlier: FloatArray,
    seconds: float,
    layers: Sequence[Layer],
    clear: Sequence[FloatArray],
) -> list[View]:
    """One view for each layer, lowest first, given their gaps and the `earlier` opacity.

    A cloud belongs to the layer whose drift explains its edges, and which had no gap there. Its
    even inside goes with the parts nearby that are as opaque. Behind it, higher layers are unknown.
    """
    opacity, weight = view.opacity, view.weight
    thin, thick = np.clip(2.5 - 4 * opacity, 0, 1), np.clip(6 * opacity - 4.5, 0, 1)
    kinds, misfits = (thin, 1 - thin - thick, thick), []
    for layer, gap in zip(layers, clear, strict=True):
        most = 1 - PLANE.resample(gap, PLANE, -view.position[:2] / layer.height)
        edges = cv2.absdiff(_drifted(earlier, layer, seconds), opacity)
        misfit = (2 * edges + np.maximum(opacity - most, 0)) * weight
        misfits.append(sum(kind * _nearby(kind * misfit) for kind in kinds) + np.float32(1e-7))
    odds = np.min(misfits, axis=0) / misfits
    odds *= odds * odds
    views = []
    for share in odds / odds.sum(axis=0):
        views.append(View(opacity * share, weight, view.position))
        weight = weight * np.square(1 - share * np.clip(opacity / CLOUDY, 0, 1))
    return views


def _nearby(image: FloatArray) -> FloatArray:
    small = shrink(image, 3)
    near, far = cv2.GaussianBlur(small, (0, 0), 0.8), cv2.blur(small, (13, 13))
    return enlarge(near + 0.3 * far + 0.1 * float(small.mean()), image)


def gather(last: Cover | None, views: Sequence[View], height: float, sun: Sun) -> Cover:
    """Add `views` to a cover that has been moved on.

    A cloud's depth lengthens its outline along the line of sight. That is taken off for each
    camera, and put on for the sun.
    """
    total: FloatArray = np.zeros(PLANE.shape, np.float32)
    weight = total.copy()
    deep = min(DEPTH, DEEPEST / height) / 2
    for view in views:
        cell = PLANE.resolution * max(1 - view.position[2] / height, 0.1)
        own, base, top = (Grid(PLANE.cells, cell * k) for k in (1, 1 - deep, 1 + deep))
        shift = view.position[:2] / height
        part = PLANE.resample(view.weight, own, shift)
        total += part * cv2.min(*(PLANE.resample(view.opacity, g, shift) for g in (base, top)))
        weight += part
    plan = total / (weight + 1e-6)
    total = weight * cv2.max(*(PLANE.resample(plan, PLANE, k * sun.slope) for k in (-deep, deep)))
    if last:
        total, weight = total + last.opacity * last.weight, weight + last.weight
    return Cover(total / (weight + 1e-6), weight)

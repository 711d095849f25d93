"""Each cloud layer's opacity as a composite of all cameras and of earlier frames.

The composite is advected with the layer's optical flow. So what the sun's glare or a lower cloud
hides now is known from a little earlier, or from another camera. The method is our own.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..geometry.grid import Grid
from ..numerics.resizing import enlarge, shrink
from ..radiometry.sun import Sun
from .camera_opacity import CameraOpacity, zenith_weight
from .layers import Layer
from .rectification import SKY_GRID

HALF_WEIGHT_AGE = 20.0
"""The seconds after which even the best observation counts half as much as a new one."""
FORMATION_TIME = 900.0
"""Seconds in which a cloud can form where a layer was seen to be clear."""
DEPTH, DEEPEST = 0.09, 200.0
"""The assumed depth of a cloud that is seen from the side: as a share of its height, and at most.
"""
CLOUDY = 0.4
"""The opacity from which a cell counts as cloud."""


_STILL, _WELL_SEEN = 0.2, 0.3
"""The shift in cells below which an image is not advected, and the share of its full weight that a
cell needs to show a gap.
"""
_NEAR, _FAR, _FAR_WEIGHT, _SKY_WEIGHT = 0.8, (13, 13), 0.3, 0.1
"""A cell's misfit is pooled over a Gaussian and a box of these sizes, in cells of three, and over
the whole sky. The last two are the weights of the box and of the whole sky.
"""


@dataclass(frozen=True)
class Composite:
    """One layer's `opacity` from 0 to 1 on `SKY_GRID`, as seen from the site's origin.

    A cell's `weight` is about 1 for each recent and good observation of it.
    """

    opacity: FloatArray
    weight: FloatArray

    def advected(self, layer: Layer, seconds: float) -> Composite:
        """The composite so many seconds later: moved with the flow, and with less weight."""
        total, weight = (
            _advect(image, layer, seconds) for image in (self.opacity * self.weight, self.weight)
        )
        return Composite(
            total / (weight + 1e-6), weight / (1 + weight * np.float32(seconds / HALF_WEIGHT_AGE))
        )


def _advect(image: FloatArray, layer: Layer, seconds: float) -> FloatArray:
    return SKY_GRID.resample(image, SKY_GRID, np.array(layer.flow or (0, 0)) * seconds)


def advect_opacity(camera: CameraOpacity, layer: Layer, seconds: float) -> CameraOpacity:
    """A camera's opacity so many seconds later, for a frame that was not taken at the tick."""
    if abs(seconds) * math.hypot(*layer.flow) < _STILL * SKY_GRID.resolution:
        return camera
    opacity, weight = (_advect(image, layer, seconds) for image in (camera.opacity, camera.weight))
    return CameraOpacity(opacity, weight, camera.position)


def clear_gaps(
    last: FloatArray | None, cameras: Sequence[CameraOpacity], layer: Layer, seconds: float
) -> FloatArray:
    """How clear each cell of a layer is at least, from 0 to 1 on `SKY_GRID`.

    It is as clear as any camera has lately seen it. `last` is the result of so many `seconds`
    before.
    """
    clear = np.zeros(SKY_GRID.shape, np.float32)
    if last is not None:
        clear = _advect(last, layer, seconds) * np.float32(math.exp(-seconds / FORMATION_TIME))
    for camera in cameras:
        own = (1 - cv2.blur(camera.opacity, (3, 3))) * (
            camera.weight > _WELL_SEEN * zenith_weight()
        )
        clear = cv2.max(clear, SKY_GRID.resample(own, SKY_GRID, camera.position[:2] / layer.height))
    return clear


def split_by_layer(
    camera: CameraOpacity,
    earlier: FloatArray,
    seconds: float,
    layers: Sequence[Layer],
    clear: Sequence[FloatArray],
) -> list[CameraOpacity]:
    """Divide a camera's opacity among the layers, lowest first.

    `earlier` is its opacity of so many `seconds` before, and `clear` holds each layer's gaps. A
    cloud belongs to the layer whose flow explains its edges, and which had no gap there. Its even
    inside goes with the parts nearby that are as opaque. Behind it, the higher layers get no
    weight.
    """
    opacity, weight = camera.opacity, camera.weight
    thin, thick = np.clip(2.5 - 4 * opacity, 0, 1), np.clip(6 * opacity - 4.5, 0, 1)
    kinds, misfits = (thin, 1 - thin - thick, thick), []
    for layer, gap in zip(layers, clear, strict=True):
        most = 1 - SKY_GRID.resample(gap, SKY_GRID, -camera.position[:2] / layer.height)
        edges = cv2.absdiff(_advect(earlier, layer, seconds), opacity)
        misfit = (2 * edges + np.maximum(opacity - most, 0)) * weight
        misfits.append(sum(kind * _nearby(kind * misfit) for kind in kinds) + np.float32(1e-7))
    odds = np.min(misfits, axis=0) / misfits
    odds *= odds * odds
    cameras = []
    for share in odds / odds.sum(axis=0):
        cameras.append(CameraOpacity(opacity * share, weight, camera.position))
        weight = weight * np.square(1 - share * np.clip(opacity / CLOUDY, 0, 1))
    return cameras


def _nearby(image: FloatArray) -> FloatArray:
    small = shrink(image, 3)
    near, far = cv2.GaussianBlur(small, (0, 0), _NEAR), cv2.blur(small, _FAR)
    return enlarge(near + _FAR_WEIGHT * far + _SKY_WEIGHT * float(small.mean()), image)


def add_to_composite(
    last: Composite | None, cameras: Sequence[CameraOpacity], height: float, sun: Sun
) -> Composite:
    """Add the cameras' opacity of a layer at this `height` to its `last` composite.

    A cloud's depth lengthens its outline along the line of sight. That is taken off for each
    camera, and put on for the sun. `last` must already be advected to this tick.
    """
    total: FloatArray = np.zeros(SKY_GRID.shape, np.float32)
    weight = total.copy()
    deep = min(DEPTH, DEEPEST / height) / 2
    for camera in cameras:
        cell = SKY_GRID.resolution * max(1 - camera.position[2] / height, 0.1)
        own, base, top = (Grid(SKY_GRID.cells, cell * k) for k in (1, 1 - deep, 1 + deep))
        shift = camera.position[:2] / height
        part = SKY_GRID.resample(camera.weight, own, shift)
        total += part * cv2.min(*(SKY_GRID.resample(camera.opacity, g, shift) for g in (base, top)))
        weight += part
    plan = total / (weight + 1e-6)
    total = weight * cv2.max(
        *(SKY_GRID.resample(plan, SKY_GRID, k * sun.slope) for k in (-deep, deep))
    )
    if last:
        total, weight = total + last.opacity * last.weight, weight + last.weight
    return Composite(total / (weight + 1e-6), weight)

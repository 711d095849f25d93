"""The clouds' transmittance at a sky camera, from its view of the sun's disc or of its glint."""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from .response import brightest_channel
from .segmentation import Segmentation
from .shadow_band import glint

AT_SUN, AROUND_SUN = math.radians(4), math.radians(15)
FULL_GLINT, _LEAST_GLINT = 2.0, 0.3
"""In units of white. The first is a clear sun's glint unless a camera shows less, and was read off
frames of ARM's Total Sky Imager. A glint under the second, in a clear sky, is a fault."""
_AUREOLE = 0.15
"""Of a clear sun's glint: what bright cloud around a hidden sun gives, and how much it varies."""
_DIMMED, _BURNT = 0.9, 0.94
"""Of white. A sun that does not reach the first has lost all but a thousandth of its beam."""
_HIDDEN, _PLAIN = 0.08, 0.9
"""What the network gives at most for a hidden sun, and at least for a clear one, as a rule."""
_SHRINKS, _GLARE_POWER = 0.9, 2.5
"""The share of its radius that a clear sun keeps as the exposure changes, and the power of the
angle with which a lens's glare falls."""
_SHRINKS_AT_MOST = 0.7
"""Of that radius. With no cloud in sight, it takes so small a sun to show a veil."""
_REACH, _RADII_KEPT = 48, 9


@dataclass(frozen=True)
class ClearSun:
    """How a clear sun has lately looked: its burnt-out `radii` in pixels, or its `glint` on a
    shadow band in units of white.
    """

    radii: tuple[float, ...] = ()
    glint: float = FULL_GLINT


def read_sun(
    known: ClearSun,
    picture: Array,
    usable: BoolArray,
    sky: BoolArray,
    spa: FloatArray,
    found: Segmentation,
    band: BoolArray | None,
    burns_out: bool,
) -> tuple[ClearSun, float]:
    """`known` with this frame taken in, and DNI as a share of the clear sky's, or NaN if unseen.

    The RGB picture's white is 255, and `burns_out` is false if the sun is known not to reach it.
    `usable` is the camera's mask, and `sky` the part of it that was segmented. `spa` is the angle
    from the sun.
    """
    around = found.log_odds[sky & (spa < AROUND_SUN * (1 if band is None else 2))]
    cloud = float((around > 0).mean()) if around.size else 1
    if band is not None:
        peak = glint(picture, band, spa)
        if cloud < 0.01 and peak > _LEAST_GLINT:
            known = replace(known, glint=known.glint + 0.2 * (min(peak, FULL_GLINT) - known.glint))
        return known, float(np.clip((peak / known.glint - _AUREOLE) / (1 - 2 * _AUREOLE), 0, 1))
    near = spa < AT_SUN
    if not near.any() or usable[near].mean() < 0.7:
        return known, math.nan
    if not burns_out and brightest_channel(picture)[near & usable].max() < _DIMMED * 255:
        return known, 0.0
    by_network = cv2.resize(found.sun, spa.shape)[spa < AT_SUN / 2].max(initial=0)
    through = min(max(float(by_network - _HIDDEN) / (_PLAIN - _HIDDEN), 0), 1)
    radius = burnt_radius(picture, spa)
    if through > 0.9 and cloud < 0.3 and radius:
        known = replace(known, radii=(*known.radii, radius)[-_RADII_KEPT:])
    plain = cloud < 0.01 and through > 0.5
    if known.radii:  # Cloud can add to the lens's glare, but cannot darken it.
        share = (radius + 0.5) / (_SHRINKS * statistics.median(known.radii))
        if share < (_SHRINKS_AT_MOST if plain else 1):
            return known, min(through, share**_GLARE_POWER)
    return known, 1.0 if plain else through


def burnt_radius(picture: Array, spa: FloatArray) -> float:
    """In pixels, of the largest burnt-out circle about the sun. The picture's white is 255."""
    row, column = np.unravel_index(spa.argmin(), spa.shape)
    part = np.s_[max(row - _REACH, 0) : row + _REACH, max(column - _REACH, 0) : column + _REACH]
    burnt = (picture[part][..., 1] >= _BURNT * 255).view(np.uint8)
    # Some sensors turn the sun's very middle black.
    outlines = cv2.findContours(burnt, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]
    depth = cv2.distanceTransform(cv2.drawContours(burnt, outlines, -1, 1, -1), cv2.DIST_L2, 5)
    return float(min(depth[spa[part] < AT_SUN / 2].max(initial=0), _REACH))

"""Measures the clouds' transmittance at a sky camera, from the sun's disc or from its glint."""

import math
import statistics
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from .dome import Dome
from .response import brightest_channel
from .segmentation import Segmentation
from .shadow_band import glint

AT_SUN, AROUND_SUN = math.radians(4), math.radians(15)
"""The radii within which a pixel belongs to the sun, and to its surroundings."""
FULL_GLINT, _LEAST_GLINT = 2.0, 0.3
"""In units of white.

The first is a clear sun's glint unless a camera shows less, and was read off frames of ARM's Total
Sky Imager. A glint under the second, in a clear sky, is a fault.
"""
_AUREOLE = 0.15
"""The share of a clear sun's glint that bright cloud around a hidden sun gives."""
_DIMMED, _SATURATED = 0.9, 0.94
"""Shares of white.

A sun below the first has lost its beam, and a pixel above the second is saturated.
"""
_HIDDEN, _PLAIN = 0.08, 0.9
"""What the network gives at most for a hidden sun, and at least for a clear one, as a rule."""
_SHRINKS, _GLARE_POWER = 0.9, 2.5
"""The share of its radius that a clear sun keeps as the exposure changes, and the power of the
angle with which a lens's glare falls."""
_SHRINKS_AT_MOST = 0.7
"""With no cloud in sight, the sun must shrink to this share of its radius to show a veil."""
_REACH, _RADII_KEPT = 48, 9
"""The largest radius that is measured, in pixels, and how many of a clear sun's radii are kept."""


_NO_CLOUD, _FEW_CLOUDS, _GLINT_GAIN, _UNMASKED = 0.01, 0.3, 0.2, 0.7
"""The cloud fractions around a sun that is surely clear and one that may be, the gain with which a
clear glint is followed, and the share of the sun's pixels that the mask must leave.
"""

SEARCHED = math.radians(20)
"""How far from its place the sun is looked for. A clock that is an hour off moves it by 15°."""
_SURELY_SUN = 0.6
"""What the network must give for a saturated patch to be the sun, and not a cloud's bright edge."""
_ROUND = 0.5
"""The share of the sun's patch that the largest circle in it must fill."""
_ALIKE = 0.1
"""How much the network's transmittance varies across one sun."""
_OFFSETS_KEPT = 5
"""How many sightings tell where the sun is among clouds. Their median outvotes two false ones."""


@dataclass(frozen=True)
class ClearSun:
    """How a clear sun has lately looked in one camera.

    `radii` are those of its saturated patch, in pixels. `glint` is its brightness on a shadow band,
    in units of white. `offsets` are the rows and columns from its place to where it was seen.
    """

    radii: tuple[float, ...] = ()
    glint: float = FULL_GLINT
    offsets: tuple[tuple[float, ...], ...] = ()


def locate_sun(
    known: ClearSun, image: Array, dome: Dome, spa: FloatArray, segmentation: Segmentation
) -> tuple[ClearSun, FloatArray]:
    """Update the sun's offsets, and give each pixel's angle from where the sun is in this frame.

    `spa` holds the angles from its place by the pose and the clock. It is read where it is seen,
    or else where it has lately been seen, unless that place looks less like the sun than its own.
    The RGB image's white is 255.
    """
    place = np.array(np.unravel_index(spa.argmin(), spa.shape))
    likeness = cv2.resize(segmentation.sun, spa.shape)
    seen = _saturated_core(image, dome.open & (spa < 1.5 * SEARCHED))
    if seen is not None and spa[*seen] < SEARCHED and likeness[*seen] > _SURELY_SUN:
        offset = tuple((seen - place).astype(float).tolist())
        known = replace(known, offsets=(*known.offsets, offset)[-_OFFSETS_KEPT:])
    elif known.offsets:
        seen = (place + np.median(known.offsets, axis=0)).round().astype(int).clip(0, len(spa) - 1)
    else:
        return known, spa
    if spa[*seen] < AT_SUN / 2 or likeness[*seen] < likeness[*place] - _ALIKE:
        return known, spa
    return known, dome.angles_to(dome.rays[:, *seen])


def _saturated_core(image: Array, within: BoolArray) -> IntArray | None:
    """The row and column of the middle of the widest saturated patch `within`, if it is round."""
    left, top, width, height = cv2.boundingRect(within.view(np.uint8))
    part = np.s_[top : top + height, left : left + width]
    saturated = ((image[part][..., 1] >= _SATURATED * 255) & within[part]).view(np.uint8)
    if not saturated.any():
        return None
    depth = _depth(saturated)
    core = np.unravel_index(depth.argmax(), depth.shape)
    patches = cv2.connectedComponents(saturated)[1]
    is_round = math.pi * depth[core] ** 2 > _ROUND * np.count_nonzero(patches == patches[core])
    return np.add(core, (top, left)) if is_round else None


def sun_transmittance(
    known: ClearSun,
    image: Array,
    usable: BoolArray,
    sky: BoolArray,
    spa: FloatArray,
    segmentation: Segmentation,
    band: BoolArray | None,
    saturates: bool,
) -> tuple[ClearSun, float]:
    """Update how a clear sun looks, and give DNI as a share of the clear sky's, or NaN if unseen.

    The RGB image's white is 255, and `saturates` is false if the sun is known not to reach it.
    `usable` is the camera's mask, `sky` the part of it that was segmented, and `band` the pixels
    under a shadow band. The method is our own.
    """
    around = segmentation.log_odds[sky & (spa < AROUND_SUN * (1 if band is None else 2))]
    cloud = float((around > 0).mean()) if around.size else 1
    if band is not None:
        peak = glint(image, band, spa)
        if cloud < _NO_CLOUD and peak > _LEAST_GLINT:
            known = replace(
                known, glint=known.glint + _GLINT_GAIN * (min(peak, FULL_GLINT) - known.glint)
            )
        return known, float(np.clip((peak / known.glint - _AUREOLE) / (1 - 2 * _AUREOLE), 0, 1))
    near = spa < AT_SUN
    if not near.any() or usable[near].mean() < _UNMASKED:
        return known, math.nan
    if not saturates and brightest_channel(image)[near & usable].max() < _DIMMED * 255:
        return known, 0.0
    by_network = cv2.resize(segmentation.sun, spa.shape)[spa < AT_SUN / 2].max(initial=0)
    transmittance = min(max(float(by_network - _HIDDEN) / (_PLAIN - _HIDDEN), 0), 1)
    radius = saturated_radius(image, spa)
    if transmittance > 0.9 and cloud < _FEW_CLOUDS and radius:
        known = replace(known, radii=(*known.radii, radius)[-_RADII_KEPT:])
    plain = cloud < _NO_CLOUD and transmittance > 0.5
    if known.radii:  # Cloud can add to the lens's glare, but cannot darken it.
        share = (radius + 0.5) / (_SHRINKS * statistics.median(known.radii))
        if share < (_SHRINKS_AT_MOST if plain else 1):
            return known, min(transmittance, share**_GLARE_POWER)
    return known, 1.0 if plain else transmittance


def saturated_radius(image: Array, spa: FloatArray) -> float:
    """The radius in pixels of the largest saturated circle around the sun, for a white of 255."""
    row, column = np.unravel_index(spa.argmin(), spa.shape)
    part = np.s_[max(row - _REACH, 0) : row + _REACH, max(column - _REACH, 0) : column + _REACH]
    saturated = (image[part][..., 1] >= _SATURATED * 255).view(np.uint8)
    return float(min(_depth(saturated)[spa[part] < AT_SUN / 2].max(initial=0), _REACH))


def _depth(saturated: Array) -> FloatArray:
    """Each pixel's distance from its patch's edge. The patches' holes are filled in place, since
    some sensors turn the sun's very middle black."""
    outlines = cv2.findContours(saturated, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]
    return cv2.distanceTransform(cv2.drawContours(saturated, outlines, -1, 1, -1), cv2.DIST_L2, 5)

"""Estimates a sky camera's white level and colour cast from its frames, and corrects for them."""

import math
import statistics

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.library import RunningMean
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from .dome import Dome
from .running_means import shrunk, updated

WHITE_LEVELS_KEPT = 15
"""The white level is judged from this many of the latest frames that were saturated."""
LOWEST_WHITE, _PILE, _BELOW_PILE = 100, 4, 16
"""In codes: the lowest possible white, and the two spans of the histogram that are compared."""
_RINGS = 5
"""The colour cast is kept for this many rings around the optical axis."""
_CLOUD = np.array([-0.015, 0.03], np.float32)
"""The logs of red and of blue over green, of cloud in a camera without a cast."""
_MOST_CAST = 0.2
"""The largest cast that is corrected, as the logarithm of a colour ratio."""
_GREY = 2
"""Codes by which a frame without colour may still differ between its channels."""


_PILE_PIXELS, _PILE_RATIO = 9, 2.5
"""A pile needs this many pixels, and this many times as many for each code as lie just below it."""


def brightest_channel(image: Array) -> Array:
    found = np.empty(image.shape[:2], image.dtype)
    _brightest(image.reshape(3 * found.size), found.ravel())
    return found


@compiled
def _brightest(codes: Array, found: Array) -> None:
    for k in range(len(found)):
        found[k] = max(codes[3 * k], codes[3 * k + 1], codes[3 * k + 2])


def is_grey(image: Array, sky: BoolArray) -> bool:
    red, green, blue = np.moveaxis(image[::8, ::8], -1, 0)
    most, least = (ends(ends(red, green), blue) for ends in (np.maximum, np.minimum))
    spans = (most - least)[sky[::8, ::8]]
    return bool(spans.size and spans.max() <= _GREY)


def clipping_level(image: Array, within: BoolArray) -> int | None:
    """The code at which an RGB image saturates `within` a region, or None if it does not.

    Saturated pixels pile up at the top of the histogram, where a bright cloud's pixels thin out.
    """
    level = cv2.morphologyEx(brightest_channel(image), cv2.MORPH_OPEN, np.ones((3, 3), np.uint8))
    counts = np.bincount(level[within], minlength=256)
    top = int(np.flatnonzero(counts).max(initial=0))
    if top < LOWEST_WHITE:
        return None
    pile, below = counts[top + 1 - _PILE : top + 1], counts[top + 1 - _BELOW_PILE : top + 1 - _PILE]
    piled = pile.sum() >= _PILE_PIXELS and pile.mean() > _PILE_RATIO * below.mean()
    falls_off = counts[: top - _BELOW_PILE].sum() > 0.1 * counts.sum()  # Unlike an even overcast.
    return top + 1 - _PILE + int(pile.argmax()) if piled and falls_off else None


def white_level(levels: tuple[int, ...]) -> int | None:
    """The white level from the latest clipping levels.

    A false one is too low, so the upper half counts.
    """
    return statistics.median_high(sorted(levels)[len(levels) // 2 :]) if levels else None


@site_cache(16)
def _rings(dome: Dome) -> Array:
    """Each pixel's ring, from 0 on the optical axis to 255 at 90°, in steps of equal area."""
    return (255 * np.minimum(dome.off_axis / np.float32(math.pi / 2), 1) ** 2).astype(np.uint8)


def update_cast(
    cast: RunningMean | None, image: Array, dome: Dome, cloud: FloatArray, frame_weight: float
) -> RunningMean:
    """Update the colour cast from thick cloud, which is grey. `cloud` weights each pixel as such.

    A ring that is a tenth covered gets the `frame_weight`.
    """
    some = np.s_[::4, ::4]
    ring, weight = (_rings(dome)[some].ravel().astype(int) * _RINGS) >> 8, cloud[some].ravel()
    red, green, blue = (np.log(image[some][..., k] + np.float32(1)).ravel() for k in range(3))
    mass = np.bincount(ring, weight, _RINGS)
    sums = np.transpose(
        [np.bincount(ring, weight * (part - green), _RINGS) for part in (red, blue)]
    )
    counted = frame_weight * np.minimum(mass * _RINGS / (0.1 * len(ring)), 1)
    return updated(cast, sums / (mass[:, None] + 1e-6) - _CLOUD, counted[:, None].repeat(2, 1))


def cast_by_ring(cast: RunningMean | None) -> FloatArray:
    """The logarithms of red and of blue over green that the camera adds, with shape (256, 2).

    A ring that has seen little cloud goes with the others.
    """
    if cast is None:
        return np.zeros((256, 2), np.float32)
    overall = (cast.value * cast.weight).sum(axis=0) / (cast.weight.sum(axis=0) + 1)
    rings = overall + shrunk(RunningMean(cast.value - overall, cast.weight), 1)
    at = np.arange(256) * _RINGS / 256 - 0.5
    found = np.transpose([np.interp(at, range(_RINGS), part) for part in rings.T])
    return np.clip(found, -_MOST_CAST, _MOST_CAST).astype(np.float32)


def cloud_ratio(cast: RunningMean | None, dome: Dome) -> FloatArray:
    """The logarithm of red over blue that cloud has in each pixel of this camera."""
    red, blue = (cast_by_ring(cast) + _CLOUD).T
    return cv2.LUT(_rings(dome), red - blue)


def white_balance(image: Array, dome: Dome, white: int | None, cast: RunningMean | None) -> Array:
    """The image with its white at 255 and its clouds grey. What was saturated stays white."""
    if white:
        image = cv2.convertScaleAbs(image, alpha=255 / white)
    if cast is None:
        return image
    red, green, blue = cv2.split(image)
    tints = (cv2.LUT(_rings(dome), np.expm1(-tint)) for tint in cast_by_ring(cast).T)
    for part, tint in zip((red, blue), tints, strict=True):
        _tint(part.ravel(), green.ravel(), tint.reshape(part.size))
    return cv2.merge([red, green, blue])


@compiled
def _tint(codes: Array, green: Array, tint: FloatArray) -> None:
    """Raise a channel's codes by the share `tint`, and by less as the green nears saturation."""
    for k in range(len(codes)):
        level = np.float32(green[k]) * np.float32(1 / 255)
        fourth = (level * level) * (level * level)
        gain = np.float32(1) + (np.float32(1) - fourth * fourth * fourth) * tint[k]
        codes[k] = np.int32(min(np.rint(np.float32(codes[k]) * gain), np.float32(255)))

"""Sky cameras with a shadow band: the strip of sky that it hides, and the sun's glint on it."""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..images import LINEAR
from ..numerics.filling import fill_smoothly
from ..numerics.quantiles import quantile
from ..numerics.resizing import enlarge, shrink
from .blueness import CLIPPED
from .dome import SIDE, Dome

_GLINT = math.radians(6)
"""The glint lies within this many radians of the sun."""


_DARK, _PEAK = 0.2, 0.75
"""The quantile of the band's profile that is its own light, and the share of the peak above which a
point belongs to the glint.
"""
_BAND_BELOW = 0.8
"""A band's blue is below this share of the sky's at both its edges. No cloud's edge is so straight.
"""
_NARROWEST = 0.08
"""A strip that is narrower than this share of the sky's radius is an arm or a mast."""
_MARGIN = 1.4
"""A band is hidden this much wider than it is, since it sways and does not point exactly."""


def band_mask(dome: Dome, sun: FloatArray, width: float) -> BoolArray:
    """Which pixels lie under a band that points towards the `sun`, a unit vector.

    The band's `width` is in the lens's pixels.
    """
    centre = dome.from_lens_pixels(np.array(dome.lens.centre))
    level = np.array([sun[0], sun[1], math.hypot(sun[0], sun[1])])  # At 45°, which any lens sees.
    way = np.nan_to_num(dome.pixel_of(level) - centre)
    end = centre + way * SIDE / max(float(np.linalg.norm(way)), 1e-6)
    ends = (np.round(point).astype(int).tolist() for point in (centre, end))
    thickness = min(math.ceil(width * dome.scale), SIDE)
    return cv2.line(np.zeros((SIDE, SIDE), np.uint8), *ends, 1, thickness) > 0


def without_band(image: Array, dome: Dome, band: BoolArray) -> Array:
    """The image with the sky on either side interpolated across the band."""
    seen = dome.open & ~band
    small = cv2.split(cv2.resize(image, None, fx=0.5, fy=0.5))
    whole = shrink(seen.astype(np.float32), 2) > 0.99
    filled = cv2.convertScaleAbs(cv2.merge([fill_smoothly(part, whole) for part in small]))
    return cv2.copyTo(enlarge(filled, image), band.view(np.uint8), image.copy())


def glint(image: Array, band: BoolArray, spa: FloatArray) -> float:
    """The peak of the sun's glint above the band's own light, in units of white, or NaN if unseen.

    The image's white is 255. A Gaussian whose peak is A times white has ln A times as much light in
    its saturated middle as in its skirt, which gives the peak of a glint that is saturated.
    """
    green, near = cv2.blur(cv2.extractChannel(image, 1), (5, 5)), band & (spa < _GLINT)
    if not near.any():
        return math.nan
    dark = LINEAR[int(quantile(green[band & (spa < 8 * _GLINT)], 0.1))]
    light = (LINEAR[green[near]] - dark) / (1 - min(dark, 0.5))
    saturated = green[near] >= CLIPPED
    return max(float(light.max()), 0) * math.exp(
        min(saturated.sum() / (light[~saturated].sum() + 1), 2)
    )


def find_glint(
    image: Array, usable: BoolArray, centre: FloatArray, width: float
) -> FloatArray | None:
    """The glint's (column, row) in an RGB image, with no pose known, or None if there is none.

    The band is the darkest spoke from the `centre`, and the glint is the bright spot along it.
    """
    green, turns = image[..., 1].astype(np.float32), np.radians(np.arange(0, 360, 2))
    steps = np.arange(0.5 * width, max(image.shape) / 2, width / 16)
    if len(steps) < 16:
        return None
    ways = np.column_stack([np.cos(turns), np.sin(turns)])

    def along(values: Array, points: FloatArray) -> FloatArray:
        return cv2.remap(values, points.astype(np.float32), None, cv2.INTER_LINEAR)

    spokes = centre + ways[:, None] * steps[:, None]
    free = along(usable.astype(np.float32), spokes) > 0.99
    if (lengths := free.sum(axis=1)).max() < 16:
        return None
    side = max(round(width / 3), 1)  # Blurred so that the band's middle is its darkest part.
    levels = np.where(free, along(cv2.blur(green, (2 * side, 2 * side)), spokes), np.inf)
    darkness = np.sort(levels, axis=1)[np.arange(len(turns)), lengths // 4]
    spoke = int(np.argmin(np.where(lengths > lengths.max() / 2, darkness, np.inf)))
    way, steps = ways[spoke], steps[: np.flatnonzero(free[spoke])[-1] + 1]
    across = np.linspace(-0.2, 0.2, 9)[:, None, None] * width * way[::-1] * [1, -1]
    strip = along(green, centre + across + steps[:, None] * way)
    profile = cv2.blur(strip.mean(axis=0, keepdims=True), (5, 1))[0]
    dark, peak = quantile(profile, _DARK), int(profile.argmax())
    bright = np.flatnonzero(profile > dark + _PEAK * (profile[peak] - dark))
    whole = bright.size and bright[-1] - bright[0] < bright.size and bright[-1] < len(steps) - 1
    if not (whole and bright[0] > 0 and profile[peak] > 2 * dark + 10 and bright.size < 24):
        return None
    weights = np.maximum(strip[:, bright] - strip[:, bright].min(), 0) + 1
    points = centre + across + steps[bright, None] * way
    return np.tensordot(weights, points, 2) / weights.sum()


def find_band(image: Array, centre: FloatArray, radius: float) -> tuple[float, float] | None:
    """A shadow band in an RGB image whose sky has this `centre` and `radius`, or else None.

    It gives the band's angle from the image's right towards its bottom in radians, and the width in
    pixels that hides it. A band has two straight edges, and less blue than either sky or cloud.
    """
    blue = np.log(cv2.blur(image[..., 2], (3, 3)) + np.float32(8))
    along, across = np.linspace(0.25, 0.9, 14), np.linspace(-0.3, 0.3, 61)
    turns = np.radians(np.arange(0, 360, 2))
    points = np.exp(1j * turns)[:, None, None] * (along[:, None] + 1j * across) * radius
    points = (points + complex(*centre)).astype(np.complex64).reshape(-1, len(across), 1)
    strips = cv2.remap(blue, points.view(np.float32), None, cv2.INTER_LINEAR)
    strips = strips.reshape(len(turns), len(along), -1)
    rises, at = np.median(strips[..., 4:] - strips[..., :-4], axis=1), across[2:-2]
    edges = np.array([-rises * (at < -_NARROWEST / 2), rises * (at > _NARROWEST / 2)])
    best = int(edges.max(axis=2).min(axis=0).argmax())
    steps = edges[:, best].max(axis=1, keepdims=True)
    if steps.min() < -math.log(_BAND_BELOW):
        return None
    weights = np.maximum(edges[:, best] - steps / 2, 0)
    left, right = weights @ at / weights.sum(axis=1)
    turn = turns[best] + (left + right) / 2 / along.mean()
    return float(turn), float(_MARGIN * (right - left) * radius)


def band_pixels(
    shape: tuple[int, ...], centre: FloatArray, angle: float, width: float
) -> BoolArray:
    """Which pixels of an image lie under a band as `find_band` gives it."""
    end = centre + max(shape) * np.array([math.cos(angle), math.sin(angle)])
    ends = (np.round(point).astype(int).tolist() for point in (centre, end))
    return cv2.line(np.zeros(shape[:2], np.uint8), *ends, 1, max(math.ceil(width), 1)) > 0


def bands_in(
    images: Sequence[Array], sky: BoolArray, centre: FloatArray, width: float
) -> list[BoolArray]:
    """Each RGB image's pixels under a band of this `width`, with no pose known.

    `sky` marks the disc around the `centre`. The list is empty for a width of 0.
    """
    radius = math.sqrt(sky.sum() / math.pi)
    bands = (find_band(image, centre, radius) for image in images if width)
    return [band_pixels(sky.shape, centre, band[0], width) if band else ~sky for band in bands]

"""A picture's cloud mask, with the clear-sky image behind it."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.flags import Cloud
from ...schemas.site import ClearSkyFormula
from ..images import LINEAR, to_codes
from .blueness import CLIPPED, enlarge, opacity, shrink
from .clear_image import Coefficients, clear_radiance, fit_clear_sky, intensity_map, table_3
from .dome import Dome

THICK = 0.75
"""The share of the clear sky's blueness that thick cloud takes away."""
LEAST_LOST, HALF_LOST = 0.25, 0.5
"""A pixel that has lost less than the first is clear, and more than the second is cloud."""
PAPER_DIFFERENCE, PAPER_NRBR = 0.1, -0.1
"""The paper gives only the second, for a mask without a clear-sky image (§5.1)."""
_DARK = 0.2
"""Of the median code. What is darker is a mast or a roof."""
_AUREOLE, _EVEN = np.radians(25), 0.06
_STRIDE = 6


@dataclass(frozen=True)
class ClearImage:
    """The red and the blue channel's coefficients, and their mean error in codes."""

    red: Coefficients
    blue: Coefficients
    error: float


@dataclass(frozen=True)
class Clouds:
    """`classes` holds a Cloud for each pixel. `clear` is None if the fit has failed.

    `opacity` goes from 0 for clear sky to 1, and `sure` tells from 0 to 1 how well it is known.
    """

    classes: Array
    clear: ClearImage | None
    opacity: FloatArray
    sure: FloatArray

    def share(
        self, dome: Dome, least: Cloud = Cloud.THIN, within: BoolArray | None = None
    ) -> float:
        """Of the solid angle that was judged, the share with such cloud. NaN if there is none."""
        judged = dome.high & (self.classes != Cloud.UNKNOWN)
        weight = dome.solid_angle * (judged if within is None else judged & within)
        total = float(weight.sum())
        return float((weight * (self.classes >= least)).sum()) / total if total else np.nan


def fit_clear_image(
    picture: Array,
    dome: Dome,
    spa: FloatArray,
    clear: BoolArray,
    formula: ClearSkyFormula,
    last: ClearImage | None = None,
    stride: int = _STRIDE,
) -> ClearImage | None:
    """To every `stride`-th of the `clear` pixels, each way."""
    some = np.s_[::stride, ::stride]
    chosen = clear[some] & dome.high[some]
    codes = picture[some][chosen].T[::2]
    where, size = (dome.rays[2][some][chosen], spa[some][chosen]), dome.solid_angle[some][chosen]
    cos_zenith, angle, *channels = intensity_map(*where, *LINEAR[codes] / size)
    starts = (last.red, last.blue) if last else (None, None)
    red, blue = (
        fit_clear_sky(formula, cos_zenith, angle, *pair)
        for pair in zip(channels, starts, strict=True)
    )
    if not (red and blue):
        return None
    fitted = np.array([to_codes(clear_radiance(formula, c, *where) * size) for c in (red, blue)])
    return ClearImage(red, blue, float(np.abs(fitted - codes).mean()))


def _local_mean(values: FloatArray, weights: FloatArray, cells: float, prior: float) -> FloatArray:
    """Over about so many cells, or further where those have no weight."""

    def gather(image: FloatArray) -> FloatArray:
        near, far = (cv2.GaussianBlur(shrink(image), (0, 0), k * cells) for k in (1, 5))
        return near + 0.02 * far

    return enlarge((gather(values * weights) + 1e-7 * prior) / (gather(weights) + 1e-7), values)


def _aureole(red: Array, lost: FloatArray, spa: FloatArray, sky: BoolArray) -> float:
    """How far from the sun, in radians, the light lies in even rings that end in a clear one.

    Haze and glare whiten the sky there as cloud would, but cloud is not the same all around.
    """
    near = sky & (spa < _AUREOLE)
    ring, light = np.degrees(spa[near]).astype(int), red[near].astype(float)
    count = np.maximum(np.bincount(ring), 1)
    mean, square, paled = (np.bincount(ring, v) / count for v in (light, light**2, lost[near]))
    even = np.logical_and.accumulate(square - mean**2 <= (_EVEN * mean) ** 2)
    clear = np.flatnonzero(even & (paled < LEAST_LOST) & (mean > 0) & (mean < 0.8 * CLIPPED))
    return float(np.radians(clear[0])) if clear.size else 0.0


def find_clouds(
    picture: Array,
    dome: Dome,
    spa: FloatArray,
    formula: ClearSkyFormula = "chauvin",
    last: ClearImage | None = None,
) -> Clouds:
    """By colour. Where the picture is burnt out, by the clear-sky image and the surroundings."""
    red, green, blue = cv2.split(picture)
    brightest = cv2.max(cv2.max(red, green), blue)
    typical = np.median(brightest[::8, ::8][dome.open[::8, ::8]]) if dome.open.any() else 0
    sky = dome.open & (brightest > _DARK * typical)
    lost, sure = opacity(picture, dome.rays, spa, sky & dome.high)
    clear = fit_clear_image(picture, dome, spa, (lost < LEAST_LOST) & (sure > 0.5), formula, last)

    burnt = brightest >= CLIPPED
    sure = np.where(dome.high, sure, np.float32(0.5) * (sky & ~burnt))
    if clear:
        where = shrink(dome.rays[2]), shrink(spa)
        expected = clear_radiance(formula, clear.red, *where) * shrink(dome.solid_angle)
        too_bright = burnt & (cv2.LUT(red, LINEAR) > 2 * enlarge(expected, picture))
        lost[too_bright], sure[too_bright] = 1, 1
    lost = np.clip(lost, -0.2, 1)
    around = _local_mean(lost, sure, 1, prior=1)
    lost = cv2.GaussianBlur(around + sure * (lost - around), (3, 3), 0)
    lost[spa < _aureole(red, lost, spa, dome.high)] = 0
    # A pixel in doubt goes with its surroundings: distant cloud keeps the blue of the air before
    # it, and a flare pales a clear sky.
    limit: FloatArray | float = (LEAST_LOST + HALF_LOST) / 2
    for _ in range(2):
        cover = _local_mean((lost > limit).astype(np.float32), sure, 5, prior=1)
        limit = HALF_LOST + (LEAST_LOST - HALF_LOST) * cover
    classes = (lost > limit).astype(np.uint8) + (lost > THICK) + np.uint8(Cloud.CLEAR)
    return Clouds(classes * sky, clear, np.maximum(lost, 0), sure * sky)


def chauvin_clouds(
    picture: Array,
    dome: Dome,
    spa: FloatArray,
    formula: ClearSkyFormula = "chauvin",
    last: ClearImage | None = None,
) -> Clouds:
    """As published (§5.3): the NRBR against the clear-sky image's. All cloud counts as thick."""

    def nrbr(red: FloatArray, blue: FloatArray) -> FloatArray:
        return (red - blue) / (red + blue + 1e-3)

    clear = fit_clear_image(picture, dome, spa, table_3(picture), formula, last)
    limit: FloatArray | float = PAPER_NRBR
    if clear:
        images = (clear_radiance(formula, c, dome.rays[2], spa) for c in (clear.red, clear.blue))
        limit = nrbr(*(to_codes(image * dome.solid_angle) for image in images)) + PAPER_DIFFERENCE
    cloudy = nrbr(picture[..., 0].astype(np.float32), picture[..., 2]) > limit
    classes = (np.where(cloudy, Cloud.THICK, Cloud.CLEAR) * dome.open).astype(np.uint8)
    return Clouds(classes, clear, cloudy.astype(np.float32), dome.open.astype(np.float32))

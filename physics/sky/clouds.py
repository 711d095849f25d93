"""A picture's cloud mask, with the clear-sky image behind it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.flags import Cloud
from ...schemas.site import ClearSkyFormula
from ..images import LINEAR, to_codes
from .blueness import CLIPPED
from .clear_image import Coefficients, clear_radiance, fit_clear_sky, intensity_map, table_3
from .dome import Dome
from .response import brightest_channel
from .segmentation import Segmentation, logistic, segment

THICK = 0.75
"""The opacity of thick cloud."""
SURELY = 2.0
"""Log odds beyond which a pixel is taken as an example of cloud, or of clear sky."""
PAPER_DIFFERENCE, PAPER_NRBR = 0.1, -0.1
"""The paper gives only the second, for a mask without a clear-sky image (§5.1)."""
_DARK = 0.2
"""Of the median code. What is darker is a mast or a roof."""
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


def lit_sky(picture: Array, usable: BoolArray) -> BoolArray:
    """The `usable` pixels, without those that are too dark to be sky."""
    brightest, some = brightest_channel(picture), usable[::8, ::8]
    return usable & (brightest > _DARK * (np.median(brightest[::8, ::8][some]) if some.any() else 0))


def classify(
    found: Segmentation, sky: BoolArray, picture: Array, clear: ClearImage | None = None
) -> Clouds:
    """The mask of a segmentation, in a picture whose white is 255."""
    chance, cloudy = logistic(found.log_odds), found.log_odds > 0
    opacity = np.minimum(found.opacity, chance)
    classes = cloudy.view(np.uint8) + (cloudy & (opacity > THICK)) + np.uint8(Cloud.CLEAR)
    sure = 1 - 3.6 * chance * (1 - chance) * (brightest_channel(picture) >= CLIPPED)
    return Clouds(classes * sky, clear, opacity, sure * sky)


def clear_pixels(found: Segmentation, sky: BoolArray, picture: Array) -> BoolArray:
    """Those that are surely clear, and not burnt out."""
    return sky & (found.log_odds < -SURELY) & (brightest_channel(picture) < CLIPPED)


def find_clouds(
    picture: Array,
    dome: Dome,
    spa: FloatArray,
    formula: ClearSkyFormula = "chauvin",
    last: ClearImage | None = None,
) -> Clouds:
    """From one picture alone, with nothing known of its camera."""
    sky = lit_sky(picture, dome.open)
    found = segment(picture, sky, dome.rays, spa)
    clear = fit_clear_image(picture, dome, spa, clear_pixels(found, sky, picture), formula, last)
    return classify(found, sky, picture, clear)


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

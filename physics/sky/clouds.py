"""A picture's cloud mask, with the clear-sky image behind it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.flags import Cloud
from ...schemas.site import ClearSkyFormula
from ..images import LINEAR, to_codes
from .blueness import CLIPPED, enlarge, shrink
from .clear_image import Coefficients, clear_radiance, fit_clear_sky, intensity_map, table_3
from .dome import Dome
from .response import balanced, brightest_channel, clipping_level
from .segmentation import Segmentation, logistic, segment
from .sun_disc import AROUND_SUN

THICK = 0.75
"""The opacity of thick cloud."""
LEAST_LOST, HALF_LOST = 0.25, 0.5
"""By colour, a pixel that has lost less than the first is clear, and more than the second cloud."""
PLAIN_RATIO = 0.25
"""The log of blue over red, in codes, that parts clear sky from cloud if there is no cast."""
SURELY = 2.0
"""Log odds beyond which a pixel is taken as an example of cloud, or of clear sky."""
PAPER_DIFFERENCE, PAPER_NRBR = 0.1, -0.1
"""The paper gives only the second, for a mask without a clear-sky image (§5.1)."""
_DARK = 0.2
"""Of the median code. What is darker is a mast or a roof."""
_UNLIKELY = 0.05
"""The chance of cloud below which a loss of blue is put down to haze or flare."""
_BY_COLOUR = 0.15
"""The lost blue's share in a cloud's opacity, beside the network's."""
_WITHOUT_COLOUR = 0.3
"""How well a pixel's opacity is known where colour tells nothing, as when it is burnt out."""
_AROUND, _THINNING, _MOST_THINNING = 17, 2.5, 0.35
"""Cells of about 3° over which cloud is compared, the share of opacity that a unit of the log of
the green code takes away, and the most that it takes away or adds."""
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
    `by_colour` is the opacity by the lost blue alone. It tells less of a cloud's depth, but stays
    the same from any side and in any light.
    """

    classes: Array
    clear: ClearImage | None
    opacity: FloatArray
    sure: FloatArray
    by_colour: FloatArray | None = None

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
    return usable & (
        brightest > _DARK * (np.median(brightest[::8, ::8][some]) if some.any() else 0)
    )


def classify(
    found: Segmentation, sky: BoolArray, picture: Array, spa: FloatArray, clear: ClearImage | None
) -> Clouds:
    """The mask of a segmentation, in a picture whose white is 255."""
    chance, cloudy = logistic(found.log_odds), found.log_odds > 0
    lost = np.clip(found.lost, 0, 1) * np.minimum(chance / np.float32(_UNLIKELY), 1)
    by_colour = chance + found.sure * (lost - chance)
    opacity = found.opacity + _BY_COLOUR * found.sure * (lost - found.opacity)
    thick = np.maximum(found.sure * lost, opacity) > THICK  # Skylight makes a dark base blue.
    classes = cloudy.view(np.uint8) + (cloudy & thick) + np.uint8(Cloud.CLEAR)
    sure = 1 - 3.6 * chance * (1 - chance) * (brightest_channel(picture) >= CLIPPED)
    sure *= np.maximum(found.sure, np.float32(_WITHOUT_COLOUR))
    opacity = np.minimum(opacity * _by_brightness(picture, chance * sky, spa), 1)
    return Clouds(classes * sky, clear, opacity, sure * sky, by_colour)


def _by_brightness(picture: Array, cloud: FloatArray, spa: FloatArray) -> FloatArray:
    """A factor on opacity. Seen from below, a cloud is brighter where it is thinner.

    `cloud` weighs the pixels that each one is compared with. All cloud is brighter near the sun, so
    a fit of that to the angle `spa` is taken out first.
    """
    level = cv2.LUT(picture[..., 1], np.log(np.arange(256, dtype=np.float32) + 8))
    aureole = cv2.exp(-spa / np.float32(np.radians(20)))
    if (some := cloud[::6, ::6].ravel()).sum() > 20:
        x, y = aureole[::6, ::6].ravel(), level[::6, ::6].ravel()
        (variance, covariance), _ = np.cov(x, y, aweights=some)
        level -= aureole * np.float32(max(covariance, 0) / (variance + 1e-4))
    total, mass = (cv2.blur(shrink(part), (_AROUND, _AROUND)) for part in (level * cloud, cloud))
    brighter = level - enlarge(total / (mass + 1e-3), level)
    return 1 - np.clip(_THINNING * brighter, -_MOST_THINNING, _MOST_THINNING)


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
    white = clipping_level(picture, dome.open & (spa < AROUND_SUN))
    scaled, sky = balanced(picture, dome, white, None), lit_sky(picture, dome.open)
    found = segment(scaled, sky, dome.rays, spa)
    found = replace(found, log_odds=found.log_odds + _colour_odds(found, scaled))
    clear = fit_clear_image(picture, dome, spa, clear_pixels(found, sky, scaled), formula, last)
    return classify(found, sky, scaled, spa, clear)


def _colour_odds(found: Segmentation, picture: Array) -> FloatArray:
    """What colour adds to the log odds of cloud, where there is no clear-sky library to do so.

    It goes by the blue that was lost, and by the usual threshold on the red-to-blue ratio. A
    cloud's outline is drawn towards the middle of its edge.
    """
    red, _, blue = cv2.split(cv2.log(cv2.GaussianBlur(picture.astype(np.float32), (3, 3), 0) + 1))
    square, lost = np.ones((15, 15), np.uint8), np.clip(found.lost, 0, 1)
    halfway = cv2.blur(cv2.dilate(lost, square) + cv2.erode(lost, square), square.shape) / 2
    by_ratio = np.clip(10 * (PLAIN_RATIO - blue + red), -2.5, 2.5)
    return found.sure * (2 * lost - LEAST_LOST - HALF_LOST + by_ratio) + 3 * (lost - halfway)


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

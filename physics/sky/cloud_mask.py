"""Turns the network's segmentation of an image into a cloud mask, with each pixel's opacity."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.flags import Cloud
from ...schemas.site import ClearSkyFormula
from ..numerics.compiled import compiled
from ..numerics.quantiles import quantile
from ..numerics.resizing import enlarge, shrink
from .blueness import CLIPPED, DARK_OFFSET
from .clear_sky_image import ClearSkyImage, fit_clear_sky_image
from .dome import Dome
from .response import brightest_channel, clipping_level, white_balance
from .segmentation import Segmentation, logistic, segment
from .sun_disc import AROUND_SUN

THICK = 0.75
"""The opacity from which cloud is thick."""
LEAST_LOST, HALF_LOST = 0.25, 0.5
"""By colour, a pixel is clear if it has lost less blue than the first, and cloud beyond the second.
"""
PLAIN_RATIO = 0.25
"""The log of blue over red, in codes, that parts clear sky from cloud if there is no cast."""
CONFIDENT_ODDS = 2.0
"""Log odds beyond which a pixel is taken as an example of cloud, or of clear sky."""
_CLEAR = int(Cloud.CLEAR)
_DARK = 0.2
"""A pixel below this share of the median code is a mast or a roof."""
_UNLIKELY = 0.05
"""The chance of cloud below which a loss of blue is put down to haze or flare."""
_BY_COLOUR = 0.15
"""The lost blue's share in a cloud's opacity, beside the network's."""
_WITHOUT_COLOUR = 0.3
"""How well a pixel's opacity is known where colour tells nothing, as when it is saturated."""
_AROUND, _THINNING, _MOST_THINNING = 17, 2.5, 0.35
"""Cells of about 3° over which cloud is compared, the share of opacity that a unit of the log of
the green code takes away, and the most that it takes away or adds."""


_AUREOLE, _SATURATED_PENALTY = 20, 3.6
"""The degrees over which the sun's aureole falls by a factor of e, and how much confidence an
undecided pixel loses if it is saturated.
"""
_RATIO_ODDS, _MOST_RATIO_ODDS, _EDGE_ODDS = 10, 2.5, 3
"""In a single image: the log odds for each unit of the log of the colour ratio, their limit, and
the log odds that draw an outline to the middle of its edge.
"""


@dataclass(frozen=True)
class CloudMask:
    """A `Cloud` class for each pixel, with its `opacity` and the `confidence` in it, from 0 to 1.

    `clear` is the frame's clear-sky image, or None if that could not be fitted. `by_colour` is the
    opacity by the loss of blue alone. It tells less about a cloud's depth, but stays the same from
    any side and in any light.
    """

    classes: Array
    clear: ClearSkyImage | None
    opacity: FloatArray
    confidence: FloatArray
    by_colour: FloatArray | None = None

    def fraction(
        self, dome: Dome, least: Cloud = Cloud.THIN, within: BoolArray | None = None
    ) -> float:
        """The share of the classified solid angle that has at `least` such cloud, or NaN for none.

        `within` limits it to a part of the image.
        """
        judged = dome.high & (self.classes != np.uint8(Cloud.UNKNOWN))
        judged = judged if within is None else judged & within
        cloudy = judged & (self.classes >= np.uint8(least))
        total, cloud = (_solid_angle(dome, part) for part in (judged, cloudy))
        return cloud / total if total else np.nan


def _solid_angle(dome: Dome, pixels: BoolArray) -> float:
    columns = np.zeros(pixels.shape[1], np.float32)
    _add_rows(dome.solid_angle, pixels.reshape(dome.solid_angle.shape), columns)
    return float(columns.sum(dtype=float))


@compiled
def _add_rows(values: FloatArray, chosen: BoolArray, sums: FloatArray) -> None:
    for row in range(len(values)):
        for k in range(len(sums)):
            sums[k] += values[row, k] * np.float32(chosen[row, k])


def lit_sky(image: Array, usable: BoolArray) -> BoolArray:
    """The `usable` pixels, without those that are too dark to be sky."""
    brightest, some = brightest_channel(image), usable[::8, ::8]
    median = quantile(brightest[::8, ::8][some], 0.5) if some.any() else 0
    return usable & (brightest > int(_DARK * median))


def classify(
    network: Segmentation,
    sky: BoolArray,
    image: Array,
    spa: FloatArray,
    clear: ClearSkyImage | None,
) -> CloudMask:
    """The cloud mask for the `network`'s segmentation of an image whose white is 255."""
    probability = logistic(network.log_odds)
    brighter = _brighter(image, probability * sky.astype(np.float32), spa)
    classes = np.empty(sky.shape, np.uint8)
    opacity, confidence, by_colour = (np.empty(sky.shape, np.float32) for _ in range(3))
    given = np.array([network.lost.shape, network.opacity.shape, network.confidence.shape])
    if (given != sky.shape).any():
        raise ValueError("the segmentation is not of the image's size")
    parts = probability, network.log_odds, network.opacity, network.lost, network.confidence
    more = brighter, brightest_channel(image), sky, classes, opacity, confidence, by_colour
    images: list[Array] = [*parts, *more]
    _classify(*(part.ravel() for part in images))
    return CloudMask(classes, clear, opacity, confidence, by_colour)


@compiled
def _classify(
    probability: FloatArray,
    log_odds: FloatArray,
    depth: FloatArray,
    lost_blue: FloatArray,
    telling: FloatArray,
    brighter: FloatArray,
    brightest: Array,
    sky: BoolArray,
    classes: Array,
    opacity: FloatArray,
    confidence: FloatArray,
    by_colour: FloatArray,
) -> None:
    """Fill the last four. `depth` is the network's opacity, and `telling` its confidence."""
    zero, one, most = np.float32(0), np.float32(1), np.float32(_MOST_THINNING)
    for k in range(len(sky)):
        likely = min(probability[k] * np.float32(1 / _UNLIKELY), one)
        by_colour[k] = min(max(lost_blue[k], zero), one) * likely
    for k in range(len(sky)):
        opacity[k] = depth[k] + np.float32(_BY_COLOUR) * telling[k] * (by_colour[k] - depth[k])
    for k in range(len(sky)):  # Skylight makes a dark base blue.
        thick = max(telling[k] * by_colour[k], opacity[k]) > np.float32(THICK)
        classes[k] = (_CLEAR + (log_odds[k] > zero) * (1 + thick)) * sky[k]
    for k in range(len(sky)):
        by_colour[k] = probability[k] + telling[k] * (by_colour[k] - probability[k])
    for k in range(len(sky)):
        thinning = min(max(np.float32(_THINNING) * brighter[k], -most), most)
        opacity[k] = min(opacity[k] * (one - thinning), one)
    for k in range(len(sky)):
        doubt = np.float32(_SATURATED_PENALTY) * probability[k] * (one - probability[k])
        sure = max(telling[k], np.float32(_WITHOUT_COLOUR)) * np.float32(sky[k])
        confidence[k] = sure * (one - doubt * np.float32(brightest[k] >= CLIPPED))


def _brighter(image: Array, cloud: FloatArray, spa: FloatArray) -> FloatArray:
    """The log of each pixel's green over the cloud's around it. From below, thinner is brighter.

    `cloud` weights the pixels that each one is compared with. All cloud is brighter near the sun,
    so a fit to the angle from the sun is taken out first.
    """
    level = cv2.log(cv2.extractChannel(image, 1) + np.float32(DARK_OFFSET))
    aureole = cv2.exp(spa * np.float32(-1 / np.radians(_AUREOLE)))
    if (total := float((some := cloud[::6, ::6].ravel()).sum())) > 20:
        x, y = (part[::6, ::6].ravel() for part in (aureole, level))
        x, y = x - x @ some / total, y - y @ some / total
        variance, covariance = (float(part @ (x * some)) / total for part in (x, y))
        level = cv2.scaleAdd(aureole, -max(covariance, 0) / (variance + 1e-4), level)
    sums, mass = (cv2.blur(shrink(part), (_AROUND, _AROUND)) for part in (level * cloud, cloud))
    return level - enlarge(sums / (mass + 1e-3), level)


def clear_pixels(network: Segmentation, sky: BoolArray, image: Array) -> BoolArray:
    """Which pixels are surely clear sky, and not saturated."""
    return sky & (network.log_odds < -CONFIDENT_ODDS) & (brightest_channel(image) < CLIPPED)


def mask_single_image(
    image: Array,
    dome: Dome,
    spa: FloatArray,
    formula: ClearSkyFormula = "chauvin",
    last: ClearSkyImage | None = None,
) -> CloudMask:
    """The cloud mask of one image, with nothing known of its camera's earlier frames."""
    white = clipping_level(image, dome.open & (spa < AROUND_SUN))
    scaled, sky = white_balance(image, dome, white, None), lit_sky(image, dome.open)
    network = segment(scaled, sky, dome.rays, spa)
    network = replace(network, log_odds=network.log_odds + _colour_odds(network, scaled))
    clear = fit_clear_sky_image(image, dome, spa, clear_pixels(network, sky, scaled), formula, last)
    return classify(network, sky, scaled, spa, clear)


def _colour_odds(network: Segmentation, image: Array) -> FloatArray:
    """What colour adds to the log odds of cloud, where there is no clear-sky library to do so.

    It goes by the blue that was lost, and by the usual threshold on the red-to-blue ratio. A
    cloud's outline is drawn towards the middle of its edge.
    """
    red, _, blue = cv2.split(cv2.log(cv2.GaussianBlur(image.astype(np.float32), (3, 3), 0) + 1))
    square, lost = np.ones((15, 15), np.uint8), np.clip(network.lost, 0, 1)
    halfway = cv2.blur(cv2.dilate(lost, square) + cv2.erode(lost, square), square.shape) / 2
    by_ratio = np.clip(
        _RATIO_ODDS * (PLAIN_RATIO - blue + red), -_MOST_RATIO_ODDS, _MOST_RATIO_ODDS
    )
    return network.confidence * (2 * lost - LEAST_LOST - HALF_LOST + by_ratio) + _EDGE_ODDS * (
        lost - halfway
    )

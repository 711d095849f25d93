"""Cloud segmentation by a small U-Net (Ronneberger et al. 2015), trained on simulated skies alone.

The network looks at the image at half size. For each part of it, it gives the weights of a linear
rule on brightness and colour, which is then applied to every pixel. So it judges by texture, shape
and the whole sky's colours, and its edges are as sharp as the image's.
`python -m sunfield.simulation.training.train` makes its weights.
"""

from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..numerics.compiled import compiled
from ..numerics.quantiles import quantile
from .blueness import blueness_loss
from .dome import LOWEST
from .onnx_runtime import open_session
from .response import brightest_channel, is_grey

NETWORK_SIDE = 192
WEIGHTS = "segmentation.onnx"
_LOWEST = np.float32(np.sin(np.radians(LOWEST)))


@dataclass(frozen=True)
class Segmentation:
    """The `log_odds` of cloud and its `opacity` from 0 to 1, for each pixel of an image.

    `sun` is a coarser image of the transmittance that the sun would have in each place. `lost` is
    each pixel's loss of blue, and `confidence` how much its colour tells.
    """

    log_odds: FloatArray
    opacity: FloatArray
    sun: FloatArray
    lost: FloatArray
    confidence: FloatArray


def colour_features(image: Array, sky: BoolArray) -> list[FloatArray]:
    """The logarithms of green over its median in the `sky`, and of red and of blue over green.

    They stay the same when all codes are scaled.
    """
    table = _logarithms(image, sky)
    red, green, blue = (cv2.LUT(part, table) for part in cv2.split(image))
    return [2 * green, 5 * (red - green), 5 * (blue - green)]


def _logarithms(image: Array, sky: BoolArray) -> FloatArray:
    """For each code, its logarithm over the median green in the `sky`."""
    step = len(image) // 48
    some = image[::step, ::step, 1][sky[::step, ::step]]
    scale = np.float32(1 / max(quantile(some, 0.5), 1) if some.size else 1)
    return np.log(np.arange(256, dtype=np.float32) * scale + np.float32(0.1))


def _top(image: Array, sky: BoolArray) -> tuple[Array, int]:
    """Each pixel's highest code, and the highest of those that is more than a speck."""
    brightest = brightest_channel(image) * sky
    return brightest, max(int(cv2.medianBlur(brightest, 3).max()), 1)


def lost_blue(
    image: Array, sky: BoolArray, rays: FloatArray, spa: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The share of the clear sky's blueness that each pixel has lost, by this image alone.

    The second array says, from 0 to 1, how well the pixel's colour tells that.
    """
    lost, confidence = blueness_loss(image, rays, spa, sky & (rays[2] > _LOWEST))
    return np.clip(lost, -0.5, 1.5, out=lost), 0 * confidence if is_grey(image, sky) else confidence


def halved(image: Array) -> Array:
    return cv2.resize(image, (NETWORK_SIDE, NETWORK_SIDE), interpolation=cv2.INTER_AREA)


def network_input(image: Array, lost: FloatArray, sky: BoolArray, up: FloatArray) -> FloatArray:
    """The network's input, of shape (8, rows, columns), which is 0 outside the `sky`.

    Its channels are the colour features, the `lost` blue, texture, nearness to the brightest code,
    the cosine `up` of the zenith angle, and `sky` itself.
    """
    (brightest, top), colours = _top(image, sky), colour_features(image, sky)
    table = np.minimum(np.arange(256, dtype=np.float32) / top, 1) ** 12
    red = colours[0] + np.float32(0.4) * colours[1]
    texture = cv2.sqrt(cv2.absdiff(red, cv2.blur(red, (5, 5))) * np.float32(16))
    parts = *colours, 2 * lost - 1, texture, cv2.LUT(brightest, 2 * table), up, np.ones_like(up)
    found = np.array(parts)
    found *= sky.astype(found.dtype)
    return found


@cache
def _network() -> Any:
    return open_session(resources.files(__package__).joinpath(WEIGHTS).read_bytes())


def logistic(log_odds: FloatArray) -> FloatArray:
    odds = np.clip(log_odds, -30, 30)
    odds = cv2.exp(odds, odds) if odds.ndim == 2 and odds.dtype == np.float32 else np.exp(odds)
    odds /= 1 + odds
    return odds


def segment(image: Array, sky: BoolArray, rays: FloatArray, spa: FloatArray) -> Segmentation:
    """Run the network on a square RGB image, in which `sky` marks the usable pixels.

    `rays` holds each pixel's east, north and up with shape (3, rows, columns).
    """
    (lost, confidence), up = lost_blue(image, sky, rays, spa), np.maximum(halved(rays[2]), 0)
    given = network_input(halved(image), halved(lost), halved(sky * np.uint8(255)) > 250, up)
    found = _network().run(None, {_network().get_inputs()[0].name: given[None]})[0][0]
    log_odds, depth = _apply_rules(found[:10], image, _logarithms(image, sky), lost)
    return Segmentation(log_odds, logistic(depth), logistic(found[10]), lost, confidence)


def _apply_rules(
    rules: FloatArray, image: Array, logarithms: FloatArray, lost: FloatArray
) -> FloatArray:
    """Each linear rule's value at each pixel, with its five coarse weights enlarged bilinearly.

    They are a constant, and the weights of the three `colour_features` and of the `lost` blue.
    """
    (rows, columns), side = lost.shape, rules.shape[1]
    wide = cv2.resize(rules.reshape(-1, rules.shape[2]), (columns, len(rules) * side))
    found = np.empty((len(rules) // 5, rows, columns), np.float32)
    _apply(
        wide.reshape(-1, 5, side, columns),
        image.reshape(rows, 3 * columns),
        logarithms,
        lost,
        found,
    )
    return found


@compiled
def _apply(
    rules: FloatArray, codes: Array, logarithms: FloatArray, lost: FloatArray, found: FloatArray
) -> None:
    """The `rules` have all of the image's columns, and are interpolated between their rows."""
    (rows, columns), last = lost.shape, rules.shape[2] - 1
    one, two, five = np.float32(1), np.float32(2), np.float32(5)
    features = np.ones((5, columns), np.float32)
    for row in range(rows):
        line = codes[row]
        for k in range(columns):
            green = logarithms[line[3 * k + 1]]
            features[1, k] = two * green
            features[2, k] = five * (logarithms[line[3 * k]] - green)
            features[3, k] = five * (logarithms[line[3 * k + 2]] - green)
        for k in range(columns):
            features[4, k] = two * lost[row, k] - one
        place = min(max((row + 0.5) * (last + 1) / rows - 0.5, 0), last)
        above, share = int(place), np.float32(place - int(place))
        for rule in range(len(rules)):
            total = found[rule, row]
            total[:] = 0
            for term in range(5):
                upper, lower = rules[rule, term, above], rules[rule, term, min(above + 1, last)]
                feature = features[term]
                for k in range(columns):
                    total[k] += (upper[k] + share * (lower[k] - upper[k])) * feature[k]

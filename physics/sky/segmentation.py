"""Cloud segmentation by a small U-Net (Ronneberger et al. 2015), trained on simulated skies alone.

The network looks at the image at half size. For each part of it, it gives the weights of a linear
rule on brightness and colour, which is then applied to every pixel. So it judges by texture, shape
and the whole sky's colours, and its edges are as sharp as the image's.
`python -m sunfield.simulation.training.train` makes its weights.
"""

import threading
from dataclasses import dataclass
from functools import cache
from importlib import resources

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..numerics.compiled import compiled
from ..numerics.quantiles import quantile
from .blueness import blueness_loss
from .dome import LOWEST
from .response import brightest_channel, is_grey

NETWORK_SIDE = 192
WEIGHTS = "segmentation.onnx"
_LOWEST = np.float32(np.sin(np.radians(LOWEST)))
_RUNNING = threading.Lock()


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
    red, green, blue = _logarithms(image, sky)
    return [2 * green, 5 * (red - green), 5 * (blue - green)]


def _logarithms(image: Array, sky: BoolArray) -> list[FloatArray]:
    step = len(image) // 48
    some = image[::step, ::step, 1][sky[::step, ::step]]
    scale = np.float32(1 / max(quantile(some, 0.5), 1) if some.size else 1)
    table = np.log(np.arange(256, dtype=np.float32) * scale + np.float32(0.1))
    return [cv2.LUT(part, table) for part in cv2.split(image)]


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
def _network() -> cv2.dnn.Net:
    data = resources.files(__package__).joinpath(WEIGHTS).read_bytes()
    return cv2.dnn.readNetFromONNX(np.frombuffer(data, np.uint8))


def logistic(log_odds: FloatArray) -> FloatArray:
    odds = np.clip(log_odds, -30, 30)
    odds = cv2.exp(odds, odds) if odds.ndim == 2 and odds.dtype == np.float32 else np.exp(odds)
    return odds / (1 + odds)


def segment(image: Array, sky: BoolArray, rays: FloatArray, spa: FloatArray) -> Segmentation:
    """Run the network on a square RGB image, in which `sky` marks the usable pixels.

    `rays` holds each pixel's east, north and up with shape (3, rows, columns).
    """
    (lost, confidence), up = lost_blue(image, sky, rays, spa), np.maximum(halved(rays[2]), 0)
    given = network_input(halved(image), halved(lost), halved(sky * np.uint8(255)) > 250, up)
    with _RUNNING:
        _network().setInput(given[None])
        found = _network().forward()[0].copy()
    features = [part.ravel() for part in (*_logarithms(image, sky), lost)]

    def applied(rule: FloatArray) -> FloatArray:
        total, *weights = (cv2.resize(part, sky.shape) for part in rule)
        _apply(total.ravel(), *(weight.ravel() for weight in weights), *features)
        return total

    return Segmentation(
        applied(found[:5]), logistic(applied(found[5:10])), logistic(found[10]), lost, confidence
    )


@compiled
def _apply(
    total: FloatArray,
    of_green: FloatArray,
    of_red: FloatArray,
    of_blue: FloatArray,
    of_lost: FloatArray,
    red: FloatArray,
    green: FloatArray,
    blue: FloatArray,
    lost: FloatArray,
) -> None:
    """Add the weighted colour features, from the channels' logarithms, and the lost blue."""
    one, two, five = np.float32(1), np.float32(2), np.float32(5)
    for k in range(len(total)):
        colours = of_red[k] * (red[k] - green[k]) + of_blue[k] * (blue[k] - green[k])
        total[k] += (
            two * of_green[k] * green[k] + five * colours + of_lost[k] * (two * lost[k] - one)
        )

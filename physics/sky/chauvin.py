"""Cloud detection as published by Chauvin et al. 2015, for `--method paper`."""

import math
from dataclasses import replace

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.flags import Cloud
from ...schemas.site import ClearSkyFormula
from ..images import to_codes
from ..observation import Observation
from ..radiometry.sun import Sun
from .clear_sky_image import ClearSkyImage, clear_radiance, fit_clear_sky_image
from .cloud_detection import CameraHistory, CloudDetection
from .cloud_mask import CloudMask
from .dome import Dome
from .response import is_grey

NRBR_DIFFERENCE, NRBR_LIMIT = 0.1, -0.1
"""How far a cloud's NRBR lies above the clear-sky image's, which is our value, and the paper's
limit on the NRBR itself for a frame without a clear-sky image (§5.1).
"""


_CODES_FROM, _CODES_UP_TO, _CLEAR_NRBR = 20, 240, -0.2
"""The limits of Table 3 on a clear pixel's codes and on its NRBR."""


def clear_pixel_filter(image: Array) -> BoolArray:
    """Which pixels are taken for clear sky, by their RGB codes alone (Table 3)."""
    red, blue = image[..., 0].astype(np.float32), image[..., 2]
    exposed = (image.max(axis=-1) <= _CODES_UP_TO) & (image.min(axis=-1) >= _CODES_FROM)
    return exposed & (red - blue <= _CLEAR_NRBR * (red + blue))


def chauvin_mask(
    image: Array,
    dome: Dome,
    spa: FloatArray,
    formula: ClearSkyFormula = "chauvin",
    last: ClearSkyImage | None = None,
) -> CloudMask:
    """Mask clouds by the normalised red-blue ratio (Chauvin et al. 2015, Eq. 18 and §5.3).

    A pixel is thick cloud where its ratio exceeds that of the clear-sky image.
    """

    def nrbr(red: FloatArray, blue: FloatArray) -> FloatArray:
        return (red - blue) / (red + blue + 1e-3)

    clear = fit_clear_sky_image(image, dome, spa, clear_pixel_filter(image), formula, last)
    limit: FloatArray | float = NRBR_LIMIT
    if clear:
        images = (clear_radiance(formula, c, dome.rays[2], spa) for c in (clear.red, clear.blue))
        limit = (
            nrbr(*(to_codes(clear_image * dome.solid_angle) for clear_image in images))
            + NRBR_DIFFERENCE
        )
    cloudy = nrbr(image[..., 0].astype(np.float32), image[..., 2]) > limit
    classes = (np.where(cloudy, Cloud.THICK, Cloud.CLEAR) * dome.open).astype(np.uint8)
    return CloudMask(classes, clear, cloudy.astype(np.float32), dome.open.astype(np.float32))


def chauvin_detect_clouds(
    history: CameraHistory,
    observation: Observation,
    dome: Dome,
    sun: Sun,
    spa: FloatArray,
    band: BoolArray | None,
    formula: ClearSkyFormula,
    last: ClearSkyImage | None,
    fit: bool = True,
) -> CloudDetection:
    """The published cloud mask of one frame, which uses no history and does not measure the sun.

    `band` marks the pixels under a shadow band, and `last` is the previous frame's clear-sky image.
    The mask needs this frame's, so it is fitted whatever `fit` says.
    """
    image, free = observation.signal, band is None or ~band
    mask = chauvin_mask(image, dome, spa, formula, last)
    mask = replace(mask, classes=mask.classes * free, confidence=mask.confidence * free)
    return CameraHistory(grey=is_grey(image, dome.open)), image, mask, math.nan

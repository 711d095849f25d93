"""Our cloud detection, which combines the network with what a camera's earlier frames show."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.clock import MICRO
from ...schemas.flags import LOW_SUN_BELOW
from ...schemas.library import CameraLibrary
from ...schemas.site import ClearSkyFormula
from ..numerics.resizing import enlarge, shrink
from ..observation import Observation
from ..radiometry.sun import Sun
from .blueness import CLIPPED
from .change_detection import SETTLING_TIME, Changes, detect_changes
from .clear_sky_image import ClearSkyImage, fit_clear_sky_image
from .clear_sky_library import CELL, SkyCells, cloud_odds, update_clear_sky
from .cloud_mask import CONFIDENT_ODDS, THICK, CloudMask, classify, clear_pixels, lit_sky
from .dome import Dome
from .response import (
    WHITE_LEVELS_KEPT,
    brightest_channel,
    clipping_level,
    cloud_ratio,
    is_grey,
    update_cast,
    white_balance,
    white_level,
)
from .running_means import FRAME_INTERVAL, merged
from .segmentation import Segmentation, segment
from .sun_disc import AROUND_SUN, ClearSun, locate_sun, sun_transmittance

_SHINING = 0.8
"""The transmittance above which no cloud hides the sun."""
_STEADY_ODDS, _MOVING_ODDS = -3.0, 1.0
"""The log odds of cloud, at most, of a part that stays the same in lasting sunshine.

And what a part adds to them in a grey camera, if it has just changed.
"""
_MOST_COVER = 0.3
"""Above it, a part that stays the same may be an even sheet of cloud."""
_GLARE_REACH = math.radians(70)
"""The angle from the sun up to which a dusty dome whitens the sky. Dust scatters mostly forward."""
_GLARE_ODDS = -2.0
"""What a part within that reach adds to its log odds of cloud, if it has no texture in sunshine."""


@dataclass(frozen=True)
class CameraHistory:
    """What a camera's frames have shown, up to the one at `time`, in seconds.

    The sun has shone without a break for `sunshine` seconds, and `clear_sun` is how it looks then.
    `grey` tells that the last frame had no colour.
    """

    library: CameraLibrary = field(default_factory=CameraLibrary)
    changes: Changes | None = None
    time: float = 0.0
    sunshine: float = 0.0
    clear_sun: ClearSun = field(default_factory=ClearSun)
    grey: bool = False

    @property
    def white(self) -> int | None:
        """The code at which the camera saturates, once that has been seen."""
        return white_level(self.library.white_levels)


CloudDetection = tuple[CameraHistory, Array, CloudMask, float]
"""The updated history, the image as it was segmented, its cloud mask, and the transmittance at the
sun, which is NaN if it is unknown.
"""


def pool_libraries(days: Iterable[CameraLibrary]) -> CameraLibrary:
    """Merge days in time order. A full day counts as much as all before it, so dirt is followed."""
    found = CameraLibrary()
    for day in days:
        found = CameraLibrary(
            (*found.white_levels, *day.white_levels)[-WHITE_LEVELS_KEPT:],
            merged(found.cast, day.cast),
            merged(found.clear_sky, day.clear_sky),
            merged(found.residual, day.residual),
        )
    return found


def detect_clouds(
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
    """Segment the clouds in one frame, measure the sun, and update the camera's history.

    The camera's white level and colour cast are taken out, and the network segments what is left.
    The clear-sky library and the changes since earlier frames then add to its log odds. `band`
    marks the pixels under a shadow band, and `last` is the previous frame's clear-sky image.
    This frame's is left out without `fit`.
    """
    raw, time, library = observation.signal, observation.time / MICRO, history.library
    usable = dome.open if band is None else dome.open & ~band
    gap, grey = time - history.time, is_grey(raw, usable)
    if level := clipping_level(raw, dome.open & (spa < AROUND_SUN)):
        library = replace(library, white_levels=(*library.white_levels, level)[-WHITE_LEVELS_KEPT:])
    white = white_level(library.white_levels)
    image = white_balance(raw, dome, white, None if grey else library.cast)
    changes = detect_changes(history.changes, time, raw, usable, spa)
    sky = lit_sky(image, usable) & ~_full_size(changes.fixed())
    found = segment(image, sky, dome.rays, spa)

    saturates = bool(level or not white)
    clear_sun, from_sun = history.clear_sun, spa
    if band is None:
        clear_sun, from_sun = locate_sun(clear_sun, image, dome, spa, found)
    clear_sun, transmittance = sun_transmittance(
        clear_sun, image, dome.open, sky, from_sun, found, band, saturates
    )
    sunshine = history.sunshine + gap if transmittance > _SHINING and gap <= SETTLING_TIME else 0.0

    cells = SkyCells.of(raw, dome, spa, sun.cos_zenith)
    odds = found.log_odds
    if transmittance > _SHINING and band is None:  # A band keeps the sun off the dome's middle.
        odds = odds + _GLARE_ODDS * enlarge(changes.smooth(), raw) * (spa < _GLARE_REACH)
    if sunshine >= SETTLING_TIME and (odds[dome.high] > 0).mean() < _MOST_COVER:
        steady = enlarge(cv2.blur(changes.steady().astype(np.float32), (5, 5)), raw)
        odds = odds + steady * (_STEADY_ODDS - np.maximum(odds, 0) * dome.high)
    if grey:
        odds = odds + _MOVING_ODDS * enlarge(np.clip(changes.last - 1, 0, 1), raw)
    found = replace(found, log_odds=odds)
    clear = clear_pixels(found, sky, image)
    if not grey:
        clear_cells = shrink(clear.astype(np.float32), CELL) > 0.99
        of_cloud = shrink(cloud_ratio(library.cast, dome), CELL)
        odds = enlarge(cloud_odds(library, cells, clear_cells, of_cloud), raw)
        unsaturated = brightest_channel(image) < CLIPPED
        if sun.elevation > LOW_SUN_BELOW:  # The library never learns from its own verdict.
            frame_weight = min(gap, FRAME_INTERVAL) / FRAME_INTERVAL
            cloud = _thick_cloud(found, sky & unsaturated & dome.high, changes)
            library = update_clear_sky(library, cells, clear_cells, frame_weight)
            library = replace(
                library, cast=update_cast(library.cast, raw, dome, cloud, frame_weight)
            )
        found = replace(
            found, log_odds=found.log_odds + cv2.copyTo(odds, unsaturated.view(np.uint8))
        )
    fitted = fit_clear_sky_image(raw, dome, spa, clear, formula, last) if fit else None
    mask = classify(found, sky, image, spa, fitted)
    history = CameraHistory(library, changes, time, sunshine, clear_sun, grey)
    return history, image, mask, transmittance


def _full_size(half: BoolArray) -> BoolArray:
    return cv2.resize(half.view(np.uint8), None, None, 2, 2, cv2.INTER_NEAREST).view(bool)


def _thick_cloud(found: Segmentation, sky: BoolArray, changes: Changes) -> FloatArray:
    """Each pixel's weight as an example of thick cloud. One that has not moved may be haze."""
    thick = sky & (found.log_odds > CONFIDENT_ODDS) & (found.opacity > THICK)
    return cv2.copyTo(enlarge(np.minimum(changes.most, 1), sky), thick.view(np.uint8))

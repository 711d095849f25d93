"""Reads a sky frame in the light of its camera's earlier frames, and learns from it in turn."""

from __future__ import annotations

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
from ..observe import Observation
from ..radiometry.sun import Sun
from .blueness import CLIPPED, enlarge, shrink
from .changes import WATCH, Changes, follow_changes
from .clear_sky_library import CELL, SkyCells, cloud_odds, learn_clear_sky
from .clouds import (
    SURELY,
    THICK,
    ClearImage,
    Clouds,
    chauvin_clouds,
    classify,
    clear_pixels,
    fit_clear_image,
    lit_sky,
)
from .dome import Dome
from .means import FRAME_WORTH, merged
from .response import (
    WHITE_LEVELS_KEPT,
    balanced,
    brightest_channel,
    clipping_level,
    cloud_ratio,
    is_grey,
    learn_cast,
    white_level,
)
from .segmentation import Segmentation, segment
from .shadow_band import FULL_GLINT, glint
from .sun_disc import AROUND_SUN, disc_transmittance

_SHINING = 0.8
"""The transmittance above which no cloud hides the sun."""
_STEADY_ODDS, _MOVING_ODDS = -3.0, 1.0
"""What a part adds to its log odds of cloud if it stays the same in lasting sunshine, and, in a
grey camera, if it has just changed."""
_MOST_COVER = 0.3
"""Above it, a part that stays the same may be an even sheet of cloud."""
_LEAST_GLINT = 0.3
"""In units of white. A fainter glint under a clear sky is a fault, and nothing to learn from."""


@dataclass(frozen=True)
class History:
    """What a camera's frames have shown, up to the one at `time`.

    The sun has shone without a break for `sunshine` seconds. `full_glint` is a clear sun's glint on
    a shadow band, in units of white. `grey` tells that the last frame had no colour.
    """

    library: CameraLibrary = field(default_factory=CameraLibrary)
    changes: Changes | None = None
    time: float = 0.0
    sunshine: float = 0.0
    full_glint: float = FULL_GLINT
    grey: bool = False

    @property
    def white(self) -> int | None:
        return white_level(self.library.white_levels)


Reading = tuple[History, Array, Clouds, float]
"""The history with a frame taken in, the frame's picture as it was read, its clouds, and their
transmittance at the sun, which is NaN if unknown."""


def pooled_library(days: Iterable[CameraLibrary]) -> CameraLibrary:
    """Of days in order. A full day counts as much as all those before it, so dirt is followed."""
    found = CameraLibrary()
    for day in days:
        found = CameraLibrary(
            (*found.white_levels, *day.white_levels)[-WHITE_LEVELS_KEPT:],
            merged(found.cast, day.cast),
            merged(found.clear_sky, day.clear_sky),
            merged(found.residual, day.residual),
        )
    return found


def interpret_as_published(
    history: History,
    seen: Observation,
    dome: Dome,
    sun: Sun,
    spa: FloatArray,
    band: BoolArray | None,
    formula: ClearSkyFormula,
    last: ClearImage | None,
) -> Reading:
    """By Chauvin et al. 2015, who learn nothing of the camera and do not read the sun."""
    clouds, free = chauvin_clouds(seen.signal, dome, spa, formula, last), band is None or ~band
    clouds = replace(clouds, classes=clouds.classes * free, sure=clouds.sure * free)
    return History(grey=is_grey(seen.signal, dome.open)), seen.signal, clouds, math.nan


def interpret(
    history: History,
    seen: Observation,
    dome: Dome,
    sun: Sun,
    spa: FloatArray,
    band: BoolArray | None,
    formula: ClearSkyFormula,
    last: ClearImage | None,
) -> Reading:
    """`spa` is each pixel's angle from the sun, and `band` the pixels under a shadow band.

    The camera's white level and cast are taken out, and the network segments what is left. The
    clear-sky library and the changes since earlier frames then add to its log odds.
    """
    raw, time, library = seen.signal, seen.time / MICRO, history.library
    usable = dome.open if band is None else dome.open & ~band
    gap, grey = time - history.time, is_grey(raw, usable)
    if level := clipping_level(raw, dome.open & (spa < AROUND_SUN)):
        library = replace(library, white_levels=(*library.white_levels, level)[-WHITE_LEVELS_KEPT:])
    white = white_level(library.white_levels)
    picture = balanced(raw, dome, white, None if grey else library.cast)
    changes = follow_changes(history.changes, time, raw, usable, spa)
    sky = lit_sky(picture, usable) & ~_full_size(changes.fixed())
    found = segment(picture, sky, dome.rays, spa)

    around = found.log_odds[sky & (spa < 2 * AROUND_SUN)]
    clear_around, full_glint = around.size and (around > 0).mean() < 0.01, history.full_glint
    if band is None:
        through = disc_transmittance(picture, dome.open, spa, found.sun, bool(level or not white))
        through = 1.0 if clear_around and through > 0.5 else through
    else:
        peak = glint(picture, band, spa)
        if clear_around and peak > _LEAST_GLINT:
            full_glint += 0.2 * (min(peak, FULL_GLINT) - full_glint)
        through = float(np.minimum(peak / full_glint, 1))
    sunshine = history.sunshine + gap if through > _SHINING and gap <= WATCH else 0.0

    cells = SkyCells.of(raw, dome, spa, sun.rise)
    added = np.zeros(changes.last.shape, np.float32)
    if sunshine >= WATCH and (found.log_odds[dome.high] > 0).mean() < _MOST_COVER:
        added += _STEADY_ODDS * cv2.blur(changes.steady().astype(np.float32), (5, 5))
    if grey:
        added += _MOVING_ODDS * np.clip(changes.last - 1, 0, 1)
    found = replace(found, log_odds=found.log_odds + enlarge(added, raw))
    clear = clear_pixels(found, sky, picture)
    if not grey:
        clear_cells = shrink(clear.astype(np.float32), CELL) > 0.99
        of_cloud = shrink(cloud_ratio(library.cast, dome), CELL)
        odds = enlarge(cloud_odds(library, cells, clear_cells, of_cloud), raw)
        unburnt = brightest_channel(picture) < CLIPPED
        if sun.elevation > LOW_SUN_BELOW:  # The library never learns from its own verdict.
            worth = min(gap, FRAME_WORTH) / FRAME_WORTH
            cloud = _thick_cloud(found, sky & unburnt & dome.high, changes)
            library = learn_clear_sky(library, cells, clear_cells, worth)
            library = replace(library, cast=learn_cast(library.cast, raw, dome, cloud, worth))
        found = replace(found, log_odds=found.log_odds + odds * unburnt)
    clouds = classify(found, sky, picture, fit_clear_image(raw, dome, spa, clear, formula, last))
    return History(library, changes, time, sunshine, full_glint, grey), picture, clouds, through


def _full_size(half: BoolArray) -> BoolArray:
    return cv2.resize(half.view(np.uint8), None, None, 2, 2, cv2.INTER_NEAREST).view(bool)


def _thick_cloud(found: Segmentation, sky: BoolArray, changes: Changes) -> FloatArray:
    """Each pixel's weight as an example of thick cloud. One that has not moved may be haze."""
    thick = sky & (found.log_odds > SURELY) & (found.opacity > THICK)
    return thick * enlarge(np.minimum(changes.most, 1), sky)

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
from .sun_disc import AROUND_SUN, ClearSun, read_sun

_SHINING = 0.8
"""The transmittance above which no cloud hides the sun."""
_STEADY_ODDS, _MOVING_ODDS = -3.0, 1.0
"""The log odds of cloud, at most, of a part that stays the same in lasting sunshine. And what a
part adds to them in a grey camera, if it has just changed."""
_MOST_COVER = 0.3
"""Above it, a part that stays the same may be an even sheet of cloud."""


@dataclass(frozen=True)
class History:
    """What a camera's frames have shown, up to the one at `time`.

    The sun has shone without a break for `sunshine` seconds. `grey` tells that the last frame had
    no colour.
    """

    library: CameraLibrary = field(default_factory=CameraLibrary)
    changes: Changes | None = None
    time: float = 0.0
    sunshine: float = 0.0
    clear_sun: ClearSun = field(default_factory=ClearSun)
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

    burns_out = bool(level or not white)
    clear_sun, through = read_sun(
        history.clear_sun, picture, dome.open, sky, spa, found, band, burns_out
    )
    sunshine = history.sunshine + gap if through > _SHINING and gap <= WATCH else 0.0

    cells = SkyCells.of(raw, dome, spa, sun.rise)
    odds = found.log_odds
    if sunshine >= WATCH and (odds[dome.high] > 0).mean() < _MOST_COVER:
        steady = enlarge(cv2.blur(changes.steady().astype(np.float32), (5, 5)), raw)
        odds = odds + steady * (_STEADY_ODDS - np.maximum(odds, 0) * dome.high)
    if grey:
        odds = odds + _MOVING_ODDS * enlarge(np.clip(changes.last - 1, 0, 1), raw)
    found = replace(found, log_odds=odds)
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
    clouds = classify(
        found, sky, picture, spa, fit_clear_image(raw, dome, spa, clear, formula, last)
    )
    return History(library, changes, time, sunshine, clear_sun, grey), picture, clouds, through


def _full_size(half: BoolArray) -> BoolArray:
    return cv2.resize(half.view(np.uint8), None, None, 2, 2, cv2.INTER_NEAREST).view(bool)


def _thick_cloud(found: Segmentation, sky: BoolArray, changes: Changes) -> FloatArray:
    """Each pixel's weight as an example of thick cloud. One that has not moved may be haze."""
    thick = sky & (found.log_odds > SURELY) & (found.opacity > THICK)
    return thick * enlarge(np.minimum(changes.most, 1), sky)

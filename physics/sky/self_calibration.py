"""Calibrates a sky camera from its frames and its place alone. The method is our own.

The rim gives a first lens, with which the sun is looked for. Its track then tells the time zone and
whether the picture is mirrored, and gives the pose and a better lens.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pvlib

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.site import Place
from ..geometry.lenses import Lens, PolynomialLens
from ..geometry.pose import Pose, unit_vector
from ..geometry.sun_track import TrackFit, fit_track
from ..geometry.upright import SURE, fit_upright, misfit_at_rest
from .obstacles import LEAST_FRAMES, open_sky
from .rim import Rim, find_rim
from .shadow_band import bands_in, find_band
from .track_detection import detect_track, hemisphere

_UNUSUAL = 4.0
"""The misfit added for a mirrored camera without a band, and for a plain one with a band."""
_FISHEYE, _MIRROR = 0.055, 0.2
"""How much longer the focal length is than an equidistant lens's with the same rim.

Fisheyes lie between equidistant and equisolid. A convex mirror seen from afar is equisolid,
which is 0.11, and the sun's track in a Total Sky Imager gives 0.26.
"""
_DAYLIT = 0.4
"""A frame by day is brighter than this share of the brighter frames."""
_BLUISH = 0.85
"""Sky and cloud have more than this share of their red in blue. Soil and plants have less."""
_MOSTLY = 0.6
"""The share of the frames that a band shows in, and of the detections that lie on the sun's track.
"""
_STRAY = 5.0
"""The degrees from the track beyond which a detection is of something else."""
_LEAST_DETECTIONS = 3
"""Fewer may all be of one bright cloud."""
_SHORTEST = 900
"""Seconds. A bright patch that has not been seen to move for so long changes no clock."""
_SOME_FRAMES = 40
"""As many are enough for the band and the mask."""


@dataclass(frozen=True)
class Track:
    """What the sun's detections in the frames with these `numbers` have told.

    The frames' times are `ahead` of the truth by so many seconds. `rivals` are the other such
    offsets that fit nearly as well, and `mirror_is_sure` tells that the other way round does not.
    `pixels` are those of the flipped frame if it is `mirrored`. A short track has no `fit`.
    """

    numbers: IntArray
    pixels: FloatArray
    directions: FloatArray
    ahead: int
    rivals: tuple[int, ...]
    mirrored: bool
    mirror_is_sure: bool
    moves: bool
    level_pose: Pose
    fit: TrackFit | None


@dataclass(frozen=True)
class SelfCalibration:
    """A sky camera as its frames show it, in the terms of the site file.

    `shown` is the number of a frame that is good to look at. `mask` has the frames' size.
    """

    lens: Lens
    pose: Pose
    mirrored: bool
    shadow_band: float
    mask: BoolArray | None
    has_rim: bool
    track: Track | None
    shown: int


def sun_directions(place: Place, seconds: FloatArray) -> FloatArray:
    """The sun's apparent unit vectors, with shape (*seconds.shape, 3)."""
    times = pd.to_datetime(seconds.ravel(), unit="s", utc=True)
    sun = pvlib.solarposition.get_solarposition(
        times, place.latitude, place.longitude, place.altitude
    )
    vectors = unit_vector(sun.azimuth.to_numpy(), sun.apparent_elevation.to_numpy())
    return vectors.T.reshape(*seconds.shape, 3)


def self_calibrate(
    images: Sequence[Array],
    times: FloatArray,
    size: tuple[int, int],
    place: Place | None,
    offsets: Mapping[int, float],
) -> SelfCalibration | None:
    """Calibrate a camera from RGB frames as they are stored, or give None if they are not of sky.

    The frames may have been shrunk from their (width, height) `size`. `times` are in seconds, and
    `offsets` holds the seconds by which they may be ahead, each with a misfit for its rarity.
    Without a `place` the sun is not looked for.
    """
    rows, columns = images[0].shape[:2]
    middle = np.s_[rows // 4 : -rows // 4 : 4, columns // 4 : -columns // 4 : 4]
    colours = np.array([np.median(image[middle], axis=(0, 1)) for image in images])
    daylit = np.flatnonzero(colours[:, 2] >= _DAYLIT * np.quantile(colours[:, 2], 0.9))
    red, _, blue = np.median(colours[daylit], axis=0)
    found, bluish = find_rim(_some(images, daylit)), blue > _BLUISH * red
    if not (found or bluish):
        return None
    rim = found or Rim((columns / 2 - 0.5, rows / 2 - 0.5), math.hypot(rows, columns) / 2)
    scale, width = size[0] / columns, _band_width(_some(images, daylit), rim) if found else 0
    lens = _lens_within(rim, scale, size, _MIRROR if width else _FISHEYE)
    inside, track = hemisphere(lens, (columns, rows)), None
    if place:
        by_day = (images[k] for k in daylit.tolist())
        seen, pixels = detect_track(by_day, lens, lambda _: inside, width * scale)
        if len(seen) >= _LEAST_DETECTIONS:
            track = _follow(daylit[seen], pixels, times, lens, place, offsets, bool(width))
    if not (found and bluish) and not (track and track.moves):
        return None
    mirrored = track.mirrored if track else bool(width)
    optics: Lens = _flipped(lens) if mirrored else lens
    pose = Pose(0, 0, 0, 0, 90, 0)
    if track and place:
        optics, pose = (track.fit.lens, track.fit.pose) if track.fit else (optics, track.level_pose)
        # A long exposure makes a night as bright as a day.
        daylit = daylit[sun_directions(place, times[daylit] - track.ahead)[:, 2] > 0]
    some, mask = _some(images, daylit), None
    if len(some) >= LEAST_FRAMES:
        mask = open_sky(some, inside, bands_in(some, inside, np.array(rim.centre), width))
    shown = track.numbers if track else daylit
    band = round(width * scale)
    return SelfCalibration(
        optics, pose, mirrored, band, mask, bool(found), track, int(shown[len(shown) // 2])
    )


def _some(images: Sequence[Array], numbers: IntArray) -> list[Array]:
    return [images[k] for k in numbers[:: -(-len(numbers) // _SOME_FRAMES)]]


def _band_width(images: Sequence[Array], rim: Rim) -> float:
    """The pixels that hide the shadow band which most of the images show, or else 0."""
    bands = (find_band(image, np.array(rim.centre), rim.radius) for image in images)
    widths = [band[1] for band in bands if band]
    return float(np.median(widths)) if len(widths) > _MOSTLY * len(images) else 0


def _lens_within(rim: Rim, scale: float, size: tuple[int, int], longer: float) -> PolynomialLens:
    """The lens whose horizon is the `rim`, in pixels that are `scale` times as many."""
    focal = rim.radius * scale / (math.pi / 2)
    column, row = ((value + 0.5) * scale - 0.5 for value in rim.centre)
    terms = focal * (1 + longer), 0.0, -focal * longer / (math.pi / 2) ** 2
    return PolynomialLens(*size, (column, row), terms)


def _flipped(lens: PolynomialLens) -> PolynomialLens:
    return replace(lens, centre=(lens.width - 1 - lens.centre[0], lens.centre[1]))


def _follow(
    numbers: IntArray,
    pixels: FloatArray,
    times: FloatArray,
    lens: PolynomialLens,
    place: Place,
    offsets: Mapping[int, float],
    banded: bool,
) -> Track | None:
    """The likeliest offset and mirroring, and the fit that they give. None if nothing fits."""
    rays = lens.unproject(pixels)
    suns = sun_directions(place, times[numbers] - np.array([*offsets])[:, None])
    directions = dict(zip(offsets, suns, strict=True))
    fits = {
        (ahead, mirrored): fit_upright(rays * [-1 if mirrored else 1, 1, 1], directions[ahead])
        for ahead in offsets
        for mirrored in (False, True)
    }
    misfits = {
        (ahead, mirrored): fit.misfit + offsets[ahead] + _UNUSUAL * (mirrored != banded)
        for (ahead, mirrored), fit in fits.items()
    }
    ranked = sorted(misfits, key=misfits.__getitem__)
    spread = np.degrees(np.median(np.linalg.norm(rays - np.median(rays, axis=0), axis=1)))
    tells_time = np.ptp(times[numbers]) >= _SHORTEST and spread > np.median(
        fits[ranked[0]].residuals
    )
    ahead, mirrored = best = next((k for k in ranked if tells_time or k[0] == 0), ranked[0])
    near = [key for key in ranked if misfits[key] < misfits[best] + SURE]
    by_day = directions[ahead][:, 2] > 0  # The others are of the moon, or of a lamp.
    on_track = by_day & (fits[best].residuals < _STRAY)
    if on_track.sum() < max(_MOSTLY * by_day.sum(), _LEAST_DETECTIONS):
        return None
    if mirrored:
        pixels, lens = [lens.width - 1, 0] + pixels * [-1, 1], _flipped(lens)
    pixels, true, fit = pixels[on_track], directions[ahead][on_track], None
    with contextlib.suppress(ValueError):
        fit = fit_track(pixels, true, lens, keep_lens=False, guessed=True)
    return Track(
        numbers[on_track],
        pixels,
        true,
        ahead,
        tuple(dict.fromkeys(other for other, _ in near if other != ahead)),
        mirrored,
        all(flipped == mirrored for _, flipped in near),
        fits[best].misfit + SURE < misfit_at_rest(rays),
        fits[best].pose,
        fit,
    )

"""The first stage of the loop, which reduces a frame to something small.

It keeps no state, so it can be spread over any number of workers.
"""

import math
import zlib
from dataclasses import dataclass, replace
from enum import StrEnum

import cv2
import numpy as np

from ...schemas.arrays import Array, IntArray
from ...schemas.clock import MICRO, Day, nearest_tick
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause, Frame, Reject
from ...schemas.site import SpeedSensor
from ..css.cosine_fit import Edge, measure_edge
from ..frame_checks import shows_no_scene, tile_checksums, tile_pixels
from ..images import decode, exif_exposure, header_offset, size_of
from ..methods import METHODS
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..observation import Observation
from ..radiometry.sun import sun_at
from ..shadow.kuhn import PLANCK_WEIGHTS
from ..shadow.mosaic import Mosaic
from ..shadow.veil import thumbnail
from ..sky.dome import Dome
from ..sky.exposure import Exposure, read_exposure

SATURATED = 0.97
"""The linear brightness above which a cell is saturated."""
BLACK = 2e-4
"""The linear brightness below which a whole frame is black."""
_DIGESTED = 4000
"""The checksum is of about this many cells, which noise alone makes differ between any two frames.
"""
_PRINTED = 0.15
"""The share of a frame's height, at its top and at its bottom, where cameras print their clock.

The checksum leaves it out, since a camera whose picture has frozen still prints the time.
"""
_JPEG_BLOCK = 18
"""Pixels over which a JPEG spreads a change: a block of 16, and the smoothing of its colours."""


class Skip(StrEnum):
    """Why a frame is counted in `ticks` but never opened."""

    NIGHT = "night"
    SURPLUS = "surplus"


@dataclass(frozen=True)
class SkyAtNight:
    """A skipped frame that still gets a row of `sky`."""

    camera: str


Skipped = Skip | SkyAtNight


def reason_to_skip(model: SiteModel, camera: str, time: int) -> Skipped | None:
    """Why a camera's frame of this true `time` need not be read, or None if it must be."""
    site, period = model.site, model.recorders[camera].period
    if camera not in model.cameras:
        return None
    tick = nearest_tick(time, site.maps.period)
    of_sky = model.cameras[camera].kind == "sky"
    if sun_at(site.site, tick).elevation < (site.sky if of_sky else site.shadow).min_elevation:
        return SkyAtNight(camera) if of_sky else Skip.NIGHT
    # A camera faster than the ticks: only its frames next to the tick are wanted.
    return Skip.SURPLUS if period < site.maps.period and abs(time / MICRO - tick) > period else None


def observe(model: SiteModel, frame: Frame) -> Observation | Edge | Reject:
    """Decode a frame to an observation, or a speed sensor's burst to an edge, or else reject it.

    The frame bears its camera's stamp, and the result bears the true time.
    """
    recorder, stamp = model.recorders[frame.camera], frame.time
    frame = replace(frame, time=recorder.true_time(stamp))
    model = model.on(
        Day.of(nearest_tick(frame.time, model.site.maps.period), model.site.site.longitude)
    )
    if isinstance(recorder, SpeedSensor):
        return measure_edge(recorder, frame)
    try:
        offset = header_offset(frame.data, stamp, recorder)
        size = size_of(frame.data, model.lenses[frame.camera])
        facts = frame.camera, frame.time, frame.origin, *size
        if frame.camera not in model.domes:
            signal, digest, margin, small, tiles = _observe_ground(model, frame)
            single = model.cameras[frame.camera].bracket == 1
            told = Exposure(setting=exif_exposure(frame.data) if single else None)
            return Observation(*facts, signal, digest, offset, told, False, margin, small, tiles)
        image, blank, tiles = _observe_sky(model, frame, size[0])
    except BadInput as error:
        return Reject(frame.time, frame.origin, error.cause, error.reason, frame.camera)
    sky = image.reshape(-1, 3).take(_unprinted_pixels(model.domes[frame.camera], size[0]), axis=0)
    digest = frame.time if blank else zlib.crc32(sky.data)  # Blank frames are all alike.
    return Observation(*facts, image, digest, offset, read_exposure(frame.data), blank, tiles=tiles)


def _clear_of_print(rows: Array, height: int) -> Array:
    return (rows > _PRINTED * height) & (rows < (1 - _PRINTED) * height)


@site_cache(16)
def _unprinted_pixels(dome: Dome, width: int) -> IntArray:
    """Flat indices of some of a sky image's pixels, away from any text on frames of this width."""
    reach = math.ceil(_JPEG_BLOCK * dome.scale * dome.lens.width / width) + 2
    inner = cv2.erode(dome.open.astype(np.uint8), np.ones((2 * reach + 1,) * 2, np.uint8)) > 0
    rows = dome.to_lens_pixels(np.arange(len(inner))[:, None] * np.ones(2))[:, 1]
    inner &= _clear_of_print(rows, dome.lens.height)[:, None]
    return np.flatnonzero(inner if inner.sum() >= _DIGESTED else np.ones_like(inner))[::3]


@site_cache(32)
def _unprinted_cells(mosaic: Mosaic, camera: str) -> IntArray:
    """Indices of some of a shadow camera's cells, away from any text on its frames."""
    footprint = mosaic.footprints[camera]
    inner = _clear_of_print(footprint.centres[:, 1], footprint.lens.height)
    cells = np.flatnonzero(inner if inner.sum() > inner.size / 10 else np.ones_like(inner))
    return cells[:: cells.size // _DIGESTED + 1]


def _observe_ground(
    model: SiteModel, frame: Frame
) -> tuple[Array, int, Array | None, Array | None, bytes]:
    """A frame's cells, their checksum, the margin's cells, a thumbnail and the tiles' checksums.

    The default reads the JPEG's grey channel alone, which takes two thirds of the time. The margin
    and the thumbnail serve only to correct the camera, and are None for a method that does not.
    """
    camera, method = model.cameras[frame.camera], METHODS[model.method]
    image = decode(frame.data, None, method.colour, camera=camera)
    height, width, channels = image.shape

    def read(mosaic: Mosaic) -> Array:
        cells = mosaic.sampler(frame.camera, width, height).average(image)
        return np.array(PLANCK_WEIGHTS, np.float32) @ cells if channels == 3 else cells[0]

    signal = read(model.mosaic)
    brightest = signal.max(initial=0)
    blank = brightest < BLACK or (brightest > SATURATED and signal.min() > SATURATED)
    if signal.size and camera.bracket == 1 and blank:
        raise BadInput(Cause.BLANK, "the ground is all black or all white")
    pixels = tile_pixels(image)
    if camera.bracket == 1 and shows_no_scene(pixels):
        raise BadInput(Cause.BLANK, "the frame shows no scene, but one even level or noise")
    tiles = tile_checksums(pixels)
    some = signal[_unprinted_cells(model.mosaic, frame.camera)]
    digest = zlib.crc32(some.tobytes() if camera.bracket == 1 else frame.data)
    if brightest > SATURATED:
        signal[signal > SATURATED] = np.nan
    if not method.corrects_cameras:
        return signal, digest, None, None, tiles
    margin = read(model.padded.margin)
    margin[margin > SATURATED] = np.nan
    return signal, digest, margin, thumbnail(image), tiles


def _observe_sky(model: SiteModel, frame: Frame, width: int) -> tuple[Array, bool, bytes]:
    """A sky frame's image at the working size, whether it is blank, and its tiles' checksums."""
    dome, camera = model.domes[frame.camera], model.cameras[frame.camera]
    by = dome.reduction(width)
    if camera.mirrored:  # A last column that is only partly filled would shift the flipped image.
        by = math.gcd(by, width)
    image = decode(frame.data, None, True, by, camera)
    resized = dome.resize(image, width / dome.lens.width / by)
    pixels = tile_pixels(image)
    blank = dome.is_blank(resized) or shows_no_scene(pixels)
    return resized, blank, b"" if blank else tile_checksums(pixels)

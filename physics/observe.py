"""observe: a frame becomes something small. Stateless, so it spreads over any number of workers."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from ..schemas.arrays import Array
from ..schemas.clock import MICRO, Day, nearest_tick
from ..schemas.errors import BadInput
from ..schemas.inputs import Cause, Frame, Reject
from ..schemas.site import SpeedSensor
from .css.fit import Edge, measure_edge
from .images import decode, header_time, size_of
from .model import SiteModel
from .radiometry.sun import sun_at
from .sky.exposure import Exposure, read_exposure

PLANCK_WEIGHTS = (0.3961, 0.3121, 0.2918)
"""Of red, green and blue, for a white balance of 10,000 K (Kuhn et al. 2017, §3.4)."""
SATURATED = 0.97
BLACK = 2e-4
_DIGESTED = 4000
"""Cells. Noise alone makes so many differ between any two exposures."""


class Skip(StrEnum):
    """Why a frame is counted in `ticks` but never opened."""

    NIGHT = "night"
    SURPLUS = "surplus"


@dataclass(frozen=True)
class SkyAtNight:
    """A skipped frame that still gets a row of `sky`."""

    camera: str


Skipped = Skip | SkyAtNight


@dataclass(frozen=True)
class Observation:
    """A shadow camera's share of the orthoimage, or a sky camera's picture.

    `signal` is the linear brightness, from 0 to 1, of each cell of the camera's footprint, and
    NaN where it is saturated. Or it is the RGB codes of the camera's Dome, which may be `blank`.
    `clock_offset` is how many seconds the frame's own header is ahead of its stamp.
    """

    camera: str
    time: int
    origin: str
    width: int
    height: int
    signal: Array
    digest: int
    clock_offset: float | None
    exposure: Exposure = Exposure()  # noqa: RUF009  It is frozen.
    blank: bool = False


def reason_to_skip(model: SiteModel, camera: str, time: int) -> Skipped | None:
    """Decided from the true `time` alone, so that a skipped frame need not be read."""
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
    """The frame bears its camera's stamp, and the result the true time."""
    recorder, stamp = model.recorders[frame.camera], frame.time
    frame = replace(frame, time=recorder.true_time(stamp))
    model = model.on(
        Day.of(nearest_tick(frame.time, model.site.maps.period), model.site.site.longitude)
    )
    if isinstance(recorder, SpeedSensor):
        return measure_edge(recorder, frame)
    taken = header_time(frame.data)
    offset = None if taken is None else (taken - stamp) / MICRO
    try:
        size = size_of(frame.data, model.lenses[frame.camera])
        facts = frame.camera, frame.time, frame.origin, *size
        if frame.camera not in model.domes:
            return Observation(*facts, *_ground(model, frame), offset)
        picture, blank = _sky(model, frame, size[0])
    except BadInput as error:
        return Reject(frame.time, frame.origin, error.cause, error.reason)
    digest = frame.time if blank else zlib.crc32(picture.data)  # Blank frames are all alike.
    return Observation(*facts, picture, digest, offset, read_exposure(frame.data), blank)


def _ground(model: SiteModel, frame: Frame) -> tuple[Array, int]:
    """A frame's pixels averaged into cells, in linear light, and their checksum.

    The default reads the JPEG's grey channel alone, which takes two thirds of the time.
    """
    camera = model.cameras[frame.camera]
    image = decode(frame.data, None, model.method == "paper", camera=camera)
    height, width, channels = image.shape
    cells = model.views.sampler(frame.camera, width, height).average(image)
    signal = np.array(PLANCK_WEIGHTS, np.float32) @ cells if channels == 3 else cells[0]
    brightest = signal.max(initial=0)
    blank = brightest < BLACK or (brightest > SATURATED and signal.min() > SATURATED)
    if signal.size and camera.bracket == 1 and blank:
        raise BadInput(Cause.BLANK, "the ground is all black or all white")
    some = signal[:: signal.size // _DIGESTED + 1]
    digest = zlib.crc32(some.tobytes() if camera.bracket == 1 else frame.data)
    if brightest > SATURATED:
        signal[signal > SATURATED] = np.nan
    return signal, digest


def _sky(model: SiteModel, frame: Frame, width: int) -> tuple[Array, bool]:
    """The picture, and whether it is blank."""
    dome, camera = model.domes[frame.camera], model.cameras[frame.camera]
    by = dome.reduction(width)
    if camera.mirrored:  # A last column that is only partly filled would shift the flipped image.
        by = math.gcd(by, width)
    image = decode(frame.data, None, True, by, camera)
    picture = dome.picture(image, width / dome.lens.width / by)
    return picture, dome.is_blank(picture)

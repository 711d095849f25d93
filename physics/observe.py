"""observe: a frame becomes something small. Stateless, so it spreads over any number of workers."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from ..schemas.arrays import FloatArray
from ..schemas.clock import MICRO, nearest_tick
from ..schemas.errors import BadInput
from ..schemas.inputs import Cause, Frame, Reject
from .images import decode, header_time
from .model import SiteModel
from .radiometry.sun import sun_at

PLANCK_WEIGHTS = (0.3961, 0.3121, 0.2918)
"""Of red, green and blue, for a white balance of 10,000 K (Kuhn et al. 2017, §3.4)."""
SATURATED = 0.97
BLACK = 2e-4


class Skip(StrEnum):
    """Why a frame is counted in `ticks` but never opened."""

    NIGHT = "night"
    SURPLUS = "surplus"
    SKY = "sky"


@dataclass(frozen=True)
class Observation:
    """A shadow camera's share of the orthoimage.

    `signal` is the linear brightness, from 0 to 1, of each cell of the camera's footprint, and
    NaN where it is saturated. `clock_offset` is how many seconds the frame's own header is ahead
    of its `time`.
    """

    camera: str
    time: int
    origin: str
    width: int
    height: int
    signal: FloatArray
    digest: int
    clock_offset: float | None


def reason_to_skip(model: SiteModel, camera: str, time: int) -> Skip | None:
    """Decided from the stamp alone, so that a skipped frame need not be read."""
    site, period = model.site, model.cameras[camera].period
    tick = nearest_tick(time, site.maps.period)
    if sun_at(site.site, tick).elevation < site.shadow.min_elevation:
        return Skip.NIGHT
    if model.cameras[camera].kind == "sky":
        return Skip.SKY
    # A camera faster than the ticks: only its frames next to the tick are wanted.
    return Skip.SURPLUS if period < site.maps.period and abs(time / MICRO - tick) > period else None


def observe(model: SiteModel, frame: Frame) -> Observation | Reject:
    """Average a frame's pixels into cells, in linear light.

    The default reads the JPEG's grey channel alone, which takes two thirds of the time.
    """
    try:
        image = decode(frame.data, model.lenses[frame.camera], colour=model.method == "paper")
        height, width, channels = image.shape
        cells = model.views.sampler(frame.camera, width, height).average(image)
        signal = np.array(PLANCK_WEIGHTS, np.float32) @ cells if channels == 3 else cells[0]
        if signal.size and (signal.max() < BLACK or signal.min() > SATURATED):
            raise BadInput(Cause.BLANK, "the ground is all black or all white")
    except BadInput as error:
        return Reject(frame.time, frame.origin, error.cause, error.reason)
    digest = zlib.crc32(signal.data)
    signal[signal > SATURATED] = np.nan
    taken = header_time(frame.data)
    offset = None if taken is None else (taken - frame.time) / MICRO
    return Observation(
        frame.camera, frame.time, frame.origin, width, height, signal, digest, offset
    )

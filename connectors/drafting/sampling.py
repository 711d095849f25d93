"""Reads some of a drafted camera's frames, small enough to be held together."""

import contextlib
import statistics
from collections import Counter, defaultdict
from dataclasses import dataclass

import cv2
import numpy as np

from ...physics.images import decode, size_of
from ...schemas.arrays import Array, FloatArray
from ...schemas.clock import MICRO, Day, Span
from ...schemas.errors import BadInput
from ...schemas.inputs import Frame
from ...schemas.site import Camera
from ..archive import Archive, FrameFile

_DAYS = 10
"""The latest days are used, since a camera may have been turned before them."""
_FRAMES = 240
"""Enough for a few dozen detections of the sun on cloudy days."""
_SIDE = 640
"""Pixels along the longer side, at which one is a third of a degree."""


@dataclass(frozen=True)
class Sample:
    """RGB `images` of one shape, their `times` in seconds, and the frames' (width, height).

    `period` is the usual seconds between the frames of the last day.
    """

    images: list[Array]
    times: FloatArray
    size: tuple[int, int]
    period: float


def sample_frames(archive: Archive, camera: Camera) -> Sample | None:
    """Frames spread over a camera's latest days, or None if none of them can be read."""
    days: dict[Day, list[FrameFile]] = defaultdict(list)
    for trail in reversed(list(archive.folders(camera, Span()))):
        for file in archive.within(trail).frames(camera, Span()):
            days[archive.day_of(file.time)] += [] if file.fault else [file]
        if len(days) > _DAYS:
            break
    files = sorted(file for day in sorted(days)[-_DAYS:] for file in days[day])[:: camera.bracket]
    read = []
    for file in files[:: -(-len(files) // _FRAMES) or 1]:
        with contextlib.suppress(BadInput):  # A replay says what is wrong with it.
            if isinstance(frame := archive.read(file), Frame):
                size = size_of(frame.data, None)
                read.append((size, file.time / MICRO, _shrunk(frame.data, size)))
    if not read:
        return None
    usual = Counter(size for size, _, _ in read).most_common(1)[0][0]
    _, times, images = zip(*(one for one in read if one[0] == usual), strict=True)
    latest = [file.time for file in files if archive.day_of(file.time) == max(days)]
    steps = np.diff(latest).tolist() or [round(camera.period * MICRO)]
    return Sample(list(images), np.array(times), usual, statistics.median_low(steps) / MICRO)


def _shrunk(data: bytes, size: tuple[int, int]) -> Array:
    by = max(k for k in (1, 2, 4, 8) if k == 1 or max(size) / k >= 0.75 * _SIDE)
    image = decode(data, None, True, by)
    scale = min(_SIDE / max(image.shape), 1)
    return cv2.resize(image, None, None, scale, scale, cv2.INTER_AREA) if scale < 1 else image

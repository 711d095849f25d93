"""Rectifies sky frames onto a level plane, and makes the difference images that are matched.

A position on that plane is a slope: metres east and north for each metre of height. A cloud's
optical flow is the change of its slope in a second. One camera can measure it, and the flow times
the cloud's height is its velocity in m/s.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ...schemas.clock import MICRO
from ..geometry.grid import Grid
from ..numerics.resizing import shrink
from ..observation import Observation
from ..radiometry.sun import Sun
from ..sky.blueness import CLIPPED, DARK_OFFSET
from ..sky.dome import RECTIFIED_ZENITH, SIDE, Dome, sun_pixel_angles

SKY_GRID = Grid(SIDE, 2 * math.tan(math.radians(RECTIFIED_ZENITH)) / SIDE)
"""The grid of a rectified sky image. Its unit is a slope, and not metres."""
MATCHED_GRID = Grid(256, SKY_GRID.resolution)
"""The middle of `SKY_GRID`, which is what is matched. Further out, clouds are seen from the side.
"""
_INNER = slice((SIDE - MATCHED_GRID.cells) // 2, (SIDE + MATCHED_GRID.cells) // 2)
LONGEST_GAP = 150.0
"""Seconds between two frames, beyond which clouds have changed too much to be matched."""
GLARE = math.radians(6)
"""Radians around the sun that are left out."""
LOG_NOISE = 0.006
"""The noise of the logarithm of brightness. All changes well above it count the same."""


_FINE_WINDOWS, _COARSE_WINDOWS, _KNOWN, _NEAR_CLOUD = (11, 9), (21, 61), 0.7, 0.1
"""The windows of `_normalise_contrast` at full and at half size, the share of a half-size cell that
must be usable, and the cloud fraction from which its surroundings count as cloudy.
"""


@dataclass(frozen=True)
class RectifiedFrame:
    """A sky frame on `MATCHED_GRID`, with its difference from the camera's previous frame.

    `log_red` is the logarithm of the red code, and NaN where that is unusable. `time` is in
    seconds, and the previous frame was `interval` seconds earlier. Dirt, masts and the sun stand
    still, so they drop out of the `difference` (Nouri, §4.2.2). `coarse_difference` is the same at
    half the size. Both are None without a recent previous frame.
    """

    time: float
    log_red: FloatArray
    difference: FloatArray | None = None
    interval: float = 0.0
    coarse_difference: FloatArray | None = None

    def coarse(self) -> RectifiedFrame:
        """The frame with its half-size difference, which shows large, soft and fast clouds."""
        return RectifiedFrame(self.time, self.log_red, self.coarse_difference, self.interval)

    def near_cloud(self, cloud: BoolArray) -> RectifiedFrame:
        """The frame with its half-size difference set to 0 far from `cloud`, a mask on `SKY_GRID`.

        In a clear sky, that difference comes from the aureole or from a JPEG's steps.
        """
        if self.coarse_difference is None:
            return self
        some = (
            cv2.blur(shrink(cloud[_INNER, _INNER].astype(np.float32), 2), (_COARSE_WINDOWS[0],) * 2)
            > _NEAR_CLOUD
        )
        return replace(self, coarse_difference=self.coarse_difference * some)


Frames = Mapping[str, RectifiedFrame]
"""Rectified frames by camera."""


def subtract_frames(
    dome: Dome,
    observation: Observation,
    sun: Sun,
    last: RectifiedFrame | None,
    band: BoolArray | None,
    white: int,
) -> RectifiedFrame:
    """Rectify a frame's red channel, and subtract the `last` frame's from it.

    `band` marks the pixels under a shadow band, and `white` is the code at which the camera
    saturates. The difference is NaN where either frame is masked, saturated or near the sun.
    """
    red, time = cv2.extractChannel(observation.signal, 0), observation.time / MICRO
    log_red = cv2.GaussianBlur(cv2.log(red + np.float32(DARK_OFFSET)), (5, 5), 1)
    usable = dome.open & (red < CLIPPED * white // 255) & (sun_pixel_angles(dome, sun) >= GLARE)
    known = np.full_like(log_red, np.nan)
    cv2.copyTo(log_red, (usable if band is None else usable & ~band).view(np.uint8), known)
    log_red = dome.rectify(known, part=_INNER)
    if last is None or not 0 < time - last.time <= LONGEST_GAP:
        return RectifiedFrame(time, log_red)
    return RectifiedFrame(time, log_red, log_red - last.log_red, time - last.time)


def rectify(
    dome: Dome,
    observation: Observation,
    sun: Sun,
    last: RectifiedFrame | None,
    band: BoolArray | None = None,
    white: int = 255,
) -> RectifiedFrame:
    """Rectify a frame, and give it difference images of even contrast, at full and at half size.

    `last` is the camera's previous frame, `band` marks the pixels under a shadow band, and `white`
    is the code at which the camera saturates. Evening out the contrast is our own design. It lets a
    faint cloud be matched beside a bright one.
    """
    frame = subtract_frames(dome, observation, sun, last, band, white)
    if frame.difference is None:
        return frame
    known = np.isfinite(frame.difference).astype(np.float32)
    difference = cv2.patchNaNs(frame.difference, 0)
    total, share = (cv2.GaussianBlur(shrink(v, 2), (0, 0), 1) for v in (difference, known))
    coarse = _normalise_contrast(
        total / (share + 1e-3), (share > _KNOWN).astype(np.float32), *_COARSE_WINDOWS
    )
    fine = _normalise_contrast(difference, known, *_FINE_WINDOWS)
    return replace(frame, difference=fine, coarse_difference=coarse)


def _normalise_contrast(
    difference: FloatArray, known: FloatArray, widest: int, evened: int
) -> FloatArray:
    """Remove what is wider than `widest` cells from a difference image, such as a new exposure.

    The rest is scaled to the same RMS in any square of `evened` cells. `known` is 1 where it is
    usable.
    """

    def around(image: FloatArray, side: int) -> FloatArray:
        return cv2.blur(image, (side, side)) / (cv2.blur(known, (side, side)) + 1e-3)

    difference = (difference - around(difference * known, widest)) * known
    return difference / np.sqrt(np.maximum(around(difference**2, evened), 0) + LOG_NOISE**2)

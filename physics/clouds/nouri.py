"""The cloud matching of Nouri's thesis (§4.2.2 and §4.2.3) as published, for `--method paper`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...schemas.arrays import BoolArray
from ..observation import Observation
from ..radiometry.sun import Sun
from ..sky.dome import Dome
from .block_matching import Positions, match_blocks
from .layers import Layer
from .rectification import LOG_NOISE, Frames, RectifiedFrame, subtract_frames
from .stereo import StereoPair, StereoResult, count_heights, list_pairs

CHANGED_ABOVE = 0.8
"""The quantile above which a pixel counts as changed. The value is our own."""


def nouri_rectify(
    dome: Dome,
    observation: Observation,
    sun: Sun,
    last: RectifiedFrame | None,
    band: BoolArray | None = None,
    white: int = 255,
) -> RectifiedFrame:
    """Rectify a frame, and give it a binary difference image: a pixel has changed, or it has not.

    `last` is the camera's previous frame, `band` marks the pixels under a shadow band, and `white`
    is the code at which the camera saturates.
    """
    frame = subtract_frames(dome, observation, sun, last, band, white)
    if frame.difference is None:
        return frame
    known, change = np.isfinite(frame.difference), np.nan_to_num(frame.difference)
    size = np.abs(change - np.median(change[known]) if known.any() else change) * known
    threshold = max(float(np.quantile(size, CHANGED_ABOVE)), 3 * LOG_NOISE)
    return replace(frame, difference=(size > threshold).astype(np.float32))


def nouri_match_stereo(
    known: Sequence[StereoPair],
    now: Frames,
    before: Frames,
    positions: Positions,
    layers: Sequence[Layer],
) -> StereoResult:
    """Match each block to whole pixels, at one size, trusting the cameras' clocks and poses.

    `now` holds this tick's rectified frames, and `before` each camera's last frame before it. The
    result is the blocks' flows and heights, and the `known` pairs with this tick counted.
    """
    blocks = match_blocks(now, before, positions, whole_pixels=True)
    return count_heights(blocks, *list_pairs(known, now, before, positions), positions)

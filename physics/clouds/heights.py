"""Cloud heights that need no tracking: a ceilometer's, and that of the cloud before the sun."""

import math
from collections.abc import Sequence

import numpy as np

from ...schemas.inputs import Readings
from ..model import SiteModel
from ..radiometry.sun import Sun
from .block_matching import HEIGHTS, match_blocks
from .rectification import Frames

_NEAREST = 5
"""How many blocks nearest to the sun give the height of the cloud before it."""


_AGREE_WITHIN = 1.3
"""The ratio within which the middle three of those blocks' heights must lie."""


def cloud_bases(model: SiteModel, readings: Sequence[Readings]) -> list[float]:
    """Each ceilometer's median cloud base in these readings, in metres above the site's origin.

    A ceilometer that saw no cloud is left out.
    """
    found, level = [], model.site.site.altitude
    for ceilometer in model.site.ceilometers:
        name = ceilometer.id
        own = [
            part.values[:, part.sensors.index(name)] for part in readings if name in part.sensors
        ]
        values = np.concatenate([np.empty(0), *own])
        if (values := values[(values > 0) & (values < HEIGHTS[1])]).size:
            up = 0 if ceilometer.altitude is None else ceilometer.altitude - level
            found.append(float(np.median(values)) + up)
    return found


def height_at_sun(model: SiteModel, frames: Frames, sun: Sun) -> float:
    """The stereo height in metres of the blocks nearest to the sun, or NaN if they disagree."""
    positions = {name: dome.pose.position for name, dome in model.domes.items() if name in frames}
    blocks = match_blocks({name: frames[name] for name in positions}, {}, positions, False)
    known = np.isfinite(blocks.height)
    order = np.argsort(np.linalg.norm(blocks.slope[known] - sun.slope, axis=1), kind="stable")
    heights = blocks.height[known][order[:_NEAREST]]
    agreed = len(heights) == _NEAREST and np.sort(heights)[-2] < _AGREE_WITHIN * np.sort(heights)[1]
    return float(np.median(heights)) if agreed else math.nan

"""Heights that need no memory of layers: a ceilometer's, and that of the cloud before the sun."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ...schemas.inputs import Readings
from ..model import SiteModel
from ..radiometry.sun import Sun
from .glances import Glance
from .regions import HEIGHTS, match_regions

_NEAREST = 5


def cloud_bases(model: SiteModel, readings: Sequence[Readings]) -> list[float]:
    """Metres above the site's origin: each ceilometer's median in this tick, if it saw a cloud."""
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


def height_at_sun(model: SiteModel, glances: Mapping[str, Glance], sun: Sun) -> float:
    """By the regions nearest to the sun. NaN if they are too few, or disagree."""
    positions = {name: dome.pose.position for name, dome in model.domes.items() if name in glances}
    regions = match_regions({name: glances[name] for name in positions}, {}, positions, False)
    known = np.isfinite(regions.height)
    order = np.argsort(np.linalg.norm(regions.slope[known] - sun.slope, axis=1), kind="stable")
    heights = regions.height[known][order[:_NEAREST]]
    agreed = len(heights) == _NEAREST and np.sort(heights)[-2] < 1.3 * np.sort(heights)[1]
    return float(np.median(heights)) if agreed else math.nan

"""Heights and drift from the cloud masks alone: the thesis's 4Cam (Nouri, §4.2.1).

A voxel is cloud if every camera sees cloud through it. Measured in slopes, a carved cloud is widest
where the lines of sight to its edges meet, so one level of voxels at a time is enough.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..geometry.grid import Grid
from .glances import PLANE
from .regions import BLOCK, REACH, Regions

LEVELS = np.geomspace(400, 12000, 70)
"""Metres, 5 % apart."""
FASTEST = 40.0
SMALLEST, INNER = 60, math.tan(math.radians(55))
"""Cells of the smallest cloud, and the slope within which its middle must lie.

The thesis stops at 35°, where a sky of cumulus often has no cloud at all.
"""


def carve(
    masks: Mapping[str, FloatArray],
    earlier: FloatArray | None,
    span: float,
    positions: Mapping[str, FloatArray],
) -> Regions:
    """One region for each cloud of the first camera, whose mask `span` seconds ago was `earlier`.

    Masks are on `PLANE`, with 1 for cloud.
    """
    (name, own), *others = masks.items()
    count, labels, boxes, middles = cv2.connectedComponentsWithStats(own.astype(np.uint8))
    widths = np.zeros((len(LEVELS), count))
    for level, height in enumerate(LEVELS if others else ()):
        carved = own.copy()
        for other, mask in others:
            shift = (positions[other] - positions[name])[:2] / height
            carved *= PLANE.resample(mask, PLANE, shift)
        widths[level] = np.bincount(labels.ravel(), carved.ravel(), count)
    rows = []
    for k in range(1, count):
        slope = ((middles[k] + 0.5) * PLANE.resolution - PLANE.half) * [1, -1]
        if boxes[k, 4] < SMALLEST or np.linalg.norm(slope) > INNER or earlier is None:
            continue
        widest = int(widths[:, k].argmax())
        height = LEVELS[widest] if 0 < widest < len(LEVELS) - 1 else math.nan
        side = int(np.clip(boxes[k, 2:4].max() + 8, BLOCK, 128))
        cloud = Grid(side, PLANE.resolution).resample(own, PLANE, -slope)
        around = Grid(side + 2 * REACH, PLANE.resolution).resample(earlier, PLANE, -slope)
        _, best, _, (x, y) = cv2.minMaxLoc(cv2.matchTemplate(around, cloud, cv2.TM_CCOEFF_NORMED))
        drift = np.array([REACH - x, y - REACH]) * PLANE.resolution / span
        # As in the thesis, a match that is unlikely, or whose height is in doubt, is left out.
        sharp = widths[:, k].max() > 0.5 * boxes[k, 4] and np.linalg.norm(drift) * height < FASTEST
        if best > 0.7 and cloud.std() > 0.1 and (sharp or not others):
            # A cloud speaks for as much of the sky as several blocks.
            rows += [[*slope, *drift, height, best, 0]] * (4 + int(boxes[k, 4]) // BLOCK**2)
    return Regions.of(rows)

"""Cloud height and motion from cloud masks alone, by voxel carving (Nouri, §4.2.1, "4Cam").

A voxel is cloud if every camera sees cloud through it. On the rectified plane, a carved cloud is
widest at the height where the lines of sight to its edges meet. So one level of voxels at a time is
enough.
"""

import math
from collections.abc import Mapping

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..geometry.grid import Grid
from .block_matching import BLOCK, SEARCH_RADIUS, BlockMatches, Positions
from .rectification import SKY_GRID

LEVELS = np.geomspace(400, 12000, 70)
"""The heights that are tried, in metres and 5 % apart."""
FASTEST = 40.0
"""A cloud that seems to move faster than this many m/s is a false match."""
SMALLEST, INNER = 60, math.tan(math.radians(55))
"""Cells of the smallest cloud, and the slope within which its middle must lie.

The thesis stops at 35°, where a sky of cumulus often has no cloud at all.
"""


_LEAST_CORRELATION, _LEAST_CONTRAST = 0.7, 0.1
"""What a cloud's outline needs to give its flow: a correlation with the earlier mask, and a
standard deviation of its own mask.
"""


def carve_voxels(
    masks: Mapping[str, FloatArray],
    earlier: FloatArray | None,
    interval: float,
    positions: Positions,
) -> BlockMatches:
    """The height and optical flow of each cloud that the first camera sees.

    `masks` holds each camera's cloud mask on `SKY_GRID`, with 1 for cloud. `earlier` is the first
    camera's mask of `interval` seconds before. Each cloud is given as several blocks, by its size.
    """
    (name, own), *others = masks.items()
    count, labels, boxes, middles = cv2.connectedComponentsWithStats(own.astype(np.uint8))
    widths = np.zeros((len(LEVELS), count))
    for level, height in enumerate(LEVELS if others else ()):
        carved = own.copy()
        for other, mask in others:
            shift = (positions[other] - positions[name])[:2] / height
            carved *= SKY_GRID.resample(mask, SKY_GRID, shift)
        widths[level] = np.bincount(labels.ravel(), carved.ravel(), count)
    rows = []
    for k in range(1, count):
        slope = SKY_GRID.position(middles[k])
        if boxes[k, 4] < SMALLEST or np.linalg.norm(slope) > INNER or earlier is None:
            continue
        widest = int(widths[:, k].argmax())
        height = LEVELS[widest] if 0 < widest < len(LEVELS) - 1 else math.nan
        side = int(np.clip(boxes[k, 2:4].max() + 8, BLOCK, 128))
        cloud = Grid(side, SKY_GRID.resolution).resample(own, SKY_GRID, -slope)
        around = Grid(side + 2 * SEARCH_RADIUS, SKY_GRID.resolution).resample(
            earlier, SKY_GRID, -slope
        )
        _, best, _, (x, y) = cv2.minMaxLoc(cv2.matchTemplate(around, cloud, cv2.TM_CCOEFF_NORMED))
        flow = np.array([SEARCH_RADIUS - x, y - SEARCH_RADIUS]) * SKY_GRID.resolution / interval
        # As in the thesis, a match that is unlikely, or whose height is in doubt, is left out.
        sharp = widths[:, k].max() > 0.5 * boxes[k, 4] and np.linalg.norm(flow) * height < FASTEST
        if best > _LEAST_CORRELATION and cloud.std() > _LEAST_CONTRAST and (sharp or not others):
            # A cloud speaks for as much of the sky as several blocks.
            rows += [[*slope, *flow, height, best, 0]] * (4 + int(boxes[k, 4]) // BLOCK**2)
    return BlockMatches.of(rows)

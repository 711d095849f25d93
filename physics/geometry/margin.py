"""A margin of long cells around the maps, in which a camera that has turned still finds them.

Seen from a tower, far ground moves by a hundred metres for half a degree. The maps' outer cells
would then be in pixels that nobody reads.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...schemas.arrays import Array, FloatArray
from .footprint import Footprint, in_frame
from .grid import Grid, Terrain
from .pose import Pose

MARGIN, STRETCH = 0.24, 8
"""The margin's width as a share of the maps', and how many cells long each of its own is.

From an 87 m tower, that holds the corners of a 2 km square through a turn of 0.9°.
"""


@dataclass(frozen=True)
class PaddedGrid:
    """The maps' `grid` with `pad` more rows and columns on each side, which are stretched."""

    grid: Grid

    @property
    def pad(self) -> int:
        return math.ceil(MARGIN * self.grid.cells / STRETCH)

    @property
    def side(self) -> int:
        return self.grid.cells + 2 * self.pad

    @cached_property
    def axis(self) -> FloatArray:
        """Metres east of each column's centre, which is also metres south of each row's."""
        plain = np.arange(self.side) - (self.side - 1) / 2
        inner = plain.clip((1 - self.grid.cells) / 2, (self.grid.cells - 1) / 2)
        return (inner + STRETCH * (plain - inner)) * self.grid.resolution

    def centres(self) -> FloatArray:
        """Each cell's centre in metres east and north, with shape (side², 2)."""
        return np.stack(np.meshgrid(self.axis, -self.axis), axis=-1).reshape(-1, 2)


def margin_footprint(
    inner: Footprint, pose: Pose, terrain: Terrain, mask: Array | None = None
) -> Footprint:
    """The cells of the margin that a camera sees. They are flat indices of the padded grid."""
    padded = PaddedGrid(terrain.grid)
    centres = padded.centres()
    outside = np.abs(centres) > terrain.grid.half
    cells = np.flatnonzero(outside.any(axis=1))
    ground = terrain.lift(centres[cells])
    size = terrain.grid.resolution * np.where(outside[cells], STRETCH, 1)
    seen, pixels, sides = in_frame(inner.lens, pose, terrain, ground, size, mask)
    distance = np.linalg.norm(ground[seen] - pose.position, axis=1)
    return replace(inner, cells=cells[seen], centres=pixels, sides=sides, distance=distance)

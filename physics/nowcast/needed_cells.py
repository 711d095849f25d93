"""The middle of the nowcasts' grid, which is all that is worked out if no maps are written."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...schemas.arrays import FloatArray
from ..geometry.grid import Grid


@dataclass(frozen=True)
class PartlyNeededGrid(Grid):
    """A grid of which only the square of so many `needed` cells a side, in its middle, is read."""

    needed: int = 0


def needed_part(grid: Grid, cells: int) -> slice:
    """The rows, and the columns, that are read of an image of the grid with so many `cells`."""
    if not isinstance(grid, PartlyNeededGrid):
        return slice(0, cells)
    margin = max(math.floor(cells * (1 - grid.needed / grid.cells) / 2) - 1, 0)
    return slice(margin, cells - margin)


def onto_needed(part: FloatArray, grid: PartlyNeededGrid, cells: int) -> FloatArray:
    """From the `needed_part` of an image with so many `cells` a side, the grid's needed cells.

    They have the values that enlarging the whole image would give.
    """
    weights = _weights(grid, cells)
    return weights @ part @ weights.T


@lru_cache(256)
def _weights(grid: PartlyNeededGrid, cells: int) -> FloatArray:
    own = np.arange(cells)[needed_part(grid, cells)]
    wanted = (np.arange(grid.needed) + (grid.cells - grid.needed) // 2 + 0.5) * cells / grid.cells
    distance = np.abs(np.clip(wanted - 0.5, 0, cells - 1)[:, None] - own)
    return np.maximum(1 - distance, 0).astype(np.float32)

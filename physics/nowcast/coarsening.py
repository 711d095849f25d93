"""Leaves out of a nowcast's maps the detail that their uncertainty makes meaningless."""

import cv2
import numpy as np

from ...schemas.arrays import Array
from ...schemas.flags import CellFlag
from ..geometry.grid import Grid
from ..results import Bands

CELL_GROWTH = 0.2
"""Metres of a cell's side for each second of lead, which is about the blur under a moderate wind.

On the synthetic scenes it costs under a point of skill at every lead.
"""


def grid_at(grid: Grid, lead: int) -> Grid:
    """The grid for a lead in seconds. Each of its cells is a square of whole cells of `grid`."""
    most = min(max(round(CELL_GROWTH * lead / grid.resolution), 1), grid.cells)
    factor = max(k for k in range(1, most + 1) if grid.cells % k == 0)
    return Grid(grid.cells // factor, grid.resolution * factor)


def coarsen(bands: Bands, grid: Grid) -> Bands:
    """Maps on a coarser grid. A cell has the mean of its parts, and the flags of half of them."""

    def mean(band: Array) -> Array:
        return cv2.resize(band, grid.shape, interpolation=cv2.INTER_AREA)

    flags = bands["flags"]
    if flags.shape == grid.shape:
        return bands
    coarse, present = np.zeros(grid.shape, np.uint8), np.bitwise_or.reduce(flags, axis=None)
    for bit in (np.uint8(bit) for bit in CellFlag if present & bit):
        coarse |= (mean((flags & bit > 0).astype(np.float32)) > 0.499) * bit
    return {name: mean(band) for name, band in bands.items() if name != "flags"} | {"flags": coarse}


def round_to(bands: Bands, precision: int) -> Bands:
    """Maps whose irradiances are the nearest multiples of so many W/m²."""
    if precision == 1:
        return bands
    return {
        name: band if name == "flags" else (band + precision // 2) // precision * precision
        for name, band in bands.items()
    }

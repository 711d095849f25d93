"""Maps as rows of tiles."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from ..physics.bands import Bands
from ..physics.geometry.grid import Grid

LARGEST_TILE = 128


def map_tiles(
    schema: pa.Schema, grid: Grid, source: str, maps: Sequence[Bands], **labels: Sequence[int]
) -> Iterator[pa.Table]:
    """One table for each place on the grid, with a row for each of `maps`, and its `labels`.

    As row groups, these let a reader of one spot's history skip all the other places.
    """
    side = math.ceil(grid.cells / math.ceil(grid.cells / LARGEST_TILE))
    for top, left in itertools.product(range(0, grid.cells, side), repeat=2):
        height, width = min(side, grid.cells - top), min(side, grid.cells - left)
        same = {
            "source": source,
            "west": left * grid.resolution - grid.half,
            "north": grid.half - top * grid.resolution,
            "resolution": grid.resolution,
            "width": width,
            "height": height,
        }
        columns: dict[str, object] = dict(labels)
        columns |= {name: [value] * len(maps) for name, value in same.items()}
        offsets = np.arange(len(maps) + 1, dtype=np.int32) * (width * height)
        for name in set(schema.names) - set(columns):
            cells = [bands[name][top : top + side, left : left + side] for bands in maps]
            columns[name] = pa.ListArray.from_arrays(offsets, np.stack(cells).ravel())
        yield pa.table(columns, schema=schema)

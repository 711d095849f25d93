"""Maps as rows of tiles."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from ...physics.geometry.grid import Grid
from ...physics.results import Bands
from ...schemas.tables import repeated

LARGEST_TILE = 128


def map_tiles(
    schema: pa.Schema, grid: Grid, source: str, maps: Sequence[Bands], **labels: Sequence[int]
) -> Iterator[pa.Table]:
    """Cut maps into tiles: a table for each tile's position, with a row for each of `maps`.

    The rows carry their `labels`. As row groups, these tables let a reader of one spot's history
    skip all other tiles.
    """
    side = math.ceil(grid.cells / math.ceil(grid.cells / LARGEST_TILE))
    labelled = {name: pa.array(values, schema.field(name).type) for name, values in labels.items()}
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
        columns = labelled | {
            name: repeated(value, schema.field(name).type, len(maps))
            for name, value in same.items()
        }
        offsets = pa.array(np.arange(len(maps) + 1, dtype=np.int32) * (width * height))
        for name in set(schema.names) - set(columns):
            cells = [bands[name][top : top + side, left : left + side] for bands in maps]
            columns[name] = pa.ListArray.from_arrays(offsets, np.concatenate(cells).ravel())
        yield pa.table(columns, schema=schema)

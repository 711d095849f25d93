"""Maps as rows of tiles."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ...physics.geometry.grid import Grid
from ...physics.results import Bands
from ...schemas.arrays import Array
from ...schemas.clock import DAY, MICRO

LARGEST_TILE = 128

Tiles = dict[str, tuple[Any, ...] | Array]
"""The columns of the tiles at one position. A band has shape (tiles, cells), and the other columns
are tuples.
"""


def cut_tiles(
    schema: pa.Schema, grid: Grid, source: str, maps: Sequence[Bands], **labels: Sequence[int]
) -> Iterator[Tiles]:
    """Cut maps into tiles, position by position. They carry their `labels`, one for each map."""
    side = math.ceil(grid.cells / math.ceil(grid.cells / LARGEST_TILE))
    for top, left in itertools.product(range(0, grid.cells, side), repeat=2):
        same = {
            "source": source,
            "west": left * grid.resolution - grid.half,
            "north": grid.half - top * grid.resolution,
            "resolution": grid.resolution,
            "width": min(side, grid.cells - left),
            "height": min(side, grid.cells - top),
        }
        tiles: Tiles = {name: tuple(values) for name, values in labels.items()}
        tiles |= {name: (value,) * len(maps) for name, value in same.items()}
        part = np.s_[top : top + side, left : left + side]
        for name in set(schema.names) - set(tiles):
            tiles[name] = np.array([bands[name][part] for bands in maps]).reshape(len(maps), -1)
        yield tiles


def as_table(schema: pa.Schema, tiles: Tiles) -> pa.Table:
    def column(values: tuple[Any, ...] | Array, kind: pa.DataType) -> pa.Array:
        if isinstance(values, tuple):
            return pa.array(values, kind)
        offsets = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
        return pa.ListArray.from_arrays(offsets, values.ravel())

    return pa.table([column(tiles[field.name], field.type) for field in schema], schema=schema)


def map_tiles(
    schema: pa.Schema, grid: Grid, source: str, maps: Sequence[Bands], **labels: Sequence[int]
) -> Iterator[pa.Table]:
    """Cut maps into tiles: a table for each tile's position, with a row for each of `maps`.

    The rows carry their `labels`. As row groups, these tables let a reader of one spot's history
    skip all other tiles.
    """
    plain = {
        name: pa.array(values, schema.field(name).type).cast(pa.int64()).to_pylist()
        for name, values in labels.items()
    }
    return (as_table(schema, tiles) for tiles in cut_tiles(schema, grid, source, maps, **plain))


def by_date(tiles: Sequence[Tiles]) -> dict[int, list[Tiles]]:
    """The tiles by the number of their UTC date, counted from 1970."""
    found: dict[int, list[Tiles]] = {}
    for one in tiles:
        dates = np.array(one["time"]) // (DAY * MICRO)
        for number in np.unique(dates).tolist():
            own = slice(*dates.searchsorted([number, number + 1]))
            found.setdefault(number, []).append({name: of[own] for name, of in one.items()})
    return found

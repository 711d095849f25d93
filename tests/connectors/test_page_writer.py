"""Our own writer of the tiles' Parquet pages gives files that other libraries read."""

import duckdb
import numpy as np
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sunfield.connectors.output.page_writer import encode_tiles
from sunfield.connectors.output.parquet_sink import encode
from sunfield.connectors.output.tiling import map_tiles
from sunfield.physics.geometry.grid import Grid
from sunfield.schemas.tables import table_schema
from sunfield.simulation.site import PLACE, START

SCHEMA = table_schema("maps", ("dni", "ghi", "dhi"), "EPSG:32630", PLACE)


def tiles(cells, ticks, least, source="shadow"):
    rng, shape = np.random.default_rng(cells), (cells, cells)
    maps = [
        {name: rng.integers(least, 2**15, shape, np.int16) for name in ("dni", "ghi", "dhi")}
        | {"flags": rng.integers(0, 256, shape, np.uint8)}
        for _ in range(ticks)
    ]
    times = (START + 15 * np.arange(ticks)) * 10**6
    return list(map_tiles(SCHEMA, Grid(cells, 2.5), source, maps, time=times))


@pytest.mark.parametrize(
    ("cells", "ticks", "least"),
    [(1, 1, 0), (131, 3, -(2**15)), (128, 35, 0), (520, 1, -3), (33, 4, 128), (32, 1, 31_000)],
    ids=["one cell", "uneven tiles", "several pages", "many row groups", "16 bits", "one block"],
)
def test_three_readers_get_the_tiles_back(tmp_path, cells, ticks, least):
    groups, path = tiles(cells, ticks, least, "sömbra"), tmp_path / "tiles.parquet"
    path.write_bytes(encode_tiles(SCHEMA, groups))
    whole = pa.concat_tables(groups)
    assert pq.read_table(path).equals(whole)
    assert pq.read_schema(path).metadata == SCHEMA.metadata
    assert polars.read_parquet(path).to_arrow().cast(SCHEMA).equals(whole)
    with duckdb.connect() as database:
        assert pa.table(database.read_parquet(str(path))).cast(SCHEMA).equals(whole)

    west, last = groups[-1]["west"][0].as_py(), groups[-1]["time"][-1].as_py()
    wanted = [("west", "==", west), ("time", ">=", last), ("source", "==", "sömbra")]
    found = pq.read_table(path, filters=wanted)  # By the row groups' statistics.
    assert len(found) == sum(group["west"][0].as_py() == west for group in groups)


@pytest.mark.parametrize("step", [0, 1, 127, 128, 129, 32_639, 32_640, 32_897, 65_535])
def test_differences_at_the_limits_of_each_width(tmp_path, step):
    random, path = np.random.default_rng(step), tmp_path / "tiles.parquet"
    levels = random.integers(0, 2, (3, 40, 40))
    levels[0, :15], levels[1, 15:], levels[2, 15:] = 1, 0, 1
    levels[1, :15], levels[2, :15] = 1, 0
    bands = dict(zip(("dni", "ghi", "dhi"), (step * levels - 2**15).astype(np.int16), strict=True))
    bands["flags"] = np.zeros((40, 40), np.uint8)
    groups = list(map_tiles(SCHEMA, Grid(40, 2.5), "shadow", [bands], time=[START * 10**6]))
    path.write_bytes(encode_tiles(SCHEMA, groups))
    assert pq.read_table(path).equals(groups[0])
    assert polars.read_parquet(path).to_arrow().cast(SCHEMA).equals(groups[0])
    with duckdb.connect() as database:
        assert pa.table(database.read_parquet(str(path))).cast(SCHEMA).equals(groups[0])


def test_tiles_with_a_band_missing_are_left_to_arrow():
    group = tiles(4, 2, 0)[0]
    field = SCHEMA.field("dhi")
    group = group.set_column(SCHEMA.names.index("dhi"), field, pa.nulls(2, field.type))
    assert encode_tiles(SCHEMA, [group]) is None
    assert pq.read_table(pa.BufferReader(encode(SCHEMA, [group]))).equals(group)

"""What is done in our own way for speed gives what the library's way does."""

import duckdb
import numpy as np
import pandas as pd
import polars
import pvlib
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sunfield.connectors.sink import encode
from sunfield.connectors.site_file import load_site
from sunfield.connectors.tile_files import encode_tiles
from sunfield.connectors.tiles import map_tiles
from sunfield.physics.geometry.grid import Grid
from sunfield.physics.quantiles import quantile
from sunfield.physics.radiometry.sun import sun_at
from sunfield.physics.sky.rivals import dirint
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
    times = [(START + 15 * k) * 10**6 for k in range(ticks)]
    return list(map_tiles(SCHEMA, Grid(cells, 2.5), source, maps, time=times))


@pytest.mark.parametrize(
    ("cells", "ticks", "least"),
    [(1, 1, 0), (131, 3, -(2**15)), (128, 35, 0), (520, 1, -3)],
    ids=["one cell", "uneven tiles", "several pages", "many row groups"],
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


def test_tiles_with_a_band_missing_are_left_to_arrow():
    group = tiles(4, 2, 0)[0]
    field = SCHEMA.field("dhi")
    group = group.set_column(SCHEMA.names.index("dhi"), field, pa.nulls(2, field.type))
    assert encode_tiles(SCHEMA, [group]) is None
    assert pq.read_table(pa.BufferReader(encode(SCHEMA, [group]))).equals(group)


@pytest.mark.parametrize("size", [1, 2, 7, 1000])
def test_a_quantile_is_numpys(size):
    values = np.random.default_rng(size).normal(size=size)
    for share in (0, 0.02, 0.5, 0.9, 1):
        assert quantile(values, share) == pytest.approx(np.quantile(values, share))


def test_dirint_is_pvlibs(site):
    model, rng = load_site(site), np.random.default_rng(0)
    pressure = pvlib.atmosphere.alt2pres(PLACE.altitude)
    for _ in range(60):
        times = START + int(rng.uniform(-3, 7) * 3600) + 30 * np.arange(rng.integers(1, 4))
        suns = [sun_at(PLACE, time) for time in times]
        ghi = rng.uniform(100, 1000) * rng.uniform(0.7, 1.1, len(times)) * [s.rise for s in suns]
        index = pd.to_datetime(times, unit="s", utc=True)
        zenith = pd.Series([90 - sun.elevation for sun in suns], index)
        theirs = pvlib.irradiance.dirint(
            pd.Series(ghi, index), zenith, index, pressure, len(times) > 1
        )
        assert dirint(model, [*zip(times, ghi, strict=True)]) == pytest.approx(theirs.iloc[-1])

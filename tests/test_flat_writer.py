"""The retired writer of flat tables gives files that other libraries read, and filter rightly."""

import itertools

import duckdb
import numpy as np
import polars
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from sunfield.compat.flat_writer import write_flat

KINDS = {
    "yes": pa.bool_(),
    "byte": pa.uint8(),
    "flags": pa.uint16(),
    "lead": pa.int32(),
    "time": pa.timestamp("us", "UTC"),
    "value": pa.float32(),
    "double": pa.float64(),
    "text": pa.string(),
}
SCHEMA = pa.schema(KINDS)


def column(random, kind, count):
    """With one value or many, none or some or all of them null, in slices of several arrays."""
    pool = random.choice([1, 2, 300, 70_000], p=[0.3, 0.3, 0.35, 0.05])
    if kind == pa.string():
        values = np.array(["", "é", "z", "sömbra", *(f"p{k}" for k in range(pool))], object)
        values = random.permutation(values)[:pool]
    elif pa.types.is_floating(kind):
        values = random.normal(0, 500, pool).astype(kind.to_pandas_dtype())
        values[0] = random.choice([values[0], 0.0, -0.0, np.inf, np.nan])
    elif kind == pa.bool_():
        values = random.random(pool) < 0.5
    elif pa.types.is_timestamp(kind):
        values = random.integers(-(10**15), 2 * 10**15, pool)
    else:
        limits = np.iinfo(kind.to_pandas_dtype())
        values = random.integers(limits.min, limits.max, pool, endpoint=True)
    nulls = random.random(count) < random.choice([0, 0, 0.3, 1])
    whole = pa.array(random.choice(values, count), kind, mask=nulls)
    ends = [0, *sorted(random.integers(0, count, random.integers(3))), count]
    return pa.chunked_array([whole[a:b] for a, b in itertools.pairwise(ends)])


def exactly(table):
    return repr(
        table.cast(SCHEMA).set_column(4, "time", table["time"].cast(pa.int64())).to_pydict()
    )


@pytest.mark.parametrize("seed", range(10))
def test_three_readers_get_the_rows_back_and_the_statistics_hold(tmp_path, seed):
    random, path = np.random.default_rng(seed), tmp_path / "rows.parquet"
    counts = random.choice([1, 7, 8, 9, 1000], random.integers(1, 4))
    groups = [
        pa.table([column(random, kind, count) for kind in KINDS.values()], SCHEMA)
        for count in counts
    ]
    with path.open("wb") as file:
        assert write_flat(file, SCHEMA, groups)
    written = exactly(pa.concat_tables(groups))
    assert exactly(pq.read_table(path)) == written
    assert exactly(polars.read_parquet(path).to_arrow()) == written
    with duckdb.connect() as database:
        assert exactly(pa.table(database.read_parquet(str(path)))) == written

    for number, group in enumerate(groups):
        for k, own in enumerate(group.columns):
            found = pq.read_metadata(path).row_group(number).column(k).statistics
            assert found.null_count == own.null_count
            if found.has_min_max:
                assert {"min": found.min, "max": found.max} == pc.min_max(own).as_py()
            else:
                assert own.null_count == len(own) or pc.any(pc.is_nan(own)).as_py()


def test_more_texts_than_two_bytes_can_count(tmp_path):
    table = pa.table({"text": [f"t{k}" for k in range(70_000)]})
    with (path := tmp_path / "rows.parquet").open("wb") as file:
        assert write_flat(file, table.schema, [table])
    assert pq.read_table(path).equals(table)
    assert polars.read_parquet(path).to_dict(as_series=False) == table.to_pydict()

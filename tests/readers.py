"""Reads tables with a program other than sunfield, and prints a checksum of each one's values.

python readers.py READER OUT TABLE...

It runs in environments that have no sunfield. Each reader gives a table as a list of dicts.
"""

import hashlib
import json
import os
import sys
import time
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np


def with_pyarrow(folder):
    import pyarrow.parquet as pq

    return [row for path in folder.glob("*/*/*") for row in pq.ParquetFile(path).read().to_pylist()]


def with_duckdb(folder):
    import duckdb

    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    found = database.execute("FROM read_parquet(?, union_by_name = true)", [f"{folder}/*/*/*"])
    names = [column[0] for column in found.description]
    return [dict(zip(names, row, strict=True)) for row in found.fetchall()]


def with_polars(folder):
    import polars

    return [row for path in folder.glob("*/*/*") for row in polars.read_parquet(path).to_dicts()]


def with_fastparquet(folder):
    import fastparquet
    import pandas as pd

    frames = (fastparquet.ParquetFile(str(path)).to_pandas() for path in folder.glob("*/*/*"))
    return [
        {name: value for name, value in row.items() if value is not pd.NA and value is not pd.NaT}
        for frame in frames
        for row in frame.to_dict("records")
    ]


@cache
def spark():
    from pyspark.sql import SparkSession

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "localhost", "TZ": "UTC"}
    time.tzset()  # Spark gives times without a zone, in that of the process.
    return SparkSession.builder.master("local[1]").config("spark.ui.enabled", False).getOrCreate()


def with_spark(folder):
    return [row.asDict() for row in spark().read.parquet(str(folder)).collect()]


def plain(value):
    """A value in a form that does not depend on the reader's own types. Null is None."""
    if isinstance(value, datetime):
        moment = value if value.tzinfo else value.replace(tzinfo=UTC)
        return (moment - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)
    if isinstance(value, bytes | bytearray):
        return hashlib.sha256(value).hexdigest()
    if isinstance(value, list | np.ndarray):
        is_text = len(value) and isinstance(value[0], str)
        return list(value) if is_text else plain(np.array(value, np.int64).tobytes())
    if value is None or isinstance(value, str):
        return value
    return None if np.isnan(value) else float(value)


def checksum(rows):
    texts = []
    for row in rows:
        values = {name: plain(row[name]) for name in row.keys() - {"site", "date"}}
        texts.append(repr(sorted(item for item in values.items() if item[1] is not None)))
    return {"rows": len(texts), "values": hashlib.sha256(repr(sorted(texts)).encode()).hexdigest()}


if __name__ == "__main__":
    reader, out, *tables = sys.argv[1:]
    read = globals()[f"with_{reader}"]
    print("\n" + json.dumps({table: checksum(read(Path(out, table))) for table in tables}))

"""Rows as one CSV or Parquet file, in bounded memory."""

import base64
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather as feather
import pyarrow.parquet as pq

from ..connectors.output.parquet_files import with_columns

_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
"""How the text of a cell begins that a spreadsheet would run."""
_ROWS_AT_ONCE = 200_000


def write_rows(parts: Iterable[pd.DataFrame], path: Path) -> int:
    """Write the rows as the name's ending says, and give their number. Without any, write nothing.

    Later parts may have further columns, so all are put aside until those are known.
    """
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        schemas, count = [], 0
        for number, part in enumerate(parts):
            rows = pa.Table.from_pandas(part, preserve_index=False).replace_schema_metadata()
            feather.write_feather(rows, f"{scratch}/{number}")
            schemas.append(rows.schema)
            count += len(rows)
        if count:
            schema = pa.unify_schemas(schemas, promote_options="permissive")
            tables = (feather.read_table(f"{scratch}/{k}") for k in range(len(schemas)))
            alike = (with_columns(schema, rows) for rows in tables)
            (_write_csv if path.suffix.lower() == ".csv" else _write_parquet)(alike, schema, path)
    return count


def _write_parquet(tables: Iterator[pa.Table], schema: pa.Schema, path: Path) -> None:
    with pq.ParquetWriter(path, schema, compression="zstd") as writer:
        for rows in tables:
            writer.write_table(rows)


def _write_csv(tables: Iterator[pa.Table], schema: pa.Schema, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(to_csv(schema.empty_table().to_pandas()))
        for batch in (batch for rows in tables for batch in rows.to_batches(_ROWS_AT_ONCE)):
            file.write(to_csv(batch.to_pandas(), header=False))


def to_csv(rows: pd.DataFrame, header: bool = True) -> str:
    """A table as CSV, with times in ISO 8601, lists joined by semicolons and bytes in Base64.

    Text that a spreadsheet would take for a formula gets an apostrophe before it.
    """
    texts = {name: _as_text(column) for name, column in rows.items() if column.dtype.kind in "OM"}
    return str(rows.assign(**texts).to_csv(index=False, header=header, lineterminator="\n"))


def _as_text(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "M":
        times = column.dt.tz_localize(None).to_numpy("datetime64[us]")
        unit: Literal["us", "s"] = "us" if column.dt.microsecond.any() else "s"
        return pd.Series(np.datetime_as_string(times, unit, "UTC"), column.index).where(
            column.notna()
        )
    if column.dtype == object:
        column = column.map(_cell, na_action="ignore").astype("string")
    return column.mask(column.str.contains(_FORMULA, na=False), "'" + column)


def _cell(value: object) -> str:
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return "; ".join(map(str, value)) if isinstance(value, np.ndarray | list) else str(value)

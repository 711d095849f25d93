"""Encodes and opens the tables' Parquet files, in encodings that every common reader knows."""

import io
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.errors import Damaged, SunfieldError, Unavailable
from ...schemas.tables import COMPACTED_VERSION, TILED
from ..storage.retrying import is_failed_read
from ..storage.store import Store
from .page_writer import write_tiles
from .parquet_pages import Parts

TILE_PLACE = ("source", "west", "north", "resolution", "width", "height")
"""The columns that all rows of a row group of `maps` or `nowcasts` have in common."""


class FileGone(SunfieldError):
    """A file was listed and has been deleted since, as compacting and pruning do."""


def check_version(path: str, footer: dict[bytes, bytes] | None) -> None:
    """Refuse a file that a later release has written in a format that this one does not know."""
    if (version := int((footer or {}).get(b"sunfield.format_version", 0))) > COMPACTED_VERSION:
        raise SunfieldError(f"{path} has format version {version}. Upgrade sunfield to read it.")


@contextmanager
def reading(store: Store, path: str = "") -> Iterator[None]:
    """Turn the errors of reading a file, or any of a folder's files, into ones that name it."""
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        kind: type[SunfieldError] = SunfieldError
        if is_failed_read(error):
            kind = Unavailable
        elif isinstance(error, FileNotFoundError):
            kind = FileGone
        elif isinstance(error, pa.ArrowInvalid | OSError):
            kind = Damaged
        raise kind(f"cannot read {store}/{path}: {error}") from None


@contextmanager
def opened(
    store: Store, path: str, footer: pq.FileMetaData | None = None
) -> Iterator[pq.ParquetFile]:
    """Open a Parquet file of a version that this release knows. Any error names the file.

    A `footer` that was read earlier is not read again.
    """
    where = store.locate(path)
    with (
        reading(store, path),
        pq.ParquetFile(where, metadata=footer, filesystem=store.filesystem) as file,
    ):
        check_version(path, file.metadata.metadata)
        yield file


def with_columns(schema: pa.Schema, rows: pa.Table) -> pa.Table:
    """The rows with exactly these columns. Those that they lack are null."""
    names = set(rows.column_names)
    columns = [rows[f.name] if f.name in names else pa.nulls(len(rows), f.type) for f in schema]
    return pa.Table.from_arrays(columns, schema=schema)


def regroup(table: str, parts: Iterable[pa.Table]) -> list[pa.Table]:
    """Join row groups, in time order: one for each place of a map, or one for a flat table."""
    tiles_at = defaultdict(list)
    for part in filter(len, parts):
        names = TILE_PLACE if table in TILED else ()
        tiles_at[tuple(part[name][0].as_py() for name in names)].append(part)
    joined = (pa.concat_tables(some, promote_options="default") for some in tiles_at.values())
    return [_in_time_order(group) for group in joined]


def _in_time_order(rows: pa.Table) -> pa.Table:
    """Sorting copies tiles cell by cell, so it is done only if it is needed."""
    in_order = (np.diff(rows["time"].cast(pa.int64()).to_numpy()) >= 0).all()
    return rows.combine_chunks() if in_order else rows.sort_by("time")


def encode(schema: pa.Schema, groups: list[pa.Table]) -> memoryview:
    """A Parquet file with a row group for each of `groups`."""
    if _is_tiled(schema) and write_tiles(parts := Parts(), schema, groups):
        return memoryview(parts.joined())
    _write_by_arrow(file := io.BytesIO(), schema, groups, dict)
    return file.getbuffer()


def _is_tiled(schema: pa.Schema) -> bool:
    return "dni" in schema.names and "west" in schema.names


def write_groups(
    file: BinaryIO,
    schema: pa.Schema,
    groups: Callable[[], Iterable[pa.Table]],
    footer: Callable[[], Mapping[str, str]] = dict,
) -> None:
    """Write a Parquet file, holding only one of its row groups at a time.

    `groups` may be asked twice. `footer` gives further keys of the footer, once they are written.
    """
    if not (_is_tiled(schema) and write_tiles(file, schema, groups(), footer)):
        file.seek(0)
        file.truncate()
        _write_by_arrow(file, schema, groups(), footer)


def _write_by_arrow(
    file: BinaryIO,
    schema: pa.Schema,
    groups: Iterable[pa.Table],
    footer: Callable[[], Mapping[str, str]],
) -> None:
    with arrow_writer(file, schema) as writer:
        for group in groups:
            writer.write_table(with_columns(schema, group).combine_chunks())
        if keys := footer():
            writer.add_key_value_metadata(dict(keys))


def arrow_writer(file: BinaryIO, schema: pa.Schema) -> pq.ParquetWriter:
    """Arrow's writer, with the encodings of all our files."""
    bands = [f"{f.name}.list.element" for f in schema if f.type == pa.list_(pa.int16())]
    return pq.ParquetWriter(
        file,
        schema,
        compression="zstd",
        compression_level=1,
        use_dictionary=[f.name for f in schema if f.type == pa.string()],
        column_encoding=dict.fromkeys(bands, "DELTA_BINARY_PACKED"),
        write_statistics=[f.name for f in schema if not (f.type.num_fields or f.name == "image")],
        write_batch_size=1 << 16,
    )

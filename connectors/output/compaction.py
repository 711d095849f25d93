"""Merges a day's small files of one folder into a compacted file, and splits that up again.

A store cannot change two files in one step. So the compacted file's footer tells from which small
file each row came, and one rule holds at every moment: a small file that is there counts, and the
compacted file's rows from it do not. Merging and splitting write first and delete afterwards, so
they can be killed anywhere. Whoever does either holds the day's lease.
"""

from __future__ import annotations

import base64
import json
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...schemas.arrays import Array, BoolArray, IntArray
from ...schemas.clock import HOUR
from ...schemas.errors import SunfieldError
from ...schemas.tables import COMPACTED_VERSION, FORMAT_VERSION, TILED
from ..storage.store import Entry, Store
from .file_names import is_compacted, start_of
from .parquet_files import FileGone, encode, opened, regroup, with_columns, write_groups

SETTLING = HOUR
"""Seconds after its end, by the wall clock, before a day counts as finished."""
_ORIGINS, _VERSION = "sunfield.compacted_from", b"sunfield.format_version"
ORIGIN = "_origin"
"""While rows are sorted, this column holds the number of the small file that each came from."""
_PLACE = {"samples": "sensor", "sky_tiles": "camera"} | dict.fromkeys(
    ("points", "comparisons", "quantiles", "scenarios", "intervals", "means", "power"), "point"
)
"""The column by which a flat table's rows are sorted, within a block of time."""
_MB = 1 << 20
_FLAT_BLOCK, _TILED_BLOCK, _TILE_GROUP = 64 * _MB, 256 * _MB, 16 * _MB
"""A block of time ends at so many bytes in memory: of a flat table, of all tiles, or of each."""
_BLOCK_SECONDS, _FLAT_GROUP = 2 * HOUR, 4 * _MB
"""It also ends after so long, once it fills the largest row group of a flat table."""
_LEAST_ROWS = 4096
"""Places with fewer rows share a row group, as each group costs a reader more than they do."""
_LISTING_PAGE = 1000
"""Objects that a bucket lists in one request, as they are at one moment."""


@dataclass(frozen=True)
class Origins:
    """The `names` of the small files that a compacted file's rows came from.

    The rows lie in runs. `files` holds each run's index into the names, and `lengths` its rows.
    """

    names: tuple[str, ...]
    files: IntArray
    lengths: IntArray

    @classmethod
    def of(cls, footer: pq.FileMetaData, path: str) -> Origins:
        try:
            text = zlib.decompress(base64.b64decode(footer.metadata[_ORIGINS.encode()]))
            names, steps, lengths = json.loads(text)
            if sum(lengths) == footer.num_rows:
                return cls(tuple(names), np.cumsum(steps, dtype=int), np.array(lengths, int))
        except (KeyError, TypeError, ValueError, zlib.error):
            pass
        raise SunfieldError(f"{path} is named as a compacted day, but sunfield did not write it")

    @classmethod
    def joined(cls, names: Sequence[str], runs: Sequence[tuple[Array, Array]]) -> Origins:
        """From what `runs_of` gives for each row group."""
        files, lengths = (np.concatenate([[], *(r[k] for r in runs)]).astype(int) for k in (0, 1))
        return cls(tuple(names), files, lengths)

    def footer(self) -> dict[str, str]:
        listed = [self.names, np.diff(self.files, prepend=0).tolist(), self.lengths.tolist()]
        return {_ORIGINS: base64.b64encode(zlib.compress(json.dumps(listed).encode())).decode()}

    @cached_property
    def by_row(self) -> Array:
        """For each row, the index of its file's name."""
        return np.repeat(self.files.astype(np.int32), self.lengths)

    def counting(self, present: Collection[str]) -> BoolArray:
        """Which rows count while the small files with these names are `present`."""
        return np.array([name not in present for name in self.names])[self.by_row]


def runs_of(origins: Array) -> tuple[Array, Array]:
    """From each row's origin, that of each run of rows, and its length."""
    starts = np.flatnonzero(np.diff(origins, prepend=-1))
    return origins[starts], np.diff(starts, append=len(origins))


def as_compacted(schema: pa.Schema) -> pa.Schema:
    """A small file's schema, with the version that a compacted file has."""
    return schema.with_metadata(schema.metadata | {_VERSION: str(COMPACTED_VERSION)})


def ends_block(size: int, seconds: float, most: int) -> bool:
    """Whether a block of time is full, which is so long and may have at `most` so many bytes."""
    return size >= (_FLAT_GROUP if seconds >= _BLOCK_SECONDS else most)


def without_origins(schema: pa.Schema) -> pa.Schema:
    """A compacted file's schema, with the footer that its small files had."""
    footer = {k: v for k, v in (schema.metadata or {}).items() if k != _ORIGINS.encode()}
    return schema.with_metadata(footer | {_VERSION: str(FORMAT_VERSION)})


def origins_of(out: Store, path: str) -> Origins:
    def read() -> Origins:
        with opened(out, path) as file:
            return Origins.of(file.metadata, path)

    return out.patiently(read)


def list_folder(out: Store, folder: str) -> list[Entry]:
    """A date folder's Parquet files, with none missed because it was compacted meanwhile."""

    def listed() -> list[Entry]:
        return [entry for entry in out.list(folder) if entry.name.endswith(".parquet")]

    def compacted(entries: list[Entry]) -> list[str]:
        return [entry.name for entry in entries if is_compacted(entry.name)]

    found = listed()
    while not out.in_bucket or len(found) >= _LISTING_PAGE:
        found, before = listed(), found
        if compacted(found) == compacted(before) and (before or not found):
            return before
    return found


def merge(
    out: Store, table: str, files: Sequence[Entry], target: str, finished: Callable[[], bool]
) -> bool:
    """Put the rows of small `files` into the file `target`, which must not exist, and delete them.

    It gives up, and returns False, if one of them changes or the day is no longer `finished`.
    """
    folder, runs = target.rpartition("/")[0], list[tuple[Array, Array]]()

    def groups() -> Iterator[pa.Table]:
        runs.clear()
        for block in _blocks(out, table, files, schema):
            for group in regroup(table, block) if table in TILED else by_place(table, block):
                runs.append(runs_of(group[ORIGIN].to_numpy()))
                yield group.drop_columns(ORIGIN)

    def footer() -> dict[str, str]:
        return Origins.joined([entry.name for entry in files], runs).footer()

    try:
        schema, count = _survey(out, files)
        with out.staging() as staged:
            with staged.open("w+b") as file:
                write_groups(file, schema, groups, footer)
            if pq.read_metadata(staged).num_rows != count or not finished():
                return False
            if not set(files) <= set(out.list(folder)):
                return False
            out.publish(target, staged)
    except FileGone:
        return False
    if origins_of(out, target).lengths.sum() == count:
        for entry in files:
            if not out.exists(target):  # A writer without the day's lease has split it up.
                return False
            if out.entry(entry.path) == entry:
                out.delete(entry.path)
    return True


def _survey(out: Store, files: Sequence[Entry]) -> tuple[pa.Schema, int]:
    """All the files' columns under the newest footer, and the number of their rows."""
    schemas, count = [], 0
    for entry in sorted(files, key=lambda entry: -entry.modified):
        with opened(out, entry.path) as file:
            schemas.append(file.schema_arrow)
            count += file.metadata.num_rows
    footers = [schema.metadata or {} for schema in schemas]
    if len({footer.get(b"sunfield.crs") for footer in footers}) > 1:
        folder = files[0].path.rpartition("/")[0]
        raise SunfieldError(f"the site's origin changes within {out}/{folder}. Replay that day.")
    units = {k: v for f in footers for k, v in json.loads(f.get(b"sunfield.units", "{}")).items()}
    footer = footers[0] | {b"sunfield.units": json.dumps(units), _VERSION: str(COMPACTED_VERSION)}
    return pa.unify_schemas(schemas).with_metadata(footer), count


def _blocks(
    out: Store, table: str, files: Sequence[Entry], schema: pa.Schema
) -> Iterator[list[pa.Table]]:
    """The row groups of consecutive files, with the column `ORIGIN`, a block of time at once."""
    block, size, first = list[pa.Table](), 0, 0
    for number, entry in enumerate(files):
        with opened(out, entry.path) as file:
            parts = [file.read_row_group(k, use_threads=False) for k in range(file.num_row_groups)]
        start = start_of(entry.name) or 0
        first = first if block else start
        for part in filter(len, parts):
            origin = np.full(len(part), number, np.int32)
            block.append(with_columns(schema, part).append_column(ORIGIN, [origin]))
            size += part.nbytes
        most = min(_TILED_BLOCK, _TILE_GROUP * len(parts)) if table in TILED else _FLAT_BLOCK
        if block and ends_block(size, start - first, most):
            yield block
            block, size = [], 0
    if block:
        yield block


def by_place(table: str, block: list[pa.Table]) -> Iterator[pa.Table]:
    """A flat table's block as row groups, of which a reader of one place needs few.

    The present comes before the nowcasts, which have many more rows.
    """
    rows = pa.concat_tables(block).combine_chunks()
    ends = [len(rows)]
    if table in _PLACE:
        column = rows[_PLACE[table]]
        place = pc.index_in(column, pc.unique(column).sort()).to_numpy()
        if "lead" in rows.column_names:
            place = place + (place.max() + 1) * (rows["lead"].fill_null(0).to_numpy() > 0)
        rows = rows.take(np.argsort(place, kind="stable"))
        ends = np.cumsum(np.bincount(place)).tolist()
    most, start = max(_FLAT_GROUP * len(rows) // rows.nbytes, 1), 0
    for end in ends:
        if end - start >= min(_LEAST_ROWS, most) or end == len(rows):
            yield from (rows.slice(k, min(most, end - k)) for k in range(start, end, most))
            start = end


def split(out: Store, table: str, path: str) -> None:
    """Make the small files of a compacted file again, unless they are there, and delete it."""
    out.patiently(lambda: _split(out, table, path))


def _split(out: Store, table: str, path: str) -> None:
    folder = path.rpartition("/")[0]
    with suppress(FileGone), opened(out, path) as file:
        for name, groups in small_files(table, file, path):
            if not out.exists(small := f"{folder}/{name}"):
                out.write(small, encode(without_origins(file.schema_arrow), groups))
    out.delete(path)


def small_files(
    table: str, file: pq.ParquetFile, path: str
) -> Iterator[tuple[str, list[pa.Table]]]:
    """The name and the row groups of each small file that a compacted one stands for."""
    origins, done = Origins.of(file.metadata, path), 0
    left = np.bincount(origins.files, origins.lengths, len(origins.names))
    held = defaultdict[int, list[pa.Table]](list)
    for group in map(file.read_row_group, range(file.num_row_groups)):
        own, done = origins.by_row[done : done + len(group)], done + len(group)
        for number in np.unique(own).tolist():
            held[number].append(part := group.filter(own == number))
            left[number] -= len(part)
            if not left[number]:
                yield origins.names[number], regroup(table, held.pop(number))

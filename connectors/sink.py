"""Writes products as Parquet, one file for each table and span of ticks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ..physics.bands import Bands
from ..physics.model import SiteModel
from ..physics.step import Products
from ..schemas.clock import DAY, HOUR, MICRO, Day, Span, to_datetime
from ..schemas.tables import TABLES, site_folder, table_schema
from .storage import Store
from .tiles import map_tiles

_NAME = "%Y%m%dT%H%M%SZ.parquet"


class DaySink:
    """The files of one site and day.

    A file is named after the first second of its span, so writing it again replaces it. Only rows
    whose `time` lies in `window` are replaced: the other rows that are on disk stay.
    """

    def __init__(self, out: Store, model: SiteModel, day: Day, window: Span) -> None:
        self._out, self._model, self._day, self._window = out, model, day, window
        self._span: int | None = None
        self._rows: dict[str, list[pa.RecordBatch]] = defaultdict(list)
        self._maps: dict[str, dict[int, Bands]] = defaultdict(dict)
        self.written: list[str] = []

    def add(self, products: Products) -> None:
        """Products come in time order. A span's files are written when the next one begins."""
        flush = self._model.site.stream.flush
        span = max(products.time // flush * flush, self._day.start)
        if span != self._span:
            self.flush()
        self._span = span
        for source, bands in products.maps.items():
            if products.time in self._window:
                self._maps[source][products.time] = bands
        for table, batches in products.rows.items():
            if table != "metrics":
                self._rows[table] += batches
            elif batches:  # A whole hour at once, which has a file of its own.
                self._write_rows(table, batches[0]["time"][0].value // MICRO, batches)

    def flush(self) -> None:
        if self._span is None:
            return
        for table, batches in self._rows.items():
            self._write_rows(table, self._span, batches)
        tiles = [
            tile
            for source, maps in sorted(self._maps.items())
            for tile in map_tiles(self._schema("maps"), self._model.grid, source, maps)
        ]
        self._write_by_date("maps", self._span, tiles)
        self._rows.clear()
        self._maps.clear()

    def close(self) -> None:
        """Write what is pending, and take away this day's rows that an earlier run left."""
        self.flush()
        fresh = set(self.written)
        for table in TABLES:
            for path in self._files_of_day(table):
                if path not in fresh:
                    self._replace(table, path, [])

    def _schema(self, table: str) -> pa.Schema:
        return table_schema(table, self._model.bands, self._model.crs)

    def _folder(self, table: str, date: int) -> str:
        site = site_folder(table, self._model.site.site.id)
        return f"{site}/date={to_datetime(date * DAY):%Y-%m-%d}"

    def _files_of_day(self, table: str) -> Iterator[str]:
        for date in range(self._day.start // DAY - 1, self._day.end // DAY + 1):
            for entry in self._out.list(self._folder(table, date)):
                try:
                    start = datetime.strptime(entry.name, _NAME).replace(tzinfo=UTC).timestamp()
                except ValueError:
                    continue  # Not ours.
                # A tick's readings may be stamped up to two hours before it, or one after.
                near = Span(start - 2 * HOUR, start + 2 * HOUR).overlaps(self._window)
                if near and start in self._day.span:
                    yield entry.path

    def _inside(self, table: str, part: pa.Table) -> np.ndarray:
        seconds = part["time"].cast(pa.int64()).to_numpy() / MICRO
        if table == "metrics":
            return (seconds + HOUR > self._window.start) & (seconds < self._window.end)
        return (seconds >= self._window.start) & (seconds < self._window.end)

    def _write_rows(self, table: str, span: int, batches: list[pa.RecordBatch]) -> None:
        if batches:
            whole = pa.Table.from_batches(batches).combine_chunks()
            self._write_by_date(table, span, [whole.filter(self._inside(table, whole))])

    def _write_by_date(self, table: str, span: int, parts: Iterable[pa.Table]) -> None:
        by_date = defaultdict(list)
        for part in parts:
            dates = part["time"].cast(pa.int64()).to_numpy() // (DAY * MICRO)
            for date in np.unique(dates).tolist():
                by_date[date].append(part if (dates == date).all() else part.filter(dates == date))
        for date, groups in by_date.items():
            path = f"{self._folder(table, date)}/{to_datetime(span).strftime(_NAME)}"
            self._replace(table, path, groups)
            self.written.append(path)

    def _replace(self, table: str, path: str, groups: list[pa.Table]) -> None:
        """Each of `groups` becomes a row group."""
        schema = self._schema(table)
        if self._window != Span() and self._out.exists(path):
            with pq.ParquetFile(pa.BufferReader(self._out.read(path))) as old:
                if not groups and not self._inside(table, old.read(["time"])).any():
                    return
                for k in range(old.num_row_groups):
                    part = old.read_row_group(k)
                    if (kept := part.filter(~self._inside(table, part))).num_rows:
                        groups.append(kept)
                # Rows that stay may be from before a plane was added or removed.
                schema = pa.unify_schemas([schema, old.schema_arrow])
            groups.sort(key=lambda group: pc.min(group["time"]).value)
        if groups:
            self._out.write(path, encode(schema, groups))
        else:
            self._out.delete(path)


def encode(schema: pa.Schema, groups: list[pa.Table]) -> memoryview:
    """A Parquet file. Against dictionaries, BYTE_STREAM_SPLIT writes maps in half the time."""
    bands = [f"{f.name}.list.element" for f in schema if f.type == pa.list_(pa.int16())]
    buffer = pa.BufferOutputStream()
    with pq.ParquetWriter(
        buffer,
        schema,
        compression="zstd",
        compression_level=1,
        use_dictionary=[f.name for f in schema if f.type == pa.string()],
        column_encoding=dict.fromkeys(bands, "BYTE_STREAM_SPLIT"),
        write_statistics=[f.name for f in schema if not pa.types.is_list(f.type)],
        write_batch_size=1 << 16,
    ) as writer:
        for group in groups:
            columns = [
                group[f.name] if f.name in group.column_names else pa.nulls(len(group), f.type)
                for f in schema
            ]
            writer.write_table(pa.Table.from_arrays(columns, schema=schema))
    return memoryview(buffer.getvalue())

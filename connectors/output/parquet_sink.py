"""Writes products as Parquet, one file for each table and span of ticks."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...physics.loop.step import Products
from ...physics.model import SiteModel
from ...physics.results import Bands
from ...schemas.arrays import BoolArray
from ...schemas.clock import DAY, HOUR, MICRO, Day, Span, to_datetime
from ...schemas.inputs import Reject
from ...schemas.site import Site
from ...schemas.tables import TABLES, TILED, reject_rows, site_folder, table_schema
from ..storage.store import Store
from .features import write_features
from .page_writer import encode_tiles
from .tiling import map_tiles

_NAME = "%Y%m%dT%H%M%SZ.parquet"
_KEYS = {"samples": ("sensor",), "rejects": ("origin", "cause")}
"""What tells apart rows with one `time` that may be written at different moments."""
_schema = lru_cache(2 * len(TABLES))(table_schema)


def file_span(site: Site, tick: int) -> Span:
    """The ticks that share this one's files."""
    flush, day = site.stream.flush, Day.of(tick, site.site.longitude)
    start = tick // flush * flush
    return Span(max(start, day.start), min(start + flush, day.end))


def in_window(table: str, rows: pa.Table | pa.RecordBatch, window: Span) -> BoolArray:
    """Which of a table's rows lie in the window.

    A row of `metrics` does if any of its hour does.
    """
    seconds = rows["time"].cast(pa.int64()).to_numpy() / MICRO
    begun = seconds + HOUR > window.start if table == "metrics" else seconds >= window.start
    return begun & (seconds < window.end)


class DaySink:
    """The files of one site and day.

    A file is named after the first second of its span, so writing it again replaces it. Only rows
    whose `time` lies in `window` are replaced: the other rows that are on disk stay.
    """

    _name = _NAME

    def __init__(self, out: Store, model: SiteModel, day: Day, window: Span) -> None:
        self._out, self._model, self._day, self._window = out, model, day, window
        self._span: float | None = None
        self._rows: dict[str, list[pa.RecordBatch]] = defaultdict(list)
        self._maps: dict[str, dict[int, Bands]] = defaultdict(dict)
        self.written: list[str] = []
        self.places: list[str] = []

    def add(self, products: Products) -> None:
        """Products come in time order. A span's files are written when the next one begins."""
        span = file_span(self._model.site, products.time).start
        if span != self._span:
            self.flush()
        self._span = span
        if not self.places and products.rows.keys() - {"metrics"}:
            self.places = [write_features(self._out, self._model, self._day)]
        for source, bands in products.maps.items():
            if products.time in self._window:
                self._maps[source][products.time] = bands
        if products.nowcasts and products.time in self._window:
            self._write_nowcasts(products.time, products.nowcasts)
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
            for tile in map_tiles(
                self._schema("maps"),
                self._model.grid,
                source,
                [*maps.values()],
                time=[time * MICRO for time in maps],
            )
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
        return _schema(table, self._model.bands, self._model.crs, self._model.site.site)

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

    def _write_nowcasts(self, time: int, nowcasts: dict[str, list[Bands]]) -> None:
        """At once, in a file of their own: they are large, and soon out of date."""
        leads, grid = self._model.site.nowcasts.leads, self._model.nowcast_terrain.grid
        valid = [(time + lead) * MICRO for lead in leads]
        labels = {"time": [time * MICRO] * len(leads), "lead": leads, "valid_time": valid}
        schema, tiles, made = self._schema("nowcasts"), [], dict[int, list[pa.Table]]()
        for source, maps in nowcasts.items():
            if twins := made.get(id(maps[0])):  # `fused`, where there is nothing to fuse.
                name = pa.repeat(source, len(maps))
                tiles += [t.set_column(schema.names.index("source"), "source", name) for t in twins]
            else:
                made[id(maps[0])] = list(map_tiles(schema, grid, source, maps, **labels))
                tiles += made[id(maps[0])]
        self._write_by_date("nowcasts", time, tiles)

    def _write_rows(self, table: str, span: float, batches: list[pa.RecordBatch]) -> None:
        if batches:
            whole = pa.Table.from_batches(batches).combine_chunks()
            if self._window != Span():
                whole = whole.filter(in_window(table, whole, self._window))
            self._write_by_date(table, span, [whole])

    def _write_by_date(self, table: str, span: float, parts: Iterable[pa.Table]) -> None:
        by_date = defaultdict(list)
        for part in parts:
            dates = part["time"].cast(pa.int64()).to_numpy() // (DAY * MICRO)
            own = [int(dates[0])] if dates.size and not np.ptp(dates) else np.unique(dates).tolist()
            for date in own:
                by_date[date].append(part if len(own) == 1 else part.filter(dates == date))
        for date, groups in by_date.items():
            path = f"{self._folder(table, date)}/{to_datetime(span).strftime(self._name)}"
            self._replace(table, path, groups)
            self.written.append(path)

    @property
    def _keeps_rows(self) -> bool:
        return self._window != Span()

    def _replaced(self, table: str, old: pa.Table, new: list[pa.Table]) -> np.ndarray:
        """Which rows of a file make way when `new` is written to it."""
        return in_window(table, old, self._window)

    def _replace(self, table: str, path: str, groups: list[pa.Table]) -> None:
        """Each of `groups` becomes a row group."""
        schema = self._schema(table)
        whole = table == "nowcasts" and groups  # The file holds one moment.
        if self._keeps_rows and not whole and (data := self._out.read_if_there(path)):
            with pq.ParquetFile(pa.BufferReader(data)) as old:
                if not groups and not in_window(table, old.read(["time"]), self._window).any():
                    return
                parts = map(old.read_row_group, range(old.num_row_groups))
                kept = [part.filter(~self._replaced(table, part, groups)) for part in parts]
                # Rows that stay may be from before a plane was added or removed.
                schema = pa.unify_schemas([schema, old.schema_arrow])
            groups = _regroup(table, [*kept, *groups])
        if groups:
            self._out.write(path, encode(schema, groups))
        else:
            self._out.delete(path)


class LiveSink(DaySink):
    """Adds to the files that are there. A row that comes again takes the place of its twin."""

    _keeps_rows = True

    def __init__(self, out: Store, model: SiteModel, day: Day, window: Span | None = None) -> None:
        super().__init__(out, model, day, window or Span())

    def _replaced(self, table: str, old: pa.Table, new: list[pa.Table]) -> np.ndarray:
        def keys(part: pa.Table) -> Iterator[tuple[object, ...]]:
            others = (part[name].to_pylist() for name in _KEYS.get(table, ()))
            return zip(part["time"].cast(pa.int64()).to_pylist(), *others, strict=True)

        fresh = {key for part in new for key in keys(part)}
        return np.array([key in fresh for key in keys(old)], bool)


class StraySink(LiveSink):
    """Rejects that belong to no tick, such as late messages. A replay leaves their files alone."""

    _name = _NAME.replace(".", "-stream.")

    def __init__(self, out: Store, model: SiteModel) -> None:
        super().__init__(out, model, Day(0))

    def write(self, rejects: Iterable[Reject]) -> None:
        by_hour = defaultdict(list)
        for reject in sorted(set(rejects)):
            by_hour[reject.time // MICRO // HOUR * HOUR].append(reject)
        for hour, some in by_hour.items():
            self._write_rows("rejects", hour, [reject_rows(some)])


def _regroup(table: str, parts: list[pa.Table]) -> list[pa.Table]:
    """As if written at once: a row group for each place of a map, or one for a flat table."""
    tiles_at = defaultdict(list)
    for part in filter(len, parts):
        names = ("source", "west", "north") if table in TILED else ()
        tiles_at[tuple(part[name][0].as_py() for name in names)].append(part)
    joined = (pa.concat_tables(some, promote_options="default") for some in tiles_at.values())
    return [group.sort_by("time") for group in joined]


def encode(schema: pa.Schema, groups: list[pa.Table]) -> memoryview:
    """A Parquet file. Against dictionaries, BYTE_STREAM_SPLIT writes maps in half the time."""
    if "dni" in schema.names and "west" in schema.names and (data := encode_tiles(schema, groups)):
        return memoryview(data)
    bands = [f"{f.name}.list.element" for f in schema if f.type == pa.list_(pa.int16())]
    buffer = pa.BufferOutputStream()
    with pq.ParquetWriter(
        buffer,
        schema,
        compression="zstd",
        compression_level=1,
        use_dictionary=[f.name for f in schema if f.type == pa.string()],
        column_encoding=dict.fromkeys(bands, "BYTE_STREAM_SPLIT"),
        write_statistics=[f.name for f in schema if not (f.type.num_fields or f.name == "image")],
        write_batch_size=1 << 16,
    ) as writer:
        for group in groups:
            columns = [
                group[f.name] if f.name in group.column_names else pa.nulls(len(group), f.type)
                for f in schema
            ]
            writer.write_table(pa.Table.from_arrays(columns, schema=schema))
    return memoryview(buffer.getvalue())

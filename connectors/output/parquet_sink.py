"""Writes products as Parquet, one file for each table and span of ticks."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...physics.geometry.grid import Grid
from ...physics.loop.step import Products
from ...physics.model import SiteModel
from ...physics.nowcast.coarsening import coarsen, grid_at, round_to
from ...physics.numerics.caching import site_cache
from ...physics.results import Bands
from ...schemas.arrays import BoolArray
from ...schemas.clock import DAY, HOUR, MICRO, Day, Span, to_datetime
from ...schemas.inputs import Reject
from ...schemas.site import Site
from ...schemas.tables import TABLES, TILED, reject_rows, table_schema
from ..storage.store import Store
from .compaction import list_folder, origins_of, split
from .features import write_features
from .file_names import (
    STRAY,
    compacted_path,
    date_folder,
    file_name,
    is_compacted,
    is_stray,
    start_of,
)
from .page_writer import encode_tiles
from .parquet_files import encode, regroup
from .retention import pruned_before
from .tile_index import TileIndex
from .tiling import Tiles, as_table, cut_tiles, map_tiles

_KEYS = {"samples": ("sensor",), "rejects": ("origin", "cause")}
"""What tells apart rows with one `time` that may be written at different moments."""


@site_cache(2 * len(TABLES))
def _schema(table: str, model: SiteModel) -> pa.Schema:
    return table_schema(table, model.bands, model.crs, model.site.site)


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
    whose `time` lies in `window` are replaced: the other rows that are on disk stay. A compacted
    file is split up before any of its rows change, and dates that were pruned are not written.

    `checksums` are those of the files in `written`. A file whose checksum is the one that it had
    `earlier` is left as it is.
    """

    _mark = ""

    def __init__(
        self,
        out: Store,
        model: SiteModel,
        day: Day,
        window: Span,
        earlier: Mapping[str, str] | None = None,
    ) -> None:
        self._out, self._model, self._day, self._window = out, model, day, window
        self._site, self._earlier = model.site.site.id, earlier or {}
        self._span: float | None = None
        self._rows: dict[str, list[pa.RecordBatch]] = defaultdict(list)
        self._maps: dict[str, dict[int, Bands]] = defaultdict(dict)
        self._uncompacted: set[tuple[str, Day]] = set()
        self.written: list[str] = []
        self.checksums: dict[str, str] = {}
        self.places: list[str] = []

    @cached_property
    def _pruned(self) -> dict[str, date]:
        return pruned_before(self._out, self._site)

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
        """Write what is pending, take away the rows that an earlier run left, and index the day."""
        self.flush()
        fresh = set(self.written)
        for table in TABLES:
            for folder in self._folders(table):
                for path in self._files_of_day(folder):
                    if path not in fresh:
                        self._replace(table, path, [])
        self.index()

    def index(self) -> None:
        """Bring the index of the day's maps and nowcasts up to date."""
        for table in TILED:
            for folder in self._folders(table, self._day.span):
                TileIndex(self._out, table, self._site).update(folder)

    def _schema(self, table: str) -> pa.Schema:
        return _schema(table, self._model)

    def _folders(self, table: str, span: Span | None = None) -> Iterator[str]:
        """The date folders that a span touches. By default, all that may hold the day's rows."""
        span = span or self._day.reach
        for number in range(int(span.start) // DAY, (int(span.end) - 1) // DAY + 1):
            yield date_folder(table, self._site, to_datetime(number * DAY).date())

    def _files_of_day(self, folder: str) -> Iterator[str]:
        """The small files that may hold the day's rows in the window, compacted or not."""
        names = set()
        for entry in list_folder(self._out, folder):
            if not is_compacted(entry.name):
                names.add(entry.name)
            elif Day(start_of(entry.name) or 0).span.overlaps(self._day.span):
                names.update(origins_of(self._out, entry.path).names)
        for name in sorted(names):
            if (start := start_of(name)) is None or is_stray(name):
                continue
            # A tick's readings may be stamped up to two hours before it, or one after.
            near = Span(start - 2 * HOUR, start + 2 * HOUR).overlaps(self._window)
            if near and start in self._day.span:
                yield f"{folder}/{name}"

    def _write_nowcasts(self, time: int, nowcasts: dict[str, list[Bands]]) -> None:
        """At once, in a file of their own: they are large, and soon out of date."""
        tiles, made = list[Tiles](), dict[tuple[int, ...], list[Tiles]]()
        for source, maps in nowcasts.items():
            if source not in self._model.site.nowcasts.sources:
                continue
            if twins := made.get(key := tuple(map(id, maps))):  # `fused` may be one source alone.
                tiles += [one | {"source": (source,) * len(one["time"])} for one in twins]
            else:
                made[key] = list(self._nowcast_tiles(time, source, maps))
                tiles += made[key]
        if tiles and (path := self._path("nowcasts", time // DAY, time)):
            schema = self._schema("nowcasts")
            encoded = encode_tiles(schema, tiles)
            self._write(
                "nowcasts", path, encoded or encode(schema, [as_table(schema, t) for t in tiles])
            )
            self.written.append(path)

    def _nowcast_tiles(self, time: int, source: str, maps: list[Bands]) -> Iterator[Tiles]:
        settings, finest = self._model.site.nowcasts, self._model.nowcast_terrain.grid
        by_grid = defaultdict[Grid, dict[int, Bands]](dict)
        for lead, bands in zip(settings.leads, maps, strict=True):
            grid = grid_at(finest, lead) if settings.coarsen else finest
            by_grid[grid][lead] = round_to(coarsen(bands, grid), settings.precision)
        for grid, by_lead in by_grid.items():
            yield from cut_tiles(
                self._schema("nowcasts"),
                grid,
                source,
                [*by_lead.values()],
                time=[time * MICRO] * len(by_lead),
                lead=[*by_lead],
                valid_time=[(time + lead) * MICRO for lead in by_lead],
            )

    def _write_rows(self, table: str, span: float, batches: list[pa.RecordBatch]) -> None:
        if batches:
            whole = pa.Table.from_batches(batches)
            if self._window != Span():
                whole = whole.filter(in_window(table, whole, self._window))
            self._write_by_date(table, span, [whole])

    def _write_by_date(self, table: str, span: float, parts: Iterable[pa.Table]) -> None:
        by_date = defaultdict(list)
        for part in parts:
            times, day = part["time"].combine_chunks().view(pa.int64()).to_numpy(), DAY * MICRO
            if times.size and (first := int(times.min()) // day) == times.max() // day:
                by_date[first].append(part)
                continue
            for one in np.unique(times // day).tolist():
                by_date[one].append(part.filter(times // day == one))
        for number, groups in by_date.items():
            if path := self._path(table, number, span):
                self._replace(table, path, groups)
                self.written.append(path)

    def _path(self, table: str, number: int, span: float) -> str | None:
        """A span's file on the UTC date with this `number`, or None if that has been pruned."""
        if (when := to_datetime(number * DAY).date()) < self._pruned.get(table, date.min):
            return None
        return f"{date_folder(table, self._site, when)}/{file_name(span, self._mark)}"

    @property
    def _keeps_rows(self) -> bool:
        return self._window != Span()

    def _replaced(self, table: str, old: pa.Table, new: list[pa.Table]) -> np.ndarray:
        """Which rows of a file make way when `new` is written to it."""
        return in_window(table, old, self._window)

    def _replace(self, table: str, path: str, groups: list[pa.Table]) -> None:
        """Each of `groups` becomes a row group."""
        schema = self._schema(table)
        if self._keeps_rows and (data := self._stored(table, path)):
            with pq.ParquetFile(pa.BufferReader(data)) as old:
                if not groups and not in_window(table, old.read(["time"]), self._window).any():
                    return
                parts = map(old.read_row_group, range(old.num_row_groups))
                kept = [part.filter(~self._replaced(table, part, groups)) for part in parts]
                # Rows that stay may be from before a plane was added or removed.
                schema = pa.unify_schemas([schema, old.schema_arrow])
            groups = regroup(table, [*kept, *groups])
        if not groups:
            self._uncompact(table, path)
            self._out.delete(path)
            return
        self._write(table, path, encode(schema, groups))

    def _write(self, table: str, path: str, encoded: bytes | memoryview) -> None:
        self.checksums[path] = hashlib.sha256(encoded).hexdigest()[:16]
        if self.checksums[path] != self._earlier.get(path):
            self._uncompact(table, path)
            self._out.write(path, encoded)

    def _stored(self, table: str, path: str) -> bytes | None:
        """A small file as it is now. If it is missing, it may just have been compacted."""
        self._uncompact(table, path)
        if (data := self._out.read_if_there(path)) is None:
            folder, day = self._folder_and_day(path)
            if self._out.exists(compacted := compacted_path(folder, day)):
                split(self._out, table, compacted)
                data = self._out.read_if_there(path)
        return data

    def _folder_and_day(self, path: str) -> tuple[str, Day]:
        folder, _, name = path.rpartition("/")
        return folder, Day.of(start_of(name) or 0, self._model.site.site.longitude)

    def _uncompact(self, table: str, path: str) -> None:
        """Split up what has been compacted of this small file's folder and day. It looks once."""
        folder, day = key = self._folder_and_day(path)
        for entry in () if key in self._uncompacted else self._out.list(folder):
            if is_compacted(entry.name) and Day(start_of(entry.name) or 0).span.overlaps(day.span):
                split(self._out, table, entry.path)
        self._uncompacted.add(key)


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

    _mark = STRAY

    def __init__(self, out: Store, model: SiteModel) -> None:
        super().__init__(out, model, Day(0))

    def write(self, rejects: Iterable[Reject]) -> None:
        by_hour = defaultdict(list)
        for reject in sorted(set(rejects)):
            by_hour[reject.time // MICRO // HOUR * HOUR].append(reject)
        for hour, some in by_hour.items():
            self._write_rows("rejects", hour, [reject_rows(some)])

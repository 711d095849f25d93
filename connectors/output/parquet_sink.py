"""Writes products as Parquet, one file for each table and span of ticks."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow as pa

from ...physics.geometry.grid import Grid
from ...physics.loop.step import Products
from ...physics.model import SiteModel
from ...physics.nowcast.coarsening import coarsen, grid_at, round_to
from ...physics.numerics.caching import site_cache
from ...physics.results import Bands
from ...schemas.clock import DAY, HOUR, MICRO, Day, Span, to_datetime
from ...schemas.inputs import Reject
from ...schemas.site import Site
from ...schemas.tables import TABLES, TILED, reject_rows, table_schema
from ..storage.store import Store
from .day_files import DayFiles, date_folders
from .day_files import in_window as in_window
from .features import write_features
from .file_names import STRAY, date_folder, file_name
from .page_writer import encode_tiles
from .parquet_files import encode
from .tile_index import TileIndex
from .tiling import Tiles, as_table, cut_tiles


@site_cache(2 * len(TABLES))
def _schema(table: str, model: SiteModel) -> pa.Schema:
    return table_schema(table, model.bands, model.crs, model.site.site)


def file_span(site: Site, tick: int) -> Span:
    """The ticks that share this one's files."""
    flush, day = site.stream.flush, Day.of(tick, site.site.longitude)
    start = tick // flush * flush
    return Span(max(start, day.start), min(start + flush, day.end))


class DaySink:
    """Writes a site's day, in place of what an earlier run left. The caller holds the day's lease.

    A file is named after the first second of its span, so writing it again replaces it. Only rows
    whose `time` lies in `window` are replaced: the other rows that are on disk stay.

    `checksums` are those of the files in `written`. A file whose checksum is the one that it had
    `earlier` is left as it is. The files in `withheld` were not written, as their dates are pruned.
    `damaged` tells of stored files whose rows were lost. `merged` is empty, but for a sink that
    compacts: it then holds the paths of the small files that the written ones stand for.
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
        self._model, self._day, self._window = model, day, window
        self._site, self._files = model.site.site.id, DayFiles(out, model.site, earlier or {})
        self._span: float | None = None
        self._rows: dict[str, list[pa.RecordBatch]] = defaultdict(list)
        self._maps: dict[str, dict[int, Bands]] = defaultdict(dict)
        self._sparing = False
        self.written: list[str] = []
        self.withheld: list[str] = []
        self.merged: list[str] = []
        self.checksums, self.damaged = self._files.checksums, self._files.damaged
        self.places: list[str] = []

    def add(self, products: Products) -> None:
        """Products come in time order. A span's files are written when the next one begins."""
        self._enter(products.time)
        if not self.places and products.rows.keys() - {"metrics"}:
            self.places = [write_features(self._files.out, self._model, self._day)]
        output = self._model.site.output
        for source, bands in products.maps.items():
            if products.time in self._window and output.has("maps"):
                self._maps[source][products.time] = bands
        if products.nowcasts and products.time in self._window and output.has("nowcasts"):
            self._write_nowcasts(products.time, products.nowcasts)
        for table, batches in products.rows.items():
            if not batches or not output.has(table):
                continue
            if table != "metrics":
                self._rows[table] += batches
            else:  # A whole hour at once, which has a file of its own.
                self._write_rows(table, batches[0]["time"][0].value // MICRO, batches)

    def would_write(self, products: Products) -> bool:
        """Whether `add` would change any file, or only keep these products for later."""
        at_once = products.nowcasts or products.rows.get("metrics") or not self.places
        return bool(at_once) or file_span(self._model.site, products.time).start != self._span

    def _enter(self, tick: int) -> None:
        span = file_span(self._model.site, tick).start
        if span != self._span:
            self.flush()
        self._span = span

    def spare(self, tick: int) -> None:
        """From this tick's span on, keep every row that is stored, and only add what is lacking."""
        if not self._sparing:
            self._enter(tick)
            for path in self.written:  # Files of another `flush` may hold their rows too.
                table = path.partition("/")[0]
                self._files.drop_twins(table, path, self._schema(table))
            self._sparing = True

    def flush(self) -> None:
        if self._span is None:
            return
        for table, batches in self._rows.items():
            self._write_rows(table, self._span, batches)
        tiles = [
            tile
            for source, maps in sorted(self._maps.items())
            for tile in cut_tiles(
                self._schema("maps"),
                self._model.grid,
                source,
                [*maps.values()],
                time=[time * MICRO for time in maps],
            )
        ]
        self._write_tiles("maps", self._span, tiles)
        self._rows.clear()
        self._maps.clear()

    def close(self) -> None:
        """Write what is pending, take away the rows that an earlier run left, and index the day."""
        self.flush()
        if not self._sparing:
            self._clear()
        self.index()

    def abandon(self) -> None:
        """Give up whatever is not written yet."""

    def _clear(self) -> None:
        """Take away the window's rows from the files that this sink has not written."""
        fresh = set(self.written)
        for table in filter(self._model.site.output.has, TABLES):
            for path, start in self._files.of_day(table, self._day):
                # A tick's readings may be stamped up to two hours before it, or one after.
                near = Span(start - 2 * HOUR, start + 2 * HOUR).overlaps(self._window)
                if near and path not in fresh:
                    self._files.replace(table, path, self._schema(table), [], self._window)

    def index(self) -> None:
        """Bring the index of the day's maps and nowcasts up to date."""
        for table in TILED:
            for folder in date_folders(table, self._site, self._day.span):
                TileIndex(self._files.out, table, self._site).update(folder)

    def _schema(self, table: str) -> pa.Schema:
        return _schema(table, self._model)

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
        self._write_tiles("nowcasts", time, tiles)

    def _write_tiles(self, table: str, span: float, tiles: list[Tiles]) -> None:
        if table == "maps":
            self._write_by_date(table, span, [as_table(self._schema(table), one) for one in tiles])
            return
        path = self._path("nowcasts", int(span) // DAY, span) if tiles else None
        if path and not (self._sparing and self._files.has("nowcasts", path)):
            schema = self._schema("nowcasts")
            encoded = encode_tiles(schema, tiles)
            self._files.write(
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
                self._put(table, path, groups)
                self.written.append(path)

    def _path(self, table: str, number: int, span: float) -> str | None:
        """A span's file on the UTC date with this `number`, or None if that has been pruned."""
        folder = date_folder(table, self._site, to_datetime(number * DAY).date())
        path = f"{folder}/{file_name(span, self._mark)}"
        if self._files.is_pruned(table, path):
            self.withheld.append(path)
            return None
        return path

    def _put(self, table: str, path: str, groups: list[pa.Table]) -> None:
        """Each of `groups` becomes a row group."""
        if self._sparing:
            self._files.add_lacking(table, path, self._schema(table), groups)
        else:
            self._files.replace(table, path, self._schema(table), groups, self._window)


class LiveSink(DaySink):
    """Adds to the files that are there. A row that comes again takes the place of its twin."""

    def __init__(self, out: Store, model: SiteModel, day: Day, window: Span | None = None) -> None:
        super().__init__(out, model, day, window or Span())

    def look_again(self, out: Store) -> None:
        """Go on in `out` after a time without the lease, in which others may have written."""
        self._files.look_again(out)

    def add(self, products: Products) -> None:
        """Products with failures take no row's place, and nor do the others of their span."""
        self._enter(products.time)
        self._sparing |= bool(products.failures)
        super().add(products)

    def flush(self) -> None:
        super().flush()
        self._sparing = False

    def _put(self, table: str, path: str, groups: list[pa.Table]) -> None:
        add = self._files.add_lacking if self._sparing else self._files.add
        add(table, path, self._schema(table), groups)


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

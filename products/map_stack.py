"""Which maps a period has, and reading just the wanted tiles of them."""

import json
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..connectors.output.file_names import is_compacted
from ..connectors.output.parquet_files import FileGone, opened
from ..connectors.output.tile_index import (
    Content,
    MapFormat,
    RowGroup,
    Tile,
    TileIndex,
    label_columns,
    row_groups,
    survey,
    times_and_leads,
)
from ..connectors.storage.store import Entry, Store
from ..schemas.arrays import Array, FloatArray, IntArray
from ..schemas.clock import MICRO, Span, to_datetime
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.site import Place
from ..schemas.tables import TILED
from .catalogue import files_in, list_dates, list_sites, only_site, place_in, until_settled

PREFERRED = {
    "maps": ("shadow", "sky", "network"),
    "nowcasts": ("fused", "shadow", "sky", "network"),
}
"""The built-in sources, the best first. Any others follow them in the order of their names."""
NO_FLAGS = 255
"""The `flags` of a cell that has no map. No map carries all eight bits."""
_AT_ONCE = 8
"""Files that are read together, which hides a bucket's delays. A disk gets a quarter of that."""


_Box = tuple[slice | IntArray, slice | IntArray]
"""Rows and columns."""


class NoMaps(SunfieldError):
    """The period has no maps or nowcasts of the source."""


@dataclass(frozen=True)
class Layout:
    """A grid's extent and resolution, as its tiles in a file give them."""

    tiles: frozenset[Tile]

    @property
    def resolution(self) -> float:
        return next(iter(self.tiles))[2]

    @cached_property
    def is_one_grid(self) -> bool:
        """Whether the tiles form one grid, as they do unless the site file has changed."""
        cells = sum(width * height for *_, width, height in self.tiles)
        return cells == math.prod(map(len, self.axes))

    @cached_property
    def corner(self) -> tuple[float, float]:
        """The grid's outer north-west corner, as metres east and north of the origin."""
        return min(tile[0] for tile in self.tiles), max(tile[1] for tile in self.tiles)

    @property
    def axes(self) -> tuple[FloatArray, FloatArray]:
        """The rows' metres north, and the columns' metres east."""
        (west, north), step = self.corner, self.resolution
        rows = max(round((north - tile[1]) / step) + tile[4] for tile in self.tiles)
        columns = max(round((tile[0] - west) / step) + tile[3] for tile in self.tiles)
        return north - (np.arange(rows) + 0.5) * step, west + (np.arange(columns) + 0.5) * step


class _Wanted(NamedTuple):
    """Times, leads, rows and columns, each in rising order, and the arrays that get their cells."""

    times: IntArray
    leads: IntArray
    rows: IntArray
    columns: IntArray
    found: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Stack:
    """One source's maps. `times` are in microseconds, and `files` has the path for each.

    The only lead of `maps` is 0. A lead that is stored with larger cells is read on the `layout`.
    """

    out: str
    table: str
    source: str
    place: Place
    crs: str
    flags: dict[str, int]
    layout: Layout
    bands: tuple[str, ...]
    times: IntArray
    leads: IntArray
    files: tuple[str, ...]

    def read(self, band: str, *wanted: IntArray) -> Array:
        """Read a band at these indices of the times, leads, rows and columns, with NaN for gaps."""
        return self.read_bands([band], *wanted)[band]

    def read_bands(self, bands: Sequence[str], *wanted: IntArray) -> dict[str, Array]:
        """Read several bands at the same indices, opening each file once."""
        (times, leads, rows, columns), orders = zip(*map(_rising, wanted), strict=True)
        shape = len(times), len(leads), len(rows), len(columns)
        found = {
            band: np.full(shape, np.uint8(NO_FLAGS) if band == "flags" else np.float32(np.nan))
            for band in bands
        }
        store, by_file = Store(self.out), defaultdict[str, list[int]](list)
        for at, index in enumerate(times.tolist() if math.prod(shape) else ()):
            by_file[self.files[index]].append(at)
        asked = _Wanted(self.times[times], self.leads[leads], rows, columns, found)
        with _pool(store) as pool:
            list(pool.map(partial(self._fill_from, store, asked), by_file, by_file.values()))
        for axis, order in enumerate(orders):
            if order is not None:
                found = {band: cells.take(order, axis) for band, cells in found.items()}
        return found

    def _fill_from(self, store: Store, wanted: _Wanted, path: str, at: list[int]) -> None:
        """Read the wanted times with the indices `at` from a file, or from where they have gone."""
        times = wanted.times[at]

        def elsewhere() -> None:
            folder = path.rpartition("/")[0]
            span = Span(times[0] / MICRO, times[-1] / MICRO + 1)
            for one in _contents(store, self.table, self.place.id, span, folder):
                if one.source == self.source:
                    self._fill(store, wanted, one.path, np.intersect1d(one.times, times))

        try:
            self._fill(store, wanted, path, times)
        except FileGone:
            until_settled(elsewhere)

    def _fill(self, store: Store, wanted: _Wanted, path: str, times: IntArray) -> None:
        """A stream may have added to a small file, so its footer is read anew."""
        entry = store.entry(path) if is_compacted(path) else None
        footer, groups = _compacted_footer(store.location, entry) if entry else (None, None)
        with opened(store, path, footer) as file:
            names = file.schema_arrow.names
            bands = [band for band in wanted.found if band in names]
            for group in (groups or row_groups(file.metadata, path)) if bands else ():
                first, last = times.searchsorted([group.first, group.last + 1])
                if group.source != self.source or first == last:
                    continue
                coarser = self.table == "nowcasts" and group.tile[2] > self.layout.resolution
                if group.tile not in self.layout.tiles and not coarser:
                    raise SunfieldError(f"{path} has changed its grid since it was opened")
                if boxes := self._overlap(group.tile, wanted):
                    columns = [*label_columns(names), *bands]
                    part = file.read_row_group(group.number, columns, use_threads=False)
                    _copy(part, group.tile, boxes, wanted, times[first:last])

    def _overlap(self, tile: Tile, wanted: _Wanted) -> tuple[_Box, _Box] | None:
        """Where the wanted cells are in the tile, and among the wanted."""
        (west, north), step = self.layout.corner, self.layout.resolution
        factor = round(tile[2] / step)
        down = (wanted.rows - round((north - tile[1]) / step)) // factor
        across = (wanted.columns - round((tile[0] - west) / step)) // factor
        rows, columns = (
            slice(*down.searchsorted([0, tile[4]])),
            slice(*across.searchsorted([0, tile[3]])),
        )
        if rows.start == rows.stop or columns.start == columns.stop:
            return None
        return (_as_slice(down[rows]), _as_slice(across[columns])), (rows, columns)


def _pool(store: Store) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_AT_ONCE if store.in_bucket else _AT_ONCE // 4)


def _rising(indices: IntArray) -> tuple[IntArray, IntArray | None]:
    """Indices in rising order, each once, and the way back to the given ones if those differ."""
    if (np.diff(indices) > 0).all():
        return indices, None
    return np.unique(indices, return_inverse=True)


def _as_slice(indices: IntArray) -> slice | IntArray:
    """A slice where it will do, as that copies much faster."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


def _copy(
    part: pa.Table, tile: Tile, boxes: tuple[_Box, _Box], wanted: _Wanted, times: IntArray
) -> None:
    """Copy the wanted cells of a row group's tiles at these `times` to their places."""
    (down, across), (rows, columns) = boxes
    own_times, own_leads = times_and_leads(part)
    at, ahead = wanted.times.searchsorted(own_times), wanted.leads.searchsorted(own_leads)
    asked = np.isin(own_times, times) & np.isin(own_leads, wanted.leads)
    for band in wanted.found.keys() & set(part.column_names):
        column = part[band]  # Combining copies even a single chunk.
        cells = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        whole = cells.is_valid().to_numpy(zero_copy_only=False)
        maps = cells.flatten().to_numpy().reshape(-1, tile[4], tile[3])
        if (used := asked & whole).any():
            picked = maps[_as_slice(np.flatnonzero(asked[whole]))][:, down][:, :, across]
            wanted.found[band][at[used], ahead[used], rows, columns] = picked


@lru_cache(4)
def _compacted_footer(out: str, entry: Entry) -> tuple[pq.FileMetaData, list[RowGroup]]:
    """It may tell of thousands of row groups, which take longer to list than one takes to read."""
    with opened(Store(out), entry.path) as file:
        return file.metadata, list(row_groups(file.metadata, entry.path))


def find_stack(
    out: str | Path, table: str, source: str | None, site: str | None, span: Span
) -> Stack:
    """Find a source's maps in a period, by default the best source's."""
    if table not in TILED:
        raise UsageError(f'the table must be {" or ".join(TILED)}, not "{table}"')
    store = Store(out)
    if (sites := list_sites(store, table)) and site in (None, *sites):
        name = only_site(store, table, site)
        for contents in _find(store, table, source, name, span):
            return _stack(store, table, name, contents)
        of = f" of the source {source}" * bool(source)
        raise NoMaps(f"{out} holds no {table}{of} for this period")
    raise NoMaps(f"{store} holds no {table}" + f' of the site "{site}"' * bool(site))


def best_first(sources: Collection[str]) -> list[str]:
    known = [name for name in PREFERRED["nowcasts"] if name in sources]
    return known + sorted(set(sources) - set(known))


def find_stacks(out: str | Path, table: str, site: str, span: Span) -> list[Stack]:
    """Find each source's maps in a period, the best source first.

    If the grid changes within the period, they hold only the maps on the last grid.
    """
    store, found = Store(out), []
    for contents in _find(store, table, None, site, span):
        last = max(contents, key=lambda one: one.times[-1]).format.tiles
        if Layout(last).is_one_grid:
            found.append(
                _stack(store, table, site, [c for c in contents if c.format.tiles == last])
            )
    return found


def _contents(store: Store, table: str, site: str, span: Span, folder: str) -> list[Content]:
    """What a date folder has in a period. Compacted files come first, so that others count."""
    files = sorted(files_in(store, table, folder, span), key=lambda e: not is_compacted(e.name))
    known = TileIndex(store, table, site).known(files)
    if unknown := [entry.path for entry in files if entry.path not in known]:
        with _pool(store) as pool:
            known |= zip(unknown, pool.map(partial(survey, store), unknown), strict=True)
    bounds = span.start * MICRO, span.end * MICRO
    return [
        one._replace(times=times)
        for entry in files
        for one in known[entry.path]
        if (times := one.times[slice(*one.times.searchsorted(bounds))]).size
    ]


def _find(
    store: Store, table: str, source: str | None, site: str, span: Span
) -> Iterator[list[Content]]:
    """For each source that has maps, what the files hold of it."""

    def in_folder(folder: str) -> list[Content]:
        return until_settled(partial(_contents, store, table, site, span, folder))

    folders = [folder for _, folder in list_dates(store, table, span, site)]
    with ThreadPoolExecutor(2 * _AT_ONCE) as pool:
        found = [
            one
            for some in (pool.map if store.in_bucket else map)(in_folder, folders)
            for one in some
        ]
    for name in (source,) if source else best_first({one.source for one in found}):
        if own := [one for one in found if one.source == name]:
            yield own


def _stack(store: Store, table: str, site: str, contents: list[Content]) -> Stack:
    times = np.concatenate([one.times for one in contents])
    holder = np.repeat(np.arange(len(contents)), [len(one.times) for one in contents])
    if not (np.diff(times) > 0).all():  # Of two files with one time, the later counts.
        times, index = np.unique(times[::-1], return_index=True)
        holder = holder[::-1][index]
    used, since = np.unique(holder, return_index=True)
    formats: dict[MapFormat, int] = {}
    for k in np.argsort(since):
        formats.setdefault(contents[used[k]].format, int(times[since[k]]))
    first = next(iter(formats))
    for other, time in formats.items():
        if (other.tiles, other.crs) != (first.tiles, first.crs) or not Layout(
            other.tiles
        ).is_one_grid:
            when = f"{to_datetime(time / MICRO):%Y-%m-%dT%H:%M:%SZ}"
            raise SunfieldError(f"the grid changes at {when}. Take a period before or after that.")
    last = contents[holder[-1]].format
    footer = {b"sunfield.crs": last.crs.encode()} | (
        {b"sunfield.site": last.place.encode()} if last.place else {}
    )
    return Stack(
        store.location,
        table,
        contents[0].source,
        place_in(footer, site),
        first.crs,
        json.loads(first.flags),
        Layout(first.tiles),
        tuple(dict.fromkeys(band for one in formats for band in one.bands)),
        times,
        np.array(sorted({lead for one in formats for lead in one.leads}), np.int32),
        tuple(np.array([one.path for one in contents], object)[holder]),
    )

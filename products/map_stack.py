"""Which maps a period has, and reading just the wanted tiles of them."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..connectors.storage.store import Store
from ..schemas.arrays import Array, FloatArray, IntArray
from ..schemas.clock import MICRO, Span, to_datetime
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.site import Place
from ..schemas.tables import TILED
from .tables import list_files, only_site, opened, place_in

PREFERRED = {
    "maps": ("shadow", "sky", "network"),
    "nowcasts": ("fused", "shadow", "sky", "network"),
}
NO_FLAGS = 255
"""The `flags` of a cell that has no map. No map carries all eight bits."""
_PLACE = ("west", "north", "resolution", "width", "height")
_AT_ONCE = 8
"""Files that are read together, which hides a bucket's delays."""

Tile = tuple[float, float, float, int, int]
"""The values of the columns `_PLACE`."""
_Moment = tuple[tuple[int, int], tuple[int, int]]
"""A time and a lead, and their indices among those that are wanted."""
_Box = tuple[slice, slice] | tuple[IntArray, ...]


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


class _Kind(NamedTuple):
    """What one file has of one source, apart from its times. The last two are its footer's."""

    layout: Layout
    leads: frozenset[int]
    bands: tuple[str, ...]
    crs: bytes
    flags: bytes


class _Content(NamedTuple):
    path: str
    times: IntArray
    kind: _Kind


@dataclass(frozen=True, eq=False)
class Stack:
    """One source's maps. `times` are in microseconds, and `files` has the path for each.

    The only lead of `maps` is 0.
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
        times, leads, rows, columns = wanted
        shape, by_file = [len(indices) for indices in wanted], defaultdict[str, list[_Moment]](list)
        found = {
            band: np.full(shape, np.uint8(NO_FLAGS) if band == "flags" else np.float32(np.nan))
            for band in bands
        }
        for at, index in enumerate(times.tolist() if math.prod(shape) else ()):
            by_file[self.files[index]] += [
                ((int(self.times[index]), lead), (at, k))
                for k, lead in enumerate(self.leads[leads].tolist())
            ]
        boxes = {tile: self._overlap(tile, rows, columns) for tile in self.layout.tiles}
        fill = partial(self._fill, Store(self.out), found, boxes)
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            list(pool.map(fill, by_file, by_file.values()))
        return found

    def _overlap(self, tile: Tile, rows: IntArray, columns: IntArray) -> tuple[_Box, _Box] | None:
        """Where the wanted cells are in the tile, and among the wanted."""
        (west, north), step = self.layout.corner, self.layout.resolution
        down = rows - round((north - tile[1]) / step)
        across = columns - round((tile[0] - west) / step)
        in_rows = np.flatnonzero((down >= 0) & (down < tile[4]))
        in_columns = np.flatnonzero((across >= 0) & (across < tile[3]))
        if not in_rows.size or not in_columns.size:
            return None
        return _box(down[in_rows], across[in_columns]), _box(in_rows, in_columns)

    def _fill(
        self,
        store: Store,
        found: dict[str, Array],
        boxes: dict[Tile, tuple[_Box, _Box] | None],
        path: str,
        moments: Sequence[_Moment],
    ) -> None:
        """A stream may have added to the file, so its footer is read anew."""
        with opened(store, path) as file:
            names = file.schema_arrow.names
            bands = [band for band in found if band in names]
            for group, source, tile in _groups(file, path) if bands else ():
                if source == self.source and tile not in boxes:
                    raise SunfieldError(f"{path} has changed its grid since it was opened")
                if source != self.source or not (box := boxes[tile]):
                    continue
                part = file.read_row_group(group, [*_labels(names), *bands], use_threads=False)
                own = list(zip(*(labels.tolist() for labels in _moments(part)), strict=True))
                for band in bands:
                    column = part[band]  # Combining copies even a single chunk.
                    cells = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
                    whole = compress(own, cells.is_valid().to_pylist())
                    maps = cells.flatten().to_numpy().reshape(-1, tile[4], tile[3])
                    by_moment = dict(zip(whole, maps, strict=True))
                    for moment, place in moments:
                        if moment in by_moment:
                            found[band][place][box[1]] = by_moment[moment][box[0]]


def _box(rows: IntArray, columns: IntArray) -> _Box:
    """Slices where they will do, as they copy much faster."""
    if (np.diff(rows) == 1).all() and (np.diff(columns) == 1).all():
        return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    return np.ix_(rows, columns)


def _labels(names: Sequence[str]) -> list[str]:
    return [name for name in ("time", "lead") if name in names]


def _moments(part: pa.Table) -> tuple[IntArray, IntArray]:
    times = part["time"].cast(pa.int64()).to_numpy()
    return times, part["lead"].to_numpy() if "lead" in part.column_names else 0 * times


def _groups(file: pq.ParquetFile, path: str) -> Iterator[tuple[int, str, Tile]]:
    """Each row group holds one source at one place, which the footer tells."""
    footer, names = file.metadata, file.schema_arrow.names
    columns = [names.index(name) for name in ("source", *_PLACE)]
    for number in range(footer.num_row_groups):
        group = footer.row_group(number)
        ranges = [group.column(k).statistics for k in columns]
        values = [found.min for found in ranges if found and found.min == found.max]
        if len(values) < len(columns):
            raise SunfieldError(f"{path} was rewritten, and mixes tiles in a row group")
        yield number, values[0], tuple(values[1:])


def _survey(store: Store, sources: Sequence[str], path: str) -> dict[str, _Content]:
    found, tiles = {}, defaultdict[str, dict[int, Tile]](dict)
    with opened(store, path) as file:
        schema = file.schema_arrow
        for number, source, tile in _groups(file, path):
            tiles[source][number] = tile
        footer = [schema.metadata[key] for key in (b"sunfield.crs", b"sunfield.flags")]
        bands = tuple(field.name for field in schema if pa.types.is_list(field.type))
        for source in filter(tiles.__contains__, sources):
            own = tiles[source]  # All of its tiles have the same times and leads.
            part = file.read_row_group(min(own), _labels(schema.names), use_threads=False)
            times, leads = _moments(part)
            kind = _Kind(Layout(frozenset(own.values())), frozenset(leads.tolist()), bands, *footer)
            found[source] = _Content(path, np.unique(times), _one_copy(kind))
    return found


@lru_cache(64)
def _one_copy(kind: _Kind) -> _Kind:
    """A year has a hundred thousand files, and nearly all are alike."""
    return kind


def find_stack(
    out: str | Path, table: str, source: str | None, site: str | None, span: Span
) -> Stack:
    """Find a source's maps in a period from the files' footers, by default the best source's."""
    if table not in TILED:
        raise UsageError(f'the table must be {" or ".join(TILED)}, not "{table}"')
    store = Store(out)
    site = only_site(store, table, site)
    for name, file_of in _find(store, table, source, site, span):
        return _stack(store, table, site, name, file_of)
    of = f" of the source {source}" * bool(source)
    raise SunfieldError(f"{out} holds no {table}{of} for this period")


def find_stacks(out: str | Path, table: str, site: str, span: Span) -> list[Stack]:
    """Find each source's maps in a period, the best source first.

    If the grid changes within the period, they hold only the maps on the last grid.
    """
    store, found = Store(out), []
    for name, file_of in _find(store, table, None, site, span):
        last = file_of[max(file_of)].kind.layout
        if last.is_one_grid:
            alike = {time: one for time, one in file_of.items() if one.kind.layout == last}
            found.append(_stack(store, table, site, name, alike))
    return found


def _find(
    store: Store, table: str, source: str | None, site: str, span: Span
) -> Iterator[tuple[str, dict[int, _Content]]]:
    """Each source that has maps, and their files by time."""
    sources = (source,) if source else PREFERRED[table]
    paths = [path for _, some in list_files(store, table, span, site) for path in some]
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        surveys = list(pool.map(partial(_survey, store, sources), paths))
    for name in sources:
        held = [survey[name] for survey in surveys if name in survey]
        if file_of := {t: one for one in held for t in one.times.tolist() if t / MICRO in span}:
            yield name, dict(sorted(file_of.items()))


def _stack(store: Store, table: str, site: str, source: str, file_of: dict[int, _Content]) -> Stack:
    kinds = list(dict.fromkeys(one.kind for one in file_of.values()))
    first = kinds[0]
    for time, (_, _, kind) in file_of.items():
        if (kind.layout, kind.crs) != (first.layout, first.crs) or not kind.layout.is_one_grid:
            when = f"{to_datetime(time / MICRO):%Y-%m-%dT%H:%M:%SZ}"
            raise SunfieldError(f"the grid changes at {when}. Take a period before or after that.")
    with opened(store, file_of[max(file_of)].path) as file:
        place = place_in(file.schema_arrow.metadata, site)
    return Stack(
        store.location,
        table,
        source,
        place,
        first.crs.decode(),
        json.loads(first.flags),
        first.layout,
        tuple(dict.fromkeys(band for kind in kinds for band in kind.bands)),
        np.array([*file_of], np.int64),
        np.array(sorted({lead for kind in kinds for lead in kind.leads}), np.int32),
        tuple(one.path for one in file_of.values()),
    )

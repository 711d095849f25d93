"""Which maps each file of `maps` and `nowcasts` holds, so that opening them reads no footer.

The index of a date folder is one JSON note under `_index`. It only saves time: a file that it
lacks, or that has changed since, is asked itself.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.arrays import IntArray
from ...schemas.errors import SunfieldError
from ..storage.store import Entry, Store
from .compaction import list_folder
from .file_names import date_of, is_compacted
from .ledger import Ledger
from .parquet_files import TILE_PLACE, opened

Tile = tuple[float, float, float, int, int]
"""A tile's `west`, `north`, `resolution`, `width` and `height`."""


class RowGroup(NamedTuple):
    """A row group: one source's tile, from the time `first` to `last` in microseconds."""

    number: int
    source: str
    tile: Tile
    first: int
    last: int


class MapFormat(NamedTuple):
    """What maps share: their finest tiles, leads and bands, and three keys of their footer."""

    tiles: frozenset[Tile]
    leads: frozenset[int]
    bands: tuple[str, ...]
    crs: str
    flags: str
    place: str


class Content(NamedTuple):
    """The `times`, in microseconds, at which a file has maps of one source and format."""

    path: str
    source: str
    times: IntArray
    format: MapFormat


def row_groups(footer: pq.FileMetaData, path: str) -> Iterator[RowGroup]:
    """What each row group of a file of tiles holds, by the statistics in its footer."""
    names = [footer.schema.column(k).path for k in range(footer.num_columns)]
    columns = [names.index(name) for name in ("time", *TILE_PLACE)]
    for number in range(footer.num_row_groups):
        group = footer.row_group(number)
        times, *ranges = (group.column(k).statistics for k in columns)
        values = [least for found in ranges if found and (least := found.min) == found.max]
        if len(values) < len(ranges):
            raise SunfieldError(f"{path} was rewritten, and mixes tiles in a row group")
        yield RowGroup(number, values[0], tuple(values[1:]), times.min_raw, times.max_raw)


def label_columns(names: Sequence[str]) -> list[str]:
    """Those of a file's columns that tell which map a tile is of."""
    return [name for name in ("time", "lead") if name in names]


def times_and_leads(tiles: pa.Table) -> tuple[IntArray, IntArray]:
    """Each tile's time in microseconds, and its lead, which is 0 in `maps`."""
    times = tiles["time"].cast(pa.int64()).to_numpy()
    return times, tiles["lead"].to_numpy() if "lead" in tiles.column_names else 0 * times


def survey(out: Store, path: str) -> list[Content]:
    """Find out what a file holds from the file itself."""
    found, together = defaultdict(list), defaultdict(list)
    with opened(out, path) as file:
        schema = file.schema_arrow
        keys = b"sunfield.crs", b"sunfield.flags", b"sunfield.site"
        footer = [(schema.metadata or {}).get(key, b"").decode() for key in keys]
        bands = tuple(field.name for field in schema if pa.types.is_list(field.type))
        for group in row_groups(file.metadata, path):
            together[group.source, group.first, group.last].append(group)
        for (source, *_), groups in together.items():
            # The tiles of one resolution have the same times and leads, so one tells for all.
            one_each = {group.tile[2]: group.number for group in groups}
            labels = file.read_row_groups(
                sorted(one_each.values()), label_columns(schema.names), use_threads=False
            )
            times, leads = times_and_leads(labels)
            finest = frozenset(group.tile for group in groups if group.tile[2] == min(one_each))
            alike = MapFormat(finest, frozenset(leads.tolist()), bands, *footer)
            found[source, _one_copy(alike)].append(times)
    return [
        Content(path, source, np.unique(np.concatenate(times)), alike)
        for (source, alike), times in found.items()
    ]


@lru_cache(64)
def _one_copy(alike: MapFormat) -> MapFormat:
    """A year has up to a hundred thousand files, and nearly all are alike."""
    return alike


class TileIndex:
    """The index of one site's `maps` or `nowcasts`."""

    def __init__(self, out: Store, table: str, site: str) -> None:
        self._out, self._table, self._notes = out, table, Ledger(out, site, "_index")

    def _name(self, path: str) -> str:
        return f"{self._table}/{date_of(path)}"

    def known(self, files: Sequence[Entry], exactly: bool = False) -> dict[str, list[Content]]:
        """By path, the contents of those `files` of one folder that the index has.

        Unless they must match `exactly`, a compacted file is known by its size, and so also in a
        copy of OUT.
        """
        note = self._notes.get(self._name(files[0].path)) if files else {}
        formats = {key: _to_format(stored) for key, stored in note.get("formats", {}).items()}
        found = {}
        for entry in files:
            size, stamp, contents = note.get("files", {}).get(entry.name, (None, None, ()))
            by_size = is_compacted(entry.name) and not exactly
            if stamp == entry.stamp or (by_size and size == entry.size):
                found[entry.path] = [
                    Content(entry.path, source, from_runs(runs), formats[key])
                    for source, runs, key in contents
                ]
        return found

    def update(self, folder: str) -> None:
        """Bring the index of a date folder up to date."""
        entries, files, formats = list_folder(self._out, folder), {}, dict[str, list[Any]]()
        known = self.known(entries, exactly=True)
        for entry in entries:
            try:
                contents = known.get(entry.path) or survey(self._out, entry.path)
            except SunfieldError:  # A reader finds that out for itself.
                continue
            formats |= dict(_stored(one.format) for one in contents)
            listed = [(one.source, to_runs(one.times), _stored(one.format)[0]) for one in contents]
            files[entry.name] = entry.size, entry.stamp, listed
        if not files:
            self._notes.drop(self._name(folder))
        elif files.keys() != {entry.name for entry in entries if entry.path in known}:
            self._notes.put(self._name(folder), formats=formats, files=files)


@lru_cache(64)
def _stored(alike: MapFormat) -> tuple[str, list[Any]]:
    """A format as JSON takes it, with a short name for it."""
    listed = [sorted(alike.tiles), sorted(alike.leads), *alike[2:]]
    return hashlib.sha256(repr(listed).encode()).hexdigest()[:8], listed


def _to_format(stored: list[Any]) -> MapFormat:
    tiles, leads, bands, *footer = stored
    alike = MapFormat(frozenset(map(tuple, tiles)), frozenset(leads), tuple(bands), *footer)
    return _one_copy(alike)


def to_runs(times: IntArray) -> list[list[int]]:
    """Times as the steps between them, and how often in a row each step is taken."""
    steps = np.diff(times, prepend=0)
    starts = np.flatnonzero(np.diff(steps, prepend=-1))
    return [steps[starts].tolist(), np.diff(starts, append=len(steps)).tolist()]


def from_runs(runs: list[list[int]]) -> IntArray:
    return np.array(runs[0], np.int64).repeat(runs[1]).cumsum()

"""A compacted file that is written as a day's rows come, without its small files ever being."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.arrays import Array, IntArray
from ...schemas.errors import SunfieldError
from ...schemas.tables import TILED
from .compaction import ORIGIN, Origins, as_compacted, by_place, ends_block, runs_of, small_files
from .file_names import file_name
from .page_writer import add_tiles
from .parquet_files import TILE_PLACE, arrow_writer
from .parquet_pages import FileWriter
from .tiling import Tiles

_FLAT_BLOCK, _TILED_BLOCK = 16 << 20, 64 << 20
"""The bytes in memory at which a block of time is written. A replay holds one for every table."""


class GrowingFile:
    """One table's file of a day and a date folder, at the local path `staged`.

    Rows come in time order, with the `starts` of the spans whose small files they would be in.
    """

    def __init__(self, table: str, schema: pa.Schema, staged: Path) -> None:
        self._table, self._schema, self.staged = table, as_compacted(schema), staged
        self._file = staged.open("w+b")
        self._pages = FileWriter(self._file, self._schema) if table in TILED else None
        self._arrow = None if self._pages else arrow_writer(self._file, self._schema)
        self._rows: list[pa.Table] = []
        self._tiles = defaultdict[tuple[object, ...], list[tuple[int, Tiles]]](list)
        self._runs: list[tuple[Array, Array]] = []
        self._starts, self._size, self._first = set[int](), 0, 0

    @property
    def names(self) -> list[str]:
        """Those of the small files that it stands for."""
        return [*map(file_name, sorted(self._starts))]

    def add_rows(self, rows: pa.Table, starts: IntArray) -> None:
        self._note(np.unique(starts).tolist(), rows.nbytes, _FLAT_BLOCK)
        self._rows.append(rows.append_column(ORIGIN, [starts]))

    def add_tiles(self, tiles: list[Tiles], start: int) -> None:
        arrays = (own for one in tiles for own in one.values() if isinstance(own, np.ndarray))
        self._note([start], sum(own.nbytes for own in arrays), _TILED_BLOCK)
        for one in tiles:
            self._tiles[tuple(one[name][0] for name in TILE_PLACE)].append((start, one))

    def _note(self, starts: list[int], size: int, most: int) -> None:
        if self._size and ends_block(self._size, starts[0] - self._first, most):
            self._write_block()
        self._first = self._first if self._size else starts[0]
        self._size += size
        self._starts.update(starts)

    def _write_block(self) -> None:
        if self._arrow and self._rows:
            for group in by_place(self._table, self._rows):
                self._runs.append(runs_of(group[ORIGIN].to_numpy()))
                self._arrow.write_table(group.drop_columns(ORIGIN))
        for own in self._tiles.values() if self._pages else ():
            starts, parts = zip(*own, strict=True)
            self._runs.append((np.array(starts), np.array([len(one["time"]) for one in parts])))
            assert self._pages
            add_tiles(self._pages, self._schema, _joined(parts))
        self._rows, self._size = [], 0
        self._tiles.clear()

    def finish(self) -> str:
        """Write the rest and the footer, and give the file's checksum."""
        self._write_block()
        starts = np.array(sorted(self._starts))
        runs = [(starts.searchsorted(own), lengths) for own, lengths in self._runs]
        footer = Origins.joined(self.names, runs).footer()
        if self._arrow:
            self._arrow.add_key_value_metadata(footer)
            self._arrow.close()
        elif self._pages and not self._pages.end(footer):
            raise SunfieldError(
                "this release of pyarrow writes a footer that sunfield does not know. "
                "Set compacted = false under [output]."
            )
        self._file.seek(0)
        checksum = hashlib.file_digest(self._file, "sha256").hexdigest()[:16]
        self.close()
        return checksum

    def small_files(self) -> Iterator[tuple[str, list[pa.Table]]]:
        """Finish it, and give the name and the row groups of each file that it stands for."""
        self.finish()
        with pq.ParquetFile(self.staged) as file:
            yield from small_files(self._table, file, str(self.staged))

    def close(self) -> None:
        if self._arrow:
            self._arrow.close()
        self._file.close()


def _joined(parts: tuple[Tiles, ...]) -> Tiles:
    if len(parts) == 1:
        return parts[0]
    return {
        name: tuple(value for part in parts for value in part[name])
        if isinstance(first, tuple)
        else np.concatenate([part[name] for part in parts])
        for name, first in parts[0].items()
    }

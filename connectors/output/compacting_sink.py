"""Writes a finished day compacted from the start: one file for each table and date folder."""

import contextlib
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from ...physics.model import SiteModel
from ...schemas.clock import DAY, MICRO, Day, Span, to_datetime
from ...schemas.errors import Damaged
from ...schemas.tables import TABLES
from ..storage.store import Store
from .compaction import list_folder, origins_of, split
from .day_files import date_folders
from .file_names import compacted_path, date_folder, is_compacted, is_stray, start_of
from .growing_files import GrowingFile
from .parquet_sink import DaySink
from .tiling import Tiles, by_date

_MOST_BATCHES, _MOST_BYTES = 400, 2 << 20
"""A table's batches are joined once there are so many, or they are so large. Most have one row."""
_WITH_IMAGES = "previews", "sky_tiles"
_LARGE_NOWCAST = 8 << 20
"""Bytes of one source's maps. Nowcasts this large keep a file each: a block would hold so few of
them that a day's footer would have tens of thousands of row groups, which each reader must parse.
"""


class CompactingSink(DaySink):
    """Writes a whole day in place of what OUT has. Its compacted files appear at `close`.

    After a failure it goes on as a DaySink does, with small files. `abandon` must be called if it
    is not closed.
    """

    def __init__(self, out: Store, model: SiteModel, day: Day, earlier: Mapping[str, str]) -> None:
        super().__init__(out, model, day, Span(), earlier)
        self._earlier, self._staging = earlier, contextlib.ExitStack()
        self._growing: dict[tuple[str, str], GrowingFile] = {}
        self._held = defaultdict[str, list[tuple[int, pa.RecordBatch]]](list)
        self._sizes = defaultdict[str, int](int)
        settings, cells = model.site.nowcasts, model.nowcast_terrain.grid.cells**2
        one_source = len(settings.leads) * cells * (2 * len(model.bands) + 5)
        self._compacting, self._apart = True, one_source >= _LARGE_NOWCAST

    def spare(self, tick: int) -> None:
        if self._compacting:
            self._enter(tick)
            self._join_all()
            self._compacting = False
            for (table, folder), file in self._growing.items():
                for name, groups in file.small_files():
                    self._put(table, f"{folder}/{name}", groups)
                    self.written.append(f"{folder}/{name}")
            self.abandon()
        super().spare(tick)

    def abandon(self) -> None:
        self._staging.close()
        self._growing.clear()

    def close(self) -> None:
        if not self._compacting:
            super().close()
            return
        self.flush()
        self._join_all()
        out, checksums = self._files.out, {key: one.finish() for key, one in self._growing.items()}
        self._keep_strays()
        for (table, folder), file in self._growing.items():
            path = compacted_path(folder, self._day)
            self.checksums[path] = checksums[table, folder]
            if self._earlier.get(path) != self.checksums[path] or not out.exists(path):
                out.put_staged(path, file.staged)
            self.written.append(path)
            self.merged += [f"{folder}/{name}" for name in file.names]
        self.abandon()
        self._clear()
        self.index()

    def _keep_strays(self) -> None:
        """A stream's rejects that belong to no tick stay, so take them out of a compacted file."""
        out = self._files.out
        for folder in date_folders("rejects", self._site, self._day.reach):
            if out.exists(path := compacted_path(folder, self._day)):
                with contextlib.suppress(Damaged):
                    if any(map(is_stray, origins_of(out, path).names)):
                        split(out, "rejects", path)
                        self._earlier = {k: own for k, own in self._earlier.items() if k != path}

    def _clear(self) -> None:
        if not self._compacting:
            super()._clear()
            return
        out, fresh, day = self._files.out, set(self.written), self._day
        for table in filter(self._model.site.output.has, TABLES):
            for folder in date_folders(table, self._site, day.reach):
                entries = list_folder(out, folder)
                for entry in [entry for entry in entries if is_compacted(entry.name)]:
                    apart = abs((start_of(entry.name) or 0) - day.start)
                    # Large nowcasts that are unchanged were not written, and may lie in this file.
                    holds_fresh = not apart and any(
                        p.startswith(f"{folder}/") for p in fresh - {entry.path}
                    )
                    if holds_fresh or 0 < apart < DAY:  # The site's days may have had other bounds.
                        split(out, table, entry.path)
                        entries = list_folder(out, folder)
                for entry in entries:
                    start = start_of(entry.name)
                    ours = start is not None and start in day.span and not is_stray(entry.name)
                    if ours and entry.path not in fresh:
                        out.delete(entry.path)

    def _file(self, table: str, number: int) -> GrowingFile | None:
        """That of the UTC date with this `number`, or None if the date has been pruned."""
        folder = date_folder(table, self._site, to_datetime(number * DAY).date())
        if (table, folder) not in self._growing:
            if self._files.is_pruned(table, path := compacted_path(folder, self._day)):
                self.withheld += [path] * (path not in self.withheld)
                return None
            staged = self._staging.enter_context(self._files.out.staging())
            self._growing[table, folder] = file = GrowingFile(table, self._schema(table), staged)
            self._staging.callback(file.close)
        return self._growing[table, folder]

    def _write_rows(self, table: str, span: float, batches: list[pa.RecordBatch]) -> None:
        if not self._compacting:
            super()._write_rows(table, span, batches)
            return
        self._held[table] += [(int(span), batch) for batch in batches]
        self._sizes[table] += sum(_bytes_of(table, batch) for batch in batches)
        if len(self._held[table]) >= _MOST_BATCHES or self._sizes[table] >= _MOST_BYTES:
            self._join(table)

    def _join_all(self) -> None:
        for table in [*self._held]:
            self._join(table)

    def _join(self, table: str) -> None:
        held, self._sizes[table] = self._held.pop(table), 0
        if not held:
            return
        rows = pa.Table.from_batches([batch for _, batch in held]).combine_chunks()
        starts = np.array([span for span, _ in held]).repeat([len(batch) for _, batch in held])
        dates = rows["time"].cast(pa.int64()).to_numpy() // (DAY * MICRO)
        for number in np.unique(dates).tolist():
            if file := self._file(table, number):
                own = dates == number
                file.add_rows(rows if own.all() else rows.filter(own), starts[own])

    def _write_tiles(self, table: str, span: float, tiles: list[Tiles]) -> None:
        if not self._compacting or (table == "nowcasts" and self._apart):
            super()._write_tiles(table, span, tiles)
            return
        for number, own in by_date(tiles).items():
            if file := self._file(table, number):
                file.add_tiles(own, int(span))


def _bytes_of(table: str, batch: pa.RecordBatch) -> int:
    """About its size. Arrow takes long to measure a slice of a span's rows, as most batches are."""
    return int(batch.nbytes if table in _WITH_IMAGES else 8 * batch.num_rows * batch.num_columns)

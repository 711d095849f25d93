"""Changes the Parquet files that a site's day has under OUT, with no row lost or doubled."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator, Mapping
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.arrays import BoolArray
from ...schemas.clock import DAY, HOUR, MICRO, Day, Span, to_datetime
from ...schemas.errors import Damaged
from ...schemas.failures import Failure
from ...schemas.site import Site
from ...schemas.tables import table_schema
from ..storage.store import Store
from .compaction import list_folder, origins_of, split
from .damaged_files import set_aside
from .file_names import compacted_path, date_folder, is_compacted, is_stray, start_of
from .parquet_files import encode, opened, reading, regroup
from .retention import is_pruned, pruned_before

_KEYS = {"samples": ("sensor",), "rejects": ("origin", "cause")}
"""What tells apart rows with one `time` that may be written at different moments."""
_LONGEST_SPAN = HOUR
"""The largest `flush` that a site file may have."""
_OWN_FILES = ("nowcasts", "metrics")
"""The tables with a file for each `time`, whatever the `flush`."""


def in_window(table: str, rows: pa.Table | pa.RecordBatch, window: Span) -> BoolArray:
    """Which of a table's rows lie in the window.

    A row of `metrics` does if any of its hour does.
    """
    seconds = rows["time"].cast(pa.int64()).to_numpy() / MICRO
    begun = seconds + HOUR > window.start if table == "metrics" else seconds >= window.start
    return begun & (seconds < window.end)


def date_folders(table: str, site: str, span: Span) -> Iterator[str]:
    """A table's date folders that a span touches."""
    for number in range(int(span.start) // DAY, (int(span.end) - 1) // DAY + 1):
        yield date_folder(table, site, to_datetime(number * DAY).date())


def _keys(table: str, rows: pa.Table) -> list[tuple[object, ...]]:
    others = (rows[name].to_pylist() for name in _KEYS.get(table, ()))
    return list(zip(rows["time"].cast(pa.int64()).to_pylist(), *others, strict=True))


def _among(table: str, keys: set[tuple[object, ...]]) -> Callable[[pa.Table], BoolArray]:
    return lambda rows: np.array([key in keys for key in _keys(table, rows)], bool)


def _times(parts: list[pa.Table]) -> Span:
    """The microseconds from the rows' first time to just after their last."""
    times = np.concatenate([part["time"].cast(pa.int64()).to_numpy() for part in parts])
    return Span(int(times.min()), int(times.max()) + 1) if times.size else Span(0, 0)


class DayFiles:
    """A site's small files, for a writer that holds their day's lease.

    A compacted file is split up before any of its rows change. `checksums` are those of the files
    that were written. A file whose checksum is the one that it had `earlier` is left as it is. One
    that turns out to be damaged is set aside, and is told of in `damaged`.
    """

    def __init__(self, out: Store, site: Site, earlier: Mapping[str, str]) -> None:
        self.out, self._site, self._earlier = out, site, earlier
        self.checksums: dict[str, str] = {}
        self.damaged: list[Failure] = []
        self._pruned: dict[str, date] | None = None
        self._stamps: dict[tuple[str, Day], dict[str, str]] = {}
        """By folder and day, what stands for the content of each small file, by its path."""
        self._times: dict[tuple[str, str], Span] = {}
        """By a file's path and stamp, the times of its rows."""
        self._compacted: dict[tuple[str, Day], dict[str, pa.Table]] = {}

    def look_again(self, out: Store) -> None:
        """Go on in `out` after a time without the lease, in which others may have written."""
        self.out, self._pruned, self._stamps, self._compacted = out, None, {}, {}

    def is_pruned(self, table: str, path: str) -> bool:
        """Whether a date's folder, or a file in one, must not be written."""
        if self._pruned is None:
            self._pruned = pruned_before(self.out, self._site.site.id)
        return is_pruned(self._pruned, table, path)

    def of_day(self, table: str, day: Day) -> Iterator[tuple[str, int]]:
        """The paths and starts of a day's small files, compacted or not, other than strays."""
        for folder in date_folders(table, self._site.site.id, day.reach):
            names = set()
            for entry in () if self.is_pruned(table, folder) else list_folder(self.out, folder):
                if not is_compacted(entry.name):
                    names.add(entry.name)
                elif Day(start_of(entry.name) or 0).span.overlaps(day.span):
                    with self._unless_damaged(entry.path):
                        names.update(origins_of(self.out, entry.path).names)
            for name in sorted(names):
                start = start_of(name)
                if start is not None and start in day.span and not is_stray(name):
                    yield f"{folder}/{name}", start

    def write(self, table: str, path: str, encoded: bytes | memoryview) -> None:
        """Replace a whole file."""
        self.checksums[path] = checksum = hashlib.sha256(encoded).hexdigest()[:16]
        if checksum != self._earlier.get(path):
            beside = self._beside(table, path)
            self.out.write(path, encoded)
            beside[path] = checksum

    def has(self, table: str, path: str) -> bool:
        return path in self._compacted_rows(table, path) or path in self._beside(table, path)

    def _compacted_rows(self, table: str, path: str) -> dict[str, pa.Table]:
        """By the small files in its day's compacted one, the columns that tell their rows apart.

        A writer that only adds what is lacking then need not split a file that has it all.
        """
        if (key := self._folder_and_day(path)) in self._stamps:
            return {}
        if key not in self._compacted:
            self._compacted[key], compacted = {}, compacted_path(*key)
            if self.out.exists(compacted) and len(labels := self._labels(table, compacted)):
                origins = origins_of(self.out, compacted)
                order = np.argsort(origins.by_row, kind="stable")
                ends = np.cumsum(np.bincount(origins.by_row, minlength=len(origins.names)))
                for name, own in zip(origins.names, np.split(order, ends[:-1]), strict=True):
                    self._compacted[key][f"{key[0]}/{name}"] = labels.take(own)
        return self._compacted[key]

    def replace(
        self, table: str, path: str, schema: pa.Schema, groups: list[pa.Table], window: Span
    ) -> None:
        """Put these row groups in place of the file's rows in a window."""
        whole = window == Span()
        self._rewrite(
            table,
            path,
            schema,
            groups,
            None if whole else lambda rows: in_window(table, rows, window),
        )

    def add(self, table: str, path: str, schema: pa.Schema, groups: list[pa.Table]) -> None:
        """Add rows to a file. Each takes the place of its twin, in whichever file that is."""
        twins = _among(table, {key for group in groups for key in _keys(table, group)})
        self._rewrite(table, path, schema, groups, twins)
        for other in self._overlapping(table, path, _times(groups)):
            self._rewrite(table, other, schema, [], twins)

    def drop_twins(self, table: str, path: str, schema: pa.Schema) -> None:
        """Take the twins of this file's rows out of the other files."""
        if table not in _OWN_FILES:
            own = self._labels(table, path)
            for other in self._overlapping(table, path, _times([own])):
                self._rewrite(table, other, schema, [], _among(table, {*_keys(table, own)}))

    def add_lacking(self, table: str, path: str, schema: pa.Schema, groups: list[pa.Table]) -> None:
        """Add those rows to a file that have no twin in any file."""
        if (held := self._compacted_rows(table, path).get(path)) is not None:
            twins = _among(table, {*_keys(table, held)})
            if all(twins(group).all() for group in groups):
                return
        stored = set()
        for file in [
            *self._overlapping(table, path, _times(groups)),
            *[path] * (path in self._beside(table, path)),
        ]:
            stored.update(_keys(table, self._labels(table, file)))
        if groups := [*filter(len, (one.filter(~_among(table, stored)(one)) for one in groups))]:
            self._rewrite(table, path, schema, groups, _among(table, set()))

    def _overlapping(self, table: str, path: str, times: Span) -> list[str]:
        """The other files with rows of these times, as those of another `flush` have."""
        start, found = self._start(path), []
        near = Span(start - _LONGEST_SPAN + 1, start + self._site.stream.flush)
        for other, stamp in [*self._beside(table, path).items()]:
            if table in _OWN_FILES or other == path or is_stray(other) or is_stray(path):
                continue
            if self._start(other) in near:
                if (other, stamp) not in self._times:
                    self._times[other, stamp] = _times([self._labels(table, other)])
                found += [other] * self._times[other, stamp].overlaps(times)
        return found

    def _labels(self, table: str, path: str) -> pa.Table:
        """The columns that tell a file's rows apart."""
        names = ["time", *_KEYS.get(table, ())]

        def read() -> pa.Table:
            with opened(self.out, path) as file:
                return file.read(names, use_threads=False)

        with self._unless_damaged(path):
            return self.out.patiently(read)
        return table_schema(table).empty_table().select(names)

    @contextlib.contextmanager
    def _unless_damaged(self, path: str) -> Iterator[None]:
        try:
            yield
        except Damaged as error:
            set_aside(self.out, path)
            self.damaged.append(Failure.of("reading a table", error))
            self._stamps.get(self._folder_and_day(path), {}).pop(path, None)

    def _rewrite(
        self,
        table: str,
        path: str,
        schema: pa.Schema,
        groups: list[pa.Table],
        dropped: Callable[[pa.Table], BoolArray] | None,
    ) -> None:
        """The file gets these row groups, and loses the rows that are `dropped`, or else all."""
        if dropped and (data := self._stored(table, path)) is not None:
            with (
                self._unless_damaged(path),
                reading(self.out, path),
                pq.ParquetFile(pa.BufferReader(data)) as old,
            ):
                if not groups and not dropped(old.read(["time", *_KEYS.get(table, ())])).any():
                    return
                parts = map(old.read_row_group, range(old.num_row_groups))
                kept = [part.filter(~dropped(part)) for part in parts]
                # Rows that stay may be from before a plane was added or removed.
                schema = pa.unify_schemas([schema, old.schema_arrow])
                groups = regroup(table, [*kept, *groups])
        if groups:
            self.write(table, path, encode(schema, groups))
            self._times[path, self.checksums[path]] = _times(groups)
        else:
            self._beside(table, path).pop(path, None)
            self.out.delete(path)

    def _stored(self, table: str, path: str) -> bytes | None:
        """A small file as it is now. If it is missing, it may just have been compacted."""
        self._beside(table, path)
        data, compacted = self.out.read_if_there(path), compacted_path(*self._folder_and_day(path))
        if data is None and self.out.exists(compacted):
            split(self.out, table, compacted)
            data = self.out.read_if_there(path)
        return data

    def _beside(self, table: str, path: str) -> dict[str, str]:
        """The small files of this one's folder and day, once those that were compacted are back."""
        folder, day = key = self._folder_and_day(path)
        if key not in self._stamps:
            entries = self.out.list(folder)
            compacted = [
                entry.path
                for entry in entries
                if is_compacted(entry.name) and Day(self._start(entry.path)).span.overlaps(day.span)
            ]
            for one in compacted:
                with self._unless_damaged(one):
                    split(self.out, table, one)
            self._stamps[key] = {
                entry.path: entry.stamp
                for entry in (self.out.list(folder) if compacted else entries)
                if self._start(entry.path) in day.span
            }
        return self._stamps[key]

    def _folder_and_day(self, path: str) -> tuple[str, Day]:
        return path.rpartition("/")[0], Day.of(self._start(path), self._site.site.longitude)

    @staticmethod
    def _start(path: str) -> int:
        return start_of(path.rpartition("/")[2]) or 0

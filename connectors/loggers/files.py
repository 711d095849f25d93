"""Logger files in blocks, so that a day can be read out of a file of any length."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Generator, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ...schemas.clock import HOUR, MICRO, Day, Span, nearest_tick
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause, Readings, Reject
from ...schemas.site import Logger, Site
from ...schemas.text import printable
from ..storage.store import Store
from .chm15k import read_chm15k
from .contents import Contents
from .conversion import Conversion, UnclearUnit
from .day_series import DaySeries, Stored
from .layout import HEAD_BYTES, Layout, after_lines, next_header, read_layout
from .netcdf import read_netcdf
from .recent import RecentRows
from .rows import Passage, Rows, parse_rows

BLOCK_BYTES = 8 * 1024 * 1024
SAME_TIME = "the clock jumped back: an earlier line has this time"
_BEFORE_BYTES = 64 * 1024
"""So much of a file's first rows, and of those before a block, shows how the block is written."""
_recent, _read_layout = RecentRows(), lru_cache(8)(read_layout)


@dataclass(frozen=True)
class LoggerFile:
    """A logger's file in an archive.

    `named` is the time in its name in microseconds, if any. `stamp` changes with its content.
    """

    logger: str
    path: str
    stamp: str
    named: int | None
    modified: float


@dataclass(frozen=True)
class Block:
    """Whole lines of a file. `days` are the starts of the days that they give anything to.

    `header` is the byte at which their header begins, if that is not the file's first.
    `day_digests` stand for what it gives to each of the days, which added lines do not change.
    """

    file: LoggerFile
    offset: int
    size: int
    line: int
    digest: str
    days: tuple[int, ...]
    header: int = 0
    day_digests: tuple[str, ...] = ()

    def digest_on(self, day: Day) -> str:
        """Stands for what the block gives to one of its days."""
        return self.day_digests[self.days.index(day.start)] if self.day_digests else self.digest


class LoggerReader:
    """Reads the files of one logger. Any method raises Unavailable if their disk fails."""

    def __init__(self, archive: Store, site: Site, logger: Logger) -> None:
        self._site, self._logger, self._location = site, logger, archive.location
        self._sensors = site.sensors_of(logger.id)
        self._columns = tuple(sensor.column for sensor in self._sensors)
        self._where = tuple(sensor.where for sensor in self._sensors)
        self._contents = Contents(archive, logger, self._columns)
        self._conversions = [Conversion.of(site, logger, one) for one in self._sensors]

    def has_lines(self, path: str) -> bool:
        """False for NetCDF, which has no layout and is one block. Raises BadInput."""
        return self._logger.format != "chm15k" and self._contents.kind(path) != "netcdf"

    def layout(self, path: str, header: int = 0) -> Layout:
        """Work out how a file is written, from its first lines or from a later `header` on.

        Raises BadInput.
        """
        head, first = self._contents.read(path, header, HEAD_BYTES), header and self.layout(path)
        layout = _read_layout(head, self._logger, self._columns, first or None)
        return replace(layout, offset=header + layout.offset) if header else layout

    def survey(
        self, file: LoggerFile, after: Block | None = None, growing: bool = False
    ) -> list[Block]:
        """Read a file once, to learn which of its blocks each day needs.

        With `after`, only what follows that block. If the file is `growing`, whatever is not a
        whole line is left for later, and so are a long table's rows of a time that is not whole.
        """
        blocks, parts = [], self._split(file, after, growing)
        for header, offset, line, data in parts:
            rows = self.rows(file, offset, len(data), line, header)
            if growing and not self._logger.hold and (waiting := _unfinished(rows)) is not None:
                layout = self.layout(file.path, header)
                if not self._contents.read(file.path, offset + len(data), HEAD_BYTES).count(
                    newline := layout.newline.encode(layout.encoding)
                ):
                    if not (data := data[: after_lines(data, newline, waiting - line)]):
                        break
                    rows = self.rows(file, offset, len(data), line, header)
                    parts.close()
            period = self._site.maps.period
            ticks = np.unique(nearest_tick(rows.times + self._logger.to_known, period))
            hours = set((ticks - ticks % HOUR).tolist())  # A day begins at a whole hour.
            hours |= {nearest_tick(reject.time, period) for reject in rows.rejects}
            days = sorted({Day.of(hour, self._site.site.longitude).start for hour in hours})
            digest = hashlib.sha256(data).hexdigest()
            block = Block(file, offset, len(data), line, digest, tuple(days), header)
            blocks.append(replace(block, day_digests=self._day_digests(block, data, rows)))
            _recent.keep(self._key(blocks[-1]), rows)
        return blocks

    def _day_digests(self, block: Block, data: bytes, rows: Rows) -> tuple[str, ...]:
        """Of the header, and of each day's own lines if the block has many days."""
        if not rows.times.size or not self.has_lines(block.file.path):
            return ()
        layout, period = self.layout(block.file.path, block.header), self._site.maps.period
        parts: list[object] = [block.digest] * len(block.days)
        if len(block.days) > 2:
            lines, rejects = data.split(layout.newline.encode(layout.encoding)), defaultdict(list)
            for reject in rows.rejects:
                rejects[
                    Day.of(nearest_tick(reject.time, period), self._site.site.longitude).start
                ].append(reject)
            ticks = nearest_tick(rows.times + self._logger.to_known, period)
            order = np.argsort(ticks, kind="stable")
            own = np.split(
                rows.lines[order] - block.line, ticks[order].searchsorted(block.days[1:])
            )
            parts = [
                ([lines[k] for k in some.tolist()], rejects[day])
                for day, some in zip(block.days, own, strict=True)
            ]
        return tuple(
            hashlib.sha256(repr((layout.header, layout.units, part)).encode()).hexdigest()[:16]
            for part in parts
        )

    def still_holds(self, block: Block) -> bool:
        """False if the file was written anew, and not just appended to."""
        try:
            data = self._contents.read(block.file.path, block.offset, block.size)
        except BadInput:
            return False
        return bool(data) and hashlib.sha256(data).hexdigest() == block.digest

    def _split(
        self, file: LoggerFile, after: Block | None, growing: bool
    ) -> Generator[tuple[int, int, int, bytes], None, None]:
        """Each block's header, offset, line and bytes. A new header begins a new block."""
        header, path = after.header if after else 0, file.path
        try:
            if not self.has_lines(path):
                self._records(path)
                data = self._contents.read(path)
                if not after or after.size != len(data):
                    yield 0, 0, 0, data
                return
            layout = self.layout(path, header)
            offset, line = layout.offset, layout.line
            newline = layout.newline.encode(layout.encoding)
            if after:
                offset = after.offset + after.size
                line = after.line + self._contents.read(path, after.offset, after.size).count(
                    newline
                )
            while data := self._contents.read(path, offset, BLOCK_BYTES):
                if (growing or len(data) == BLOCK_BYTES) and (end := data.rfind(newline)) >= 0:
                    data = data[: end + len(newline)]
                elif growing and len(data) < BLOCK_BYTES:
                    return
                text = data.decode(layout.encoding, "replace")
                if growing and not (after or header) and not re.search(r"\d", text):
                    return  # Only the units have come so far.
                if (before := next_header(text, layout, self._columns)) is not None:
                    data = data[: after_lines(data, newline, before)]
                if data:
                    yield header, offset, line, data
                offset, line = offset + len(data), line + data.count(newline)
                if before is not None:
                    layout = self.layout(path, header := offset)
                    offset, line = layout.offset, line + layout.line - 1
        except BadInput:
            if not growing:
                yield header, 0, 0, b""  # Reading this block gives the reject.

    def _records(self, path: str) -> Rows:
        data = self._contents.read(path)
        if self._logger.format == "chm15k":
            return read_chm15k(data, path, self._columns)
        return read_netcdf(data, path, self._logger, self._columns, self._where, self._conversions)

    def _before(self, path: str, layout: Layout, offset: int) -> str:
        def read(start: int, size: int) -> str:
            return self._contents.read(path, start, size).decode(layout.encoding, "replace")

        if (size := offset - layout.offset) <= 2 * _BEFORE_BYTES:
            return (
                "".join(read(layout.offset, size).rpartition(layout.newline)[:2])
                if size > 0
                else ""
            )
        first, last = (
            read(layout.offset, _BEFORE_BYTES),
            read(offset - _BEFORE_BYTES, _BEFORE_BYTES),
        )
        text = first.rpartition(layout.newline)[0] + "".join(last.partition(layout.newline)[1:])
        return "".join(text.rpartition(layout.newline)[:2])

    def _parse(self, file: LoggerFile, offset: int, size: int, line: int, layout: Layout) -> Rows:
        path, logger = file.path, self._logger
        if self._contents.kind(path) != "text" and not logger.decimal:
            logger = logger.model_copy(update={"decimal": "."})
        data = self._contents.read(path, offset, size)
        text = data.decode(layout.encoding, "replace")
        passage = Passage(path, line, text, file.named, self._before(path, layout, offset))
        return parse_rows(passage, layout, logger, self._columns, self._where, self._conversions)

    def unclear_unit(self, file: LoggerFile) -> str | None:
        """What the site file must settle before a file's first rows can be read, if anything."""
        try:
            if self.has_lines(file.path):
                layout = self.layout(file.path)
                data = self._contents.read(file.path, layout.offset, _BEFORE_BYTES)
                size = max(data.rfind(layout.newline.encode(layout.encoding)), 0)
                self._parse(file, layout.offset, size, layout.line, layout)
            else:
                self._records(file.path)
        except BadInput as error:
            return printable(error.reason) if isinstance(error, UnclearUnit) else None
        return None

    def rows(self, file: LoggerFile, offset: int, size: int, line: int, header: int = 0) -> Rows:
        path = file.path
        try:
            if not self.has_lines(path):
                return self._records(path)
            layout = self.layout(path, header)
            rows = self._parse(file, offset, size, line, layout)
        except BadInput as error:
            nothing = np.empty(0, np.int64)
            reject = Reject(file.named or 0, path, error.cause, printable(str(error)))
            return Rows(nothing, np.empty((0, len(self._columns)), np.float32), nothing, [reject])
        held = (
            Span(rows.times.min() / MICRO, rows.times.max() / MICRO + 1)
            if rows.times.size
            else Span()
        )
        due = [sensor.column for sensor in self._sensors if sensor.span.overlaps(held)]
        absent = [column for column in due if layout.find(column) is None]
        reasons = {
            f"the header lacks {', '.join(absent)}; the other columns were read": absent,
            f"{layout.unnamed} row(s) stand above the header, and were not read": layout.unnamed,
        }
        if rows.times.size and offset == layout.offset:
            facts = int(rows.times[0]), path, Cause.UNREADABLE
            rows.rejects.extend(Reject(*facts, reason) for reason, so in reasons.items() if so)
        return rows

    def _key(self, block: Block) -> Hashable:
        return self._location, block, tuple(self._conversions)

    def rows_of(self, block: Block) -> Rows:
        """A block's rows. One that this process has lately parsed is not parsed again."""
        if (rows := _recent.get(self._key(block))) is None:
            rows = self.rows(block.file, block.offset, block.size, block.line, block.header)
            _recent.keep(self._key(block), rows)
        return rows

    def read_day(self, blocks: Sequence[Block], day: Day) -> tuple[Readings, list[Reject]]:
        """A day's readings in time order. Of a sensor's rows with one stamp, the first stands."""
        stored, rejects = self.stored(blocks, day)
        return DaySeries(self._site, self._logger, day).add(stored), rejects

    def stored(self, blocks: Sequence[Block], day: Day) -> tuple[Stored, list[Reject]]:
        """What these blocks hold for a day, which a DaySeries turns into readings."""
        period, parts, rejects = self._site.maps.period, [], []
        for number, block in enumerate(blocks):
            rows = self.rows_of(block)
            ticks = nearest_tick(rows.times + self._logger.to_known, period)
            today = np.flatnonzero((ticks >= day.start) & (ticks < day.end))
            values, counted = _with_counts(rows, today)
            held = np.ones(values.shape, bool) if rows.held is None else rows.held[today]
            origins = np.stack([np.full(len(today), number), rows.lines[today]], -1)
            parts.append((rows.times[today], values, held, counted, origins))
            rejects += [r for r in rows.rejects if nearest_tick(r.time, period) in day.span]
        time, value, held, counted, origin = map(np.concatenate, zip(*parts, strict=True))
        if (time[1:] > time[:-1]).all():
            return Stored(time, value, held, counted), rejects
        unique, place = np.unique(time, return_inverse=True)
        shape = len(unique), len(self._columns)
        merged = Stored(unique, np.full(shape, np.nan, value.dtype), *np.zeros((2, *shape), bool))
        # Under `hold`, each column has rows of its own, as a long table's series has.
        groups: list[object] = list(range(shape[1])) if self._logger.hold else list(self._where)
        for group in dict.fromkeys(groups):
            own = np.flatnonzero([one == group for one in groups])
            series = np.flatnonzero(held[:, own[0]])
            values = value[:, own][series]
            at, first, twin = np.unique(place[series], return_index=True, return_inverse=True)
            cells = np.ix_(at, own)
            merged.values[cells], merged.held[cells] = values[first], True
            merged.counted[cells] = counted[np.ix_(series[first], own)]
            for k in np.flatnonzero(first[twin] != np.arange(len(series))):
                if np.array_equal(values[k], values[first[twin[k]]], equal_nan=True):
                    cause, reason = Cause.REPEATED, "repeats an earlier line"
                else:
                    cause, reason = Cause.CLOCK, SAME_TIME
                number, line = origin[series[k]]
                path = blocks[number].file.path
                rejects.append(Reject(int(time[series[k]]), f"{path}:{line}", cause, reason))
        return merged, list(dict.fromkeys(rejects)) if self._logger.hold else rejects


def _with_counts(rows: Rows, some: IntArray) -> tuple[FloatArray, BoolArray]:
    """The values of some rows with the counters' counts among them, and which those are."""
    values = rows.values.take(some, axis=0)
    if rows.counts is None:
        return values, np.zeros(values.shape, bool)
    counted = np.isfinite(counts := rows.counts[some])
    return np.where(counted, counts, values), counted


def _unfinished(rows: Rows) -> int | None:
    """The line at which a long table's last time begins, if a sensor has no row for it yet."""
    if rows.held is None or not rows.times.size:
        return None
    last = rows.times == rows.times[-1]
    return None if rows.held[last].any(axis=0).all() else int(rows.lines[last][0])

"""Logger files in blocks, so that a day can be read out of a file of any length."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ...schemas.clock import MICRO, Day, Span, nearest_tick
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause, Readings, Reject
from ...schemas.site import Logger, Site
from ..storage.store import Store
from .chm15k import read_chm15k
from .contents import Contents
from .layout import HEAD_BYTES, Layout, read_layout
from .rows import Passage, Rows, parse_rows

BLOCK_BYTES = 8 * 1024 * 1024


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
    """Whole lines of a file. `days` are the starts of the days that they give anything to."""

    file: LoggerFile
    offset: int
    size: int
    line: int
    digest: str
    days: tuple[int, ...]


class LoggerReader:
    """Reads the files of one logger."""

    def __init__(self, archive: Store, site: Site, logger: Logger) -> None:
        self._site, self._logger = site, logger
        self._sensors = site.sensors_of(logger.id)
        self._columns = [sensor.column for sensor in self._sensors]
        self._contents = Contents(archive, logger, self._columns)

    def layout(self, path: str) -> Layout:
        """Work out how a file is written, from its first lines. Raises BadInput or OSError."""
        return read_layout(self._contents.read(path, 0, HEAD_BYTES), self._logger, self._columns)

    def survey(
        self, file: LoggerFile, after: Block | None = None, growing: bool = False
    ) -> list[Block]:
        """Read a file once, to learn which of its blocks each day needs.

        With `after`, only what follows that block. If the file is `growing`, whatever is not a
        whole line is left for later.
        """
        blocks = []
        for offset, line, data in self._split(file, after, growing):
            rows = self.rows(file, offset, len(data), line)
            period = self._site.maps.period
            ticks = set(np.unique(nearest_tick(rows.times + self._logger.to_known, period)))
            ticks |= {nearest_tick(reject.time, period) for reject in rows.rejects}
            days = sorted({Day.of(tick, self._site.site.longitude).start for tick in ticks})
            digest = hashlib.sha256(data).hexdigest()
            blocks.append(Block(file, offset, len(data), line, digest, tuple(days)))
        return blocks

    def still_holds(self, block: Block) -> bool:
        """False if the file was written anew, and not just appended to."""
        try:
            data = self._contents.read(block.file.path, block.offset, block.size)
        except BadInput:
            return False
        return bool(data) and hashlib.sha256(data).hexdigest() == block.digest

    def _split(
        self, file: LoggerFile, after: Block | None, growing: bool
    ) -> Iterator[tuple[int, int, bytes]]:
        try:
            if self._logger.format == "chm15k":  # It has no lines, so it is one block.
                data = self._contents.read(file.path)
                read_chm15k(data, file.path, self._columns)
                if not after or after.size != len(data):
                    yield 0, 0, data
                return
            layout = self.layout(file.path)
        except (BadInput, OSError):
            if not growing:
                yield 0, 0, b""  # Reading this block gives the reject.
            return
        offset, line, newline = layout.offset, layout.line, layout.newline.encode(layout.encoding)
        if after:
            offset = after.offset + after.size
            line = after.line + self._contents.read(file.path, after.offset, after.size).count(
                newline
            )
        while data := self._contents.read(file.path, offset, BLOCK_BYTES):
            if (growing or len(data) == BLOCK_BYTES) and (end := data.rfind(newline)) >= 0:
                data = data[: end + len(newline)]
            elif growing and len(data) < BLOCK_BYTES:
                return
            yield offset, line, data
            offset, line = offset + len(data), line + data.count(newline)

    def rows(self, file: LoggerFile, offset: int, size: int, line: int) -> Rows:
        try:
            if self._logger.format == "chm15k":
                return read_chm15k(self._contents.read(file.path), file.path, self._columns)
            layout = self.layout(file.path)
            text = self._contents.read(file.path, offset, size).decode(layout.encoding, "replace")
            passage = Passage(file.path, line, text, file.named)
            rows = parse_rows(passage, layout, self._logger, self._columns)
        except (BadInput, OSError) as error:
            cause = error.cause if isinstance(error, BadInput) else Cause.UNREADABLE
            nothing = np.empty(0, np.int64)
            reject = Reject(file.named or 0, file.path, cause, str(error))
            return Rows(nothing, np.empty((0, len(self._columns)), np.float32), nothing, [reject])
        held = (
            Span(rows.times.min() / MICRO, rows.times.max() / MICRO + 1)
            if rows.times.size
            else Span()
        )
        due = [sensor.column for sensor in self._sensors if sensor.span.overlaps(held)]
        absent = [column for column in due if layout.find(column) is None]
        if absent and rows.times.size and offset == layout.offset:
            reason = f"the header lacks {', '.join(absent)}; the other columns were read"
            rows.rejects.append(Reject(int(rows.times[0]), file.path, Cause.UNREADABLE, reason))
        return rows

    def read_day(self, blocks: Sequence[Block], day: Day) -> tuple[Readings, list[Reject]]:
        """A day's rows in time order. Of those with one stamp, the first stands."""
        period = self._site.maps.period
        times, values, origins, rejects = [], [], [], []
        for number, block in enumerate(blocks):
            rows = self.rows(block.file, block.offset, block.size, block.line)
            ticks = nearest_tick(rows.times + self._logger.to_known, period)
            today = (ticks >= day.start) & (ticks < day.end)
            times.append(rows.times[today])
            values.append(rows.values[today])
            origins.append(np.stack([np.full(today.sum(), number), rows.lines[today]], -1))
            rejects += [r for r in rows.rejects if nearest_tick(r.time, period) in day.span]
        time, value, origin = np.concatenate(times), np.concatenate(values), np.concatenate(origins)
        unique, first, twin = np.unique(time, return_index=True, return_inverse=True)
        for row in np.flatnonzero(first[twin] != np.arange(len(time))):
            if np.array_equal(value[row], value[first[twin[row]]], equal_nan=True):
                cause, reason = Cause.REPEATED, "repeats an earlier line"
            else:
                cause, reason = Cause.CLOCK, "the clock jumped back: an earlier line has this time"
            where = f"{blocks[origin[row, 0]].file.path}:{origin[row, 1]}"
            rejects.append(Reject(int(time[row]), where, cause, reason))
        return self._scaled(unique, value[first]), rejects

    def _scaled(self, times: IntArray, values: FloatArray) -> Readings:
        """One column for each sensor, from the entry that held at each time."""
        names = tuple(dict.fromkeys(sensor.id for sensor in self._sensors))
        if all((s.scale, s.offset, s.span) == (1, 0, Span()) for s in self._sensors):
            return Readings(self._logger.id, names, times, values)
        merged = np.full((len(times), len(names)), np.nan, np.float32)
        for sensor, column in zip(self._sensors, values.T, strict=True):
            own = (times >= sensor.span.start * MICRO) & (times < sensor.span.end * MICRO)
            scaled = column[own].astype(float) * sensor.scale + sensor.offset
            merged[own, names.index(sensor.id)] = np.where(np.abs(scaled) < 1e30, scaled, np.nan)
        return Readings(self._logger.id, names, times, merged)

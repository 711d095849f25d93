"""An archive's inputs that are yet to be sent, tick by tick."""

import math
import statistics
import time
from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np

from ...physics.intraday.night import morning_issues_due, night_issues
from ...physics.model import SiteModel
from ...schemas.clock import HOUR, MICRO, Day, Span, nearest_tick
from ...schemas.inputs import Cause, EmptyTick, Readings, Reject
from ...schemas.messages import Input
from ..archive import Archive, FrameFile
from ..loggers.day_series import DaySeries
from ..loggers.files import Block
from .following import CameraFollower, LoggerFollower
from .sent import EMPTY_TICKS, NO_TICK, Sent
from .unsent_runs import UnsentRuns

Batches = Iterator[tuple[int, list[Input]]]


class Scan:
    """Finds the unsent inputs in `window`. A frame of over `largest` bytes goes as a reject."""

    def __init__(
        self,
        model: SiteModel,
        archive: Archive,
        sent: Sent,
        window: Span,
        largest: int,
        follow: bool,
    ) -> None:
        self._site = site = model.site
        self._archive, self._sent, self._window = archive, sent, window
        self._largest, self._follow = largest, follow
        self._cameras = {c.id: CameraFollower(model, archive.store, c) for c in site.recorders}
        self._recorders = model.recorders
        self._loggers = {
            logger.id: LoggerFollower(model, archive, logger, follow)
            for logger in site.loggers
            if site.sensors_of(logger.id)
        }
        self._runs = UnsentRuns(model, archive, sent)
        self._blocks: dict[Day, list[tuple[Block, bool]]] = defaultdict(list)
        self._series: dict[tuple[str, Day], DaySeries] = {}
        self._holding = [one.id for one in site.loggers if one.hold and one.id in self._loggers]
        self._last_day: dict[str, Day] = {}
        self._reached: deque[tuple[float, int]] = deque()
        """The latest ticks that inputs have come for, each with when it was seen."""
        self.found = False
        """Whether the window has had any input, sent or not."""

    def backlog(self) -> Batches:
        """What the archive holds, a day at a time."""
        self._survey()
        spans = {camera.id: self._span(f"camera {camera.id}") for camera in self._site.recorders}
        days = {d for c in self._site.recorders for d in self._archive.days(c, spans[c.id])}
        for day in sorted(days | self._blocks.keys()):
            if self._follow:
                self._survey()  # The rows must be as recent as the frames.
            files = [
                f for f in self._archive.frames_of(day) if self._tick(f.time) in spans[f.camera]
            ]
            yield from self._batches(day, self._ready(files), lag=0)

    def news(self) -> Batches:
        """What has come since the last look."""
        self._survey()
        files = [
            file
            for name, camera in self._cameras.items()
            for file in camera.list_new(self._span(f"camera {name}"))
        ]
        by_day = defaultdict(list)
        for file in self._ready(files):
            by_day[self._archive.day_of(file.time)].append(file)
        held = {day for name, day in self._series if name in self._holding}
        for day in sorted(by_day.keys() | self._blocks.keys() | held):
            yield from self._batches(day, by_day[day], lag=self._site.stream.patience / 2)
        yield from self._unasked()

    def _unasked(self) -> Batches:
        """The runs that no tick has taken along, and the night's ticks while all else is silent."""
        now, site = time.time(), self._site
        latest = max(self._instruments_latest(), default=0) / MICRO
        if items := self._unrejected(self._runs.take_recent(now)):
            yield NO_TICK, items
        for tick in morning_issues_due(site, latest, now):
            if (
                tick in self._window
                and not self._sent.has(EMPTY_TICKS, np.array([tick * MICRO]))[0]
            ):
                yield tick, [EmptyTick(tick * MICRO)]

    def _instruments_latest(self) -> list[int]:
        own = (
            *(f"camera {name}" for name in self._cameras),
            *(f"logger {name}" for name in self._loggers),
        )
        return [stamp for source in own if (stamp := self._sent.latest(source)) is not None]

    def _unrejected(self, items: list[Input]) -> list[Input]:
        return [i for i in items if not (isinstance(i, Reject) and self._sent.has_reject(i))]

    def _tick(self, stamp: int) -> int:
        return nearest_tick(stamp, self._site.maps.period)

    def _span(self, source: str) -> Span:
        """A follower looks only near where it is, which one stamp far ahead must not move."""
        own = self._sent.latest(source)
        if not self._follow or own is None:
            return self._window
        others = statistics.median_low(self._instruments_latest())
        if recorder := self._recorders.get(source.removeprefix("camera ")):
            own = recorder.true_time(own)
        since = min(own / MICRO, others / MICRO, time.time()) - HOUR
        return Span(max(self._window.start, since), self._window.end)

    def _survey(self) -> None:
        self._runs.look()
        for name, logger in self._loggers.items():
            span = self._span(f"logger {name}")
            for block, appended in logger.new_blocks(span.start):
                for day in map(Day, block.days):
                    if day.span.overlaps(self._window if appended else span):
                        self._blocks[day].append((block, appended))
                        if day.start < time.time():
                            self._last_day[name] = max(self._last_day.get(name, day), day)

    def _ready(self, files: list[FrameFile]) -> list[FrameFile]:
        self.found |= bool(files)
        ready = []
        for name, camera in self._cameras.items():
            own = [file for file in files if file.camera == name]
            stamps = [self._recorders[name].stamp(file.time) for file in own]
            gone = self._sent.has(f"camera {name}", np.array(stamps, np.int64))
            own = [file for file, sent in zip(own, gone, strict=True) if file.fault or not sent]
            ready += camera.ready(own) if self._follow else own
        return ready

    def _batches(self, day: Day, files: list[FrameFile], lag: float) -> Batches:
        """Held values go as far as the other inputs had come `lag` seconds ago."""
        ticks: dict[int, list[Input | FrameFile]] = defaultdict(list)
        for file in files:
            ticks[self._tick(file.time)].append(file)
        blocks = self._blocks.pop(day, [])
        for name in (name for name in self._loggers if name not in self._holding):
            for appended in (False, True):
                if own := [b for b, new in blocks if b.file.logger == name and new == appended]:
                    for tick, item in self._rows(name, own, day, appended):
                        ticks[tick].append(item)
        reached = self._reach(max(ticks, default=0), lag) if self._holding else 0
        for name in self._holding:
            own = [block for block, _ in blocks if block.file.logger == name]
            if own or (name, day) in self._series:
                over = not self._follow or day < self._last_day.get(name, day)
                for tick, item in self._rows(name, own, day, False, math.inf if over else reached):
                    ticks[tick].append(item)
        for name, past in list(self._series):
            if past <= day and (not self._follow or past < self._last_day.get(name, past)):
                del self._series[name, past]
        measured = (t for t, own in ticks.items() if not all(isinstance(i, Reject) for i in own))
        if until := max(measured, default=0):
            sent = max([*self._instruments_latest(), self._sent.latest(EMPTY_TICKS) or 0]) / MICRO
            for tick in night_issues(self._site, day):
                if sent < tick <= until and tick not in ticks:
                    ticks[tick].append(EmptyTick(tick * MICRO))
        for tick in sorted(tick for tick in ticks if tick in self._window):
            read = [self._read(i) if isinstance(i, FrameFile) else i for i in ticks.pop(tick)]
            if items := self._unrejected(read):
                yield tick, self._unrejected(self._runs.take(tick)) + items

    def _reach(self, tick: int, lag: float) -> int:
        """Note the latest tick of some inputs. It gives that of `lag` seconds ago in microseconds.

        A logger that stores only changes has so long to write one, before its last value is sent.
        """
        now = time.monotonic()
        if 0 < tick < time.time() + self._site.maps.period:
            self._reached.append((now, tick))
        while len(self._reached) > 1 and self._reached[1][0] <= now - lag:
            self._reached.popleft()
        seen, reached = self._reached[0] if self._reached else (now, 0)
        return reached * MICRO if seen <= now - lag else 0

    def _rows(
        self, name: str, blocks: list[Block], day: Day, appended: bool, until: float = math.inf
    ) -> Iterator[tuple[int, Readings | Reject]]:
        """A line that was just appended goes even if its time has gone before, to be rejected."""
        blocks.sort(key=lambda block: (block.file.path, block.offset))
        logger = next(logger for logger in self._site.loggers if logger.id == name)
        if (name, day) not in self._series:
            self._series[name, day] = DaySeries(self._site, logger, day)
        stored, rejects = self._loggers[name].reader.stored(blocks, day) if blocks else (None, [])
        rows = self._series[name, day].add(stored, until)
        yield from ((self._tick(reject.time), reject) for reject in rejects)
        ticks = nearest_tick(rows.times + logger.to_known, self._site.maps.period)
        self.found |= bool(((ticks >= self._window.start) & (ticks < self._window.end)).any())
        wanted = np.flatnonzero(appended | ~self._sent.has(f"logger {name}", rows.times))
        for part in np.split(wanted, np.flatnonzero(np.diff(ticks[wanted])) + 1):
            if part.size:
                yield int(ticks[part[0]]), rows.rows(part)

    def _read(self, file: FrameFile) -> Input:
        if file.size > self._largest and not file.fault:
            reason = f"the frame is too large: {file.size:,} bytes, of at most {self._largest:,}"
            return Reject(file.time, file.path, Cause.OVERSIZED, reason)
        return self._archive.read(file)

"""Plays one day of an archive as ticks, in time order."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property

import numpy as np

from ...physics.intraday.night import night_issues
from ...physics.loop.containment import observe_contained
from ...physics.loop.observe import reason_to_skip
from ...physics.loop.tick import FrameResult, Tick
from ...physics.model import SiteModel
from ...schemas.arrays import IntArray
from ...schemas.clock import Day, nearest_tick
from ...schemas.errors import Vanished
from ...schemas.failures import Failure
from ...schemas.inputs import Frame, Readings, Reject
from ..forecasts.archived import ArchivedRuns, ForecastPart
from ..loggers.files import Block, LoggerReader
from . import Archive, FrameFile

_AHEAD = 4
"""Ticks. The step is much slower at those with a nowcast, and decoding goes on meanwhile."""


class Playback:
    """One day of an archive, as a sequence of ticks.

    `blocks` are the parts of logger files that hold anything for the day. Unless its `frames` are
    given, in time order, the archive is listed for them. `forecasts` are the parts of the outside
    forecasts' files that the day needs.
    """

    def __init__(
        self,
        model: SiteModel,
        archive: Archive,
        day: Day,
        blocks: Sequence[Block],
        frames: Sequence[FrameFile] | None = None,
        forecasts: Sequence[ForecastPart] = (),
    ) -> None:
        self._runs = ArchivedRuns(model, archive.store, forecasts)
        self._unread = [part.reject for part in sorted(forecasts) if part.fault]
        self._model, self._archive, self._day = model, archive, day
        self._blocks = sorted(blocks, key=lambda b: (b.file.logger, b.file.path, b.offset))
        self._frames: dict[int, list[FrameFile]] = defaultdict(list)
        for file in archive.frames_of(day) if frames is None else frames:
            self._frames[nearest_tick(file.time, model.site.maps.period)].append(file)

    @cached_property
    def _logged(self) -> tuple[list[tuple[Readings, IntArray]], dict[int, list[Reject]]]:
        site, readings, rejects = self._model.site, [], defaultdict(list)
        for logger in site.loggers:
            if blocks := [block for block in self._blocks if block.file.logger == logger.id]:
                reader = LoggerReader(self._archive.store, site, logger)
                rows, faults = reader.read_day(blocks, self._day)
                readings.append(
                    (rows, nearest_tick(rows.times + logger.to_known, site.maps.period))
                )
                for fault in faults:
                    rejects[nearest_tick(fault.time, site.maps.period)].append(fault)
        for fault in self._unread:
            rejects[nearest_tick(fault.time, site.maps.period)].append(fault)
        return readings, dict(rejects)

    @cached_property
    def times(self) -> list[int]:
        """The ticks that have any input, and the earlier ones at which the morning is forecast."""
        readings, rejects = self._logged
        logged = (time for _, ticks in readings for time in np.unique(ticks).tolist())
        measured = {*self._frames, *logged}
        night = night_issues(self._model.site, self._day) if measured else ()
        dark = [time for time in night if time < max(measured)]
        return sorted({*measured, *rejects, *dark})

    def frames(self) -> Iterator[FrameFile]:
        """The day's frames, in time order."""
        return (file for files in self._frames.values() for file in files)

    def readings(self) -> Iterator[Readings]:
        """Each logger's rows of the day."""
        return (rows for rows, _ in self._logged[0])

    def ticks(self, until: float, threads: int) -> Iterator[Tick]:
        """The ticks up to and with `until`. So many `threads`, if any, decode a few ticks ahead."""
        times = [time for time in self.times if time <= until]
        if not threads:
            for time in times:
                yield self._tick(time, [self._observe(file) for file in self._frames.get(time, ())])
            return
        pending: deque[tuple[int, list[Future[FrameResult]]]] = deque()
        with ThreadPoolExecutor(threads) as pool:
            for time in times:
                pending.append(
                    (time, [pool.submit(self._observe, f) for f in self._frames.get(time, ())])
                )
                if len(pending) > threads + _AHEAD:
                    due, futures = pending.popleft()
                    yield self._tick(due, [future.result() for future in futures])
            for due, futures in pending:
                yield self._tick(due, [future.result() for future in futures])

    def some_ticks(self, wants_frames: Callable[[int, str], bool], threads: int) -> Iterator[Tick]:
        """All ticks, but with frames only of the kinds that are wanted when their turn comes."""
        kinds = {name: one.kind for name, one in self._model.recorders.items()}
        with ThreadPoolExecutor(threads + 1) as pool:
            for time in self.times:
                files = [
                    f for f in self._frames.get(time, ()) if wants_frames(time, kinds[f.camera])
                ]
                yield self._tick(time, list((pool.map if threads else map)(self._observe, files)))

    def _observe(self, file: FrameFile) -> FrameResult:
        if not file.fault and (skip := reason_to_skip(self._model, file.camera, file.time)):
            return skip
        try:
            frame = self._archive.read(file)
        except Vanished as error:
            return Failure.of(f'reading a frame of "{file.camera}"', error)
        return observe_contained(self._model, frame) if isinstance(frame, Frame) else frame

    def logged(self, first: int, last: int) -> tuple[list[Readings], list[Reject]]:
        """What the loggers have for the ticks from `first` to `last`."""
        readings, rejects = self._logged
        times = range(first, last + 1, self._model.site.maps.period)
        return (
            [rows.rows(slice(*ticks.searchsorted([first, last + 1]))) for rows, ticks in readings],
            [reject for time in times for reject in rejects.get(time, ())],
        )

    def _tick(self, time: int, results: list[FrameResult]) -> Tick:
        readings, rejects = self.logged(time, time)
        return Tick.of(time, [*rejects, *results], readings, self._runs.at(time))

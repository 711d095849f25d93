"""From a source's frames and releases to the step, one event-time window for each tick."""

import functools
import itertools
import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.coders import FastPrimitivesCoder, VarIntCoder
from apache_beam.metrics import Metrics
from apache_beam.transforms import userstate, window
from apache_beam.utils.timestamp import Timestamp

from ..connectors.live.reader import Release
from ..physics.loop.containment import observe_contained
from ..physics.loop.tick import FrameResult
from ..physics.numerics.threads import use_one_thread
from ..schemas.errors import SunfieldError
from ..schemas.inputs import Frame
from .cores import local_cores
from .live_job import LiveJob, unpack
from .session import Session

Whole = tuple[Release, Sequence[FrameResult]]
_MOST_THREADS = 8


@functools.cache
def _observers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(local_cores(), _MOST_THREADS), "observe")


@dataclass(frozen=True)
class _Kept:
    """Stands for a frame's result that stays in the process."""

    number: int


_kept: dict[int, FrameResult] = {}
"""By number. The source's limit on releases that are on their way bounds it."""
_numbers = itertools.count()


def _keep(result: FrameResult) -> _Kept:
    _kept[number := next(_numbers)] = result
    return _Kept(number)


def _fetch(part: FrameResult | _Kept) -> FrameResult:
    return _kept.pop(part.number) if isinstance(part, _Kept) else part


class _Observe(beam.DoFn):
    """Observes frames on a thread for each core, as a runner gives one site to one thread.

    It waits for them at their tick's release, which follows them, or else at the bundle's end.
    """

    def __init__(self, packed: bytes, one_process: bool) -> None:
        self._packed, self._one_process = packed, one_process

    def setup(self) -> None:
        use_one_thread()
        self._model = unpack(self._packed).model

    def start_bundle(self) -> None:
        self._begun: list[tuple[str, Future[Any], Timestamp]] = []

    def process(
        self, element: tuple[str, Any], time: Any = beam.DoFn.TimestampParam
    ) -> Iterable[Any]:
        site, part = element
        if isinstance(part, Frame):
            future = _observers().submit(observe_contained, self._model, part)
            self._begun.append((site, future, time))
        else:
            yield from self.finish_bundle()
            yield element

    def finish_bundle(self) -> Iterable[Any]:
        begun, self._begun = self._begun, []
        for site, future, time in begun:
            result = _keep(future.result()) if self._one_process else future.result()
            yield window.GlobalWindows.windowed_value((site, result), time)


def _has_no_tick(element: tuple[str, Any], _: int) -> int:
    return int(isinstance(element[1], Release) and element[1].tick is None)


def _join(site: str, parts: Iterable[Any]) -> Iterable[tuple[str, Any]]:
    parts = list(parts)
    results = [part for part in parts if not isinstance(part, Release)]
    for release in (part for part in parts if isinstance(part, Release)):
        yield site, (release, results)


def _alone(site: str, release: Release) -> tuple[str, Any]:
    return site, (release, [])


class WindowTicks(beam.PTransform):
    """From the output of ReadTicks to each Release with what has become of its frames.

    If the runner has all stages in `one_process` and repeats no bundle, as Prism does here, the
    frames' results stay in that process for StepTicks. They are a megabyte or more for each tick.
    """

    def __init__(self, job: LiveJob, one_process: bool = False) -> None:
        super().__init__()
        self._one_process = one_process
        self._packed, self._period = job.pack(), job.model.site.maps.period

    def expand(self, read: beam.PCollection) -> beam.PCollection:
        parts, orders = read | beam.Partition(_has_no_tick, 2)
        keyed = tuple[str, Any]
        ticks = (
            parts
            | beam.ParDo(_Observe(self._packed, self._one_process)).with_output_types(keyed)
            | "Window" >> beam.WindowInto(window.FixedWindows(self._period, self._period / 2))
            | beam.GroupByKey()
            | beam.FlatMapTuple(_join).with_output_types(keyed)
            | "Unwindow" >> beam.WindowInto(window.GlobalWindows())
        )
        orders = orders | beam.MapTuple(_alone).with_output_types(keyed)
        return (ticks, orders) | beam.Flatten()


_sessions: dict[str, Session] = {}
"""By run. The step's memory is megabytes, so it stays in the process, and is saved under OUT."""
_lock = threading.Lock()


class _Step(beam.DoFn):
    """Beam's state holds only the next release's number, and those that came before their turn."""

    NEXT = userstate.ReadModifyWriteStateSpec("next", VarIntCoder())
    EARLY = userstate.BagStateSpec("early", FastPrimitivesCoder())

    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    def process(
        self,
        element: tuple[str, Any],
        turn: Any = beam.DoFn.StateParam(NEXT),  # noqa: B008
        early: Any = beam.DoFn.StateParam(EARLY),  # noqa: B008
    ) -> Iterable[int]:
        job = unpack(self._packed)
        with _lock:
            session = _sessions.pop(job.run, None)
            if session and session.releases < (turn.read() or 0):
                session.close()  # Another process has had the work meanwhile.
                session = None
            try:
                session = session or Session(job)
                if session.releases < (turn.read() or 0):
                    session.catch_up(turn.read())
                if element[1][0].number > session.releases and not session.ended:
                    early.add(element[1])
                else:
                    waiting = list(early.read())
                    rest = _take_in_order(session, [element[1], *waiting])
                    if len(rest) < len(waiting):
                        early.clear()
                        for whole in rest:
                            early.add(whole)
                turn.write(session.releases)
            except BaseException as error:
                if session:
                    session.close()  # It may be amid a tick. The next one starts at the checkpoint.
                if isinstance(error, SunfieldError):  # Any other may be the runner's own.
                    job.give_up(error)
                raise
            if session.ended:
                session.close()
            _sessions[job.run] = session
        return ()


def _take_in_order(session: Session, wholes: list[Whole]) -> list[Whole]:
    """Gives those whose turn has not come."""
    wholes.sort(key=lambda whole: whole[0].number)
    while wholes and wholes[0][0].number <= session.releases:
        release, parts = wholes.pop(0)
        results = [*map(_fetch, parts)]
        fresh = release.number == session.releases
        Metrics.counter("sunfield", "rejects").inc(session.take(release, results))
        Metrics.counter("sunfield", "ticks").inc(int(fresh and release.tick is not None))
    return wholes


class StepTicks(beam.PTransform):
    """Steps the releases in order, writes their products, and publishes the results."""

    def __init__(self, job: LiveJob) -> None:
        super().__init__()
        self._packed = job.pack()

    def expand(self, wholes: beam.PCollection) -> beam.PCollection:
        # Prism keeps a core busy while it waits for a stage whose output no other stage takes.
        return (wholes | beam.ParDo(_Step(self._packed)),) | beam.Flatten()

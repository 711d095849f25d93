"""From a source's frames and releases to the step, one event-time window for each tick."""

import functools
import itertools
import threading
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Sequence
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
from .elements import TickProducts
from .live_job import LiveJob, unpack
from .session import Session
from .tick_writer import WriteTicks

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
    """From the output of ReadTicks to each tick's input, with its frames observed.

    Parameters
    ----------
    job : LiveJob
        From `open_stream`.
    one_process : bool
        Whether the runner has all stages in one process and repeats no bundle, as a local Prism
        does. The observations then stay in that process. They are a megabyte or more for each tick.

    Examples
    --------
    >>> from sunfield.pipelines.stream import ReadTicks
    >>> def ticks_of(pipeline, job):
    ...     return pipeline | ReadTicks(job) | WindowTicks(job)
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
_locks = defaultdict[str, threading.Lock](threading.Lock)
"""By run. After a restart, a runner may begin a bundle while the last one is still at work."""


class _Step(beam.DoFn):
    """Beam's state holds only the next release's number, and those that came before their turn."""

    NEXT = userstate.ReadModifyWriteStateSpec("next", VarIntCoder())
    EARLY = userstate.BagStateSpec("early", FastPrimitivesCoder())

    def __init__(self, packed: bytes) -> None:
        self._packed = packed
        self._steps: Generator[TickProducts, None, None] | None = None

    def process(
        self,
        element: tuple[str, Any],
        turn: Any = beam.DoFn.StateParam(NEXT),  # noqa: B008
        early: Any = beam.DoFn.StateParam(EARLY),  # noqa: B008
    ) -> Iterable[TickProducts]:
        self._steps = _in_session(unpack(self._packed), element[1], turn, early)
        return self._steps

    def teardown(self) -> None:
        """A sink that fails leaves the session amid a tick, so that is ended here."""
        if self._steps:
            self._steps.close()


def _in_session(
    job: LiveJob, whole: Whole, turn: Any, early: Any
) -> Generator[TickProducts, None, None]:
    with _locks[job.run]:
        session = _sessions.pop(job.run, None)
        if session and session.releases < (turn.read() or 0):
            session.close()  # Another process has had the work meanwhile.
            session = None
        try:
            session = session or Session(job)
            if session.releases < (turn.read() or 0):
                yield from session.steps_up_to(turn.read())
            if whole[0].number > session.releases and not session.ended:
                early.add(whole)
            else:
                waiting = list(early.read())
                rest = sorted([whole, *waiting], key=lambda one: one[0].number)
                while rest and rest[0][0].number <= session.releases:
                    yield from _take(session, *rest.pop(0))
                if len(rest) < len(waiting):
                    early.clear()
                    for one in rest:
                        early.add(one)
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


def _take(session: Session, release: Release, parts: Sequence[Any]) -> Iterator[TickProducts]:
    fresh, before = release.number == session.releases, session.rejects
    yield from session.steps(release, [*map(_fetch, parts)])
    Metrics.counter("sunfield", "rejects").inc(session.rejects - before)
    Metrics.counter("sunfield", "ticks").inc(int(fresh and release.tick is not None))


class ComputeTicks(beam.PTransform):
    """From the output of WindowTicks to `(TickKey, Products)` for each tick, in time order.

    It also publishes the results to Kafka, and keeps the library and the checkpoint under OUT. It
    saves that checkpoint once the transforms that are fused with it have taken the products. After
    a restart, the ticks since then come again.

    Parameters
    ----------
    job : LiveJob
        From `open_stream`.

    Examples
    --------
    >>> from sunfield.pipelines.stream import ReadTicks
    >>> def products_of(pipeline, job):
    ...     return pipeline | ReadTicks(job) | WindowTicks(job) | ComputeTicks(job)
    """

    def __init__(self, job: LiveJob) -> None:
        super().__init__()
        self._packed = job.pack()

    def expand(self, wholes: beam.PCollection) -> beam.PCollection:
        return wholes | beam.ParDo(_Step(self._packed)).with_output_types(TickProducts)


class StepTicks(beam.PTransform):
    """ComputeTicks and WriteTicks together. It gives the products too."""

    def __init__(self, job: LiveJob) -> None:
        super().__init__()
        self._compute, self._write = ComputeTicks(job), WriteTicks(job)

    def expand(self, wholes: beam.PCollection) -> beam.PCollection:
        products = wholes | self._compute
        _ = products | self._write
        return products

"""From a source's frames and releases to the step, one event-time window for each tick."""

import threading
from collections.abc import Iterable, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.coders import FastPrimitivesCoder, VarIntCoder
from apache_beam.metrics import Metrics
from apache_beam.transforms import userstate, window

from ..connectors.live.reader import Release
from ..physics.loop.containment import observe_contained
from ..physics.loop.tick import FrameResult
from ..physics.numerics.threads import use_one_thread
from ..schemas.errors import SunfieldError
from ..schemas.inputs import Frame
from .live_job import LiveJob, unpack
from .session import Session

Whole = tuple[Release, Sequence[FrameResult]]


class _Observe(beam.DoFn):
    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    def setup(self) -> None:
        use_one_thread()
        self._model = unpack(self._packed).model

    def process(self, element: tuple[str, Any]) -> Iterable[tuple[str, Any]]:
        site, part = element
        yield site, observe_contained(self._model, part) if isinstance(part, Frame) else part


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
    """From the output of ReadTicks to each Release with what has become of its frames."""

    def __init__(self, job: LiveJob) -> None:
        super().__init__()
        self._packed, self._period = job.pack(), job.model.site.maps.period

    def expand(self, read: beam.PCollection) -> beam.PCollection:
        parts, orders = read | beam.Partition(_has_no_tick, 2)
        keyed = tuple[str, Any]
        ticks = (
            parts
            | beam.ParDo(_Observe(self._packed)).with_output_types(keyed)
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
        release, results = wholes.pop(0)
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
        return wholes | beam.ParDo(_Step(self._packed))

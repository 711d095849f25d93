"""Many sites in one job. The runner shares them out, and each has a thread on its worker.

The sites cannot share the windows of a single site's graph: a stage has one watermark, which the
most silent site would hold back. Nor can they take turns in one thread, where a slow site or a
broker's timeout would hold up the rest.
"""

import threading
import time
import uuid
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import apache_beam as beam
from apache_beam.utils.timestamp import Duration

from ..physics.loop.containment import observe_contained
from ..physics.numerics.caching import keep_caches_in_this_thread
from .kafka_source import ENDLESS, Numbers
from .live_job import LiveJob, unpack
from .reading import Reading
from .session import Session

_VISIT = 1.0
"""Seconds between the runner's visits to a site."""
_ABANDONED_AFTER = 60.0
"""Seconds without a visit after which a thread ends, as its job was cancelled."""
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 16.0
"""Seconds before a site that has failed is tried again."""


class _SiteThread(threading.Thread):
    """Reads, observes and steps one site, and starts again from its checkpoint if that fails.

    It is `done` if the site needs no thread any more, here or elsewhere.
    """

    def __init__(self, packed: bytes) -> None:
        super().__init__(daemon=True)
        self._packed, self.visited, self.done = packed, time.monotonic(), False

    @property
    def _wanted(self) -> bool:
        return time.monotonic() - self.visited < _ABANDONED_AFTER

    def run(self) -> None:
        keep_caches_in_this_thread()
        job, pause = replace(unpack(self._packed), holder=uuid.uuid4().hex), _FIRST_PAUSE
        while self._wanted:
            began = time.monotonic()
            try:
                self._serve(job)
                self.done = job.is_over()
                return
            except Exception as error:
                self.done = job.give_up(error)
                if self.done:
                    return
            pause = _FIRST_PAUSE if time.monotonic() - began > 2 * _LONGEST_PAUSE else pause
            until, pause = time.monotonic() + pause, min(2 * pause, _LONGEST_PAUSE)
            while time.monotonic() < until and not job.is_asked_to_stop():
                time.sleep(_VISIT)

    def _serve(self, job: LiveJob) -> None:
        with closing(Reading(job)) as reading, closing(Session(job)) as session:
            while self._wanted and not (reading.over or session.ended):
                reading.reader.sharing = len(_threads)
                if release := reading.next(_VISIT):
                    frames = release.tick.frames if release.tick else []
                    session.take(release, [observe_contained(job.model, one) for one in frames])
                else:
                    session.note_health()


_threads: dict[tuple[str, str], _SiteThread] = {}
"""By run and site."""
_lock = threading.Lock()


class _Visit(beam.DoFn):
    """Sees to it that a site has its thread, again and again until the site is done."""

    def __init__(self, run: str, packed: dict[str, bytes]) -> None:
        self._run, self._packed = run, packed

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        site: str,
        tracker: Any = beam.DoFn.RestrictionParam(Numbers()),  # noqa: B008
    ) -> Iterable[int]:
        with _lock:
            thread = _threads.pop(key := (self._run, site), None)
            for other in [
                k for k, one in _threads.items() if not (one.is_alive() or k[0] == self._run)
            ]:
                del _threads[other]
            if thread and thread.done:
                tracker.try_claim(ENDLESS)
                return ()
            if not thread or not thread.is_alive():
                (thread := _SiteThread(self._packed[site])).start()
            thread.visited, _threads[key] = time.monotonic(), thread
        if tracker.try_claim(tracker.current_restriction().start):
            tracker.defer_remainder(Duration(_VISIT))
        return ()


class ServeSites(beam.PTransform):
    """Streams each of the `jobs`, which are of one run, on one of the runner's workers."""

    def __init__(self, jobs: Sequence[LiveJob]) -> None:
        super().__init__()
        self._run, self._packed = jobs[0].run, {job.site: job.pack() for job in jobs}

    def expand(self, pipeline: Any) -> Any:
        sites = pipeline | beam.Create(list(self._packed))
        return sites | beam.ParDo(_Visit(self._run, self._packed))

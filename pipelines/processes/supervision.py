"""Follows a running stream by its workers' notes under OUT, which works on any runner."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...connectors.kafka.group import Group, Progress
from ...connectors.live.health_notes import read_health
from ...schemas.errors import SunfieldError, Unavailable
from ...schemas.summary import UNDONE, Summary
from ...transforms.live_job import LiveJob
from .runner import gist

STOP_PATIENCE = 60.0
_KEPT = "Nothing is lost: the next job goes on from the last flush."


@dataclass(frozen=True)
class Status:
    """How far a running stream is. Of several sites, it has the sums and the latest tick.

    `lag` counts the messages yet to be taken in. It is None while the broker is away.
    """

    progress: Progress
    lag: int | None


class SitesFailed(SunfieldError):
    """Some of a job's sites have failed. `summary` is of the others."""

    def __init__(self, text: str, summary: Summary) -> None:
        super().__init__(text)
        self.summary = summary


def lacking_days(summary: Summary) -> str:
    """Names the days of which a stream's failures have cost results. Empty if there are none."""
    if not (days := summary.days(UNDONE)):
        return ""
    lacking = f"results of {len(days):,} day(s) are lacking: {', '.join(days)}. Replay them."
    return f"{lacking}\nOne cause is: {summary.examples[UNDONE]}"


class _Watch:
    """What is known of one site: its `summary` once it has ended, and else any `failure`."""

    def __init__(self, job: LiveJob, warn: Callable[[str], None]) -> None:
        self.job, self._warn, self._stall, self._asked = replace(job, patience=0), warn, "", False
        self.summary: Summary | None = None
        self.failure, self._unwell = "", False

    def look(self, stopping: bool, alone: bool) -> None:
        """A site that is `alone` ends the command when it fails, which then says why."""
        job = self.job
        try:
            self.summary = job.ended()
            if self.summary is not None:
                return
            if job.is_replaced():
                self.failure = f"another job has taken over this site in {job.out}"
                return
            if stopping and not self._asked:
                job.ask_to_stop()
                self._asked = True
            health = read_health(job.out, job.site, job.run)
            stall, self.failure = health.stall, health.stall * health.fatal
            if bool(health.failure) > self._unwell:
                self._warn(f"{job.site}: {health.failure}. It goes on without those results.")
            self._unwell = bool(health.failure)
        except Unavailable as error:
            stall = str(error)
        if stall != self._stall and not (alone and self.failure):
            self._warn(f"{job.site}: stalled: {stall}" if stall else f"{job.site}: going on")
        self._stall = stall


def await_end(
    jobs: Sequence[LiveJob], result: Any, stop: threading.Event, warn: Callable[[str], None]
) -> Summary:
    """Wait until each site has ended or failed, saying when one stalls. Raises SunfieldError.

    The step's own note says that all is written, whatever the runner makes of the job's end.
    """
    failures: list[Exception] = []

    def wait() -> None:
        try:
            result.wait_until_finish()
        except Exception as error:
            failures.append(error)

    runner, watches = threading.Thread(target=wait, daemon=True), [_Watch(j, warn) for j in jobs]
    runner.start()
    asked, pause, rested = None, 0.2, time.monotonic()
    while True:
        runner.join(0.2)
        over, began = not runner.is_alive(), time.monotonic()
        if began - rested < pause and not over and (asked or not stop.is_set()):
            continue
        asked = asked or (began if stop.is_set() else None)
        for watch in (watch for watch in watches if watch.summary is None):
            watch.look(bool(asked), len(watches) == 1)
        rested = time.monotonic()
        pause = min((1 if asked else 10) * (rested - began), 10)
        if all(watch.summary is not None or watch.failure for watch in watches):
            return _outcome(watches, runner)
        if over:
            why = gist(failures[0]) if failures else "its runner ended it"
            raise SunfieldError(f"the job failed: {why}\n{_KEPT}")
        if asked and rested - asked > STOP_PATIENCE:
            raise SunfieldError(f"the job did not stop in time, and is cancelled. {_KEPT}")


def _outcome(watches: list[_Watch], runner: threading.Thread) -> Summary:
    ended = [watch.summary for watch in watches if watch.summary is not None]
    if len(ended) == len(watches):
        runner.join(5)
        return ended[0] if len(ended) == 1 else Summary.merge(ended)
    if len(watches) == 1:
        raise SunfieldError(f"{watches[0].failure}\n{_KEPT}")
    failed = (f"{watch.job.site}: {watch.failure}" for watch in watches if watch.summary is None)
    raise SitesFailed("\n".join([*failed, _KEPT]), Summary.merge(ended))


@contextlib.contextmanager
def reporting(jobs: Sequence[LiveJob], status: Callable[[Status], None] | None) -> Iterator[None]:
    """Tell `status` how far the job is until the block ends."""
    done = threading.Event()
    if status:
        report = _report_one if len(jobs) == 1 else _report_many
        threading.Thread(target=report, args=(jobs, status, done), daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _report_one(
    jobs: Sequence[LiveJob], status: Callable[[Status], None], done: threading.Event
) -> None:
    """From the consumer group, which is always up to date."""
    job = jobs[0]
    progress = Progress(job.run, 0)
    while not done.wait(1):
        try:
            with contextlib.closing(Group(job.broker, job.group)) as group:
                while not done.is_set():
                    progress = group.progress(job.run) or progress
                    lag = group.lag()
                    if not done.is_set():
                        status(Status(progress, lag))
                    done.wait(1)
        except SunfieldError:
            if not done.is_set():
                status(Status(progress, None))


def _report_many(
    jobs: Sequence[LiveJob], status: Callable[[Status], None], done: threading.Event
) -> None:
    """From the health notes, which need no client for each site."""
    out, run = replace(jobs[0], patience=0).out, jobs[0].run
    while not done.wait(30 if out.in_bucket else 5):
        with contextlib.suppress(Unavailable):
            sites = [read_health(out, job.site, run) for job in jobs]
            tick = max((one.tick for one in sites if one.tick is not None), default=None)
            counts = sum(one.ticks for one in sites), sum(one.rejects for one in sites)
            lags = [one.lag for one in sites if one.lag is not None]
            if not done.is_set() and any(one.heard for one in sites):
                status(Status(Progress(run, 0, tick, *counts), sum(lags) if lags else None))

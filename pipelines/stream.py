"""The stream graph: Kafka in, Parquet and results out."""

import contextlib
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import apache_beam as beam

from ..connectors.kafka.broker import Broker
from ..connectors.kafka.group import Group, Progress
from ..connectors.site.site_file import load_site
from ..connectors.storage.store import Store, prepare_out
from ..schemas.errors import SunfieldError, Unavailable, UsageError
from ..schemas.site import Method
from ..schemas.summary import Summary
from ..transforms.kafka_source import ReadTicks
from ..transforms.live import StepTicks, WindowTicks
from ..transforms.live_job import LiveJob
from .runner import runs_here, stream_pipeline

STOP_PATIENCE = 60.0


@dataclass(frozen=True)
class Status:
    """How far a running stream is.

    `lag` counts the messages yet to be taken in. It is None while the broker is away.
    """

    progress: Progress
    lag: int | None


def build(pipeline: beam.Pipeline, job: LiveJob) -> None:
    _ = pipeline | ReadTicks(job) | WindowTicks(job) | StepTicks(job)


def stream(
    site: str | Path,
    out: str | Path,
    *,
    brokers: str,
    drain: bool = False,
    detach: bool = False,
    topic_prefix: str = "sunfield",
    group: str | None = None,
    kafka_config: str | Path | None = None,
    method: Method = "default",
    beam_options: Sequence[str] = (),
    stop: threading.Event | None = None,
    status: Callable[[Status], None] | None = None,
    warn: Callable[[str], None] = lambda _: None,
) -> Summary:
    """Turn the site's topics into tables under `out`, from where the last job left off.

    It runs until `stop` is set, or with `drain` until the topics' present end. With `detach` it
    returns as soon as the runner has the job.
    """
    if detach and runs_here(beam_options):
        raise UsageError("--detach needs a runner and workers that outlive this command")
    model = load_site(site, method)
    config = kafka_config and str(Path(kafka_config).absolute())
    broker = Broker(brokers, model.site.site.id, topic_prefix, config or None)
    target, group = Store(out), group or broker.name
    prepare_out(target)
    for warning in broker.prepare().warnings:
        warn(warning)
    with contextlib.closing(Group(broker, group)) as offsets:
        ends = offsets.ends()
        until = ends if drain else None
        job = LiveJob(model, broker, group, target.location, until, uuid.uuid4().hex)
        start = job.position(job.checkpoint())
        offsets.commit(
            {partition: start.offsets.get(partition, 0) for partition in ends},
            Progress("", start.releases),
        )

    with stream_pipeline(beam_options) as pipeline:
        build(pipeline, job)
        job.take_over()
        try:
            result = pipeline.run()
        except Exception as error:
            raise SunfieldError(f"the runner did not take the job: {_gist(error)}") from error
        if detach:
            return Summary()
        try:
            with _reporting(job, status):
                return _await_end(job, result, stop or threading.Event())
        finally:
            with contextlib.suppress(Exception):  # It has ended, or its runner is gone.
                result.cancel()


def _await_end(job: LiveJob, result: Any, stop: threading.Event) -> Summary:
    """The step's own note says that all is written, whatever the runner makes of the job's end."""
    failures: list[Exception] = []

    def watch() -> None:
        try:
            result.wait_until_finish()
        except Exception as error:
            failures.append(error)

    runner = threading.Thread(target=watch, daemon=True)
    runner.start()
    asked = None
    while True:
        runner.join(1 if job.out.in_bucket else 0.2)
        over = not runner.is_alive()
        with contextlib.suppress(Unavailable):
            if summary := job.ended():
                runner.join(5)
                return summary
            if not job.is_owner():
                raise SunfieldError(f"another job has taken over this site in {job.out}")
            if stop.is_set() and asked is None:
                asked = time.monotonic()
                job.ask_to_stop()
        kept = "Nothing is lost: the next job goes on from the last flush."
        if over:
            why = _gist(failures[0]) if failures else "its runner ended it"
            raise SunfieldError(f"the job failed: {why}\n{kept}")
        if asked is not None and time.monotonic() - asked > STOP_PATIENCE:
            raise SunfieldError(f"the job did not stop in time, and is cancelled. {kept}")


def _gist(error: Exception) -> str:
    """A runner wraps a worker's error in pages of its own."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    named = [line for line in lines if line.startswith("sunfield.") or "Error: " in line]
    return (named[-1] if named else " ".join(lines) or type(error).__name__)[:600]


@contextlib.contextmanager
def _reporting(job: LiveJob, status: Callable[[Status], None] | None) -> Iterator[None]:
    done = threading.Event()

    def report() -> None:
        progress = Progress(job.run, 0)
        while status and not done.wait(1):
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

    threading.Thread(target=report, daemon=True).start()
    try:
        yield
    finally:
        done.set()

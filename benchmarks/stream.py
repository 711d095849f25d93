"""A stream's delay, CPU time and memory, against a replay and a pass-through job.

python benchmarks/stream.py SITE [prism] [flink]

It takes the shadow cameras and loggers of the site's last day, with the earlier days in the
library, and makes no nowcasts. CPU time is the difference between all of the day and its first
tenth, so that start-up drops out. It counts the command, the runner and the workers, but not the
broker. A backlog's wall time is taken on all cores and on one, with the cluster on the same. Needs
Linux.
"""

import contextlib
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from sunfield.pipelines.processes.process import prepare_process

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "deploy"))
prepare_process()

from sunfield.connectors.kafka.batches import BatchHeader  # noqa: E402
from sunfield.connectors.kafka.broker import Broker  # noqa: E402
from sunfield.connectors.kafka.log import Log, Message  # noqa: E402
from sunfield.connectors.site.site_file import read_site  # noqa: E402
from sunfield.pipelines.feed import feed  # noqa: E402
from sunfield.pipelines.processes.runner import stream_pipeline  # noqa: E402
from sunfield.schemas.clock import Span  # noqa: E402
from sunfield.schemas.messages import decode_result  # noqa: E402

import pass_through  # noqa: E402
from archives import LastDay, without  # noqa: E402
from runs import COMMAND  # noqa: E402
from services import GROUPS, Services  # noqa: E402

PACED_TICKS, PACE = 40, 1.37
"""So many ticks, so many seconds apart, which is in step with no timer of a runner."""


class Backlog(NamedTuple):
    """Seconds: of CPU for all processes, for the busiest, which is the worker, and on the clock.

    `peak` is of the processes' summed megabytes.
    """

    cpu: float
    worker: float
    wall: float
    peak: float


class Bench:
    def __init__(self, day: LastDay, services: Services, runner: str) -> None:
        self.day, self.services, self.site = day, services, read_site(day.site_file)
        self.beam = services.beam_options if runner == "flink" else []

    def topics(self) -> Broker:
        broker = Broker(self.services.brokers, self.site.site.id, uuid.uuid4().hex[:8])
        broker.prepare()
        return broker

    def feed(self, broker: Broker, archive: Path, **options: object) -> None:
        where = {"brokers": self.services.brokers, "topic_prefix": broker.prefix}
        feed(self.day.site_file, archive=archive, **where, **options)

    def start(self, broker: Broker, *more: str) -> psutil.Popen:
        where = ["--brokers", self.services.brokers, "--topic-prefix", broker.prefix]
        arguments = [self.day.site_file, *where, "--out", self.day.fresh_out(), *more]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        return psutil.Popen([*COMMAND, "stream", *arguments, "--", *self.beam], **quiet)

    def backlog(self, archive: Path, cores: set[int]) -> Backlog:
        broker = self.topics()
        self.feed(broker, archive)
        cluster = [self.services.process(name) for name in GROUPS["flink"] if self.beam]
        before = {pid: cpu for pid, cpu, _ in _usage(cluster)}
        with _confined([psutil.Process(), *cluster], cores):
            job, spent, peak = self.start(broker, "--drain"), {}, 0.0
            began = time.monotonic()
            while job.poll() is None:
                usage = list(_usage([job, *cluster]))
                spent |= {pid: cpu - before.get(pid, 0) for pid, cpu, _ in usage}
                peak = max(peak, sum(size for *_, size in usage))
                time.sleep(0.2)
        if job.returncode:
            sys.exit("the stream failed")
        return Backlog(sum(spent.values()), max(spent.values()), time.monotonic() - began, peak)

    def delay(self, broker: Broker, tick_of: Callable[[bytes], int]) -> float:
        """The median, in seconds, by the broker's own stamps."""
        ticks, period = self.day.ticks, self.site.maps.period
        for count, speed in ((3, None), (3 + PACED_TICKS, period / PACE)):
            self.feed(broker, self.day.whole, window=Span(end=ticks[count]), speed=speed)
            until = time.monotonic() + 180
            while len(results := _messages(broker, "results")) < count:
                if time.monotonic() > until:
                    sys.exit("the results did not come")
                time.sleep(1)
        inputs = _messages(broker, "frames", "samples")
        last = {BatchHeader.of(message.headers).time: message.appended for message in inputs}
        return statistics.median(r.appended - last[tick_of(r.value)] for r in results[3:])

    def own_delay(self) -> float:
        job = self.start(broker := self.topics())
        try:
            return self.delay(broker, lambda value: decode_result(value)["time"] // 10**6)
        finally:
            job.terminate()
            job.wait()

    def bare_delay(self) -> float:
        broker = self.topics()
        with stream_pipeline(self.beam) as pipeline:
            results = broker.topic("results")
            pass_through.build(pipeline, self.services.brokers, tuple(broker.inputs), results)
            running = pipeline.run()
            try:
                return self.delay(broker, int)
            finally:
                running.cancel()


@contextlib.contextmanager
def _confined(processes: list[psutil.Process], cores: set[int]) -> Iterator[None]:
    """Keep the processes, and whatever they start, to these cores."""

    def allow(cores: set[int]) -> None:
        for thread in (thread for process in processes for thread in process.threads()):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, cores)

    every = os.sched_getaffinity(0)
    allow(cores)
    try:
        yield
    finally:
        allow(every)


def _usage(roots: list[psutil.Process]) -> Iterator[tuple[int, float, float]]:
    for root in roots:
        with contextlib.suppress(psutil.Error):
            for process in (root, *root.children(recursive=True)):
                yield process.pid, sum(process.cpu_times()[:2]), process.memory_info().rss / 1e6


def _messages(broker: Broker, *kinds: str) -> list[Message]:
    with contextlib.closing(Log(broker, [broker.topic(kind) for kind in kinds], {})) as log:
        return list(log.to_end())


def main(site_file: Path, runners: list[str], scratch: Path, delays: bool = True) -> None:
    day = LastDay(without("sky", site_file, scratch / "site"), "default", scratch, share=10)
    os.environ["PYTHONPATH"] = str(HERE)  # For Flink's workers to find pass_through.
    services = Services(scratch / "services", free_ports=True)
    print(f"{len(day.ticks)} ticks")
    try:
        for runner in runners:
            services.up(["kafka", "flink"] if runner == "flink" else ["kafka"])
            bench = Bench(day, services, runner)
            replay = (day.replay(day.whole).cpu - day.replay(day.part).cpu) / day.added
            if delays:
                bare, own = bench.bare_delay(), bench.own_delay()  # They warm Java up as well.
                print(
                    f"{runner}: delay {own:.3f} s; pass-through {bare:.3f} s, "
                    f"{bare + 2 * replay:.3f} s with twice replay's tick"
                )
            cores = os.sched_getaffinity(0)
            short, long = (bench.backlog(archive, cores) for archive in (day.part, day.whole))
            tick, wall = (long.cpu - short.cpu) / day.added, long.wall - short.wall
            print(
                f"{runner}: CPU {1e3 * tick:.0f} ms a tick, {tick / replay:.2f} × replay's "
                f"{1e3 * replay:.0f}; peak {long.peak:.0f} MB, "
                f"{long.peak / short.peak:.2f} × a tenth's",
                flush=True,
            )
            few, all_ = (bench.backlog(archive, {max(cores)}) for archive in (day.part, day.whole))
            print(
                f"{runner}: on {len(cores)} cores the worker keeps "
                f"{(long.worker - short.worker) / wall:.2f} busy, and a backlog takes "
                f"{wall / (all_.wall - few.wall):.2f} × its time on one",
                flush=True,
            )
    finally:
        services.down()


if __name__ == "__main__":
    if len(sys.argv) < 2 or set(sys.argv[2:]) - {"prism", "flink"} or not shutil.which("java"):
        sys.exit(f"{__doc__}It needs Java too.")
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]), sys.argv[2:] or ["prism", "flink"], Path(temporary))

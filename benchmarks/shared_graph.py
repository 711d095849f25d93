"""Why several sites have a thread each, and do not share one site's graph. Needs Linux and Java.

python benchmarks/shared_graph.py FOLDER [COUNT]

It streams so many small sites on Flink, 8 by default, in both ways. In the shared graph a stateful
DoFn counts each tick's parts within its window, so no site waits for a watermark. Halfway through,
another command holds one site's day, and the delays of the other sites are compared.
"""

import statistics
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.coders import FastPrimitivesCoder
from apache_beam.transforms import userstate, window

from sunfield.connectors.output.day_leases import day_lease
from sunfield.physics.loop.containment import observe_contained
from sunfield.physics.numerics import caching
from sunfield.pipelines.feed import feed
from sunfield.pipelines.processes.process import prepare_process
from sunfield.pipelines.processes.runner import stream_pipeline
from sunfield.pipelines.stream import open_stream
from sunfield.schemas.clock import Day, Span
from sunfield.schemas.inputs import Frame
from sunfield.simulation.site import PERIOD, START
from sunfield.transforms import kafka_source, live
from sunfield.transforms.fleet import ServeSites
from sunfield.transforms.live_job import LiveJob, unpack
from sunfield.transforms.tick_writer import write_tick

from fleet import SMALL, Services, await_tick, copies, delays

_SPEED = 3
"""Times real time, so that a tick comes every 5 s."""
_TURN = 0.05
"""Seconds for which a slot reads one site, before it turns to the next."""
Packed = dict[str, bytes]


def _job(site: str, packed: Packed) -> LiveJob:
    """It also gives this thread the site's own caches, as the site's own thread would have."""
    caching._local.caches = vars(caching).setdefault("_by_site", {}).setdefault(site, {})
    return unpack(packed[site])


class _Read(beam.DoFn):
    """Gives frames, and each release with the number of its frames."""

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        site: str,
        packed: Packed,
        tracker: Any = beam.DoFn.RestrictionParam(kafka_source.Numbers()),  # noqa: B008
        watermark: Any = beam.DoFn.WatermarkEstimatorParam(kafka_source._BY_HAND),  # noqa: B008
    ) -> Iterator[Any]:
        kafka_source._WAIT, count, job = _TURN, 0, _job(site, packed)
        for stamped in kafka_source._ReadLog(packed[site]).process(None, tracker, watermark):
            if isinstance(part := stamped.value[1], Frame):
                part, count = observe_contained(job.model, part), count + 1
            else:
                part, count = [part, count], 0
            yield window.TimestampedValue((site, part), stamped.timestamp)


def _without_tick(element: tuple[str, Any], _: int) -> int:
    return int(isinstance(element[1], list) and element[1][0].tick is None)


class _Count(beam.DoFn):
    PARTS = userstate.BagStateSpec("parts", FastPrimitivesCoder())

    def process(self, element: tuple[str, Any], bag: Any = beam.DoFn.StateParam(PARTS)) -> Any:  # noqa: B008
        parts = [*bag.read(), element[1]]
        results = [part for part in parts if not isinstance(part, list)]
        if whole := [p[0] for p in parts if isinstance(p, list) and p[1] == len(results)]:
            bag.clear()
            yield element[0], (whole[0], results)
        else:
            bag.add(element[1])


class _Step(beam.DoFn):
    NEXT, EARLY = live._Step.NEXT, live._Step.EARLY

    def process(
        self,
        element: tuple[str, Any],
        packed: Packed,
        turn: Any = beam.DoFn.StateParam(NEXT),  # noqa: B008
        early: Any = beam.DoFn.StateParam(EARLY),  # noqa: B008
    ) -> None:
        for products in live._in_session(_job(element[0], packed), element[1], turn, early):
            write_tick(products)


def _shared(pipeline: beam.Pipeline, jobs: list[LiveJob]) -> None:
    packed, keyed = {job.site: job.pack() for job in jobs}, tuple[str, Any]
    read = pipeline | beam.Create([*packed]) | beam.ParDo(_Read(), packed).with_output_types(keyed)
    parts, orders = read | beam.Partition(_without_tick, 2)
    ticks = (
        parts
        | "Window" >> beam.WindowInto(window.FixedWindows(PERIOD, PERIOD / 2))
        | beam.ParDo(_Count()).with_output_types(keyed)
        | "Unwindow" >> beam.WindowInto(window.GlobalWindows())
    )
    orders |= beam.MapTuple(lambda site, own: (site, (own[0], []))).with_output_types(keyed)
    _ = (ticks, orders) | beam.Flatten() | beam.ParDo(_Step(), packed)


def _threads(pipeline: beam.Pipeline, jobs: list[LiveJob]) -> None:
    jobs[:] = [replace(job, run=jobs[0].run) for job in jobs]
    for job in jobs:
        job.announce()
    _ = pipeline | ServeSites(jobs)


def measure(name: str, paths: list[Path], out: Path, services: Services) -> None:
    where = {"brokers": services.brokers, "topic_prefix": name}
    jobs, ticks = [open_stream(path, out, **where) for path in paths], SMALL.minutes * 60 // PERIOD
    with stream_pipeline([*services.beam_options, "--parallelism=4"], len(jobs)) as pipeline:
        {"threads": _threads, "shared": _shared}[name](pipeline, jobs)
        pipeline.run()
        for path in paths:
            feed(path, window=Span(START - PERIOD, START + 1), **where)
        await_tick(out, paths, START - PERIOD)
        with ThreadPoolExecutor(len(paths)) as pool:
            feeds = [pool.submit(feed, p, window=Span(START), speed=_SPEED, **where) for p in paths]
            time.sleep(ticks * PERIOD / _SPEED / 2)
            with day_lease(jobs[0].out, jobs[0].site, Day.of(START, -3.1)).held():
                for one in feeds:
                    one.result()
        await_tick(out, paths, SMALL.ticks[-1])
    for running in services.ask_flink("jobs")["jobs"]:
        if running["status"] == "RUNNING":
            services.ask_flink(f"jobs/{running['id']}", "PATCH")
    # No input follows the last tick, so that one waits for the stream's patience.
    found, middle = [delays(job.broker)[:-1] for job in jobs[1:]], ticks // 2 - 1
    for half, part in (("calm", slice(middle)), ("one site held", slice(middle, None))):
        own = [delay for site in found for delay in site[part]]
        median, late = statistics.median(own), sum(max(site[part]) > 10 for site in found)
        print(
            f"{name}, {half}: delay {median:.1f} s in the median and {max(own):.1f} s at most; "
            f"{late} of {len(found)} other sites over 10 s",
            flush=True,
        )


if __name__ == "__main__":
    prepare_process()
    (target := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    sites = copies(SMALL.write(target / "scene"), int([*sys.argv, 8][2]))
    running = Services(target / "services", free_ports=True)
    try:
        running.up(["kafka", "flink"])
        for way in ("shared", "threads"):
            measure(way, sites, target / way, running)
    finally:
        running.down()

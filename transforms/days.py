"""The two passes of a replay. Each takes one day at a time, and days never wait for each other."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterable, Iterator

import apache_beam as beam

from ..connectors.ledger import digest
from ..connectors.library import DayHarvest, LibraryStore
from ..connectors.playback import Playback
from ..connectors.sink import DaySink, LiveSink, file_span
from ..physics.harvest import HarvestState
from ..physics.radiometry.conditions import screen_ticks
from ..physics.radiometry.quality import QualityState
from ..physics.step import Products, State, finish, sample_rows, step
from ..physics.threads import use_one_thread
from ..physics.tick import Tick
from ..schemas.clock import HOUR, Span
from ..schemas.summary import Summary
from ..schemas.tables import reject_rows
from .job import DayInput, Job

_REPORT_EVERY = 1.0


def _reporting(ticks: Iterable[Tick], total: int, job: Job, task: str) -> Iterator[Tick]:
    last = time.monotonic()
    for number, tick in enumerate(ticks):
        if time.monotonic() - last > _REPORT_EVERY:
            job.report(task, number / total)
            last = time.monotonic()
        yield tick


def harvest_day(item: DayInput, job: Job) -> None:
    """Add a day to the library, unless it is there already."""
    use_one_thread()
    (day, blocks), model = item, job.model.on(item[0])
    library, playback = LibraryStore(job.out, model), Playback(job.model, job.archive, day, blocks)
    if not library.holds(day, playback.source):
        crop = DayHarvest(library, model, day, HarvestState.fresh(model, day.start))
        if crop.can_yield:
            ticks = playback.some_ticks(lambda *at: crop.state.wants_frames(*at), job.threads)
            for tick in _reporting(ticks, len(playback.times), job, f"harvest-{day}"):
                crop.add(tick)
        index = crop.publish(playback.source)
        beam.metrics.Metrics.counter("sunfield", "references").inc(len(index.references))


def compute_day(item: DayInput, job: Job) -> Summary:
    """Write a day's products, unless they are there already.

    The day is stepped from its start, and on to the end of the window's last hour, so that a
    window gets exactly the rows that the whole day would.
    """
    use_one_thread()
    (day, blocks), model, out = item, job.model.on(item[0]), job.out
    whole = job.window.start <= day.reach.start and day.reach.end <= job.window.end
    window = Span() if whole else job.window
    store, playback = LibraryStore(out, model), Playback(job.model, job.archive, day, blocks)
    indexes = store.before(day)
    source, name = digest(playback.source, indexes, window), f"days/{day}"

    note = job.ledger.get(name)
    if note.get("source") == source and all(map(out.exists, note["files"])):
        summary = Summary(**note["summary"])
        summary.count("days_skipped")
        return summary

    job.ledger.drop(name)
    library, sink, summary = store.open(indexes), DaySink(out, model, day, window), Summary()
    state, last = State.fresh(model, library, day.start), day.start
    slowest = max([model.site.maps.period, *(2 * logger.period for logger in model.site.loggers)])
    until = window.end + slowest
    if math.isfinite(until):
        until = max(until, math.ceil(window.end / HOUR) * HOUR)
    if playback.times and playback.times[-1] + slowest >= window.start:
        total = sum(time <= until for time in playback.times)
        for tick in _reporting(playback.ticks(until, job.threads), total, job, f"compute-{day}"):
            state, products = step(model, library, state, tick)
            sink.add(products)
            last = tick.time
            if tick.time in window:
                summary.count_tick(products.rows, len(products.maps), len(products.nowcasts))
    sink.add(finish(model, state, last))
    sink.close()
    summary.count("days", int(bool(summary.counts)))
    job.ledger.put(name, source=source, files=sink.written, summary=vars(summary))
    for counter, number in (summary.counts | {"rejects": sum(summary.rejects.values())}).items():
        beam.metrics.Metrics.counter("sunfield", counter).inc(number)
    return summary


def screen_day(item: DayInput, job: Job) -> Summary:
    """Write a day's `samples` and its loggers' `rejects`, and leave all else as it is."""
    use_one_thread()
    (day, blocks), model, summary = item, job.model.on(item[0]), Summary()
    playback, site = Playback(job.model, job.archive, day, blocks, frames=False), model.site
    state, sink = QualityState.fresh(model.sensors.count), LiveSink(job.out, model, day, job.window)
    for _, span in itertools.groupby(playback.times, lambda time: file_span(site, time)):
        times = list(span)
        readings, rejects = playback.logged(times[0], times[-1])
        state, samples, flags = screen_ticks(state, site, model.sensors, readings)
        made = {
            "samples": [sample_rows(model, samples, flags)],
            "rejects": [reject_rows(sorted(rejects))] if rejects else [],
        }
        sink.add(Products(times[0], {}, made))
        if Span(times[0], times[-1] + 1).overlaps(job.window):
            summary.counts["days"] = 1
            summary.count("samples", len(flags))
            for batch in made["rejects"]:
                summary.count_rejects(batch)
    sink.flush()
    return summary


def _harvest(item: DayInput, job: Job) -> int:
    if not job.samples_only:
        harvest_day(item, job)
    job.report(f"harvest-{item[0]}", 1)
    return item[0].start


def _compute(item: DayInput, job: Job, _harvested: Iterable[int]) -> Iterator[Summary]:
    if item[0].reach.overlaps(job.window):
        yield (screen_day if job.samples_only else compute_day)(item, job)
    job.report(f"compute-{item[0]}", 1)


class ReplayDays(beam.PTransform):
    """Harvests all days, then computes them. Gives a Summary for each. `jobs` holds the Job."""

    def __init__(self, jobs: beam.PCollection) -> None:
        super().__init__()
        self._job = beam.pvalue.AsSingleton(jobs)

    def expand(self, days: beam.PCollection) -> beam.PCollection:
        # A side input is the barrier: no day is computed before the library is complete.
        harvested = beam.pvalue.AsIter(days | beam.Map(_harvest, self._job))
        return days | beam.Reshuffle() | beam.FlatMap(_compute, self._job, harvested)

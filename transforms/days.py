"""The two passes of a replay. Each takes one day at a time, and days never wait for each other."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator

import apache_beam as beam
import cv2
from threadpoolctl import threadpool_limits

from ..connectors.ledger import digest
from ..connectors.library import LibraryStore
from ..connectors.playback import Playback
from ..connectors.sink import DaySink
from ..physics.harvest import HarvestState, close_slot, harvest
from ..physics.shadow.looks import Reference
from ..physics.step import Products, State, finish, step
from ..physics.tick import Tick
from ..schemas.clock import HOUR, Span
from ..schemas.library import DayIndex
from .job import DayInput, Job, Summary

_COUNTED = ("frames", "frames_night", "frames_surplus", "frames_sky", "samples")
_REPORT_EVERY = 1.0


def _single_threaded() -> None:
    """Days and frames are what runs in parallel. It also makes sums the same on any machine."""
    cv2.setNumThreads(0)
    threadpool_limits(1)


def _reporting(ticks: Iterable[Tick], total: int, job: Job, task: str) -> Iterator[Tick]:
    last = time.monotonic()
    for number, tick in enumerate(ticks):
        if time.monotonic() - last > _REPORT_EVERY:
            job.report(task, number / total)
            last = time.monotonic()
        yield tick


def harvest_day(item: DayInput, job: Job) -> None:
    """Add a day to the library, unless it is there already."""
    _single_threaded()
    (day, blocks), model = item, job.model
    library, playback = LibraryStore(job.out, model), Playback(model, job.archive, day, blocks)
    if not library.holds(day, playback.source):
        state, labels = HarvestState.fresh(model, day.start), []

        def keep(references: list[Reference]) -> None:
            for label, image in references:
                library.add(label, image)
                labels.append(label)

        if model.views.size or (model.sensors.stations[:, :2] >= 0).any():
            ticks = playback.some_ticks(lambda time: state.wants_frames(time), job.threads)
            for tick in _reporting(ticks, len(playback.times), job, f"harvest-{day}"):
                state, found = harvest(model, state, tick)
                keep(found)
        keep(close_slot(model, state))
        known = (
            (state.turbidity.value, state.turbidity.measured) if state.turbidity else (None, None)
        )
        library.publish(day, DayIndex(playback.source, tuple(labels), *known))
        beam.metrics.Metrics.counter("sunfield", "references").inc(len(labels))


def compute_day(item: DayInput, job: Job) -> Summary:
    """Write a day's products, unless they are there already.

    The day is stepped from its start, and on to the end of the window's last hour, so that a
    window gets exactly the rows that the whole day would.
    """
    _single_threaded()
    (day, blocks), model, out = item, job.model, job.out
    whole = job.window.start <= day.reach.start and day.reach.end <= job.window.end
    window = Span() if whole else job.window
    store, playback = LibraryStore(out, model), Playback(model, job.archive, day, blocks)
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
                _tally(summary, products)
    sink.add(finish(model, state, last))
    sink.close()
    summary.count("days", int(bool(summary.counts)))
    job.ledger.put(name, source=source, files=sink.written, summary=vars(summary))
    for counter, number in (summary.counts | {"rejects": sum(summary.rejects.values())}).items():
        beam.metrics.Metrics.counter("sunfield", counter).inc(number)
    return summary


def _tally(summary: Summary, products: Products) -> None:
    summary.count("ticks")
    summary.count("maps", len(products.maps))
    for name in _COUNTED:
        summary.count(name, products.rows["ticks"][0][name][0].as_py())
    for batch in products.rows["rejects"]:
        for row in batch.select(["origin", "cause", "reason"]).to_pylist():
            summary.rejects[row["cause"]] = summary.rejects.get(row["cause"], 0) + 1
            summary.examples.setdefault(row["cause"], f"{row['origin']}: {row['reason']}")


def _harvest(item: DayInput, job: Job) -> int:
    harvest_day(item, job)
    job.report(f"harvest-{item[0]}", 1)
    return item[0].start


def _compute(item: DayInput, job: Job, _harvested: Iterable[int]) -> Iterator[Summary]:
    if item[0].reach.overlaps(job.window):
        yield compute_day(item, job)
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

"""The two passes of a replay. Each takes one day at a time, and days never wait for each other."""

import gc
import itertools
import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import apache_beam as beam

from ..connectors.output.day_notes import DayNote, forget_day
from ..connectors.output.ledger import Ledger
from ..connectors.output.library import DayHarvest, LibraryStore
from ..connectors.output.library_digests import LibraryDigests
from ..connectors.output.ownership import TakenOver
from ..connectors.output.parquet_sink import DaySink, LiveSink, file_span, in_window
from ..physics.loop.containment import step_contained
from ..physics.loop.harvest import HarvestState
from ..physics.loop.step import Products, State, finish, sample_rows
from ..physics.loop.tick import Tick
from ..physics.numerics.threads import use_one_thread
from ..physics.radiometry.conditions import RadiometryState, measure_conditions, screen_ticks
from ..schemas.clock import HOUR, Span
from ..schemas.errors import SunfieldError, Unavailable
from ..schemas.summary import UNDONE, Summary
from ..schemas.tables import reject_rows
from .job import DayInput, Job, Jobs, unpack
from .plan import HARVEST_SHARE, Deal, Plan, PlanDays
from .staleness import mixes_sites, sources_of, unchanged_files, why_stale, window_of

_REPORT_EVERY = 2.0
_log = logging.getLogger("sunfield.replay")


class _Task:
    """One pass over a day, as the progress bar hears of it."""

    def __init__(self, item: DayInput, job: Job, harvest: bool) -> None:
        self._job, self._name, self._days = job, f"{item.day}/{harvest}", int(not harvest)
        self._work, self._worked = item.work * (HARVEST_SHARE if harvest else 1), False

    def follow(self, ticks: Iterable[Tick], total: int) -> Iterator[Tick]:
        last, self._worked = time.monotonic(), True
        for number, tick in enumerate(ticks):
            if time.monotonic() - last > _REPORT_EVERY:
                self._job.report(self._name, worked=self._work * number / total)
                last = time.monotonic()
            yield tick

    def end(self, worked: bool = False) -> None:
        how = "worked" if worked or self._worked else "skipped"
        self._job.report(self._name, over=1, days=self._days, **{how: self._work})


def _begin_harvest(item: DayInput, job: Job) -> DayHarvest | None:
    """A harvest to begin with, or None if the library has the day already."""
    day, model = item.day, job.model.on(item.day)
    library = LibraryStore(job.out, model)
    if library.holds(day, job.fingerprint(item)):
        return None
    return DayHarvest(library, model, day, HarvestState.fresh(model, day.start))


def _publish(harvest: DayHarvest, item: DayInput, job: Job) -> None:
    references = harvest.publish(job.fingerprint(item)).references
    LibraryDigests(job.out, job.model).of(item.day.date)  # Once, for the 60 days that will ask.
    beam.metrics.Metrics.counter("sunfield", "references").inc(len(references))


def harvest_day(item: DayInput, job: Job) -> None:
    """Add a day to the library, unless it is there already."""
    use_one_thread()
    task = _Task(item, job, harvest=True)
    if harvest := _begin_harvest(item, job):
        if harvest.can_yield:
            playback = job.playback(job.inputs_only(item))
            ticks = playback.some_ticks(lambda *at: harvest.state.wants_frames(*at), job.threads)
            for tick in task.follow(ticks, len(playback.times)):
                harvest.add(tick)
        _publish(harvest, item, job)
    task.end()


def compute_day(item: DayInput, job: Job, harvesting: bool = False) -> Summary:
    """Write a day's products, unless they are there already.

    The day is stepped from its start, and on to the end of the window's last hour, so that a
    window gets exactly the rows that the whole day would. With `harvesting`, a whole day is also
    added to the library, from the same decoded frames.
    """
    use_one_thread()
    day, note, task = item.day, DayNote.load(job.ledger, item.day), _Task(item, job, False)
    sources = sources_of(item, job, LibraryDigests(job.out, job.model).before(day))
    if note and not why_stale(item, job, note) and note.sources["library"] == sources["library"]:
        if harvesting:
            harvest_day(item, job)
        task.end()
        return _skipped(Summary(**note.summary))

    model, window = job.model.on(day), window_of(item, job)
    earlier = unchanged_files(item, job, note) if window == Span() else {}
    sink = DaySink(job.out, model, day, window, earlier)
    harvest = _begin_harvest(item, job) if harvesting else None
    DayNote(begun=True).save(job.ledger, day)
    try:
        summary = _step_through(item, job, sink, harvest, task)
        if harvest:
            _publish(harvest, item, job)
        checksums = [sink.checksums[path] for path in sink.written]
        files = [*sink.written, *sink.places]
        DayNote(sources, files, checksums, vars(summary)).save(job.ledger, day)
    except TakenOver:  # Its last file may have come after the other replay's.
        DayNote(begun=True).save(Ledger(job.unclaimed, job.site), day)
        raise
    if harvesting:
        _Task(item, job, harvest=True).end()
    for counter, number in (summary.counts | {"rejects": sum(summary.rejects.values())}).items():
        beam.metrics.Metrics.counter("sunfield", counter).inc(number)
    if summary.counts["days"] and mixes_sites(item, job, note):
        summary.findings.append(
            f"{day}: the rows outside --start and --end are from another site file. "
            "Replay the whole day to replace them."
        )
    task.end()
    return summary


def _skipped(summary: Summary) -> Summary:
    return Summary.merge([summary, Summary({"days_skipped": 1})])


def _step_through(
    item: DayInput, job: Job, sink: DaySink, harvest: DayHarvest | None, task: _Task
) -> Summary:
    day, model, window = item.day, job.model.on(item.day), window_of(item, job)
    playback, store, summary = job.playback(item), LibraryStore(job.out, model), Summary()
    library = store.open(store.before(day))
    state, last = State.fresh(model, library, day.start), day.start
    slowest = max([model.site.maps.period, *(2 * logger.period for logger in model.site.loggers)])
    until = window.end + slowest
    if math.isfinite(until):
        until = max(until, math.ceil(window.end / HOUR) * HOUR)
    if playback.times and playback.times[-1] + slowest >= window.start:
        total = sum(time <= until for time in playback.times)
        for tick in task.follow(playback.ticks(until, job.threads), total):
            state, products = step_contained(model, library, state, tick)
            sink.add(products)
            if harvest:
                harvest.add(tick)
            last = tick.time
            if tick.time in window:
                summary.count_tick(products.rows, len(products.maps), len(products.nowcasts))
    sink.add(finish(model, state, last))
    sink.close()
    summary.count("days", int(bool(summary.counts)))
    return summary


def screen_day(item: DayInput, job: Job) -> Summary:
    """Write a day's `samples` and its loggers' `rejects`, and leave all else as it is."""
    use_one_thread()
    day, model, summary = item.day, job.model.on(item.day), Summary()
    playback, site, note = job.playback(item), model.site, DayNote.load(job.ledger, day)
    now = job.sources(item)
    if note and any(note.sources.get(name) != now[name] for name in now.keys() - {"frames"}):
        forget_day(job.ledger, day)
    sink, store = LiveSink(job.out, model, day, job.window), LibraryStore(job.out, model)
    has_meters = bool(model.sensors.plants.meters.size)
    turbidity = store.open(store.before(day)).turbidity if has_meters else None
    state = RadiometryState.fresh(site, day.start, turbidity)
    for _, span in itertools.groupby(playback.times, lambda time: file_span(site, time)):
        times = list(span)
        readings, rejects = playback.logged(times[0], times[-1])
        if has_meters:  # Power is screened as GHI, and that takes each tick's weather.
            batches = []
            for tick in times:
                given = site, model.sensors, tick, playback.logged(tick, tick)[0]
                state, screened, _ = measure_conditions(state, *given, model.transposition)
                batches.append(sample_rows(model, screened.measured.samples, screened.flags))
        else:
            quality, samples, flags = screen_ticks(state.quality, site, model.sensors, readings)
            state, batches = replace(state, quality=quality), [sample_rows(model, samples, flags)]
        made = {
            "samples": batches,
            "rejects": [reject_rows(sorted(rejects))] if rejects else [],
        }
        sink.add(Products(times[0], {}, made))
        counted = (
            {name: [b.filter(in_window(name, b, job.window)) for b in made[name]] for name in made}
            if job.window != Span()
            else made
        )
        if number := sum(map(len, counted["samples"])):
            summary.counts["days"] = 1
            summary.count("samples", number)
        for batch in counted["rejects"]:
            summary.count_rejects(batch)
    sink.flush()
    _Task(item, job, harvest=False).end(worked=True)
    return summary


def _harvests_as_it_goes(item: DayInput, job: Job, plan: Plan) -> bool:
    return plan.last[item.site] == item.day.start and window_of(item, job) == Span()


def _attempt(item: DayInput, work: Callable[[], Summary | None]) -> Summary:
    """Do a day's work. If that fails, the day is left undone and says why, and others go on."""
    try:
        if item.unread:
            raise Unavailable(item.unread)
        return work() or Summary()
    except TakenOver:  # The command says so.
        return Summary()
    except Exception as error:
        if not (known := isinstance(error, SunfieldError)):
            _log.exception("%s of %s failed", item.day, item.site)
        cause = str(error) if known else f"{type(error).__name__}: {error}"
        return Summary({f"{UNDONE}{item.site} {item.day}": 1}, examples={UNDONE: cause})


def _harvest(item: DayInput, jobs: Jobs, plan: Plan) -> Iterator[Summary]:
    job, key = unpack(jobs[item.site]), (item.site, item.day.start)

    def work() -> None:
        job.listings.keep_only(item.day, item.listings)
        if key in plan.current or not _harvests_as_it_goes(item, job, plan):
            harvest_day(item, job)

    if key not in plan.in_library and not job.dry_run:
        yield _attempt(item, work)


def _compute(
    item: DayInput, jobs: Jobs, plan: Plan, _harvested: Iterable[Summary]
) -> Iterator[Summary]:
    job, key = unpack(jobs[item.site]), (item.site, item.day.start)
    if key in plan.current:
        yield _skipped(plan.current[key])
    elif item.day.reach.overlaps(job.window) and not job.dry_run:
        harvesting = key not in plan.in_library and _harvests_as_it_goes(item, job, plan)
        work = screen_day if job.samples_only else partial(compute_day, harvesting=harvesting)
        yield _attempt(item, lambda: work(item, job))
        gc.collect()  # A day's references hang in cycles, and would pile up by 6 MB a day.


class ReplayDays(beam.PTransform):
    """Harvests all days, then computes them. Gives Summaries, which add up to that of all.

    `jobs` holds the packed Jobs. `workers` counts the local engine's, and is 0 on any other.
    """

    def __init__(self, jobs: beam.PCollection, workers: int = 0) -> None:
        super().__init__()
        self._jobs, self._workers = beam.pvalue.AsDict(jobs), workers

    def expand(self, days: beam.PCollection) -> beam.PCollection:
        plan = beam.pvalue.AsSingleton(days | PlanDays(self._jobs, self._workers))
        harvested = days | "To harvest" >> Deal(plan, 0) | beam.FlatMap(_harvest, self._jobs, plan)
        # A side input is the barrier: no day is computed before the library is complete.
        barrier = beam.pvalue.AsIter(harvested)
        dealt = days | "To compute" >> Deal(plan, 1)
        return (
            harvested,
            dealt | beam.FlatMap(_compute, self._jobs, plan, barrier),
        ) | beam.Flatten()

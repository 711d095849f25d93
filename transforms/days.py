"""The two passes of a replay. Each takes one day at a time, and days never wait for each other."""

import contextlib
import gc
import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import apache_beam as beam

from ..connectors.archive.playback import Playback
from ..connectors.output.day_notes import DayNote
from ..connectors.output.library import DayHarvest, LibraryStore
from ..connectors.output.library_digests import LibraryDigests, library_dates
from ..connectors.storage.store import Store
from ..physics.loop.containment import step_span_contained
from ..physics.loop.harvest import HarvestState
from ..physics.loop.spans import spans
from ..physics.loop.step import Products, State, finish
from ..physics.loop.tick import Tick
from ..physics.numerics.threads import use_one_thread
from ..schemas.clock import HOUR, Span
from ..schemas.errors import Unavailable
from ..schemas.failures import Failure
from ..schemas.summary import UNDONE, Summary
from .day_writer import DayStart, Turn, WriteDays, decide, lease_of, skipped, undone
from .elements import TickKey, TickProducts
from .failure_log import FailureLog
from .job import DayInput, Job, Jobs, unpack
from .keeping import gone_inputs, present_inputs, record_inputs
from .plan import HARVEST_SHARE, Deal, Plan, PlanDays
from .screening import screen_day as screen_day
from .staleness import sources_of, why_stale, window_of

_REPORT_EVERY = 2.0
"""Seconds between a task's notes on its progress."""
_SUMMARIES = "summaries"


class _Task:
    """One pass over a day, as the progress bar hears of it. It ends if its replay is taken over."""

    def __init__(self, item: DayInput, job: Job, harvest: bool) -> None:
        self._job, self._name, self._days = job, f"{item.day}/{harvest}", int(not harvest)
        self._work, self._worked = item.work * (HARVEST_SHARE if harvest else 1), False

    def follow(self, ticks: Iterable[Tick], total: int) -> Iterator[Tick]:
        last, self._worked = time.monotonic(), True
        for number, tick in enumerate(ticks):
            if time.monotonic() - last > _REPORT_EVERY:
                self._job.report(self._name, worked=self._work * number / total)
                self._job.check_claim()
                last = time.monotonic()
            yield tick

    def end(self, worked: bool = False) -> None:
        how = "worked" if worked or self._worked else "skipped"
        self._job.report(self._name, over=1, days=self._days, **{how: self._work})


def _begin_harvest(item: DayInput, job: Job, out: Store) -> DayHarvest | None:
    """A harvest to begin with, or None if the library has the day already."""
    day, model = item.day, job.model.on(item.day)
    held = LibraryDigests(out, model).of(day.date).fingerprint == job.fingerprint(item)
    if held and not job.is_asked_again(day):
        return None
    return DayHarvest(LibraryStore(out, model), model, day, HarvestState.fresh(model, day.start))


def _publish(harvest: DayHarvest, item: DayInput, job: Job) -> Summary:
    """A harvest that has missed anything leaves the library as it was."""
    if harvest.failure:
        FailureLog(f"{item.site} {item.day}").add([harvest.failure])
        return undone(item, harvest.failure)
    references = harvest.publish(job.fingerprint(item)).references
    LibraryDigests(job.out, job.model).of(item.day.date)  # Once, for the 60 days that will ask.
    beam.metrics.Metrics.counter("sunfield", "references").inc(len(references))
    return Summary()


def harvest_day(item: DayInput, job: Job) -> Summary:
    """Add a day to the library, unless it is there from the same input, or from more."""
    use_one_thread()
    task, summary = _Task(item, job, harvest=True), Summary()
    with lease_of(item, job).held() as out:
        if (harvest := _begin_harvest(item, job, out)) and harvest.can_yield:
            present = present_inputs(item, job, whole := job.playback(item))
            if gone := gone_inputs(item, job, out, present):
                harvest = None if harvest.library.index(item.day.date) else harvest
            if harvest:
                record_inputs(item, job, out, present, gone)
                inputs = job.inputs_only(item)
                _harvest_ticks(
                    harvest, whole if inputs == item else job.playback(inputs), job, task
                )
        if harvest:
            summary = _publish(harvest, item, job)
    task.end()
    return summary


def _harvest_ticks(harvest: DayHarvest, playback: Playback, job: Job, task: _Task) -> None:
    ticks = playback.some_ticks(lambda *at: harvest.state.wants_frames(*at), job.threads)
    ticks = task.follow(ticks, len(playback.times))
    # Which frames are wanted depends on those before them.
    for span in (
        ([tick] for tick in ticks) if harvest.model.cameras else spans(harvest.model, ticks)
    ):
        harvest.add_span(span)
        if harvest.failure:
            return


def step_day(
    item: DayInput, job: Job, harvesting: bool = False
) -> Iterator[TickProducts | Summary]:
    """A day's products in time order, or else a Summary that tells why OUT needs none.

    The day is stepped from its start, and on to the end of the window's last hour, so that a
    window gets exactly the rows that the whole day would. With `harvesting`, a whole day is also
    added to the library, from the same decoded frames.
    """
    use_one_thread()
    task, playback = _Task(item, job, harvest=False), job.playback(item)
    sources = sources_of(item, job, LibraryDigests(job.out, job.model).before(item.day))
    start = DayStart(item, sources, present_inputs(item, job, playback), playback.times, job)
    with lease_of(item, job).held() as out:
        if not (decision := decide(start, job, out)).settled:
            record_inputs(item, job, out, start.present, decision.gone)
    apart = harvesting and bool(decision.settled or decision.gone)
    harvest = _begin_harvest(item, job, job.out) if harvesting and not apart else None
    if decision.settled:
        yield decision.settled
    else:
        log = FailureLog(f"{item.site} {item.day}")
        steps = _step_through(item, job, playback, harvest, task)
        for number, (products, last) in enumerate(steps):
            log.add(products.failures)
            turn = Turn(number, None if number else start, last)
            yield TickKey(item.site, products.time, turn), products
    if apart:
        yield harvest_day(item, job)
    elif harvesting:
        with lease_of(item, job).held() if harvest else contextlib.nullcontext():
            summary = _publish(harvest, item, job) if harvest else Summary()
        _Task(item, job, harvest=True).end()
        yield summary
    task.end()


def _step_through(
    item: DayInput, job: Job, playback: Playback, harvest: DayHarvest | None, task: _Task
) -> Iterator[tuple[Products, bool]]:
    """Each tick's products, and whether they are the last. Any error is a failure of the last."""
    day, model, window = item.day, job.model.on(item.day), window_of(item, job)
    slowest = max([model.site.maps.period, *(2 * logger.period for logger in model.site.loggers)])
    until, last = window.end + slowest, day.start
    if math.isfinite(until):
        until = max(until, math.ceil(window.end / HOUR) * HOUR)
    try:
        store = LibraryStore(job.out, model)
        library = store.open(store.before(day))
        state = State.fresh(model, library, day.start)
        if playback.times and playback.times[-1] + slowest >= window.start:
            total = sum(time <= until for time in playback.times)
            for span in spans(model, task.follow(playback.ticks(until, job.threads), total)):
                state, made = step_span_contained(model, library, state, span)
                if harvest and not harvest.failure:
                    harvest.add_span(span)
                for products in made:
                    last = products.time
                    yield store.with_losses(products), False
        products = store.with_losses(finish(model, state, last))
    except Exception as error:
        products = Products(last, {}, {}, failures=(Failure.of("the day", error),))
        if harvest:
            harvest.failure = products.failures[0]
    yield products, True


def _harvests_as_it_goes(item: DayInput, job: Job, plan: Plan) -> bool:
    return plan.last[item.site] == item.day.start and window_of(item, job) == Span()


def _attempt(
    item: DayInput, work: Callable[[], Iterable[TickProducts | Summary]]
) -> Iterator[TickProducts | Summary]:
    """Do a day's work. If that fails, the day is left undone and says why, and others go on."""
    try:
        if item.unread:
            raise Unavailable(item.unread)
        yield from work()
    except Exception as error:
        failure = Failure.of("the day", error)
        FailureLog(f"{item.site} {item.day}").add([failure])
        yield undone(item, failure)


def _harvest(item: DayInput, jobs: Jobs, plan: Plan) -> Iterator[TickProducts | Summary]:
    job, key = unpack(jobs[item.site]), (item.site, item.day.start)

    def work() -> Iterator[Summary]:
        job.listings.keep_only(item.day, item.listings)
        if key in plan.current or not _harvests_as_it_goes(item, job, plan):
            yield harvest_day(item, job)

    if key not in plan.in_library and not job.dry_run:
        yield from (summary for summary in _attempt(item, work) if summary != Summary())


def _day(
    item: DayInput, job: Job, plan: Plan, harvested: Iterable[Summary]
) -> Iterator[TickProducts | Summary]:
    if job.samples_only:
        yield screen_day(item, job)
        _Task(item, job, harvest=False).end(worked=True)
        return
    unharvested = {name for summary in harvested for name in summary.counts}
    if any(f"{UNDONE}{item.site} {when}" in unharvested for when in library_dates(item.day)):
        note = DayNote.load(job.ledger, item.day)
        if note and not why_stale(item, job, note):  # It was made with more than the library has.
            yield skipped(Summary(**note.summary))
            return
    needs_harvest = (item.site, item.day.start) not in plan.in_library
    yield from step_day(item, job, needs_harvest and _harvests_as_it_goes(item, job, plan))


def _compute(item: DayInput, jobs: Jobs, plan: Plan, harvested: Iterable[Summary]) -> Iterator[Any]:
    job, key = unpack(jobs[item.site]), (item.site, item.day.start)
    if key in plan.current:
        yield beam.pvalue.TaggedOutput(_SUMMARIES, plan.current[key])
    elif item.day.reach.overlaps(job.window) and not job.dry_run:
        for made in _attempt(item, partial(_day, item, job, plan, harvested)):
            yield beam.pvalue.TaggedOutput(_SUMMARIES, made) if isinstance(made, Summary) else made
        if job.model.cameras:
            gc.collect()  # A day's references hang in cycles, and would pile up by 6 MB a day.


def _chained(_: bytes, *parts: Iterable[Summary]) -> Iterator[Summary]:
    yield from itertools.chain(*parts)


def _gathered(*parts: beam.PCollection) -> beam.PCollection:
    """As a Flatten, which Flink's job server refuses after another, or for outputs of one stage."""
    start = parts[0].pipeline | beam.Impulse()
    return start | beam.FlatMap(_chained, *map(beam.pvalue.AsIter, parts))


class ComputeDays(beam.PTransform):
    """From the output of SurveyArchive to `(TickKey, Products)` for each tick of the stale days.

    It first harvests the days into the library under OUT. A day's products come from one worker,
    in time order. They are whole unless they have `failures`.

    Parameters
    ----------
    jobs : PCollection
        The output of OpenSites.
    workers : int
        The processes of Beam's local engine, among which it shares the days out. With 0 the runner
        does that.

    Attributes
    ----------
    summaries : PCollection
        Once it is applied, a Summary for each day that it has skipped, kept or failed to begin.

    Examples
    --------
    >>> from sunfield.pipelines.replay import OpenSites, SurveyArchive
    >>> pipeline = beam.Pipeline("FnApiRunner")
    >>> jobs = pipeline | OpenSites("demo/archive/site.toml", "demo/out")
    >>> products = jobs | SurveyArchive() | ComputeDays(jobs)
    >>> sources = products | beam.MapTuple(lambda key, made: (key.time, sorted(made.maps)))
    """

    def __init__(self, jobs: beam.PCollection, workers: int = 0) -> None:
        super().__init__()
        self._jobs, self._workers = beam.pvalue.AsDict(jobs), workers

    def expand(self, days: beam.PCollection) -> beam.PCollection:
        plan = beam.pvalue.AsSingleton(days | PlanDays(self._jobs, self._workers))
        harvest = beam.FlatMap(_harvest, self._jobs, plan).with_output_types(Summary)
        harvested = days | "To harvest" >> Deal(plan, 0) | harvest
        # A side input is the barrier: no day is computed before the library is complete.
        compute = beam.FlatMap(_compute, self._jobs, plan, beam.pvalue.AsIter(harvested))
        compute = compute.with_output_types(TickProducts).with_outputs(_SUMMARIES, main="products")
        computed = days | "To compute" >> Deal(plan, 1) | compute
        self.summaries = _gathered(harvested, computed[_SUMMARIES])
        return computed.products


class ReplayDays(beam.PTransform):
    """ComputeDays and WriteDays together. Gives Summaries, which add up to that of all.

    `jobs` holds the packed Jobs. `workers` counts the local engine's, and is 0 on any other.
    """

    def __init__(self, jobs: beam.PCollection, workers: int = 0) -> None:
        super().__init__()
        self._compute, self._write = ComputeDays(jobs, workers), WriteDays()

    def expand(self, days: beam.PCollection) -> beam.PCollection:
        written = days | self._compute | self._write
        return _gathered(self._compute.summaries, written)

"""Finds out which of a replay's days are stale, and shares those out among its workers."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from itertools import groupby
from typing import NamedTuple

import apache_beam as beam

from ..connectors.output.day_notes import DayNote
from ..connectors.output.library_digests import LibraryDigests, join_digests, library_dates
from ..physics.intraday.learning import has_intraday
from ..physics.loop.harvest import learns_errors
from ..schemas.clock import Day
from ..schemas.summary import STALE, Summary
from .day_writer import skipped
from .job import DayInput, Job, Jobs, unpack
from .keeping import gone_inputs, kept_summary, known_to_be_gone, present_inputs
from .staleness import LIBRARY, NEW, why_stale

HARVEST_SHARE = 0.1
"""Of the work of computing a day."""


class Task(NamedTuple):
    """A day, the work of computing it, and whether it is to be `computed` and `harvested`."""

    site: str
    start: int
    work: float
    computed: bool
    harvested: bool = True


class _Assessment(NamedTuple):
    """A day on its own: why it is `stale`, if it is, and else what its note says.

    `content` is the digest of its part of the library, and `library` that of all that it took.
    A day that is kept, whatever the library holds, has a summary and no `library`.
    """

    task: Task
    stale: str | None
    content: str = ""
    library: str | None = None
    summary: Summary | None = None


@dataclass(frozen=True)
class Plan:
    """Which worker takes which day of a replay.

    `last` has each site's last day. No other day waits for its harvest, so it needs no pass of its
    own. `lanes` gives each day's worker in the harvest and in the computing, and is empty where the
    runner shares out the work. The `current` days need no computing, and have these summaries. The
    days `in_library` need no harvest.
    """

    last: dict[str, int]
    lanes: dict[tuple[str, int], tuple[int, int]]
    current: dict[tuple[str, int], Summary] = field(default_factory=dict)
    in_library: frozenset[tuple[str, int]] = frozenset()


def make_plan(tasks: Iterable[Task], workers: int) -> Plan:
    """Give each day in turn to the worker with the least so far. No `workers` means no lanes."""
    ordered = sorted(tasks)
    last, lanes = {task.site: task.start for task in ordered}, {}
    harvests, computes = [0.0] * workers, [0.0] * workers
    for task in ordered if workers else ():
        first, second = (loads.index(min(loads)) for loads in (harvests, computes))
        harvests[first] += task.work * (task.harvested and task.start != last[task.site])
        computes[second] += task.work * task.computed
        lanes[task.site, task.start] = first, second
    in_library = frozenset((task.site, task.start) for task in ordered if not task.harvested)
    return Plan(last, lanes, in_library=in_library)


def _digests(job: Job) -> LibraryDigests:
    return LibraryDigests(job.unclaimed, job.model)


def _assess(item: DayInput, jobs: Jobs) -> _Assessment:
    job = unpack(jobs[item.site])
    task = Task(item.site, item.day.start, item.work, item.day.reach.overlaps(job.window), False)
    if job.samples_only:
        return _Assessment(task, NEW)
    held, note = _digests(job).of(item.day.date), DayNote.load(job.ledger, item.day)
    task = task._replace(
        harvested=held.fingerprint != job.fingerprint(item) or job.is_asked_again(item.day)
    )
    stale = why_stale(item, job, note) if task.computed else None
    if (stale or task.harvested) and (gone := _gone(item, job)):
        kept = kept_summary(item, gone) if task.computed else None
        return _Assessment(task._replace(harvested=False), None, held.content, None, kept)
    if stale or not note or not task.computed:
        return _Assessment(task, stale, held.content)
    return _Assessment(
        task, None, held.content, note.sources["library"], skipped(Summary(**note.summary))
    )


def _gone(item: DayInput, job: Job) -> str:
    """Which inputs are gone, if that is known. Only a dry run looks, as any other does later."""
    gone = known_to_be_gone(item, job)
    if job.dry_run and not (gone or item.unread):
        return gone_inputs(item, job, job.out, present_inputs(item, job, job.playback(item)))
    return gone


def _with_library(days: list[_Assessment], job: Job) -> Iterator[_Assessment]:
    """One site's days, of which those are stale too whose library has changed or is about to."""
    digests, site = _digests(job), job.model.site
    contents: dict[date, str] = {Day(day.task.start).date: day.content for day in days}
    learns = bool(site.cameras) or any(s.quantity in ("dni", "dhi") for s in site.sensors)
    learns |= learns_errors(site) or has_intraday(site)
    changing = {Day(day.task.start).date for day in days if day.task.harvested and learns}
    others = digests.dates() - contents.keys()
    for day in days:
        if day.summary and day.library is not None:
            dates = library_dates(Day(day.task.start))
            contents |= {when: digests.of(when).content for when in others.intersection(dates)}
            others.difference_update(dates)
            library = join_digests([contents.get(when, "") for when in dates])
            if library != day.library or not changing.isdisjoint(dates):
                day = day._replace(stale=LIBRARY, summary=None)
        yield day


def _plan(assessed: list[_Assessment], jobs: Jobs, workers: int) -> Plan:
    by_site = groupby(sorted(assessed, key=lambda day: day.task), lambda day: day.task.site)
    days = [day for site, own in by_site for day in _with_library([*own], unpack(jobs[site]))]
    note = Counter[str]()
    for task, stale, *_, summary in days:
        note.update(planned_days=task.computed, days=bool(summary))
        note.update({f"{STALE}{stale}": 1} if stale and task.computed else {})
        spared = HARVEST_SHARE * (not task.harvested) + bool(summary)
        work = {"planned": HARVEST_SHARE + task.computed, "skipped": spared}
        note.update({name: share * task.work for name, share in work.items()})
    if days:
        unpack(jobs[days[0].task.site]).report("plan", **note)
    tasks = (day.task._replace(computed=day.task.computed and not day.summary) for day in days)
    current = {(day.task.site, day.task.start): day.summary for day in days if day.summary}
    return replace(make_plan(tasks, workers), current=current)


class PlanDays(beam.PTransform):
    """From all DayInputs to one Plan. `jobs` is the side input of Jobs."""

    def __init__(self, jobs: beam.pvalue.AsDict, workers: int) -> None:
        super().__init__()
        self._jobs, self._workers = jobs, workers

    def expand(self, days: beam.PCollection) -> beam.PCollection:
        tasks = days | beam.Map(_assess, self._jobs) | beam.combiners.ToList()
        return tasks | beam.Map(_plan, self._jobs, self._workers)


def _keyed(item: DayInput, plan: Plan, stage: int) -> tuple[str, DayInput]:
    lanes = plan.lanes.get((item.site, item.day.start))
    return str(lanes[stage]) if lanes else f"{item.site}/{item.day}", item


def _in_order(group: tuple[str, Iterable[DayInput]]) -> Iterator[DayInput]:
    yield from sorted(group[1], key=lambda item: (item.site, item.day))


class Deal(beam.PTransform):
    """Sends each DayInput to its worker for the harvest, which is `stage` 0, or the computing.

    Beam's local engine gives each process its share of the keys in advance. A cluster's runner
    gets a key for each day.
    """

    def __init__(self, plan: beam.pvalue.AsSingleton, stage: int) -> None:
        super().__init__()
        self._plan, self._stage = plan, stage

    def expand(self, days: beam.PCollection) -> beam.PCollection:
        keyed = days | beam.Map(_keyed, self._plan, self._stage)
        return keyed | beam.GroupByKey() | beam.FlatMap(_in_order)

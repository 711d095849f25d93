"""Shares a replay's days out among its workers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import apache_beam as beam

from .job import DayInput, Jobs, unpack

HARVEST_SHARE = 0.1
"""Of the work of computing a day."""


class Task(NamedTuple):
    """A day, and the work of computing it, which is 0 for one that only feeds the library."""

    site: str
    start: int
    work: float
    computed: bool


@dataclass(frozen=True)
class Plan:
    """Which worker takes which day of a replay.

    `last` has each site's last day. No other day waits for its harvest, so it needs no pass of its
    own. `lanes` gives each day's worker in the harvest and in the computing, and is empty where the
    runner shares out the work.
    """

    last: dict[str, int]
    lanes: dict[tuple[str, int], tuple[int, int]]


def make_plan(tasks: Iterable[Task], workers: int) -> Plan:
    """Give each day in turn to the worker with the least so far. No `workers` means no lanes."""
    ordered = sorted(tasks)
    last, lanes = {task.site: task.start for task in ordered}, {}
    harvests, computes = [0.0] * workers, [0.0] * workers
    for task in ordered if workers else ():
        first, second = (loads.index(min(loads)) for loads in (harvests, computes))
        harvests[first] += task.work * (task.start != last[task.site])
        computes[second] += task.work * task.computed
        lanes[task.site, task.start] = first, second
    return Plan(last, lanes)


def _task(item: DayInput, jobs: Jobs) -> Task:
    computed = item.day.reach.overlaps(unpack(jobs[item.site]).window)
    return Task(item.site, item.day.start, item.work, computed)


def _plan(tasks: list[Task], jobs: Jobs, workers: int) -> Plan:
    if tasks:
        work = sum(task.work * (HARVEST_SHARE + task.computed) for task in tasks)
        days = sum(task.computed for task in tasks)
        unpack(jobs[min(tasks).site]).report("plan", planned=work, planned_days=days)
    return make_plan(tasks, workers)


class PlanDays(beam.PTransform):
    """From all DayInputs to one Plan. `jobs` is the side input of Jobs."""

    def __init__(self, jobs: beam.pvalue.AsDict, workers: int) -> None:
        super().__init__()
        self._jobs, self._workers = jobs, workers

    def expand(self, days: beam.PCollection) -> beam.PCollection:
        tasks = days | beam.Map(_task, self._jobs) | beam.combiners.ToList()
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

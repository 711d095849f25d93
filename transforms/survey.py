"""Finds out which days an archive holds, and which parts of its logger files each one needs."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Iterator

import apache_beam as beam

from ..connectors.ledger import digest
from ..connectors.loggers.files import Block, LoggerFile, LoggerReader
from ..schemas.clock import DAY, Day, Span
from ..schemas.library import LIBRARY_DAYS
from .job import DayInput, Job


def list_sources(job: Job) -> Iterator[str | LoggerFile]:
    """Each camera's id, and each logger file."""
    site = job.model.site
    yield from () if job.samples_only else job.model.recorders
    for logger in site.loggers:
        if site.sensors_of(logger.id):
            yield from job.archive.logger_files(logger)


def survey_source(source: str | LoggerFile, job: Job) -> list[tuple[int, Block | None]]:
    """The starts of the days that it has input for, among those that the window needs."""
    needed = Span(job.window.start - (LIBRARY_DAYS + 1) * DAY, job.window.end + 2 * DAY)
    if isinstance(source, str):
        return [(day.start, None) for day in job.archive.days(job.model.recorders[source], needed)]
    blocks = survey_file(source, job)
    return [
        (day, block) for block in blocks for day in block.days if Day(day).span.overlaps(needed)
    ]


def survey_file(file: LoggerFile, job: Job) -> list[Block]:
    """A file is read for this only once, until it changes."""
    site = job.model.site
    logger = next(logger for logger in site.loggers if logger.id == file.logger)
    name = f"files/{uuid.uuid5(uuid.NAMESPACE_URL, repr((file.logger, file.path))).hex}"
    source = digest(file, logger, site.sensors_of(logger.id), site.maps.period, site.site.longitude)
    note = job.ledger.get(name)
    if note.get("source") == source:
        return [Block(**b | {"file": file, "days": tuple(b["days"])}) for b in note["blocks"]]
    blocks = LoggerReader(job.archive.store, site, logger).survey(file)
    job.ledger.put(name, source=source, blocks=[vars(b) | {"file": file.path} for b in blocks])
    beam.metrics.Metrics.counter("sunfield", "logger_files_surveyed").inc()
    return blocks


def _to_day(group: tuple[int, Iterable[Block | None]], job: Job) -> Iterator[DayInput]:
    day = Day(group[0])
    if day.reach.start < job.window.end:
        job.report(f"found-{day}", 1)
        yield day, [block for block in group[1] if block]


class SurveyArchive(beam.PTransform):
    """From a collection of one Job to a DayInput for each day that its window or library needs."""

    def expand(self, jobs: beam.PCollection) -> beam.PCollection:
        job = beam.pvalue.AsSingleton(jobs)
        return (
            jobs
            | beam.FlatMap(list_sources)
            | beam.Reshuffle()
            | beam.FlatMap(survey_source, job)
            | beam.GroupByKey()
            | beam.FlatMap(_to_day, job)
        )

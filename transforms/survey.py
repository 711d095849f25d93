"""Finds out which days an archive holds, and which parts of its logger files each one needs."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Iterator

import apache_beam as beam

from ..connectors.ledger import digest
from ..connectors.loggers.files import Block, LoggerFile, LoggerReader
from ..schemas.clock import DAY, HOUR, Day, Span
from ..schemas.library import LIBRARY_DAYS
from .job import DayInput, Job


def needed(window: Span) -> Span:
    """The window with the days before it that fill its library."""
    return Span(window.start - (LIBRARY_DAYS + 1) * DAY, window.end + DAY + 2 * HOUR)


def survey_camera(camera: str, job: Job) -> Iterator[tuple[int, Block | None]]:
    for day in job.archive.days(job.model.cameras[camera], needed(job.window)):
        yield day.start, None


def list_logger(logger: str, job: Job) -> Iterator[LoggerFile]:
    return job.archive.logger_files(next(x for x in job.model.site.loggers if x.id == logger))


def survey_file(file: LoggerFile, job: Job) -> Iterator[tuple[int, Block | None]]:
    """A file is read for this only once, until it changes."""
    site = job.model.site
    logger = next(x for x in site.loggers if x.id == file.logger)
    name = f"files/{uuid.uuid5(uuid.NAMESPACE_URL, repr((file.logger, file.path))).hex}"
    source = digest(file, logger, site.sensors_of(logger.id), site.maps.period, site.site.longitude)
    note = job.ledger.get(name)
    if note.get("source") == source:
        blocks = [
            Block(**entry | {"file": file, "days": tuple(entry["days"])})
            for entry in note["blocks"]
        ]
    else:
        blocks = LoggerReader(job.archive.store, site, logger).survey(file)
        entries = [vars(block) | {"file": file.path} for block in blocks]
        job.ledger.put(name, source=source, blocks=entries)
        beam.metrics.Metrics.counter("sunfield", "logger_files_surveyed").inc()
    return ((day, block) for block in blocks for day in block.days)


def to_day(group: tuple[int, Iterable[Block | None]], job: Job) -> Iterator[DayInput]:
    day, found = Day(group[0]), group[1]
    if day.span.overlaps(needed(job.window)) and day.start < job.window.end + 2 * HOUR:
        yield day, [block for block in found if block]


class SurveyArchive(beam.PTransform):
    """Gives a DayInput for each day that the window or its library needs."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._job = job

    def expand(self, root: beam.pvalue.PBegin) -> beam.PCollection:
        job, site = self._job, self._job.model.site
        frames = (
            root
            | "Cameras" >> beam.Create([camera.id for camera in site.cameras])
            | beam.FlatMap(survey_camera, job)
        )
        blocks = (
            root
            | "Loggers" >> beam.Create([x.id for x in site.loggers if site.sensors_of(x.id)])
            | beam.FlatMap(list_logger, job)
            | beam.Reshuffle()
            | beam.FlatMap(survey_file, job)
        )
        return (frames, blocks) | beam.Flatten() | beam.GroupByKey() | beam.FlatMap(to_day, job)

"""Finds out which days an archive holds, and which parts of its logger files each one needs."""

import math
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from ..connectors.archive import Trail
from ..connectors.forecasts.archived import (
    ForecastFile,
    ForecastPart,
    forecast_files,
    survey_issues,
    table_of,
)
from ..connectors.loggers.files import Block, LoggerFile, LoggerReader
from ..connectors.output.features import written_days
from ..connectors.output.ledger import Ledger, digest
from ..connectors.output.listings import Listing
from ..physics.intraday.standing import LONGEST_USE
from ..schemas.clock import DAY, MICRO, Day, Span
from ..schemas.errors import Unavailable
from ..schemas.library import LIBRARY_DAYS
from ..schemas.summary import Summary
from .fingerprints import code_digest
from .job import DayInput, Job, Jobs, unpack

Source = tuple[str, Trail] | LoggerFile | ForecastFile
"""A camera's id with one of its folders, or a logger's or a forecast's file."""
Part = Listing | Block | ForecastPart | str
Found = tuple[tuple[str, int], Part]
"""By its site, and the start of its day. Text says why a file of that day cannot be read."""


def _needed(job: Job) -> Span:
    """Whole days: those that the window reaches, and those of their library."""
    first, last = job.window.start - (LIBRARY_DAYS + 1) * DAY, job.window.end + 2 * DAY
    longitude = job.model.site.site.longitude
    return Span(
        *(Day.of(int(t), longitude).start if math.isfinite(t) else t for t in (first, last))
    )


def list_sources(job: Job) -> Iterator[Source]:
    site, archive = job.model.site, job.archive
    for camera in () if job.samples_only else site.recorders:
        yield from ((camera.id, trail) for trail in archive.folders(camera, _needed(job)))
    for logger in site.loggers:
        if site.sensors_of(logger.id):
            yield from archive.logger_files(logger)
    for table in () if job.samples_only else site.forecasts:
        yield from forecast_files(archive, table)


def survey_source(source: Source, job: Job) -> Iterator[Found]:
    """The lists of frames, or the blocks of readings, that one source has for each needed day."""
    needed = _needed(job)
    if isinstance(source, ForecastFile):
        parts = survey_forecasts(source, job)
        for day, part in parts.items():
            if day in needed or part.belongs_to_no_day:
                yield (job.site, day), part
    elif isinstance(source, LoggerFile):
        try:
            blocks = survey_file(source, job)
        except Unavailable as error:
            if source.named is None:  # It may hold any day.
                raise
            ends = (source.named // MICRO + side * (DAY // 2 - 1) for side in (-1, 1))
            days = {Day.of(end, job.model.site.site.longitude).start for end in ends}
            yield from (((job.site, day), str(error)) for day in days if day in needed)
            return
        for block in blocks:
            yield from (((job.site, day), block) for day in block.days if day in needed)
    else:
        frames = job.archive.within(source[1]).frames(job.model.recorders[source[0]], needed)
        yield from (((job.site, day.start), one) for day, one in job.listings.save(frames))


def survey_file(file: LoggerFile, job: Job) -> list[Block]:
    """Find which days each block of a logger file has. An unchanged file is read only once."""
    site = job.model.site
    logger = next(logger for logger in site.loggers if logger.id == file.logger)
    name = f"files/{uuid.uuid5(uuid.NAMESPACE_URL, repr((file.logger, file.path))).hex}"
    fingerprint = digest(
        code_digest(),
        file,
        logger,
        site.sensors_of(logger.id),
        site.maps.period,
        site.site.longitude,
    )
    ledger = Ledger(job.unclaimed, job.site)
    note = ledger.get(name)
    if note.get("source") == fingerprint:
        return [
            Block(**b | {"file": file} | {k: tuple(b[k]) for k in ("days", "day_digests")})
            for b in note["blocks"]
        ]
    blocks = LoggerReader(job.archive.store, site, logger).survey(file)
    ledger.put(name, source=fingerprint, blocks=[vars(b) | {"file": file.path} for b in blocks])
    beam.metrics.Metrics.counter("sunfield", "logger_files_surveyed").inc()
    return blocks


def survey_forecasts(file: ForecastFile, job: Job) -> dict[int, ForecastPart]:
    """By the start of each day, the part of a file whose runs may stand on it."""
    model, ledger = job.model, Ledger(job.unclaimed, job.site)
    table, longitude = table_of(model, file.forecast), model.site.site.longitude
    name = f"forecasts/{uuid.uuid5(uuid.NAMESPACE_URL, repr((file.forecast, file.path))).hex}"
    fingerprint = digest(code_digest(), file, model.fingerprint)
    if (note := ledger.get(name)).get("source") != fingerprint:
        found = survey_issues(model, job.archive.store, file)
        if isinstance(found, str):
            return {job.archive.day_of(file.named).start: ForecastPart(file, fault=found)}
        ledger.put(name, **(note := {"source": fingerprint, "issues": sorted(found.items())}))
    by_day = defaultdict[int, dict[int, str]](dict)
    for issued, own in note["issues"]:
        first = Day.of(math.ceil(table.known(issued * MICRO)), longitude).start
        for day in range(first, issued + LONGEST_USE + 1, DAY):
            by_day[day][issued] = own
    return {day: ForecastPart(file, (*own,), digest(own)) for day, own in by_day.items()}


def _list(packed: tuple[str, bytes]) -> Iterator[tuple[str, Source]]:
    yield from ((packed[0], source) for source in list_sources(unpack(packed[1])))


def _survey(item: tuple[str, Source], jobs: Jobs) -> Iterator[Found]:
    yield from survey_source(item[1], unpack(jobs[item[0]]))


def _is_dayless(found: Found, _: int) -> int:
    return int(isinstance(found[1], ForecastPart) and found[1].belongs_to_no_day)


def _tell(_: tuple[str, int], part: ForecastPart) -> Summary:
    return Summary(findings=[part.finding])


def _written(packed: tuple[str, bytes]) -> Iterator[Found]:
    """The days of the window that OUT holds, of which the archive may have nothing left."""
    job = unpack(packed[1])
    days = (
        () if job.samples_only else written_days(job.out, job.site, job.model.site.site.longitude)
    )
    yield from (((job.site, day.start), "") for day in days if day.span.overlaps(job.window))


def _to_day(group: tuple[Any, Iterable[Part]], jobs: Jobs) -> Iterator[DayInput]:
    (site, start), parts = group[0], list(group[1])
    if Day(start).reach.start < unpack(jobs[site]).window.end:
        listings = tuple(part for part in parts if isinstance(part, Listing))
        blocks = tuple(part for part in parts if isinstance(part, Block))
        unread = max((part for part in parts if isinstance(part, str)), default="")
        forecasts = tuple(sorted(part for part in parts if isinstance(part, ForecastPart)))
        if len(forecasts) < len(parts) or any(part.fault for part in forecasts):
            yield DayInput(site, Day(start), listings, blocks, unread, forecasts)


class SurveyArchive(beam.PTransform):
    """From the output of OpenSites to the input of each day that a window or its library needs.

    Each camera's folder for a day, and each logger file, may go to another worker.

    Attributes
    ----------
    summaries : PCollection
        Once it is applied, a Summary with a finding for each outside forecast's file that cannot
        be read and has no date in its name. Such a file belongs to no day.

    Examples
    --------
    >>> from sunfield.pipelines.replay import OpenSites
    >>> jobs = beam.Pipeline("FnApiRunner") | OpenSites("demo/archive/site.toml", "demo/out")
    >>> days = jobs | SurveyArchive()
    """

    def expand(self, packed: beam.PCollection) -> beam.PCollection:
        jobs = beam.pvalue.AsDict(packed)
        surveyed = packed | beam.FlatMap(_list) | beam.Reshuffle() | beam.FlatMap(_survey, jobs)
        dated, dayless = surveyed | beam.Partition(_is_dayless, 2)
        self.summaries = dayless | beam.MapTuple(_tell)
        found = (dated, packed | beam.FlatMap(_written)) | beam.Flatten()
        return found | beam.GroupByKey() | beam.FlatMap(_to_day, jobs)

"""The replay graph: an archive in, Parquet out."""

import contextlib
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import apache_beam as beam

from ..connectors.archive import Archive
from ..connectors.output.ledger import Ledger
from ..connectors.storage.store import PATIENCE, Store
from ..physics.sources import Source
from ..schemas.clock import Span
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.site import Method
from ..schemas.summary import KEPT, UNDONE, Summary
from ..transforms.day_writer import WriteDays as WriteDays
from ..transforms.days import ComputeDays as ComputeDays
from ..transforms.days import ReplayDays
from ..transforms.survey import SurveyArchive as SurveyArchive
from .processes.loopback import grpc_on_loopback
from .processes.progress import ReplayStatus, watching
from .processes.runner import gist, local_cores, make_pipeline, names_a_runner
from .replay_jobs import OpenSites as OpenSites
from .replay_jobs import SiteFiles, open_jobs

_MOST_THREADS = 4
"""The step takes a quarter to two thirds of the time, so more decoders would only wait."""
_USABLE = "frames", "frames_sky", "bursts", "samples", "days_kept"
"""A replay that counts none of these has found nothing to process."""


def replay(
    site: SiteFiles,
    out: str | Path,
    *,
    archive: str | Path | None = None,
    window: Span = Span(),  # noqa: B008  It is frozen.
    workers: int | None = None,
    method: Method = "default",
    samples_only: bool = False,
    beam_options: Sequence[str] = (),
    progress: Callable[[float], None] | None = None,
    status: Callable[[ReplayStatus], None] | None = None,
    dry_run: bool = False,
    again: bool = False,
    sources: Sequence[Source[Any]] = (),
) -> Summary:
    """Turn the archives of one site, or of several, into tables.

    Days whose results are current are skipped, and so are those of which inputs are gone.

    Parameters
    ----------
    site : str, Path or list of them
        The site files.
    out : str or Path
        A folder, or an `s3://` or `gs://` URL.
    archive : str or Path, optional
        A folder or a bucket's URL. By default it is the site file's folder. With several sites,
        `{site}` in it stands for each one's id.
    window : Span
        The period, from `to_span`. By default it is all time.
    workers : int, optional
        How many days are computed at once. By default there is one for each core.
    method : {"default", "paper"}
        Our methods, or the published ones.
    samples_only : bool
        Only screen the readings, into `samples`.
    beam_options : list of str
        Options for Beam, such as a runner.
    progress : callable, optional
        It is called with the share that is done, from 0 to 1.
    status : callable, optional
        It is called with a ReplayStatus, which also tells which days are stale.
    dry_run : bool
        Compute nothing, and only tell `status`.
    again : bool
        Make the days anew from what input is left, even if they are current.
    sources : list of Source
        Sources of your own, beside those that the site file names.

    Returns
    -------
    Summary
        The counts, rejects and findings.

    Raises
    ------
    UsageError
        For a bad site file or argument.
    SunfieldError
        If no input was usable, or once all other days are done if one could not be.

    Examples
    --------
    >>> replay("demo/archive/site.toml", "demo/out", workers=1).counts["days"]
    3
    """
    settings = {"samples_only": samples_only, "again": again}
    jobs = open_jobs(site, out, archive, window, method, sources, dry_run, **settings)
    archives = [Archive(Store(job.archive_location), job.model.site) for job in jobs]
    cores, remote = local_cores(), names_a_runner(beam_options)
    if not workers:
        workers = 1 if remote else min(sum(one.count_days(cores) for one in archives), cores)
    # A core for each worker's step, and the others for decoding. A bucket's delays need threads.
    spare = jobs[0].threads if remote else min(max(cores // workers - 1, 0), _MOST_THREADS)
    first, run = jobs[0].site, jobs[0].run
    watched_at = first if progress or status else None
    packed = [
        replace(
            job, threads=_MOST_THREADS if one.store.in_bucket else spare, watched_at=watched_at
        ).pack()
        for job, one in zip(jobs, archives, strict=True)
    ]

    def tell(now: ReplayStatus) -> None:
        if progress:
            progress(now.share)
        if status:
            status(now)

    target = Store(out, PATIENCE)
    ledger = Ledger(target, first)
    with watching(ledger, run, tell if watched_at else None):
        with (
            _naming_the_cause(),
            grpc_on_loopback(),
            _as_data(packed, remote) as source,
            make_pipeline(beam_options, workers) as pipeline,
        ):
            sites = pipeline | source
            survey = SurveyArchive()
            of_days = sites | survey | ReplayDays(sites, 0 if remote else workers)
            summaries = (of_days, survey.summaries) | "All summaries" >> beam.Flatten()
            where = pipeline | "Where" >> beam.Create([(target.location, first, run)])
            _ = where | beam.Map(_sum_up, beam.pvalue.AsIter(summaries))
        summary = Summary(**ledger.get(f"runs/{run}"))
    if kept := summary.days(KEPT):
        summary.findings.append(
            f"{len(kept):,} day(s) keep their earlier results, as inputs of theirs are gone: "
            f"{_some(kept)}. The archive lacks {summary.examples[KEPT]}, for one. "
            "To make days anew from what is left, give --again with --start and --end."
        )
    if dry_run:
        return summary
    for job in jobs:
        job.check_claim()
    if progress:
        progress(1.0)

    if UNDONE in summary.examples:
        raise DaysUndone(summary)
    if not any(map(summary.counts.get, _USABLE)):
        raise NothingToProcess(", ".join(str(one.store) for one in archives), window, summary)
    return summary


@contextlib.contextmanager
def _as_data(jobs: list[tuple[str, bytes]], remote: bool) -> Iterator[beam.PTransform]:
    """A source of the packed jobs, which workers on this machine read from files.

    Beam compresses whatever is in the graph, slowly and more than once. As arguments, the jobs
    would be in each of its steps.
    """
    if remote:
        yield beam.Create(jobs)
        return
    with tempfile.TemporaryDirectory(prefix="sunfield-") as folder:
        files = [(site, f"{folder}/{number}") for number, (site, _) in enumerate(jobs)]
        for (_, file), (_, packed) in zip(files, jobs, strict=True):
            Path(file).write_bytes(packed)
        yield "Jobs" >> beam.Create(files) | beam.MapTuple(_read_job)


def _read_job(site: str, file: str) -> tuple[str, bytes]:
    return site, Path(file).read_bytes()


@contextlib.contextmanager
def _naming_the_cause() -> Iterator[None]:
    """A runner wraps a worker's error in pages of its own."""
    try:
        yield
    except Exception as error:
        if "Channel closed prematurely" in str(error):
            cause = "a worker's process has ended, as when the machine runs out of memory"
            raise SunfieldError(f"the replay has stopped: {cause}. Run it again.") from error
        if isinstance(error, UsageError) or not (
            isinstance(error, SunfieldError) or "sunfield.schemas.errors" in str(error)
        ):
            raise
        raise SunfieldError(f"the replay has stopped: {gist(error)}") from error


def _some(days: list[str]) -> str:
    return ", ".join(days[:5]) + ", …" * (len(days) > 5)


class DaysUndone(SunfieldError):
    """Some days failed. `summary` is of the others."""

    def __init__(self, summary: Summary) -> None:
        self.summary = summary
        days = summary.days(UNDONE)
        super().__init__(
            f"{len(days):,} day(s) are not done: {_some(days)}\n"
            f"One cause is: {summary.examples[UNDONE]}\nRun the replay again once that is mended."
        )


class NothingToProcess(SunfieldError):
    def __init__(self, archive: Store | str, window: Span, summary: Summary) -> None:
        self.summary = summary
        when = "" if window == Span() else " between --start and --end"
        super().__init__(
            f"found no usable frame or reading in {archive}{when}. "
            "`sunfield check` shows what the site file's patterns match."
        )


def _sum_up(where: tuple[str, str, str], summaries: Iterable[Summary]) -> None:
    out, site, run = where
    Ledger(Store(out, PATIENCE), site).put(f"runs/{run}", **vars(Summary.merge(summaries)))

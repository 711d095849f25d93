"""The replay graph: an archive in, Parquet out."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import apache_beam as beam

from ..connectors.inspection import open_archive
from ..connectors.site_file import load_site
from ..connectors.storage import Store, prepare_out
from ..schemas.clock import Span
from ..schemas.errors import SunfieldError
from ..schemas.site import Method
from ..schemas.summary import Summary
from ..transforms.days import ReplayDays
from ..transforms.job import Job
from ..transforms.survey import SurveyArchive
from .runner import local_cores, make_pipeline

HARVEST_SHARE = 0.2
"""Of a day's work, for the progress bar."""


def replay(
    site: str | Path,
    out: str | Path,
    *,
    archive: str | Path | None = None,
    window: Span = Span(),  # noqa: B008  It is frozen.
    workers: int | None = None,
    method: Method = "default",
    samples_only: bool = False,
    beam_options: Sequence[str] = (),
    progress: Callable[[float], None] | None = None,
) -> Summary:
    """Turn an archive into tables under `out`. `progress` hears how far it is, from 0 to 1.

    Raises UsageError for a bad site file or argument, and SunfieldError if no input was usable.
    """
    model = load_site(site, method)
    files, target = open_archive(Path(site), model.site, archive), Store(out)
    source = files.store
    cores = local_cores()
    workers = workers or files.count_days(up_to=cores)
    threads = min(cores, max(cores // workers, 2), 4)
    job = Job(
        model, source.location, target.location, window, threads, uuid.uuid4().hex, samples_only
    )
    prepare_out(target)

    with _watching(job, progress):
        with make_pipeline(beam_options, workers) as pipeline:
            # As data the job is sent once. As an argument, Beam would compress it for each step.
            jobs = pipeline | beam.Create([job])
            summaries = jobs | SurveyArchive() | ReplayDays(jobs)
            _ = jobs | beam.Map(_sum_up, beam.pvalue.AsIter(summaries))
        summary = Summary(**job.ledger.get(f"runs/{job.run}"))

    if not any(map(summary.counts.get, ("frames", "frames_sky", "bursts", "samples"))):
        raise NothingToProcess(source, window, summary)
    return summary


class NothingToProcess(SunfieldError):
    def __init__(self, archive: Store, window: Span, summary: Summary) -> None:
        self.summary = summary
        when = "" if window == Span() else " between --start and --end"
        super().__init__(
            f"found no usable frame or reading in {archive}{when}. "
            "`sunfield check` shows what the site file's patterns match."
        )


def _sum_up(job: Job, summaries: Iterable[Summary]) -> None:
    job.ledger.put(f"runs/{job.run}", **vars(Summary.merge(summaries)))


@contextmanager
def _watching(job: Job, progress: Callable[[float], None] | None) -> Iterator[None]:
    """Follows the workers' notes in the ledger, which works on any runner, then removes them."""
    stop, done = threading.Event(), dict[str, float]()

    def own() -> list[str]:
        return [name for name in job.ledger.names("runs") if job.run in name]

    def follow() -> None:
        while progress and not stop.wait(0.3):
            for name in own():
                if done.get(name) != 1:
                    done[name] = job.ledger.get(name).get("done", 0)
            found, harvest, compute = (
                sum(share for name, share in done.items() if f"-{task}-" in name)
                for task in ("found", "harvest", "compute")
            )
            if found:
                progress(min((HARVEST_SHARE * harvest + (1 - HARVEST_SHARE) * compute) / found, 1))

    watcher = threading.Thread(target=follow, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        stop.set()
        watcher.join()
        for name in own():
            job.ledger.drop(name)
    if progress:
        progress(1.0)

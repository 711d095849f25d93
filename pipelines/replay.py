"""The replay graph: an archive in, Parquet out."""

from __future__ import annotations

import os
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions

from ..connectors.archive import Archive
from ..connectors.inspection import require_columns
from ..connectors.site_file import load_site
from ..connectors.storage import Store
from ..schemas.clock import Span
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.site import Method
from ..transforms.days import ReplayDays
from ..transforms.job import DayInput, Job, Summary
from ..transforms.survey import SurveyArchive

LOCAL_RUNNER = "apache_beam.runners.portability.fn_api_runner.FnApiRunner"
"""Named in full, because `DirectRunner` first tries to download another engine."""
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
    beam_options: Sequence[str] = (),
    progress: Callable[[float], None] | None = None,
) -> Summary:
    """Turn an archive into tables under `out`. `progress` hears how far it is, from 0 to 1.

    Raises UsageError for a bad site file or argument, and SunfieldError if no input was usable.
    """
    model = load_site(site, method)
    source, target = Store(Path(site).parent if archive is None else archive), Store(out)
    if not source.is_folder():
        raise UsageError(f"--archive: {source} is not a folder")
    files = Archive(source, model.site)
    require_columns(files, model.site, str(site))
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    threads = min(max(cores // (workers or 1), 1), 2 if workers is None else 4)
    job = Job(model, source.root, target.root, window, threads, uuid.uuid4().hex)
    try:
        target.sweep()
        job.ledger.put(f"runs/{job.run}")
    except OSError as error:
        raise UsageError(f"--out: cannot write to {target}: {error.strerror}") from None

    with _watching(job, progress):
        options = _options(beam_options, workers or files.count_days(up_to=cores))
        with beam.Pipeline(options=options) as pipeline:
            days = pipeline | SurveyArchive(job)
            _ = days | beam.Map(_announce, job)
            _ = (
                days
                | ReplayDays(job)
                | beam.CombineGlobally(Summary.merge)
                | beam.Map(_sum_up, job)
            )
        summary = Summary(**job.ledger.get(f"runs/{job.run}"))

    if not summary.counts.get("frames") and not summary.counts.get("samples"):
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


def _options(given: Sequence[str], workers: int) -> PipelineOptions:
    mode = "multi_processing" if workers > 1 else "in_memory"
    local = [f"--direct_num_workers={workers}", f"--direct_running_mode={mode}"]
    options = PipelineOptions([*local, "--no_save_main_session", *given])
    standard = options.view_as(StandardOptions)
    standard.runner = standard.runner or LOCAL_RUNNER
    return options


def _announce(item: DayInput, job: Job) -> None:
    job.report(f"found-{item[0]}", 1)


def _sum_up(summary: Summary, job: Job) -> None:
    job.ledger.put(f"runs/{job.run}", **vars(summary))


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

"""The replay graph: an archive in, Parquet out."""

import contextlib
import math
import tempfile
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import apache_beam as beam

from ..connectors.archive.opening import open_archive
from ..connectors.output.ledger import Ledger
from ..connectors.output.ownership import check_claim, claim
from ..connectors.site.site_file import load_site
from ..connectors.storage.store import PATIENCE, Store, prepare_out
from ..physics.geometry.grid import ground_crs, to_ground
from ..products.catalogue import stored_place
from ..schemas.clock import Span
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.site import Method, Place
from ..schemas.summary import UNDONE, Summary
from ..transforms.days import ReplayDays
from ..transforms.job import Job
from ..transforms.survey import SurveyArchive
from .loopback import grpc_on_loopback
from .progress import ReplayStatus, watching
from .runner import gist, local_cores, make_pipeline, names_a_runner

_MOST_THREADS = 4
"""The step takes a quarter to two thirds of the time, so more decoders would only wait."""
_SAME_SITE = 50_000
"""Metres by which a site's origin may move. Any further, and it is taken for another site."""


def replay(
    site: str | Path | Sequence[str | Path],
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
) -> Summary:
    """Turn the archives of one site file, or of several, into tables under `out`.

    With several, `{site}` in `archive` stands for each one's id. `progress` hears how far it is,
    from 0 to 1, and `status` hears more. Days whose results are current are skipped. With
    `dry_run` nothing is computed, and `status` hears which days are stale.

    Raises UsageError for a bad site file or argument, and SunfieldError if no input was usable, or
    once all other days are done if one could not be.
    """
    paths = [Path(site)] if isinstance(site, str | Path) else [*map(Path, site)]
    models = [load_site(path, method) for path in paths]
    ids = [model.site.site.id for model in models]
    if not ids or len(set(ids)) < len(ids):
        twice = "".join(f': "{name}" has {n}' for name, n in Counter(ids).most_common(1))
        raise UsageError(f"give one site file for each site{twice}")
    locations = [
        str(archive).replace("{site}", name) if archive and len(ids) > 1 else archive
        for name in ids
    ]
    archives = [
        open_archive(p, m.site, at) for p, m, at in zip(paths, models, locations, strict=True)
    ]
    target, cores, remote = Store(out), local_cores(), names_a_runner(beam_options)
    prepare_out(target)
    for model in models:
        _check_place(target, model.site.site)
    for model in () if dry_run else models:
        claim(target, model.site.site.id, model.fingerprint)
    if not workers:
        workers = 1 if remote else min(sum(one.count_days(cores) for one in archives), cores)
    # A core for each worker's step, and the others for decoding. A bucket's delays need threads.
    spare = 2 if remote else min(max(cores // workers - 1, 0), _MOST_THREADS)
    run, watched_at = uuid.uuid4().hex, ids[0] if progress or status else None
    jobs = [
        Job(
            model,
            store.location,
            target.location,
            window,
            _MOST_THREADS if store.in_bucket else spare,
            run,
            samples_only,
            watched_at,
            claimed=not dry_run,
            dry_run=dry_run,
        ).pack()
        for model, store in zip(models, (one.store for one in archives), strict=True)
    ]

    def tell(now: ReplayStatus) -> None:
        if progress:
            progress(now.share)
        if status:
            status(now)

    target = Store(out, PATIENCE)
    ledger = Ledger(target, ids[0])
    with watching(ledger, run, tell if watched_at else None):
        with (
            _naming_the_cause(),
            grpc_on_loopback(),
            _as_data(jobs, remote) as source,
            make_pipeline(beam_options, workers) as pipeline,
        ):
            packed = pipeline | source
            summaries = packed | SurveyArchive() | ReplayDays(packed, 0 if remote else workers)
            where = pipeline | "Where" >> beam.Create([(target.location, ids[0], run)])
            _ = where | beam.Map(_sum_up, beam.pvalue.AsIter(summaries))
        summary = Summary(**ledger.get(f"runs/{run}"))
    if dry_run:
        return summary
    for model in models:
        check_claim(target, model.site.site.id, model.fingerprint)
    if progress:
        progress(1.0)

    if UNDONE in summary.examples:
        raise DaysUndone(summary)
    if not any(map(summary.counts.get, ("frames", "frames_sky", "bursts", "samples"))):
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


def _check_place(out: Store, place: Place) -> None:
    """Refuse to write over the tables of another site that has the same id."""
    if (stored := stored_place(out, place.id)) is None:
        return
    crs = ground_crs(stored.latitude, stored.longitude)
    if (apart := math.hypot(*to_ground(crs, place.latitude, place.longitude))) > _SAME_SITE:
        raise UsageError(
            f'{out} holds a site "{place.id}" at latitude {stored.latitude}, longitude '
            f"{stored.longitude}, which is {apart / 1000:,.0f} km from this one. Give it another "
            "id or --out. If those results are wrong, delete them first."
        )


@contextlib.contextmanager
def _naming_the_cause() -> Iterator[None]:
    """A runner wraps a worker's error in pages of its own."""
    try:
        yield
    except Exception as error:
        if isinstance(error, UsageError) or not (
            isinstance(error, SunfieldError) or "sunfield.schemas.errors" in str(error)
        ):
            raise
        raise SunfieldError(f"the replay has stopped: {gist(error)}") from error


class DaysUndone(SunfieldError):
    """Some days failed. `summary` is of the others."""

    def __init__(self, summary: Summary) -> None:
        self.summary = summary
        days = sorted(
            name.removeprefix(UNDONE) for name in summary.counts if name.startswith(UNDONE)
        )
        super().__init__(
            f"{len(days):,} day(s) are not done: {', '.join(days[:5])}{', …' * (len(days) > 5)}\n"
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

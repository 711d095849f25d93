"""Turns a replay's site files and options into a Job for each site, with which its graph begins."""

import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import apache_beam as beam

from ..connectors.archive.opening import open_archive
from ..connectors.output.ownership import claim
from ..connectors.storage.store import Store, prepare_out
from ..physics.sources import Source
from ..schemas.clock import Span
from ..schemas.site import Method
from ..transforms.job import Job
from .site_files import SiteFiles as SiteFiles
from .site_files import check_place, load_sites

_THREADS = 2
"""That decode frames on a worker whose cores are not known."""


def open_jobs(
    site: SiteFiles,
    out: str | Path,
    archive: str | Path | None,
    window: Span,
    method: Method,
    sources: Sequence[Source[Any]],
    dry_run: bool = False,
    **settings: Any,
) -> list[Job]:
    """Check the site files against their archives and OUT, and claim the sites there.

    The further `settings` are those of Job. Raises UsageError.
    """
    paths, models = zip(*load_sites(site, method, sources), strict=True)
    ids = [model.site.site.id for model in models]
    stores = [
        open_archive(
            path,
            model.site,
            str(archive).replace("{site}", name) if archive and ids[1:] else archive,
        ).store
        for path, model, name in zip(paths, models, ids, strict=True)
    ]
    target, run = Store(out), uuid.uuid4().hex
    prepare_out(target)
    for model in models:
        check_place(target, model.site.site)
    settings |= {"claimed": not dry_run, "dry_run": dry_run}
    jobs = [
        Job(model, store.location, target.location, window, _THREADS, run, **settings)
        for model, store in zip(models, stores, strict=True)
    ]
    for job in () if dry_run else jobs:
        claim(target, job.site, job.claim)
    return jobs


class OpenSites(beam.PTransform):
    """The root of a replay's graph. It gives a job for each site, which the other transforms need.

    Parameters
    ----------
    site, out, archive, window, method, again, sources
        As for `replay`. `out` holds the library, even if no tables are written.

    Raises
    ------
    UsageError
        For a bad site file or argument.

    Examples
    --------
    >>> jobs = beam.Pipeline("FnApiRunner") | OpenSites("demo/archive/site.toml", "demo/out")
    """

    def __init__(
        self,
        site: SiteFiles,
        out: str | Path,
        *,
        archive: str | Path | None = None,
        window: Span = Span(),  # noqa: B008  It is frozen.
        method: Method = "default",
        again: bool = False,
        sources: Sequence[Source[Any]] = (),
    ) -> None:
        super().__init__()
        self._jobs = [
            job.pack()
            for job in open_jobs(site, out, archive, window, method, sources, again=again)
        ]

    def expand(self, pipeline: beam.Pipeline) -> beam.PCollection:
        return pipeline | beam.Create(self._jobs)

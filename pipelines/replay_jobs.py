"""Turns a replay's site files and options into a Job for each site, with which its graph begins."""

import math
import uuid
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import apache_beam as beam

from ..connectors.archive.opening import open_archive
from ..connectors.output.ownership import claim
from ..connectors.site.site_file import load_site
from ..connectors.storage.store import Store, prepare_out
from ..physics.geometry.grid import ground_crs, to_ground
from ..physics.sources import Source
from ..products.catalogue import stored_place
from ..schemas.clock import Span
from ..schemas.errors import UsageError
from ..schemas.site import Method, Place
from ..transforms.job import Job

SiteFiles = str | Path | Sequence[str | Path]
_THREADS = 2
"""That decode frames on a worker whose cores are not known."""
_SAME_SITE = 50_000
"""Metres by which a site's origin may move. Any further, and it is taken for another site."""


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
    paths = [Path(site)] if isinstance(site, str | Path) else [*map(Path, site)]
    models = [load_site(path, method, sources=sources) for path in paths]
    ids = [model.site.site.id for model in models]
    if not ids or len(set(ids)) < len(ids):
        twice = "".join(f': "{name}" has {n}' for name, n in Counter(ids).most_common(1))
        raise UsageError(f"give one site file for each site{twice}")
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
        _check_place(target, model.site.site)
    settings |= {"claimed": not dry_run, "dry_run": dry_run}
    jobs = [
        Job(model, store.location, target.location, window, _THREADS, run, **settings)
        for model, store in zip(models, stores, strict=True)
    ]
    for job in () if dry_run else jobs:
        claim(target, job.site, job.claim)
    return jobs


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

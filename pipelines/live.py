"""`sunfield live`: an archive's folders to tables and live results, in this one process."""

import logging
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from ..connectors.archive.opening import open_archive
from ..connectors.mqtt.broker import MqttBroker
from ..connectors.site.site_file import load_site
from ..connectors.storage.store import Store, prepare_out
from ..physics.loop.containment import observe_contained
from ..physics.sources import Source
from ..products.tables import Moment, to_span
from ..schemas.errors import SunfieldError, Unavailable
from ..schemas.site import Method
from ..schemas.summary import Summary
from ..transforms.cores import local_cores
from ..transforms.live_job import ArchiveJob
from ..transforms.reading import Reading
from ..transforms.session import Session
from .processes.supervision import Status, lacking_days
from .site_files import check_place

_WAKE_EVERY = 0.5
"""Seconds between looks at whether it is to stop, while no tick comes."""
_RETRY = 5.0
"""Seconds before it starts again from its checkpoint, when OUT has been away."""
_MOST_THREADS = 8
"""That decode one tick's frames."""
_log = logging.getLogger("sunfield.stream")


def live(
    site: str | Path,
    out: str | Path,
    *,
    archive: str | Path | None = None,
    start: Moment = None,
    method: Method = "default",
    mqtt: str | None = None,
    stop: threading.Event | None = None,
    busy: threading.Event | None = None,
    status: Callable[[Status], None] | None = None,
    sources: Sequence[Source[Any]] = (),
) -> Summary:
    """Turn an archive into tables and live results as it grows, until `stop` is set.

    It begins with what the archive holds, or goes on from where its last run left off.

    Parameters
    ----------
    site : str or Path
        The site file.
    out : str or Path
        A folder, or an `s3://` or `gs://` URL.
    archive : str or Path, optional
        A folder or a bucket's URL. By default it is the site file's folder.
    start : datetime or str, optional
        Earlier input is left out. It is in UTC unless it has an offset.
    method : {"default", "paper"}
        Our methods, or the published ones.
    mqtt : str, optional
        An MQTT broker that gets each result, as `mqtt://[USER@]HOST[:PORT][/PREFIX]`.
    stop : threading.Event, optional
        Setting it ends the work.
    busy : threading.Event, optional
        It is set while a tick is computed, for `serving` to heed.
    status : callable, optional
        It is called with a Status, which tells how far the work is.
    sources : list of Source
        Sources of your own, beside those that the site file names.

    Returns
    -------
    Summary
        The counts, rejects and findings.

    Examples
    --------
    >>> stop = threading.Event()
    >>> def after_a_tick(status):
    ...     if status.progress.ticks:
    ...         stop.set()
    >>> live("demo/archive/site.toml", "followed", stop=stop, status=after_a_tick).counts["ticks"]
    1
    """
    model, broker = load_site(site, method, sources=sources), MqttBroker.of(mqtt) if mqtt else None
    files, target = open_archive(Path(site), model.site, archive), Store(out)
    first = to_span(start, None).start
    prepare_out(target)
    check_place(target, model.site.site)
    job = ArchiveJob(model, files, target.location, uuid.uuid4().hex, first, broker)
    job.checkpoint()  # A damaged one is named before the site is taken over.
    job.announce()
    stop, busy = stop or threading.Event(), busy or threading.Event()
    while True:
        try:
            _follow(job, stop, busy, status or (lambda _: None))
            break
        except Unavailable as error:
            job.give_up(error)
            if stop.wait(_RETRY):
                raise
        except SunfieldError as error:
            job.give_up(error)
            raise
    if (summary := job.ended()) is None:
        raise SunfieldError(f"another job has taken over this site in {target}")
    if lacking := lacking_days(summary):
        _log.warning("%s", lacking)
    return summary


def _follow(
    job: ArchiveJob, stop: threading.Event, busy: threading.Event, status: Callable[[Status], None]
) -> None:
    """Read, observe and step from the checkpoint on, until it is stopped or replaced."""
    threads = min(local_cores(), _MOST_THREADS)
    with (
        closing(Reading(job)) as reading,
        closing(Session(job)) as session,
        ThreadPoolExecutor(threads, "observe") as pool,
    ):
        while not (reading.over or session.ended):
            if release := reading.reader.stop() if stop.is_set() else reading.next(_WAKE_EVERY):
                frames = release.tick.frames if release.tick else []
                busy.set()
                try:
                    session.take(
                        release, [*pool.map(partial(observe_contained, job.model), frames)]
                    )
                finally:
                    busy.clear()
            else:
                session.note_health()
            status(Status(session.progress, reading.reader.lag))

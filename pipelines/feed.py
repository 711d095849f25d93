"""`sunfield feed`: an archive, or files as they arrive, to Kafka."""

import hashlib
import threading
import time
from collections.abc import Callable
from pathlib import Path

from ..connectors.archive.opening import open_archive
from ..connectors.feeding.scan import Batches, Scan
from ..connectors.feeding.sender import Sender, open_sender
from ..connectors.kafka.broker import Broker
from ..connectors.site.site_file import load_untrained_site
from ..schemas.clock import Span
from ..schemas.errors import SunfieldError, Unavailable
from ..schemas.inputs import ForecastRun, Frame, Readings, Reject
from ..schemas.messages import Input
from ..schemas.site import Site
from ..schemas.summary import Summary
from ..schemas.tables import reject_rows

LOOK_EVERY = 0.25
"""Seconds between a follower's looks, or up to 2 if a look takes long."""
LONGEST_PAUSE = 60
"""Seconds of the archive's time. A paced feed cuts longer gaps, such as nights, to one tick."""


class _Pace:
    def __init__(self, site: Site, speed: float | None, stop: threading.Event) -> None:
        self._speed, self._stop, self._period = speed, stop, site.maps.period
        periods = [camera.period for camera in site.recorders] + [
            log.period for log in site.loggers
        ]
        self._longest = max(LONGEST_PAUSE, self._period, min(periods))
        self._last: tuple[int, float] | None = None

    def wait_for(self, tick: int) -> None:
        due = time.monotonic()
        if self._speed and self._last:
            gap = tick - self._last[0]
            due = self._last[1] + (gap if gap <= self._longest else self._period) / self._speed
            self._stop.wait(due - time.monotonic())
        self._last = tick, due


def feed(
    site: str | Path,
    *,
    brokers: str,
    archive: str | Path | None = None,
    window: Span = Span(),  # noqa: B008  It is frozen.
    follow: bool = False,
    speed: float | None = None,
    again: bool = False,
    topic_prefix: str = "sunfield",
    kafka_config: str | Path | None = None,
    stop: threading.Event | None = None,
    warn: Callable[[str], None] = lambda _: None,
) -> Summary:
    """Send a site's archive to its Kafka topics, in time order.

    Once it has begun, it waits for a broker or a bucket that goes away.

    Parameters
    ----------
    site : str or Path
        The site file.
    brokers : str
        HOST:PORT, or several with commas between them.
    archive : str or Path, optional
        A folder or a bucket's URL. By default it is the site file's folder.
    window : Span
        The period, from `to_span`. By default it is all time.
    follow : bool
        Go on with files as they arrive, until `stop` is set.
    speed : float, optional
        1 is real time. By default it sends as fast as it can.
    again : bool
        Also send what was sent before.
    topic_prefix : str
        The first part of the topics' names.
    kafka_config : str or Path, optional
        A properties file for TLS and SASL.
    stop : threading.Event, optional
        Setting it ends the work.
    warn : callable
        It is called with the text of each warning.

    Returns
    -------
    Summary
        The counts of what was sent.

    Examples
    --------
    >>> import os
    >>> sent = feed("demo/archive/site.toml", brokers=os.environ["BROKERS"], again=True)
    >>> sent.counts["frames"] > 0
    True
    """
    model, stop = load_untrained_site(Path(site)), stop or threading.Event()
    files = open_archive(Path(site), model.site, archive)
    config = str(kafka_config) if kafka_config else None
    broker = Broker(brokers, model.site.site.id, topic_prefix, config)
    topics = broker.prepare()
    for warning in topics.warnings:
        warn(warning)
    name = hashlib.sha256(files.store.location.encode(errors="replace")).hexdigest()[:16]
    summary, away, found = Summary(), False, False

    def send(sender: Sender, batches: Batches, pace: _Pace | None) -> None:
        for tick, items in batches:
            if pace:
                pace.wait_for(tick)
            if stop.is_set():
                return
            sender.send(tick, items)
            _count(summary, items)

    while not stop.is_set():
        try:
            with open_sender(broker, model.site, name, again) as sender:
                if away:
                    warn("going on")
                away = again = False
                scan = Scan(model, files, sender.sent, window, topics.largest, follow)
                send(sender, scan.backlog(), _Pace(model.site, speed, stop))
                while follow and not stop.is_set():
                    began = time.monotonic()
                    send(sender, scan.news(), None)
                    stop.wait(min(max(LOOK_EVERY, 3 * (time.monotonic() - began)), 2))
            found = scan.found
            break
        except Unavailable as error:
            if not away:
                warn(f"{error}. Waiting for it.")
            away = True
            stop.wait(1)
    if not (found or summary.counts or stop.is_set()):
        raise SunfieldError(
            f"found no frame or reading to send in {files.store}. "
            "`sunfield check` shows what the site file's patterns match."
        )
    return summary


def _count(summary: Summary, items: list[Input]) -> None:
    summary.count("ticks")
    for item in items:
        if isinstance(item, Reject):
            summary.count_rejects(reject_rows([item]))
        elif isinstance(item, Frame):
            summary.count("frames")
        elif isinstance(item, ForecastRun):
            summary.count("forecasts")
        elif isinstance(item, Readings):
            summary.count("samples", item.values.size)

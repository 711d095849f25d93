"""`sunfield health`: the streams' health under OUT, as a check and as metrics for Prometheus."""

import contextlib
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http import HTTPStatus
from http.server import ThreadingHTTPServer
from pathlib import Path
from typing import Any

from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    Gauge,
    generate_latest,
)

from ..connectors.live.health_notes import SiteHealth, read_health, streamed_sites
from ..connectors.serving import Handler, running
from ..connectors.storage.store import Store
from ..schemas.errors import SunfieldError, UsageError

_GAUGES = {
    "up": "1 if the site's job is running and not stalled, and nothing has failed lately.",
    "note_age_seconds": "The time since the site's job was last heard of.",
    "result_age_seconds": "The time since the site's last result was published.",
    "tick_age_seconds": "The time since the tick of the site's last result.",
    "lag_messages": "The messages that the site's job has yet to read.",
    "sun_elevation_degrees": "The sun's elevation at the site.",
    "ticks": "The ticks that the site's job has stepped.",
    "rejects": "The inputs that the site's job has rejected.",
}
_COUNTERS = {"ticks_stepped": "ticks", "inputs_rejected": "rejects"}
"""Two of the gauges again as counters, which `rate` and `increase` need. A new job resets them."""


def check_health(out: str | Path, site: str | None = None) -> list[SiteHealth]:
    """Give the health of each site that has been streamed into `out`.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    site : str, optional
        The id of one site. By default it takes all.

    Returns
    -------
    list of SiteHealth
        The `problem` of each is empty if it is well.

    Examples
    --------
    >>> import os
    >>> from sunfield.pipelines.stream import open_stream
    >>> job = open_stream("demo/archive/site.toml", "new", brokers=os.environ["BROKERS"])
    >>> check_health("new")[0].problem
    'its job has not begun'
    """
    store = Store(out)
    sites = [name for name in streamed_sites(store) if site in (None, name)]
    if not sites:
        raise SunfieldError(f"no stream has written to {store}" + f' for "{site}"' * bool(site))
    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(partial(read_health, store), sites))


def to_metrics(sites: list[SiteHealth]) -> bytes:
    """The sites' health in Prometheus's text format. What is not known is left out."""
    registry, now = CollectorRegistry(), time.time()
    gauges = [
        Gauge(f"sunfield_{k}", text, ["site"], registry=registry) for k, text in _GAUGES.items()
    ]
    about = "The time since a camera or logger last sent anything."
    inputs = Gauge("sunfield_input_age_seconds", about, ["site", "kind", "id"], registry=registry)
    counters = {
        field: Counter(f"sunfield_{name}", _GAUGES[field], ["site"], registry=registry)
        for name, field in _COUNTERS.items()
    }
    for one in sites:
        for field, counter in counters.items():
            counter.labels(one.site).inc(getattr(one, field))
        ages = (now - when if when else None for when in (one.heard, one.result, one.tick))
        values = not one.problem, *ages, one.lag, one.sun_elevation, one.ticks, one.rejects
        for gauge, value in zip(gauges, values, strict=True):
            if value is not None:
                gauge.labels(one.site).set(value)
        for source, when in one.inputs.items():
            inputs.labels(one.site, *source.split(" ", 1)).set(now - when)
    return generate_latest(registry)


class _Handler(Handler):
    def __init__(self, out: str | Path, site: str | None, *arguments: Any) -> None:
        self._out, self._site = out, site
        super().__init__(*arguments)

    def do_GET(self) -> None:
        if (path := self.path.partition("?")[0]) not in ("/metrics", "/healthz"):
            return self.answer(HTTPStatus.NOT_FOUND, b"ask for /metrics or /healthz\n")
        try:
            sites = check_health(self._out, self._site)
        except SunfieldError as error:
            return self.answer(HTTPStatus.SERVICE_UNAVAILABLE, f"{error}\n".encode())
        if path == "/metrics":
            return self.answer(HTTPStatus.OK, to_metrics(sites), CONTENT_TYPE_LATEST)
        problems = "".join(f"{one.site}: {one.problem}\n" for one in sites if one.problem)
        status = HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK
        return self.answer(status, problems.encode() or b"ok\n")


@contextlib.contextmanager
def serving(out: str | Path, address: str, site: str | None = None) -> Iterator[str]:
    """Serve `/metrics` and `/healthz` at PORT or HOST:PORT until the block ends, and give the URL.

    Without a host, only this machine can ask.
    """
    host, _, port = address.rpartition(":")
    try:
        where = host or "127.0.0.1", int(port)
        server = ThreadingHTTPServer(where, partial(_Handler, out, site))
    except (OSError, ValueError, OverflowError) as error:
        raise UsageError(f'--serve: cannot serve at "{address}": {error}') from None
    with running(server) as own:
        yield f"http://{where[0]}:{own}"

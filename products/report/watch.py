"""`sunfield report --watch`: serves the page on this machine, and keeps it up to date."""

import contextlib
import threading
from collections.abc import Iterator
from functools import lru_cache, partial
from http import HTTPStatus
from http.server import ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from ...connectors.output.ledger import digest
from ...connectors.serving import Handler, running
from ...connectors.storage.store import Store
from ...schemas.clock import DAY, Span, to_datetime
from ...schemas.errors import SunfieldError, UsageError
from ...schemas.tables import TABLES, site_folder
from ..tables import Moment, to_span
from .days import SiteDay, find_days, find_sites, summarise_day
from .detail import FULL
from .page import pack_day, render, site_entry, to_json


class Follower:
    """What OUT holds now. After the first look, only each site's newest day is looked at again."""

    def __init__(self, store: Store, site: str | None, span: Span) -> None:
        self._store, self._site, self._span = store, site, span
        self._days: dict[str, dict[str, tuple[SiteDay, dict[str, Any]]]] = {}
        self._lock, self._packed = threading.Lock(), lru_cache(4)(self._pack)

    def index(self) -> dict[str, Any]:
        with self._lock:
            sites = []
            for place in find_sites(self._store, self._site) if self._store.is_folder() else ():
                known = self._days.setdefault(place.id, {})
                start = known[max(known)][0].span.start if known else self._span.start
                for date, day in find_days(self._store, place, Span(start, self._span.end)).items():
                    stamp = self._stamp(day)
                    if date not in known or known[date][1]["stamp"] != stamp:
                        known[date] = day, summarise_day(day) | {"stamp": stamp}
                if known:
                    sites.append(site_entry(place, [summary for _, summary in known.values()]))
            return {"sites": sites, "live": True}

    def _stamp(self, day: SiteDay) -> str:
        """Changes with any of the day's files."""
        dates = {f"{to_datetime(day.day.start + shift):%Y-%m-%d}" for shift in (0, DAY - 1)}
        folders = (
            f"{site_folder(t, day.place.id)}/date={d}" for t in TABLES for d in sorted(dates)
        )
        return digest([entry for folder in folders for entry in self._store.list(folder)])

    def day(self, site: str, date: str) -> bytes | None:
        with self._lock:
            day, summary = self._days.get(site, {}).get(date, (None, {}))
        return self._packed(day, summary["stamp"]) if day else None

    def _pack(self, day: SiteDay, _stamp: str) -> bytes:
        return pack_day(day, FULL)


class _Handler(Handler):
    def __init__(self, follower: Follower, *arguments: Any) -> None:
        self._follower = follower
        super().__init__(*arguments)

    def do_GET(self) -> None:
        url, body, kind = urlsplit(self.path), None, "application/octet-stream"
        # Any other name is a foreign page's, which has pointed its own name at this machine.
        if self.headers.get("Host", "").partition(":")[0] not in ("localhost", "127.0.0.1"):
            return self.answer(HTTPStatus.FORBIDDEN, b"open it as localhost")
        try:
            if url.path == "/":
                body, kind = render({"sites": [], "live": True}), "text/html; charset=utf-8"
            elif url.path == "/index":
                body, kind = to_json(self._follower.index()).encode(), "application/json"
            elif url.path == "/day":
                query = dict(parse_qsl(url.query))
                body = self._follower.day(query.get("site", ""), query.get("date", ""))
        except (SunfieldError, OSError) as error:
            return self.answer(HTTPStatus.SERVICE_UNAVAILABLE, str(error).encode())
        if body is None:
            return self.answer(HTTPStatus.NOT_FOUND, b"there is no such page")
        return self.answer(HTTPStatus.OK, body, kind)


@contextlib.contextmanager
def watching(
    out: str | Path,
    port: int = 0,
    *,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
) -> Iterator[str]:
    """Serve the report until the block ends, and give its address. OUT need not exist yet."""
    handler = partial(_Handler, Follower(Store(out), site, to_span(start, end)))
    try:
        server = ThreadingHTTPServer(("127.0.0.1", port), handler)
    except OSError as error:
        raise UsageError(f"cannot serve on port {port}: {error.strerror}. See --port.") from None
    with running(server) as own:
        yield f"http://127.0.0.1:{own}/"

"""Server-sent events: a site's results as they come."""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import AsyncIterator, Callable

from fastapi.concurrency import run_in_threadpool

from ...connectors.live.newest import Kind
from ...connectors.live.results import to_json
from ...schemas.errors import SunfieldError
from .access import Turns
from .answers import Answers, NotFound, Rows
from .search import Series

MOST_LISTENERS = 200
_HEALTH_EVERY = 10.0
"""Seconds. These events tell a listener that the results have stopped, and keep proxies open."""
_KINDS: tuple[Kind, ...] = ("nowcast", "present")


class Events:
    """The streams of events, which end when the server is `closing`. `encode` gives their JSON."""

    def __init__(
        self,
        answers: Answers,
        encode: Callable[[Rows], bytes],
        turns: Turns,
        closing: threading.Event,
    ) -> None:
        self._answers, self._encode, self._turns, self._closing = answers, encode, turns, closing
        self._versions: dict[tuple[str, str], tuple[float, object]] = {}
        self.listeners = 0

    async def of(self, series: Series) -> AsyncIterator[bytes]:
        """The newest results at once, and then each newer one."""
        seen, told, last = object(), -math.inf, dict[Kind, int]()
        self.listeners += 1
        try:
            while not self._closing.is_set():
                try:
                    if (version := await self._version(series)) != seen:
                        await self._turns.admit()
                        yield await run_in_threadpool(self._news, series, last)
                        seen = version
                    if time.monotonic() - told > _HEALTH_EVERY:
                        health = await run_in_threadpool(self._answers.health, series.site)
                        yield _event("health", to_json(health))
                        told = time.monotonic()
                except (SunfieldError, OSError) as error:
                    yield _event("trouble", to_json({"detail": str(error)}))
                    return
                await asyncio.sleep(2 * self._answers.fresh)
        finally:
            self.listeners -= 1

    async def _version(self, series: Series) -> object:
        """One listener looks for all of them."""
        looked, version = self._versions.get(key := (series.site, series.table), (-math.inf, None))
        if time.monotonic() - looked > self._answers.fresh:
            self._versions[key] = time.monotonic(), version
            version = await run_in_threadpool(self._answers.version, *key)
            self._versions[key] = time.monotonic(), version
        return version

    def _news(self, series: Series, last: dict[Kind, int]) -> bytes:
        events, times = [], {}
        for kind in _KINDS:
            with contextlib.suppress(NotFound):
                rows = self._answers.latest(series, kind)
                if rows.result.time != last.get(kind) and "no_forecast" not in rows.flags:
                    events.append(_event(kind, self._encode(rows)))
                    times[kind] = rows.result.time
        last.update(times)
        return b"".join(events)


def _event(name: str, data: bytes) -> bytes:
    """JSON holds no line break, so it is one line of data."""
    return b"event: %s\ndata: %s\n\n" % (name.encode(), data)

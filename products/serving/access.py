"""Who may ask the server, how much, and when."""

import asyncio
import base64
import contextlib
import hmac
import ipaddress
import threading
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import TypeVar
from urllib.parse import urlsplit

from fastapi.concurrency import run_in_threadpool
from fastapi.datastructures import Headers
from fastapi.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

LONGEST_URL = 2048
_SPACING = 0.005
"""Seconds between requests while a tick is computed. One takes under a millisecond."""
_TICK_FIRST = 2.0
"""Seconds for which a costly request waits for a tick that is being computed."""
_COSTLY_AT_ONCE = 2
"""Requests that read maps or past rows, or draw the report. This bounds the memory."""
_HEADERS = [(b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff")]
Value = TypeVar("Value")


def is_loopback(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    return False


class Turns:
    """Gives a tick that is computed in the same process the right of way, while it is `busy`."""

    def __init__(self, busy: threading.Event) -> None:
        self._busy, self._next = busy, asyncio.Lock()
        self._costly = asyncio.Semaphore(_COSTLY_AT_ONCE)

    async def admit(self) -> None:
        if self._busy.is_set():
            async with self._next:
                await asyncio.sleep(_SPACING if self._busy.is_set() else 0)

    async def costly(self, work: Callable[[], Value]) -> Value:
        until = time.monotonic() + _TICK_FIRST
        async with self._costly:
            while self._busy.is_set() and time.monotonic() < until:
                await asyncio.sleep(10 * _SPACING)
            return await run_in_threadpool(work)


class Door:
    """Lets a request through to `app` if it only reads, and bears the `token` if there is one."""

    def __init__(self, app: ASGIApp, token: str | None, turns: Turns) -> None:
        self._app, self._token, self._turns = app, token, turns

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_uncached(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
            await send(message)

        await self._turns.admit()
        await (self._refusal(scope) or self._app)(scope, receive, send_uncached)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers = Headers(scope=scope)
        if self._token and not hmac.compare_digest(_token_in(headers), self._token.encode()):
            text = "send the token as `Authorization: Bearer TOKEN`, or as a browser's password"
            challenge = {"WWW-Authenticate": 'Basic realm="sunfield"'}
            return JSONResponse({"detail": text}, HTTPStatus.UNAUTHORIZED, challenge)
        # Any other name is a foreign page's, which has pointed its own name at this machine.
        if not self._token and not is_loopback(_host_in(headers)):
            text = "ask for it as localhost, or give the server a token"
            return JSONResponse({"detail": text}, HTTPStatus.FORBIDDEN)
        if scope["method"] != "GET":
            text = "this server only reads, so use GET"
            return JSONResponse({"detail": text}, HTTPStatus.METHOD_NOT_ALLOWED, {"Allow": "GET"})
        if len(scope["path"]) + len(scope["query_string"]) > LONGEST_URL:
            text = f"a URL has at most {LONGEST_URL} characters"
            return JSONResponse({"detail": text}, HTTPStatus.REQUEST_URI_TOO_LONG)
        return None


def _host_in(headers: Headers) -> str:
    with contextlib.suppress(ValueError):
        return urlsplit(f"//{headers.get('host', '')}").hostname or ""
    return ""


def _token_in(headers: Headers) -> bytes:
    scheme, _, given = headers.get("authorization", "").partition(" ")
    with contextlib.suppress(ValueError):
        if scheme.lower() == "basic":
            return base64.b64decode(given).partition(b":")[2]
    return given.strip().encode("latin-1") if scheme.lower() == "bearer" else b""

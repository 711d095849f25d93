"""Starts and stops the HTTP server."""

import contextlib
import socket
import threading
from collections.abc import Iterator
from pathlib import Path

import uvicorn

from ...connectors.storage.store import Store
from ...schemas.errors import UsageError
from .access import is_loopback
from .routes import build_app

PORT = 8060
TOKEN = "SUNFIELD_TOKEN"
"""The variable from which the commands take the token."""
SHORTEST_TOKEN = 16
MOST_CONNECTIONS = 512
"""Well under the 1,024 open files that a process usually may have, which the tables need too."""
_GRACE = 2
"""Seconds that requests have to end when the server stops."""


@contextlib.contextmanager
def serving(
    out: str | Path,
    port: int | None = None,
    *,
    host: str = "127.0.0.1",
    token: str | None = None,
    busy: threading.Event | None = None,
) -> Iterator[str]:
    """Serve the results under `out` over HTTP until the block ends, and give the address.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL. It need not exist yet.
    port : int, optional
        By default it is 8060, or a free one if that is taken. 0 takes a free one.
    host : str
        The address to listen on. Any but a loopback address needs a token.
    token : str, optional
        What each request must bear, of at least 16 characters.
    busy : threading.Event, optional
        While it is set, requests are answered more slowly, to leave this process its time.

    Examples
    --------
    >>> import requests
    >>> with serving("demo/out", 0) as url:
    ...     requests.get(f"{url}/v1/sites").json()["sites"][0]["id"]
    'demo'
    """
    _check_token(host, token)
    closing = threading.Event()
    app = build_app(Store(out), token, busy or threading.Event(), closing)
    settings = uvicorn.Config(
        app,
        log_config=None,
        log_level="error",
        access_log=False,
        lifespan="off",
        ws="none",
        server_header=False,
        proxy_headers=False,
        limit_concurrency=MOST_CONNECTIONS,
        timeout_graceful_shutdown=_GRACE,
    )
    server = uvicorn.Server(settings)
    with _listen(host, port) as listener:
        address, own = listener.getsockname()[:2]
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield f"http://[{address}]:{own}" if ":" in address else f"http://{address}:{own}"
        finally:
            closing.set()
            server.should_exit = True
            thread.join(2 * _GRACE)


def _check_token(host: str, token: str | None) -> None:
    cure = f"Set {TOKEN} to a secret of at least {SHORTEST_TOKEN} letters, digits or signs."
    if token is None and not is_loopback(host):
        raise UsageError(f'--host: other machines can reach "{host}", so it needs a token. {cure}')
    if token is not None and not (
        len(token) >= SHORTEST_TOKEN and all("!" <= letter <= "~" for letter in token)
    ):
        raise UsageError(f"the token is too short, or holds more than ASCII without spaces. {cure}")


def _listen(host: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    if port is None:
        with contextlib.suppress(UsageError):
            return _listen(host, PORT)
    try:
        listener = socket.create_server((host, port or 0), family=family, backlog=MOST_CONNECTIONS)
    except (OSError, OverflowError, TypeError) as error:
        raise UsageError(f"cannot serve at {host}:{port or 0}: {error}. See --port.") from None
    # Or else each answer's body waits 40 ms for the client to acknowledge its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener

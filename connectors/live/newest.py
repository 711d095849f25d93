"""A stream's newest result and newest nowcast under OUT, which the tables get only at a flush."""

import contextlib
import threading
from dataclasses import dataclass
from typing import Literal

import pyarrow as pa

from ...schemas import snapshot
from ...schemas.errors import Damaged, Unavailable
from ...schemas.tables import site_folder
from ..storage.store import Store
from .checkpoint import FOLDER
from .results import Result

NEWEST_VERSION = 1
Kind = Literal["present", "nowcast"]
"""The newest tick, and the newest tick that has a nowcast."""
_REST_ON_DISK = 0.05
"""Seconds between writes, so that a backlog does not spend its time on them."""
_REST_IN_BUCKET = 1.0
"""Google Cloud Storage allows one write a second to an object."""
_LAST_WRITE = 10.0
"""Seconds that a stream which ends waits for its last write."""


@dataclass(frozen=True)
class _Stored:
    """A Result whose tables are in Arrow's stream format."""

    time: int
    stale_after: float
    tables: dict[str, bytes]


def newest_path(site: str, kind: Kind) -> str:
    return f"{site_folder(FOLDER, site)}/newest-{kind}.npz"


def read_newest(out: Store, site: str, kind: Kind) -> Result | None:
    """None if no stream has left one, or if it is damaged: the next tick replaces it."""
    with contextlib.suppress(Damaged, pa.ArrowInvalid):
        if data := out.read_if_there(newest_path(site, kind)):
            stored = snapshot.loads(data, _Stored, NEWEST_VERSION)
            tables = {k: pa.ipc.open_stream(rows).read_all() for k, rows in stored.tables.items()}
            return Result(site, stored.time, tables, stored.stale_after)
    return None


def _encode(result: Result) -> bytes:
    tables, options = {}, pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    for name, rows in result.tables.items():
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, rows.schema, options=options) as writer:
            writer.write_table(rows.combine_chunks())
        tables[name] = sink.getvalue().to_pybytes()
    return snapshot.dumps(_Stored(result.time, float(result.stale_after), tables), NEWEST_VERSION)


class NewestWriter:
    """Writes them from a thread of its own, so that no tick waits. It skips what is outdated."""

    def __init__(self, location: str, site: str) -> None:
        self._out, self._site = Store(location), site
        self._changed, self._closed = threading.Condition(), threading.Event()
        self._waiting: dict[Kind, Result] = {}
        threading.Thread(target=self._work, daemon=True).start()

    def put(self, result: Result) -> None:
        with self._changed:
            if result.horizon:
                self._waiting["nowcast"] = result
            self._waiting["present"] = result
            self._changed.notify_all()

    def finish(self) -> None:
        """Wait a little for what is not yet written."""
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting, _LAST_WRITE)

    def close(self) -> None:
        with self._changed:
            self._closed.set()
            self._changed.notify_all()

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed.is_set())
                some = sorted(self._waiting.items())
            if self._closed.is_set():
                return
            rest = _REST_IN_BUCKET if self._out.in_bucket else _REST_ON_DISK
            try:
                for kind, result in some:
                    self._write(kind, result)
            except (Unavailable, OSError):  # It is tried again, and meanwhile its age will tell.
                rest = _REST_IN_BUCKET
            self._closed.wait(rest)

    def _write(self, kind: Kind, result: Result) -> None:
        self._out.write(newest_path(self._site, kind), _encode(result))
        with self._changed:
            if self._waiting[kind] is result:
                del self._waiting[kind]
            self._changed.notify_all()

"""The writers of one site and day exclude each other: replay, stream, compact and prune.

Each holds the day's lease while it changes that day's tables, its note or its part of the library.
It reads which dates are pruned only once it has the lease. None waits for a lease while it holds
one.
"""

import contextlib
import threading
from collections.abc import Iterator
from datetime import date

from ...schemas.clock import Day
from ...schemas.tables import site_folder
from ..storage.leases import Lease
from ..storage.store import Store
from .file_names import date_of

FOLDER = "_leases"
_LINGER = 2.0
"""Seconds for which a stream keeps a lease after a write, so that a backlog takes it only once.
Google Cloud Storage allows one write a second to an object."""


def day_lease(out: Store, site: str, day: Day | date) -> Lease:
    return Lease(out, f"{site_folder(FOLDER, site)}/date={day}", f'{day} of "{site}" in {out}')


def await_writers(out: Store, site: str, last: date) -> None:
    """Wait until whoever now writes a site's day, up to the `last`, has let go of it."""
    for entry in out.list(site_folder(FOLDER, site)):
        may_be_held = entry.size or not out.in_bucket
        if may_be_held and (day := date_of(entry.path)) and day <= last:
            with day_lease(out, site, day).held():
                pass


class LingeringLease:
    """A stream's hold on a day, which it gives up between its writes."""

    def __init__(self, lease: Lease) -> None:
        self._lease, self._mutex = lease, threading.RLock()
        self._out: Store | None = None
        self._timer: threading.Timer | None = None

    @contextlib.contextmanager
    def held(self, wait: bool = True) -> Iterator[Store]:
        """Gives the store to write to, which is another object whenever it is taken anew."""
        with self._mutex:
            if self._timer:
                self._timer.cancel()
            try:
                self._out = self._out or self._lease.acquire(wait)
                yield self._out
            except BaseException:
                self.release()
                raise
            self._timer = threading.Timer(_LINGER, self._time_out)
            self._timer.daemon = True
            self._timer.start()

    def _time_out(self) -> None:
        with self._mutex:
            if self._timer is threading.current_thread():
                self.release()

    def release(self) -> None:
        with self._mutex:
            self._out = self._timer = None
            self._lease.release()

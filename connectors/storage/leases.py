"""A lease on a name in a store, which one holder has at a time, and which a killed one loses.

On a disk it is the system's lock on an empty file. In a bucket it is an object that says until when
it is held. That is taken, renewed and emptied by conditional writes, so that of two takers one
wins.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from filelock import FileLock, Timeout

from ...schemas.errors import SunfieldError
from ...schemas.text import printable
from .buckets import key_of
from .objects import ABSENT, Bucket, Replaced, Unconditional
from .store import STAGING, Store

LIFETIME = 60.0
"""Seconds after its last renewal at which a lease in a bucket expires."""
_RENEWALS = 6
"""In a lifetime. A holder that has missed two writes nothing until it has renewed the lease,
which leaves two thirds of the lifetime for slow requests and for clocks that differ."""
_POLL_ON_DISK = 0.05
_POLL_IN_BUCKET = 0.5
_SAY_AFTER = 5.0
"""Seconds of waiting after which the log says for what."""
_SETTLING = 1.0
"""Without conditional writes, the seconds after which a taker looks if its write has stayed."""
_LONGEST_NOTE = 4096
_conditional: dict[Bucket, bool] = {}
"""Whether each bucket has been found to have conditional writes."""
_log = logging.getLogger("sunfield.storage")


class Busy(SunfieldError):
    """Another command holds the lease."""


class LeaseLost(SunfieldError):
    """The lease expired, as its holder was paused or cut off, and another command has taken it."""


class Lease:
    """The lease at `path` in a store. `what` names the thing that it protects, for messages."""

    def __init__(self, store: Store, path: str, what: str) -> None:
        self._store, self._path, self._what = store, path, what
        self._lock = _InBucket(store, path) if store.in_bucket else _OnDisk(store, path)

    def acquire(self, wait: bool = True) -> Store:
        """Take it, and give the store, which then refuses any change once the lease is lost.

        It waits for as long as another holder lives, or without `wait` raises Busy.
        """
        began, said = time.monotonic(), False
        while not self._store.patiently(self._lock.take, self._path):
            busy = f"another command is writing {self._what}"
            if not wait:
                raise Busy(busy)
            if not said and (said := time.monotonic() - began > _SAY_AFTER):
                _log.warning("%s. Waiting for it.", printable(busy))
            time.sleep(_POLL_IN_BUCKET if self._store.in_bucket else _POLL_ON_DISK)
        return self._store.guarded(self.check)

    def check(self) -> None:
        """Raise LeaseLost unless it is held."""
        if not self._lock.is_held():
            raise LeaseLost(f"the lease on {self._what} has expired, and another command has it")

    def release(self) -> None:
        self._lock.give_up()

    @contextlib.contextmanager
    def held(self, wait: bool = True) -> Iterator[Store]:
        """Acquire it for the block."""
        try:
            yield self.acquire(wait)
        finally:
            self.release()


class _OnDisk:
    def __init__(self, store: Store, path: str) -> None:
        self._lock = FileLock(store.locate(path), thread_local=False)

    def take(self) -> bool:
        with contextlib.suppress(Timeout):
            self._lock.acquire(blocking=False)
        return self.is_held()

    def is_held(self) -> bool:
        return self._lock.is_locked

    def give_up(self) -> None:
        self._lock.release(force=True)


class _InBucket:
    def __init__(self, store: Store, path: str) -> None:
        assert store.bucket
        self._bucket, self._root, self._key = store.bucket, store.root, key_of(store.locate(path))
        self._holder, self._mutex = uuid.uuid4().hex, threading.RLock()
        self._renewed: float | None = None
        """By the wall clock, which also counts the time for which a machine was suspended."""
        self._over = threading.Event()

    def take(self) -> bool:
        with self._mutex:
            if not self._write(taking=True):
                return False
            if not self._is_conditional():
                time.sleep(_SETTLING)
                if not self._write():
                    return False
            self._over = threading.Event()
            threading.Thread(target=self._keep, args=(self._over,), daemon=True).start()
            return True

    def is_held(self) -> bool:
        with self._mutex:
            if self._renewed is None:
                return False
            return time.time() - self._renewed < 2 * LIFETIME / _RENEWALS or self._write()

    def give_up(self) -> None:
        self._over.set()
        with self._mutex, contextlib.suppress(OSError):  # It will expire.
            if self._renewed is not None:
                self._renewed = None
                self._write(emptying=True)

    def _is_conditional(self) -> bool:
        if self._bucket not in _conditional:
            _conditional[self._bucket] = _has_conditional_writes(self._bucket, self._root)
        return _conditional[self._bucket]

    def _keep(self, over: threading.Event) -> None:
        while not over.wait(LIFETIME / _RENEWALS):
            with self._mutex, contextlib.suppress(OSError):
                if self._renewed is None or not self._write():
                    return

    def _write(self, taking: bool = False, emptying: bool = False) -> bool:
        """Write the note if the lease is this holder's, or when `taking` it, if it is free."""
        while True:
            now, (note, tag) = time.time(), self._read()
            if note.get("holder") != self._holder and not (taking and _is_free(note)):
                self._renewed = None
                return False
            own = {"holder": self._holder, "until": now + LIFETIME, "pid": os.getpid()}
            data = b"" if emptying else json.dumps(own | {"machine": _machine()}).encode()
            conditional = self._is_conditional()
            # A refusal may be of the client's own second try, so the note is read again.
            with contextlib.suppress(FileNotFoundError):
                self._bucket.put(self._key, data, tag if conditional else None)
                self._renewed = None if emptying else now
                return True

    def _read(self) -> tuple[dict, str]:
        try:
            data, tag, _ = self._bucket.tail(self._key, _LONGEST_NOTE)
        except FileNotFoundError:
            return {}, ABSENT
        try:
            return dict(json.loads(data)), tag
        except (TypeError, ValueError):
            return {}, tag


def _is_free(note: dict) -> bool:
    """Whether a lease was given up, has expired, or is of a process here that has ended."""
    ended = _machine() and note.get("machine") == _machine()
    ended = ended and not Path(f"/proc/{note['pid']}").exists()
    return bool(ended) or note.get("until", 0) < time.time()


@cache
def _machine() -> str:
    """Names the processes whose ids mean the same as here. It is empty except on Linux."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {Path('/proc/self/ns/pid').readlink()} {os.getuid()}"
    except OSError:
        return ""


def _has_conditional_writes(bucket: Bucket, root: str) -> bool:
    """Try both conditions on a file of no use, as some servers take them and write all the same."""
    key, refused = key_of(f"{root}/{STAGING}/{uuid.uuid4().hex}"), 0
    bucket.put(key, b"")
    for wrong in (ABSENT, "1"):
        try:
            bucket.put(key, b"", wrong)
        except (Replaced, Unconditional) as error:
            refused += isinstance(error, Replaced)
    bucket.delete(key)
    if refused < 2:
        _log.warning(
            "the server of %s has no conditional writes, so two commands that begin on one day "
            "at the same moment may not keep each other out. Run them in turn.",
            printable(root),
        )
    return refused == 2

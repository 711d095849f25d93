"""Settings for a process that is sunfield's own, as opposed to a program that imports it."""

from __future__ import annotations

import contextlib
import ctypes
import logging
import os
import platform
import signal
import threading
from collections.abc import Iterator

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def prepare_process() -> None:
    """Call before importing Beam."""
    # Beam warns, as it is imported, of a BigQuery client that sunfield does not use.
    logging.getLogger().addFilter(lambda record: "apitools" not in record.getMessage())
    # The client logs each attempt to reach a broker. sunfield says so once, in its own words.
    logging.getLogger("kafka").propagate = False
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if platform.libc_ver()[0] == "glibc":
        # glibc hands each frame's megabytes back to the kernel, and faulting them in again can
        # cost more than decoding the frame.
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 128 << 20)


@contextlib.contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """Ctrl-C or SIGTERM sets the event. A second Ctrl-C interrupts the command as usual."""
    stop = threading.Event()

    def handle(number: int, frame: object) -> None:
        if stop.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        # Not here: the main thread may have been interrupted while it held the event's lock.
        threading.Thread(target=stop.set).start()

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)

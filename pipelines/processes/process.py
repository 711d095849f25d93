"""Settings for a process that is sunfield's own, as opposed to a program that imports it."""

import atexit
import contextlib
import ctypes
import functools
import gc
import logging
import mmap
import os
import platform
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX, _MADV_HUGEPAGE = -1, -3, -8, 14
_BLOCKS, _BLOCK = 24, 30 << 20
_WORKERS_THREAD = "run_worker"
"""Beam's name for the thread that starts and awaits a local worker's process."""
_NO_THREAD = "can't start new thread"
_LOST = b"a worker or a thread is lost, as when memory runs out. Run the command again.\n"


def prepare_process() -> None:
    """Tune this process's memory and logging for sunfield. Call it before importing Beam.

    Examples
    --------
    >>> prepare_process()
    """
    # Beam warns, as it is imported, of a BigQuery client that sunfield does not use.
    logging.getLogger().addFilter(lambda record: "apitools" not in record.getMessage())
    # The client logs each attempt to reach a broker. sunfield says so once, in its own words.
    logging.getLogger("kafka").propagate = False
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if platform.libc_ver()[0] == "glibc":
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # So it shares the heap.
        _prepare_heap()


@functools.cache
def _prepare_heap() -> None:
    """One heap that is kept, in huge pages where the kernel offers them.

    glibc hands each frame's megabytes back to the kernel, and faulting them in again can cost more
    than decoding the frame. In small pages, finding them costs a virtual machine another 7 %.
    What is reserved here takes no memory until it is used.
    """
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
    libc.mallopt(_M_TRIM_THRESHOLD, 2 * _BLOCKS * _BLOCK)
    libc.mallopt(_M_ARENA_MAX, 1)
    blocks = [block for _ in range(_BLOCKS) if (block := libc.malloc(_BLOCK))]
    for block in blocks:
        page = ctypes.c_void_p(block - block % mmap.PAGESIZE)
        libc.madvise(page, ctypes.c_size_t(_BLOCK + mmap.PAGESIZE), _MADV_HUGEPAGE)
    for block in blocks:
        libc.free(ctypes.c_void_p(block))


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Hide what the block imports from the garbage collector, as modules are never freed."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextlib.contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    """Give an event that Ctrl-C or SIGTERM sets. A second Ctrl-C interrupts as usual."""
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


def _leave_when_a_thread_is_lost() -> None:
    """End the process if a thread runs out of memory, or if one of Beam's local workers is lost.

    Whoever waits for that thread would wait for ever, and ending at once is as safe as a kill. A
    thread that fails as it starts reaches the second hook.
    """

    def hook(usual: Callable[[Any], Any], ended: Any) -> None:
        lost = issubclass(ended.exc_type, MemoryError) or str(ended.exc_value) == _NO_THREAD
        lost |= getattr(getattr(ended, "thread", None), "name", "") == _WORKERS_THREAD
        try:
            usual(ended)
        finally:
            if lost:
                os.write(2, _LOST)
                os._exit(1)

    threading.excepthook = functools.partial(hook, threading.excepthook)
    sys.unraisablehook = functools.partial(hook, sys.unraisablehook)


def run_and_leave(main: Callable[[], None]) -> None:
    """Run a program, and end the process after its exit handlers, without tearing Python down.

    Python ends a thread that asks for it during the teardown by unwinding its stack. If that is one
    of Arrow's or gRPC's, the C++ runtime aborts the process, after all its work is done.
    """
    status = 1

    def leave() -> None:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError, ValueError, AttributeError):
                stream.flush()
        os._exit(status)

    _leave_when_a_thread_is_lost()
    atexit.register(leave)  # The first to be registered is the last to run.
    try:
        main()
        status = 0
    except SystemExit as end:
        status = end.code if isinstance(end.code, int) else int(end.code is not None)
        raise

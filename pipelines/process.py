"""Settings for a process that is sunfield's own, as opposed to a program that imports it."""

from __future__ import annotations

import ctypes
import logging
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def prepare_process() -> None:
    """Call before importing Beam."""
    # Beam warns, as it is imported, of a BigQuery client that sunfield does not use.
    logging.getLogger().addFilter(lambda record: "apitools" not in record.getMessage())
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if platform.libc_ver()[0] == "glibc":
        # glibc hands each frame's megabytes back to the kernel, and faulting them in again can
        # cost more than decoding the frame.
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_TRIM_THRESHOLD, 128 << 20)

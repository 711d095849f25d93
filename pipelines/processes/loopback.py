"""Keeps the servers that a local run starts from the network, as whoever reaches them can run code.

Beam's Python servers and Prism listen on every interface, and have no setting for that.
"""

import contextlib
import ctypes
import os
import socket
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import grpc

_PIDFD_GETFD = 438
"""The number of that system call, on every architecture of Linux."""


@contextlib.contextmanager
def grpc_on_loopback() -> Iterator[None]:
    """Within the block, a gRPC server that asks for every interface gets only the loopback."""
    plain = grpc.server

    def server(*arguments: Any, **options: Any) -> Any:
        made = plain(*arguments, **options)
        add = made.add_insecure_port
        made.add_insecure_port = lambda address: add(address.replace("[::]:", "localhost:"))
        return made

    grpc.server = server
    try:
        yield
    finally:
        grpc.server = plain


def confine_to_loopback(child: int) -> None:
    """Make a child process's listening sockets take connections from this machine alone.

    It borrows each from the child and ties it to the device `lo`. Raises OSError where that cannot
    be done: on any system but Linux 5.7 or later, and in a container that forbids it.
    """
    if sys.platform != "linux":
        raise OSError("only Linux can do that")
    libc, handle, confined = ctypes.CDLL(None, use_errno=True), os.pidfd_open(child), 0
    try:
        for link in Path(f"/proc/{child}/fd").iterdir():
            with contextlib.suppress(FileNotFoundError):  # It was closed meanwhile.
                if not str(link.readlink()).startswith("socket:"):
                    continue
                if (borrowed := libc.syscall(_PIDFD_GETFD, handle, int(link.name), 0)) < 0:
                    refusal = OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
                    if link.exists():
                        raise refusal
                    continue
                # A Python socket might change the flags that this shares with the child.
                listening, size = ctypes.c_int(), ctypes.c_uint(4)
                level = socket.SOL_SOCKET
                libc.getsockopt(
                    borrowed, level, socket.SO_ACCEPTCONN, *map(ctypes.byref, (listening, size))
                )
                if listening.value:
                    confined += not libc.setsockopt(
                        borrowed, level, socket.SO_BINDTODEVICE, b"lo", 3
                    )
                os.close(borrowed)
    finally:
        os.close(handle)
    if not confined:
        raise OSError("its socket could not be tied to the loopback device")

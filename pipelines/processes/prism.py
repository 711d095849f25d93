"""Starts Prism, Beam's local runner.

Beam would leave it in the terminal's process group, where Ctrl-C kills it before a clean stop,
and would leave it running if the command were killed.
"""

import contextlib
import ctypes
import logging
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from apache_beam.options.pipeline_options import PipelineOptions, PrismRunnerOptions
from apache_beam.runners.portability.prism_runner import PrismJobServer

from ...schemas.errors import SunfieldError
from .loopback import confine_to_loopback

_PR_SET_PDEATHSIG = 1
_OPEN = (
    "Prism takes jobs from the whole network on port %d, and cannot be kept to this machine (%s). "
    "Keep that port behind a firewall."
)
_log = logging.getLogger("sunfield.prism")


def _find(options: PipelineOptions) -> str:
    given = options.view_as(PrismRunnerOptions).prism_location
    if found := shutil.which(given or "prism"):
        return found
    try:
        return PrismJobServer(options).subprocess_cmd_and_endpoint()[0][0]
    except Exception as error:
        raise SunfieldError(
            f"no `prism` is on the PATH, and Beam could not get one: {error}\n"
            "docs/streaming.md says how to install it."
        ) from None


@contextlib.contextmanager
def running_prism(options: PipelineOptions) -> Iterator[str]:
    """Run Prism until the block ends, and give its job endpoint."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [_find(options), f"--job_port={port}", "--serve_http=false", "--log_level=error"]
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(
            [*command, "--idle_shutdown_timeout=5m"],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
            preexec_fn=(lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)) if prctl else None,
        ) as process,
    ):
        try:
            while not _listens(port):
                if process.poll() is not None:
                    log.seek(0)
                    raise SunfieldError(f"Prism did not start: {log.read(500).decode().strip()}")
                time.sleep(0.005)
            try:
                confine_to_loopback(process.pid)
            except OSError as error:
                _log.warning(_OPEN, port, error.strerror or error)
            yield f"127.0.0.1:{port}"
        finally:
            process.kill()


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0

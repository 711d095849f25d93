"""Times commands and the decoder. Needs Linux."""

import itertools
import math
import os
import re
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

COMMAND = [sys.executable, "-m", "sunfield.pipelines.cli"]


class Run(NamedTuple):
    """Seconds, the first process's peak megabytes, and the seconds that a frame took to decode."""

    cpu: float
    wall: float
    peak: float
    frame: float

    @property
    def frames(self) -> float:
        """How many could have been decoded in its CPU time."""
        return self.cpu / self.frame


def show(what: str, ratio: float, note: str = "") -> None:
    print(f"{what:<52}{ratio:8.3g}  {note}", flush=True)


def run(
    *arguments: object, cores: int = 1, beside: Sequence[Path] = (), code: Path | None = None
) -> Run:
    """A sunfield command, in a fresh process that may use so many cores, or another `code`'s.

    A virtual machine's speed drifts by a third within a minute. So the command is paused a few
    times a second, and some of the frames `beside` are decoded on its core.
    """
    own, frames, decodes, peak = os.sched_getaffinity(0), itertools.cycle(beside), [], 0.0
    os.sched_setaffinity(0, sorted(own)[-cores:])
    command = [*COMMAND, *map(str, arguments)]
    variables = os.environ | ({"PYTHONPATH": str(code)} if code else {})
    start = looked = time.perf_counter()
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(command, stdout=log, stderr=log, env=variables) as process,
    ):
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            time.sleep(0.02)
            if time.perf_counter() - looked > 0.3:
                peak = max(peak, _peak(process.pid))
                if beside:
                    os.kill(process.pid, signal.SIGSTOP)
                    try:
                        decodes.append(decode_seconds(itertools.islice(frames, 4)) / 4)
                    finally:
                        os.kill(process.pid, signal.SIGCONT)
                looked = time.perf_counter()
        if ended[1]:
            log.seek(0)
            status = os.waitstatus_to_exitcode(ended[1])
            sys.exit(f"sunfield {arguments[0]} ended with status {status}:\n{log.read()}")
    wall, usage = time.perf_counter() - start, ended[2]
    os.sched_setaffinity(0, own)
    frame = statistics.harmonic_mean(decodes) if decodes else math.nan
    return Run(usage.ru_utime + usage.ru_stime, wall, peak, frame)


def _peak(process: int) -> float:
    """Not `ru_maxrss`, which counts the memory of its parent too."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0


def decode_seconds(frames: Iterable[Path]) -> float:
    """The CPU time of `cv2.imdecode` in colour, without reading the files."""
    spent = 0.0
    for path in frames:
        data = np.fromfile(path, np.uint8)
        start = time.process_time()
        cv2.imdecode(data, cv2.IMREAD_COLOR)
        spent += time.process_time() - start
    return spent

"""Times commands and the decoder. Needs Linux."""

import os
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

COMMAND = [sys.executable, "-m", "sunfield.pipelines.cli"]


class Run(NamedTuple):
    """Seconds, and the megabytes of its largest process."""

    cpu: float
    wall: float
    peak: float


def run(*arguments: object, cores: int = 1) -> Run:
    """A sunfield command, in a fresh process that may use so many cores."""
    allowed, start = sorted(os.sched_getaffinity(0))[-cores:], time.perf_counter()
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"sunfield {arguments[0]} failed")
    return Run(usage.ru_utime + usage.ru_stime, time.perf_counter() - start, usage.ru_maxrss / 1e3)


def decode_seconds(frames: Iterable[Path]) -> float:
    """The CPU time of `cv2.imdecode` in colour, without reading the files."""
    spent = 0.0
    for path in frames:
        data = np.fromfile(path, np.uint8)
        start = time.process_time()
        cv2.imdecode(data, cv2.IMREAD_COLOR)
        spent += time.process_time() - start
    return spent

"""Chooses where a Beam graph runs."""

from __future__ import annotations

import logging
import os
import shlex
import sys
from collections.abc import Sequence

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms.environments import SubprocessSDKEnvironment

from ..schemas.errors import UsageError


def local_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _not_about_the_mode(record: logging.LogRecord) -> bool:
    return "direct_running_mode" not in record.getMessage()


def make_pipeline(given: Sequence[str], workers: int) -> beam.Pipeline:
    """On the runner that `given` names, or else in `workers` processes of this machine.

    The local engine is named, because `DirectRunner` would first try to download another.
    """
    options = PipelineOptions([f"--direct_num_workers={workers}", "--no_save_main_session", *given])
    if options.view_as(StandardOptions).runner:
        try:
            return beam.Pipeline(options=options)
        except ValueError as error:
            raise UsageError(f"Beam's options: {error}") from None
    environment = None
    if workers > 1:
        python = (
            f"exec {shlex.quote(sys.executable)}" if os.name == "posix" else f'"{sys.executable}"'
        )
        environment = SubprocessSDKEnvironment.from_command_string(
            f"{python} -m {__package__}.worker"
        )
        # Beam assumes that any mode but its own two runs the workers in one thread, and warns.
        logging.getLogger(FnApiRunner.__module__).addFilter(_not_about_the_mode)
    return beam.Pipeline(FnApiRunner(default_environment=environment), options)

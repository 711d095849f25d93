"""Chooses where a Beam graph runs."""

import contextlib
import logging
import os
import re
import shlex
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions, StandardOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms.environments import SubprocessSDKEnvironment

from ...schemas.errors import UsageError
from ...transforms.cores import local_cores as local_cores
from .loopback import grpc_on_loopback
from .prism import running_prism

FLINK_OPTIONS = {
    "max_bundle_time_mills": 50,  # So Beam spells it. With the defaults, a tick takes 5 s.
    "auto_watermark_interval": 50,
    "number_of_execution_retries": 2**31 - 1,  # Flink never resets its count.
    "execution_retry_delay": 2000,
}
_FLINK_REPLAY = {"number_of_execution_retries": 1000, "execution_retry_delay": 10_000}
_A_PROCESS_FOR_EACH_CORE = "--sdk_worker_parallelism=0"
"""Without it, all slots of a TaskManager share one Python process."""


def _not_about_the_mode(record: logging.LogRecord) -> bool:
    return "direct_running_mode" not in record.getMessage()


def _not_about_flink(record: logging.LogRecord) -> bool:
    """Beam calls these options unparseable until the job server has told it of them."""
    return not any(f"Unparseable argument: --{n}=" in record.getMessage() for n in FLINK_OPTIONS)


def names_a_runner(given: Sequence[str]) -> bool:
    return bool(PipelineOptions(list(given)).view_as(StandardOptions).runner)


def make_pipeline(given: Sequence[str], workers: int) -> beam.Pipeline:
    """A pipeline on the runner that `given` names, or else in `workers` local processes.

    The local engine is named, because `DirectRunner` would first try to download another.
    """
    options = PipelineOptions([f"--direct_num_workers={workers}", "--no_save_main_session", *given])
    if names_a_runner(given):
        more = _for_flink(given, _FLINK_REPLAY, many=True)
        return _named(PipelineOptions([*more, "--no_save_main_session", *given]))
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


def _for_flink(given: Sequence[str], options: dict[str, int], many: bool) -> list[str]:
    """Our defaults, if the runner is Flink. With `many` tasks, each core gets a process."""
    runner = PipelineOptions(list(given)).view_as(StandardOptions).runner or ""
    if not runner.lower().startswith(("flink", "portable")):
        return []
    logging.getLogger(PipelineOptions.__module__).addFilter(_not_about_flink)
    return [*(f"--{k}={value}" for k, value in options.items()), *[_A_PROCESS_FOR_EACH_CORE] * many]


def gist(error: Exception) -> str:
    """The line that names the cause, out of the pages in which a runner wraps a worker's error."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    named = [line for line in lines if line.startswith("sunfield.") or "Error: " in line]
    text = named[-1] if named else " ".join(lines) or type(error).__name__
    return re.sub(r"^sunfield[\w.]+: | \[while running .*", "", text)[:600]


def _named(options: PipelineOptions) -> beam.Pipeline:
    try:
        return beam.Pipeline(options=options)
    except ValueError as error:
        raise UsageError(f"Beam's options: {error}") from None


def _on_prism(options: dict[str, Any]) -> bool:
    return (options["runner"] or "prism").lower().startswith("prism")


def runs_here(given: Sequence[str]) -> bool:
    """Whether a stream with these options ends with this process."""
    options = PipelineOptions(list(given)).get_all_options()
    return _on_prism(options) or options["environment_type"] == "LOOPBACK"


def in_one_process(given: Sequence[str]) -> bool:
    """Whether a stream with these options runs on Prism, with this process as its only worker."""
    options = PipelineOptions(list(given)).get_all_options()
    return _on_prism(options) and options["environment_type"] in (None, "LOOPBACK")


@contextlib.contextmanager
def stream_pipeline(given: Sequence[str], sites: int = 1) -> Iterator[beam.Pipeline]:
    """A pipeline on the runner that `given` names, or else on a Prism that ends with the block."""
    flags = ["--streaming", "--no_save_main_session", *given]
    runner = (PipelineOptions(flags).view_as(StandardOptions).runner or "prism").lower()
    if "direct" in runner:
        raise UsageError("Beam's direct runners cannot run a stream. Leave --runner out for Prism.")
    with grpc_on_loopback():
        if not runner.startswith("prism"):
            yield _named(PipelineOptions([*_for_flink(given, FLINK_OPTIONS, sites > 1), *flags]))
            return
        with running_prism(PipelineOptions(flags)) as endpoint:
            local = ["--runner=PortableRunner", f"--job_endpoint={endpoint}"]
            yield _named(PipelineOptions(["--environment_type=LOOPBACK", *flags, *local]))

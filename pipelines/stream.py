"""The stream graph: Kafka in, Parquet and results out."""

import contextlib
import logging
import os
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import apache_beam as beam

from ..connectors.kafka.broker import Broker
from ..connectors.kafka.group import Group
from ..connectors.kafka.settings import PREFIX
from ..connectors.mqtt.broker import MqttBroker
from ..connectors.storage.store import Store, prepare_out
from ..physics.model import SiteModel
from ..physics.sources import Source
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.site import Method
from ..schemas.summary import Summary
from ..transforms.fleet import ServeSites
from ..transforms.kafka_source import ReadTicks as ReadTicks
from ..transforms.live import ComputeTicks as ComputeTicks
from ..transforms.live import StepTicks
from ..transforms.live import WindowTicks as WindowTicks
from ..transforms.live_job import LiveJob
from ..transforms.tick_writer import WriteTicks as WriteTicks
from .processes.runner import gist, in_one_process, runs_here, stream_pipeline
from .processes.supervision import STOP_PATIENCE as STOP_PATIENCE
from .processes.supervision import SitesFailed, await_end, lacking_days, reporting
from .processes.supervision import Status as Status
from .site_files import load_sites, require_one_each


def build(pipeline: beam.Pipeline, job: LiveJob, one_process: bool = False) -> None:
    _ = pipeline | ReadTicks(job) | WindowTicks(job, one_process) | StepTicks(job)


def _open_jobs(
    site: str | Path | Sequence[str | Path],
    out: str | Path,
    brokers: str,
    drain: bool,
    topic_prefix: str,
    group: str | None,
    kafka_config: str | Path | None,
    method: Method,
    sources: Sequence[Source[Any]],
    warn: Callable[[str], None],
    mqtt: str | None = None,
) -> list[LiveJob]:
    """Check the site files, OUT and the broker, and make the topics that are missing."""
    models = [model for _, model in load_sites(site, method, sources)]
    outlet = MqttBroker.of(mqtt) if mqtt else None
    config = str(kafka_config or "")
    if config and "://" not in config:
        config = str(Path(config).absolute())
    elif "://" in (named := os.environ.get(f"{PREFIX}CONFIG", "")):
        config = config or named  # The workers can read that too.
    first = Broker(brokers, "", topic_prefix, config or None).as_launched()
    topics = [replace(first, site=model.site.site.id) for model in models]
    require_one_each([broker.name for broker in topics])  # Two ids may be spelt alike in Kafka.
    target, run = Store(out), uuid.uuid4().hex
    prepare_out(target)

    def prepare(model: SiteModel, broker: Broker) -> LiveJob:
        for warning in broker.prepare().warnings:
            warn(warning)
        with contextlib.closing(Group(broker, group or broker.name)) as offsets:
            until = offsets.ends() if drain else None
        return LiveJob(
            model, broker, group or broker.name, target.location, until, run, mqtt=outlet
        )

    jobs = [prepare(models[0], topics[0])]  # Alone, so that a wrong password is tried but once.
    with ThreadPoolExecutor(4) as pool:
        jobs += pool.map(prepare, models[1:], topics[1:])
    return jobs


def open_stream(
    site: str | Path,
    out: str | Path,
    *,
    brokers: str,
    drain: bool = False,
    topic_prefix: str = "sunfield",
    group: str | None = None,
    kafka_config: str | Path | None = None,
    method: Method = "default",
    sources: Sequence[Source[Any]] = (),
) -> LiveJob:
    """Prepare one site's stream for a Beam pipeline of your own, which then takes the site over.

    Parameters
    ----------
    site, out, brokers, drain, topic_prefix, group, kafka_config, method, sources
        As for `stream`. `out` holds the library and the checkpoint, even if no tables are written.

    Returns
    -------
    LiveJob
        For ReadTicks, WindowTicks, ComputeTicks and WriteTicks.

    Examples
    --------
    >>> def add_stream(pipeline):
    ...     job = open_stream("demo/archive/site.toml", "live", brokers="localhost:9092")
    ...     return pipeline | ReadTicks(job) | WindowTicks(job) | ComputeTicks(job)
    """
    warn = logging.getLogger("sunfield.kafka").warning
    (job,) = _open_jobs(
        site, out, brokers, drain, topic_prefix, group, kafka_config, method, sources, warn
    )
    job.checkpoint()  # A damaged one is named at once.
    job.announce()
    return job


def stream(
    site: str | Path | Sequence[str | Path],
    out: str | Path,
    *,
    brokers: str,
    drain: bool = False,
    detach: bool = False,
    topic_prefix: str = "sunfield",
    group: str | None = None,
    kafka_config: str | Path | None = None,
    method: Method = "default",
    beam_options: Sequence[str] = (),
    stop: threading.Event | None = None,
    status: Callable[[Status], None] | None = None,
    warn: Callable[[str], None] = lambda _: None,
    sources: Sequence[Source[Any]] = (),
    mqtt: str | None = None,
) -> Summary:
    """Turn the topics of one site, or of several, into tables and live results, in one job.

    Each site goes on from where its last job left off.

    Parameters
    ----------
    site : str, Path or list of them
        The site files.
    out : str or Path
        A folder, or an `s3://` or `gs://` URL.
    brokers : str
        HOST:PORT, or several with commas between them.
    drain : bool
        End at the topics' present end. Without it, it runs until `stop` is set.
    detach : bool
        Return as soon as the runner has the job.
    group : str, optional
        The consumer group. By default it is named as the topics are.
    topic_prefix : str
        The first part of the topics' names.
    kafka_config : str or Path, optional
        A properties file for TLS and SASL.
    method : {"default", "paper"}
        Our methods, or the published ones.
    beam_options : list of str
        Options for Beam, such as a runner.
    status : callable, optional
        It is called with a Status, which tells how far the job is.
    stop : threading.Event, optional
        Setting it ends the work.
    warn : callable
        It is called with the text of each warning.
    sources : list of Source
        Sources of your own, beside those that the site file names.
    mqtt : str, optional
        An MQTT broker that gets each result, as `mqtt://[USER@]HOST[:PORT][/PREFIX]`.

    Returns
    -------
    Summary
        The counts, rejects and findings.

    Raises
    ------
    SunfieldError
        If the job fails, or with `drain` if any results are lacking.

    Examples
    --------
    >>> brokers = os.environ["BROKERS"]
    >>> stream("demo/archive/site.toml", "live", brokers=brokers, drain=True).rejects
    {}
    """
    if detach and runs_here(beam_options):
        raise UsageError("--detach needs a runner and workers that outlive this command")
    jobs = _open_jobs(
        site, out, brokers, drain, topic_prefix, group, kafka_config, method, sources, warn, mqtt
    )
    if runs_here(beam_options):  # `warn` hears of the stalls that the workers would log.
        logging.getLogger("sunfield.stream").disabled = True

    with stream_pipeline(beam_options, len(jobs)) as pipeline:
        if len(jobs) == 1:
            jobs[0].checkpoint()  # A damaged one is named at once.
            build(pipeline, jobs[0], in_one_process(beam_options))
        else:
            _ = pipeline | ServeSites(jobs)
        for job in jobs:
            job.announce()
        try:
            result = pipeline.run()
        except Exception as error:
            raise SunfieldError(f"the runner did not take the job: {gist(error)}") from error
        if detach:
            return Summary()
        try:
            with reporting(jobs, status):
                summary = await_end(jobs, result, stop or threading.Event(), warn)
        finally:
            with contextlib.suppress(Exception):  # It has ended, or its runner is gone.
                result.cancel()
    if lacking := lacking_days(summary):
        if drain:
            raise SitesFailed(lacking, summary)
        warn(lacking)
    return summary

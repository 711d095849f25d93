"""The command line. Each command imports what it needs, so that `--help` answers at once."""

from __future__ import annotations

import sys
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...schemas.errors import SunfieldError, UsageError
from ..processes.process import importing, prepare_process, run_and_leave, stop_on_signals
from . import options
from .calibrate_commands import calibrate
from .echo import echo
from .health_command import health
from .live_commands import live, serve
from .result_commands import benchmark, compare, export, metrics, report
from .storage_commands import compact, prune
from .train_command import train
from .trough_command import trough

if TYPE_CHECKING:
    from ...schemas.site import Method


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="sunfield")
def cli() -> None:
    """Irradiance maps, cloud motion and nowcasts from cameras and radiometers."""


@cli.command()
@click.argument("folder", metavar="[DIR]", type=options.PATH, default="demo")
@click.option("--minutes", type=click.IntRange(5, 240), default=15, show_default=True)
def demo(folder: Path, minutes: int) -> None:
    """Simulate a small site, replay it, and show how right the maps are."""
    with importing():
        from .run_demo import run_demo

    run_demo(folder, minutes)


@cli.command()
@click.argument("archive")
@click.option("--out", type=options.PATH, help="[default: site.toml in the archive]")
@click.option("--latitude", type=click.FloatRange(-90, 90))
@click.option("--longitude", type=click.FloatRange(-180, 180), help="East is positive.")
@click.option("--altitude", type=click.FloatRange(-500, 9000), help="Metres above sea level.")
@click.option("--timezone", help="Of the files' clocks, such as +01:00 or Europe/Madrid.")
def init(archive: str, out: Path | None, timezone: str | None, **place: float | None) -> None:
    """Draft a site file from the frames and logger files in an archive."""
    from .init_site import init

    path, notes = init(archive, out, {k: v for k, v in place.items() if v is not None}, timezone)
    for note in notes:
        echo(note)
    marked = "# CHECK" in path.read_text("utf-8")
    echo(f"wrote {path}." + " See to its lines with CHECK, and then run sunfield check." * marked)


@cli.command()
@options.site
@options.archive
@click.option("--out", default="sunfield-check", show_default=True, help="For pictures.")
@click.option("--time", type=options.Time(), help="Draw the frames nearest to this time.")
@click.option("--every-frame", is_flag=True, help="Open all frames, and not only the latest.")
def check(
    site: Path, archive: str | None, out: str, time: datetime | None, every_frame: bool = False
) -> None:
    """Check a site file against its archive, and draw what each camera sees."""
    from .check_site import check

    when = time.timestamp() if time else None
    found = check(site, out, archive=archive, time=when, every_frame=every_frame)
    for line in (*found.notes, *(f"drew {path}" for path in found.pictures)):
        echo(line)
    if found.problems:
        raise UsageError("\n".join(f"{site}: {problem}" for problem in found.problems))


@cli.command(cls=options.PassesOn)
@options.sites
@options.out
@options.archive
@options.start
@options.end
@click.option("--workers", type=click.IntRange(1), help="Days at once.  [default: one per core]")
@options.method
@click.option("--samples-only", is_flag=True, help="Only screen the readings, into `samples`.")
@click.option("--dry-run", is_flag=True, help="Only say how many days are stale, and why.")
@click.option(
    "--again", is_flag=True, help="Make the days anew, even if inputs of theirs are gone."
)
def replay(
    sites: tuple[Path, ...],
    out: str,
    archive: str | None,
    start: datetime | None,
    end: datetime | None,
    workers: int | None,
    method: Method,
    samples_only: bool,
    dry_run: bool,
    again: bool,
) -> None:
    """Turn archives into Parquet maps, motion and metrics. Options after -- go to Beam.

    With several site files, {site} in --archive stands for each one's id.
    """
    with importing():
        from ...schemas.clock import Span
        from ...schemas.summary import KEPT
        from ..replay import DaysUndone, NothingToProcess, replay
        from .terminal import replay_bar, show_pruned, show_rejects, show_summary

    try:
        with replay_bar(dry_run) as status:
            summary = replay(
                sites,
                out,
                archive=archive,
                window=Span(*options.period(start, end)),
                workers=workers,
                method=method,
                samples_only=samples_only,
                beam_options=click.get_current_context().meta["beam"],
                status=status,
                dry_run=dry_run,
                again=again,
            )
    except (DaysUndone, NothingToProcess) as error:
        if isinstance(error, DaysUndone):
            show_summary(error.summary, out)
        show_rejects(error.summary)
        raise
    if not dry_run:
        show_summary(summary, out)
        show_pruned(out)
        show_rejects(summary)
    elif summary.days(KEPT):
        echo(summary.findings[-1])


@cli.command()
@options.site
@options.brokers
@options.archive
@options.start
@options.end
@click.option("--follow", is_flag=True, help="Then go on with files as they arrive.")
@click.option("--speed", type=float, help="1 is real time.  [default: as fast as it can]")
@click.option("--again", is_flag=True, help="Also send what was sent before.")
@options.topic_prefix
@options.kafka_config
def feed(site: Path, start: datetime | None, end: datetime | None, **given: Any) -> None:
    """Send an archive to Kafka in time order, from where the last feed left off."""
    if given["speed"] is not None and not given["speed"] >= 1e-3:
        raise UsageError("--speed must be at least 0.001")
    with stop_on_signals() as stop:
        with importing():
            from ...schemas.clock import Span
            from ..feed import feed
            from .terminal import show_rejects, show_sent, warn

        summary = feed(
            site, window=Span(*options.period(start, end)), stop=stop, warn=warn, **given
        )
    show_sent(summary, given["brokers"])
    show_rejects(summary)


@cli.command(cls=options.PassesOn)
@options.sites
@options.brokers
@options.out
@click.option("--drain", is_flag=True, help="Take what the topics hold, write it all, and exit.")
@click.option("--detach", is_flag=True, help="Leave the job to a cluster, and exit.")
@click.option("--group", help="For the offsets.  [default: the topics' prefix and the site's id]")
@options.topic_prefix
@options.kafka_config
@options.method
@options.mqtt
def stream(sites: tuple[Path, ...], out: str, **given: Any) -> None:
    """Turn Kafka topics into Parquet and live results, for all sites in one job.

    Options after -- go to Beam.
    """
    beam = click.get_current_context().meta["beam"]
    with stop_on_signals() as stop:
        with importing():
            from ..processes.supervision import SitesFailed
            from ..stream import stream
            from .terminal import show_rejects, show_summary, status_line, warn

        try:
            with status_line() as status:
                summary = stream(
                    sites, out, beam_options=beam, stop=stop, status=status, warn=warn, **given
                )
        except SitesFailed as error:
            show_summary(error.summary, out)
            show_rejects(error.summary)
            raise
    if given["detach"]:
        echo("the runner has the job")
    else:
        show_summary(summary, out)
        show_rejects(summary)


for command in (live, serve, calibrate):
    cli.add_command(command)


@cli.command()
@click.argument("images", metavar="IMAGE...", type=options.PATH, nargs=-1, required=True)
@click.option("--out", metavar="DIR", required=True, help="Gets <stem>.png: 255 cloud, 0 clear.")
@click.option("--classes", is_flag=True, help="Write 0 no sky, 85 clear, 170 thin and 255 thick.")
@click.option("--segmentation", metavar="FILE", type=options.PATH, help="Your own ONNX network.")
def clouds(images: tuple[Path, ...], out: str, classes: bool, segmentation: Path | None) -> None:
    """Find the clouds in sky images, with no time or calibration."""
    from .mask_images import mask_images
    from .terminal import warn

    failed = 0
    for path, found in mask_images(options.pictures_in(images), out, classes, warn, segmentation):
        bad = isinstance(found, UsageError)
        echo(found if bad else f"{path}: {found:.0%} cloud", err=bad)
        failed += bad
    if failed:
        raise SunfieldError(f"{failed} image(s) got no mask")


for command in (report, metrics, compare, benchmark, export, compact, prune, health, train, trough):
    cli.add_command(command)


def main() -> None:
    prepare_process()
    try:
        cli(prog_name="sunfield")
    except SunfieldError as error:
        echo(str(error), err=True)
        sys.exit(2 if isinstance(error, UsageError) else 1)


def run() -> None:
    """The command `sunfield`, as a process of its own."""
    run_and_leave(main)

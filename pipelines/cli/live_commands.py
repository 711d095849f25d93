"""The commands that follow an archive without Kafka, and that serve results over HTTP."""

import os
import threading
from pathlib import Path
from typing import Any

import click

from ..processes.process import importing, stop_on_signals
from . import options
from .echo import echo

_port = click.option(
    "--port", type=click.IntRange(0, 65535), help="[default: 8060, or else a free one]"
)
_host = click.option(
    "--host",
    default="127.0.0.1",
    show_default=True,
    help="Listen there. For other machines, set a token in SUNFIELD_TOKEN.",
)


@click.command()
@options.site
@options.out
@options.archive
@options.start
@_port
@_host
@options.mqtt
@options.method
def live(site: Path, out: str, port: int | None, host: str, **given: Any) -> None:
    """Follow an archive's folders as they grow, write the tables, and serve the results.

    It needs no Kafka. Run it again, and it goes on from where it was.
    """
    busy = threading.Event()
    with stop_on_signals() as stop:
        with importing():
            from ...products.serving.server import TOKEN, serving
            from ..live import live
            from .terminal import show_rejects, show_summary, status_line

        with serving(out, port, host=host, token=os.environ.get(TOKEN) or None, busy=busy) as url:
            echo(f"serving {out} at {url}. Ctrl-C ends it.")
            with status_line() as status:
                summary = live(site, out, stop=stop, busy=busy, status=status, **given)
    show_summary(summary, out)
    show_rejects(summary)


@click.command()
@click.argument("out")
@_port
@_host
def serve(out: str, port: int | None, host: str) -> None:
    """Serve the nowcasts, maps, health and report of a stream or a replay over HTTP."""
    with stop_on_signals() as stop:
        with importing():
            from ...connectors.storage.store import Store
            from ...products.serving.server import TOKEN, serving

        if not Store(out).is_folder():
            echo(f"{out} is not a folder yet. Waiting for results there.", err=True)
        with serving(out, port, host=host, token=os.environ.get(TOKEN) or None) as url:
            echo(f"serving {out} at {url}. Ctrl-C ends it.")
            stop.wait()

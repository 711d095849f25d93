"""The command that tells an operator how the streams are doing."""

import time
from datetime import timedelta

import click

from ...schemas.errors import SunfieldError
from ..processes.process import stop_on_signals
from . import options


@click.command()
@click.argument("out")
@options.site_id
@click.option("--serve", metavar="[HOST:]PORT", help="Serve /metrics and /healthz there.")
def health(out: str, site: str | None, serve: str | None) -> None:
    """Show how each site's stream is doing. It exits with 1 if one is stalled or not running."""
    from ..monitor import check_health, serving
    from .terminal import say

    if serve:
        with stop_on_signals() as stop, serving(out, serve, site) as url:
            say(f"serving {url}/metrics and {url}/healthz. Ctrl-C ends it.")
            stop.wait()
        return

    def ago(when: float | None) -> str:
        return f"{timedelta(seconds=max(round(time.time() - when), 0))} ago" if when else "never"

    sites = check_health(out, site)
    for one in sites:
        lag = "" if one.lag is None else f", lag {one.lag:,} messages"
        say(f"{one.site}: {one.problem or 'running'}. Last result {ago(one.result)}{lag}")
        if one.mqtt:
            say(f"  {one.mqtt}")
        for source, when in one.inputs.items():
            say(f"  {source}: last input {ago(when)}")
    if unwell := sum(bool(one.problem) for one in sites):
        raise SunfieldError(f"{unwell:,} of {len(sites):,} site(s) need attention")

"""What the commands print. Names from users' files are shown as text, never as markup."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from ...schemas.clock import to_datetime
from ...schemas.findings import grouped
from ...schemas.flags import WEAK_FALLBACKS
from ...schemas.summary import FALLBACK
from .echo import inert

if TYPE_CHECKING:
    import pandas as pd

    from ...schemas.summary import Summary
    from ..processes.progress import ReplayStatus
    from ..stream import Status

_LOG_EVERY, _LOG_REPLAY_EVERY = 10, 120


def say(text: object, error: bool = False) -> None:
    console = Console(stderr=error, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    console.print(inert(text) if isinstance(text, str) else text, soft_wrap=isinstance(text, str))


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None] | None]:
    """Show a bar, and give a function that takes the share done, or None if nobody would see it."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield None
        return
    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done: bar.update(task, total=1, completed=done)


@contextmanager
def replay_bar(always_say_why: bool = False) -> Iterator[Callable[[ReplayStatus], None]]:
    """A bar on a terminal. A log gets a line every two minutes.

    First it says which days are stale and why, unless none of them was replayed before.
    """
    from ...transforms.staleness import NEW

    console, printed, planned = Console(stderr=True), time.monotonic(), False
    columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}")
    bar = Progress(*columns, console=console, transient=True)
    task = bar.add_task("listing the archive", total=None)

    def show(status: ReplayStatus) -> None:
        nonlocal printed, planned
        if not planned and (always_say_why or status.stale.get(NEW) != status.days):
            say(describe_stale(status))
        planned = True
        bar.update(task, total=1, completed=status.share, description=describe_replay(status))
        if not console.is_terminal and time.monotonic() - printed > _LOG_REPLAY_EVERY:
            warn(describe_replay(status))
            printed = time.monotonic()

    with bar if console.is_terminal else nullcontext():
        yield show


def describe_stale(status: ReplayStatus) -> str:
    reasons = sorted(status.stale.items(), key=lambda item: -item[1])
    lines = (f"  {number:,} day(s): {reason}" for reason, number in reasons)
    return "\n".join(
        [f"{sum(status.stale.values()):,} of {status.days:,} day(s) are stale", *lines]
    )


def show_pruned(out: str) -> None:
    """Say which tables a replay has left out for some dates."""
    from ...connectors.output.retention import pruned_before, pruned_sites
    from ...connectors.storage.store import Store

    for site in pruned_sites(store := Store(out)):
        for table, first in pruned_before(store, site).items():
            say(f"{site}: {table} before {first} were pruned, and are not written again")


def describe_replay(status: ReplayStatus) -> str:
    text = f"{status.done:,} of {status.days:,} days"
    if status.seconds_left is None:
        return text
    left = timedelta(seconds=round(status.seconds_left))
    return f"{text}, {status.days_an_hour:,.1f} days an hour, {left} left"


def warn(text: str) -> None:
    say(text, error=True)


@contextmanager
def status_line() -> Iterator[Callable[[Status], None]]:
    """One line that a terminal rewrites. A log gets it now and then, when it has changed."""
    console = Console(stderr=True)
    last, printed = "", -math.inf

    def show(status: Status) -> None:
        nonlocal last, printed
        progress = status.progress
        at = "no tick yet"
        if progress.tick is not None:
            at = f"at {to_datetime(progress.tick):%Y-%m-%d %H:%M:%S}Z"
        lag = "the broker does not answer" if status.lag is None else f"lag {status.lag:,} messages"
        text = f"{at}: {progress.ticks:,} ticks, {progress.rejects:,} rejects, {lag}"
        if console.is_terminal:
            line.update(Text(text), refresh=True)
        elif text != last and time.monotonic() - printed > _LOG_EVERY:
            warn(text)
            last, printed = text, time.monotonic()

    line = Live(Text("starting"), console=console, transient=True, auto_refresh=False)
    with line if console.is_terminal else nullcontext():
        yield show


def show_sent(summary: Summary, brokers: str) -> None:
    frames, samples = (summary.counts.get(name, 0) for name in ("frames", "samples"))
    if summary.counts:
        say(f"sent {frames:,} frames and {samples:,} readings to {brokers}")
    else:
        say("nothing new to send. --again sends what was sent before.")


def show_summary(summary: Summary, out: object) -> None:
    def count(name: str) -> int:
        return summary.counts.get(name, 0)

    again = f" ({count('days_skipped')} already done)" if count("days_skipped") else ""
    kinds = {
        "maps": "maps",
        "nowcasts": "nowcasts",
        "frames_sky": "cloud masks",
        "bursts": "edge fits",
    }
    *others, last = (
        f"{count(k):,} {words}" for k, words in kinds.items() if count(k) or k == "maps"
    )
    made = f"{', '.join(others)} and {last}" if others else last
    say(
        f"{count('days')} day(s){again}: {count('frames') + count('frames_sky'):,} frames and "
        f"{count('samples'):,} readings gave {made} in {out}"
    )
    weak = [
        f"{number:,} {name.removeprefix(FALLBACK)}"
        for name, number in sorted(summary.counts.items())
        if name.startswith(FALLBACK) and name.removeprefix(FALLBACK).startswith(WEAK_FALLBACKS)
    ]
    if weak:
        say(f"shadow maps flagged weak_reference, in ticks by reason: {', '.join(weak)}")


def show_rejects(summary: Summary) -> None:
    """On standard error: skipped frames, findings and rejected inputs."""
    skips = {"night": "at night or with a low sun", "surplus": "between ticks"}
    for name, why in skips.items():
        if number := summary.counts.get(f"frames_{name}"):
            say(f"skipped {number:,} frame(s) {why}", error=True)
    for finding in grouped(summary.findings):
        say(finding, error=True)
    if summary.rejects:
        say(f"rejected {sum(summary.rejects.values()):,} input(s); see `rejects`:", error=True)
    for cause, number in sorted(summary.rejects.items()):
        say(f"  {number:,} {cause}, such as {summary.examples[cause]}", error=True)


def show_table(title: str, rows: pd.DataFrame) -> None:
    table = new_table(title)
    for name, kind in rows.dtypes.items():
        table.add_column(name, justify="right" if kind.kind in "fi" else "left", overflow="fold")
    for row in rows.itertuples(index=False):
        add_row(
            table, *(f"{v:.2f}".replace("nan", "") if isinstance(v, float) else str(v) for v in row)
        )
    say(table)


def add_row(table: Table, *cells: str) -> None:
    table.add_row(*map(inert, cells))


def new_table(title: str, caption: str | None = None) -> Table:
    return Table(
        title=inert(title),
        caption=caption,
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )

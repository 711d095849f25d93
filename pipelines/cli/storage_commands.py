"""The commands that keep OUT small."""

from datetime import datetime

import click

from ...schemas.errors import SunfieldError
from . import options


@click.command()
@click.argument("out")
@options.start
@options.end
@options.site_id
@click.option("--workers", type=click.IntRange(1), default=1, help="Days at once.  [default: 1]")
def compact(
    out: str, start: datetime | None, end: datetime | None, site: str | None, workers: int
) -> None:
    """Merge each finished day's small files into one for each table, with the same rows."""
    from ..compact import compact
    from .terminal import progress_bar, say

    options.period(start, end)
    with progress_bar("Compacting") as progress:
        done = compact(out, site=site, start=start, end=end, workers=workers, progress=progress)
    say(f"compacted {done.days:,} day(s): {done.files:,} file(s) became {done.merged:,} in {out}")
    for reason, number in sorted(done.unfinished.items()):
        say(f"left {number:,} day(s) for later, as {reason}")
    if done.problems:
        raise SunfieldError("\n".join([*done.problems, "Their folders stay as they were."]))


@click.command()
@click.argument("out")
@click.option("--table", "tables", multiple=True, required=True, help="It may be given again.")
@click.option("--before", metavar="DATE", required=True, help="The first UTC date that stays.")
@options.site_id
@click.option("--dry-run", is_flag=True, help="Only say what would be deleted.")
def prune(out: str, tables: tuple[str, ...], before: str, site: str | None, dry_run: bool) -> None:
    """Delete a table's early dates for good: no replay or stream writes them again."""
    from rich.filesize import decimal

    from ..prune import prune
    from .terminal import say

    for one in prune(out, tables, before, site=site, dry_run=dry_run):
        say(
            f"{one.site}: {'would delete' if dry_run else 'deleted'} {one.dates:,} date(s) of "
            f"{one.table} before {one.before}: {one.files:,} file(s), {decimal(one.size)}"
        )

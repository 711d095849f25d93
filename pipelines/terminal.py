"""What the commands print. Names from users' files are shown as text, never as markup."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table

if TYPE_CHECKING:
    import pandas as pd

    from ..transforms.job import Summary


def say(text: object, error: bool = False) -> None:
    console = Console(stderr=error, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    console.print(text, soft_wrap=isinstance(text, str))


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None] | None]:
    """Gives a function that takes the share done, or None if nobody would see the bar."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield None
        return
    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done: bar.update(task, total=1, completed=done)


def show_summary(summary: Summary, out: object) -> None:
    def count(name: str) -> int:
        return summary.counts.get(name, 0)

    again = f" ({count('days_skipped')} already done)" if count("days_skipped") else ""
    say(
        f"{count('days')} day(s){again}: {count('frames'):,} frames and {count('samples'):,} "
        f"readings gave {count('maps'):,} maps in {out}"
    )


def show_rejects(summary: Summary) -> None:
    """On standard error: the frames that were skipped, and the inputs that were rejected."""
    skips = {
        "night": "at night or with a low sun",
        "surplus": "between ticks",
        "sky": "from sky cameras, which no method uses yet",
    }
    for name, why in skips.items():
        if number := summary.counts.get(f"frames_{name}"):
            say(f"skipped {number:,} frame(s) {why}", error=True)
    if summary.rejects:
        say(f"rejected {sum(summary.rejects.values()):,} input(s); see `rejects`:", error=True)
    for cause, number in sorted(summary.rejects.items()):
        say(f"  {number:,} {cause}, such as {summary.examples[cause]}", error=True)


def show_metrics(scores: pd.DataFrame) -> None:
    """The table of Kuhn et al. 2017, for each site and source."""
    for (site, source), rows in scores.groupby(["site", "source"]):
        table = Table(
            title=f"{site}, {source}: product minus measurement, in W/m²",
            caption="* an input, and so no independent test" if "input" in set(rows.role) else None,
            box=box.SIMPLE_HEAD,
            pad_edge=False,
            collapse_padding=True,
        )
        for name in ("quantity", "point"):
            table.add_column(name, overflow="fold")
        for name in ("n", "mean", "RMSE", "%", "MAE", "STD", "bias"):
            table.add_column(name, justify="right", no_wrap=True)
        figures = ["mean_observed", "rmse", "rmse_percent", "mae", "std", "bias"]
        for row in rows.to_dict("records"):
            numbers = (f"{row[name]:.1f}".replace("nan", "") for name in figures)
            point = row["point"] + "*" * (row["role"] == "input")
            table.add_row(row["quantity"], point, str(row["n"]), *numbers)
        say(table)

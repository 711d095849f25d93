"""The command that trains a site's model."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...schemas.plants import POWER
from ..processes.process import importing
from . import options
from .echo import echo

if TYPE_CHECKING:
    import pandas as pd

_RMSES = {
    "trained": "rmse_trained",
    "untrained": "rmse_untrained",
    "damped": "rmse_damped_persistence",
    "persistence": "rmse_persistence",
    "climatology": "rmse_climatology",
}
_HITS = {"hits": "hit_rate_trained", "hits before": "hit_rate_untrained"}


@click.command(cls=options.PassesOn)
@options.site
@click.argument("out")
@click.option("--model", required=True, metavar="FILE", help="Where the model goes.")
@options.start
@options.end
@click.option("--workers", type=click.IntRange(1), help="Days at once.  [default: one per core]")
@click.option("--csv", is_flag=True, help="Print CSV in place of the tables.")
def train(site: Path, out: str, model: str, csv: bool, **given: Any) -> None:
    """Learn a site's model from the results in OUT, for the site file's [site] model.

    It is scored on whole days that it left out, and used only where it won. Options after -- go to
    Beam.
    """
    options.period(given["start"], given["end"])
    with importing():
        from ...products.flat_files import to_csv
        from ..train import train
        from .terminal import show_table, warn

    beam_options = click.get_current_context().meta["beam"]
    training = train(site, out, model, beam_options=beam_options, **given)
    scores, days = training.scores, training.days
    if csv:
        echo(to_csv(scores), nl=False)
    for (band, role), rows in () if csv else scores.groupby(["quantity", "role"]):
        unit = "kW" if band == POWER else "W/m²"
        title = f"{band} at {role} sensors, on days left out: RMSE in {unit}, interval's hits in %"
        show_table(title, _shown(rows, 1000 if band == POWER else 1))
    warn(f"wrote {model}, from {len(days):,} days between {days[0]} and {days[-1]}")
    if scores.used.any():
        warn(
            f"it won in {scores.used.sum()} of {len(scores)} rows, and is used only there. "
            f"To use it, name it as `model` under [site] in {site}."
        )
    else:
        warn("it won nowhere, so it would change no product. More days may help.")


def _shown(rows: pd.DataFrame, unit: int) -> pd.DataFrame:
    rmses = {head: rows[name] / unit for head, name in _RMSES.items()}
    hits = {head: 100 * rows[name] for head, name in _HITS.items()}
    used = rows.used.map({True: "yes", False: "no"})
    return rows[["lead", "days", "n"]].assign(**rmses, **hits, used=used)

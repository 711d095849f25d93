"""The command that studies a trough field."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..processes.process import importing
from . import options
from .echo import echo

if TYPE_CHECKING:
    from ..trough import TroughStudy

_SHOWN = {
    "revenue and penalties, in €": {
        "revenue": "revenue",
        "gain_percent": "gain, %",
        "defocused_percent": "defocused, %",
        "defocus_penalty": "defocusing",
        "power_block_penalty": "power block",
        "storage_penalty": "storage",
    },
    "the outlet, and the hottest receiver, in °C": {
        "outlet_mean": "mean",
        "outlet_rms": "RMS error",
        "outlet_low": "lowest",
        "outlet_high": "highest",
        "cold_percent": "cold, %",
        "hottest": "receiver",
    },
}
_NOTABLE = 0.005
"""The share of the revenue from which the heat that is left in the field makes a gain uncertain."""


@click.command(cls=options.PassesOn)
@options.site
@click.argument("out")
@options.start
@options.end
@click.option("--source", help="The maps that drive the field.  [default: the best]")
@click.option(
    "--products",
    help="What the controllers see.  [default: those maps, and the best nowcasts]",
)
@click.option("--workers", type=click.IntRange(1), help="Days at once.  [default: one per core]")
@click.option("--csv", is_flag=True, help="Print CSV in place of the tables.")
def trough(site: Path, out: str, csv: bool, **given: Any) -> None:
    """Simulate a parabolic-trough field under the maps, and compare three controllers.

    It is a study, and drives no plant. Options after -- go to Beam.
    """
    options.period(given["start"], given["end"])
    with importing():
        from ...products.flat_files import to_csv
        from ..trough import trough
        from .terminal import show_table, warn

    study = trough(site, out, beam_options=click.get_current_context().meta["beam"], **given)
    if csv:
        echo(to_csv(study.summary), nl=False)
    for title, names in () if csv else _SHOWN.items():
        show_table(title, study.summary[["controller", *names]].rename(columns=names))
    for note in _notes(study, given["products"]):
        warn(note)


def _notes(study: TroughStudy, products: str | None) -> Iterator[str]:
    """What the figures rest on, and what they leave out."""
    summary, sources = study.summary, " and ".join(study.sources)
    yield f"{summary.hours[0]:,.1f} hours of {study.days:,} day(s) under the {sources} maps"
    if products in (None, *study.sources):
        yield "the controllers see the maps that drive the field, which flatters them"
    if study.days_left_out:
        yield f"left out {study.days_left_out:,} day(s) whose maps are too far apart, or at night"
    if study.gaps:
        yield (
            f"left out {len(study.gaps):,} gap(s) in the maps, of {sum(study.gaps) / 60:,.0f} min "
            "in all. The field starts anew after each."
        )
    for name, share in study.flagged.items():
        if name != "low_sun":
            yield f"the maps of the field are flagged {name} for {share:.0%} of the time"
    for row in summary[summary.fallback_percent >= 1].itertuples():
        lacking = "map" if row.controller == "classes" else "map or nowcast"
        yield (
            f"{row.controller} had no recent {lacking} for {row.fallback_percent:.0f}% of the "
            "time, and then acted as a simpler controller"
        )
    apart = summary.stored_value.max() - summary.stored_value.min()
    if summary.revenue[0] > 0 and apart > _NOTABLE * summary.revenue[0]:
        yield (
            f"the heat that the controllers leave in the field differs by "
            f"{apart / summary.revenue[0]:.1%} of the revenue. The gains count it as sold, and are "
            "surer over a longer period."
        )

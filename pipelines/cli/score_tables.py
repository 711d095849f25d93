"""The tables that `sunfield metrics` prints."""

import pandas as pd
from rich.table import Table

from ...products.metrics import GROUPINGS, POOLED, pool_nowcasts, telling_leads
from ...schemas.plants import POWER
from .terminal import add_row, new_table, say

_INPUT = "* an input, and so no independent test"
_FAIRER = (
    "% sets five maps against sixty readings, as the papers do. "
    "inst.% is at the maps' own instants, and mean% of true minute means."
)
_SKILLS = "damped and smart are the skill over those two kinds of persistence."
_OF_MAPS = {
    "mean": "mean_observed", "RMSE": "rmse", "%": "rmse_percent", "MAE": "mae", "STD": "std",
    "bias": "bias", "inst.%": "rmse_instants_percent", "mean%": "rmse_minutes_percent",
}  # fmt: skip
_SHOWN_LEVELS = (0.025, 0.125, 0.275, 0.475, 0.725, 0.875, 0.975)


def show_metrics(scores: pd.DataFrame) -> None:
    """Print a table of the maps and one of the nowcasts, for each site, source and grouping."""
    keys = ["site", "source", *(name for name in GROUPINGS if name in scores)]
    for names, rows in scores[scores.lead == 0].groupby(keys):
        _show_maps(", ".join(names), rows)
    for names, rows in pool_nowcasts(scores).groupby(keys):
        _show_nowcasts(", ".join(names), rows)


def show_comparison(scores: pd.DataFrame, runs: int) -> None:
    """Print a table for each source, from what `compare` gives for so many runs."""
    note = (
        "minus first is the RMSE minus the first run's, and its 95 % interval is from resampling "
        "days. It is better or worse only if that leaves out 0. One day gives no interval."
    )
    for source, rows in scores.groupby("source"):
        rows = rows[rows.lead.isin([0, *telling_leads(rows.lead)])]
        of_power = rows.against.str.contains(f"^{POWER} sensors|, {POWER}$")
        notes = [note, *[_INPUT] * bool(rows.against.str.endswith("*").any())]
        numbers = ["lead", "n", "days", "RMSE", "CRPS", "minus first", "from", "to", ""]
        title = f"{source}, in {_unit(bool(of_power.any()))}"
        table = _begin(title, notes, ["against", "run"], numbers)
        for k, (row, unit) in enumerate(zip(rows.itertuples(), of_power * 999 + 1, strict=True)):
            own = [f"{figure / unit:.1f}" for figure in (row.rmse, row.crps)]
            ends = row.rmse_difference, row.rmse_low, row.rmse_high
            own += [f"{end / unit:+.1f}" if k % runs else "" for end in ends]
            verdict = "better" * (row.rmse_high < 0) + "worse" * (row.rmse_low > 0)
            shown = ("" if "nan" in text else text for text in own)
            add_row(
                table, row.against, row.run, *map(str, (row.lead, row.n, row.days)), *shown, verdict
            )
        say(table)


def reliability_table(held: pd.DataFrame) -> pd.DataFrame:
    """Some levels of `fused` as columns in percent, at some leads."""
    held = held[(held.source == "fused") & held.lead.isin(telling_leads(held.lead))]
    held = held[held.level.isin(_SHOWN_LEVELS)]
    table = 100 * held.pivot(index=[*POOLED, "n"], columns="level", values="below")
    return table.rename(columns=lambda level: f"{100 * level:g}").reset_index()


def _begin(title: str, notes: list[str], texts: list[str], numbers: list[str]) -> Table:
    table = new_table(title, " ".join(notes) or None)
    for name in texts:
        table.add_column(name, overflow="fold")
    for name in numbers:
        table.add_column(name, justify="right", no_wrap=True)
    return table


def _unit(has_power: bool) -> str:
    return "W/m²" + ", or kW of power" * has_power


def _show_maps(of: str, rows: pd.DataFrame) -> None:
    """The table of Kuhn et al. 2017, with the fairer figures beside theirs."""
    title = f"{of}: product minus measurement, in {_unit(POWER in set(rows.quantity))}"
    notes = [_FAIRER, *[_INPUT] * ("input" in set(rows.role))]
    table = _begin(title, notes, ["quantity", "point"], ["n", *_OF_MAPS])
    for row in rows.to_dict("records"):
        unit = 1000 if row["quantity"] == POWER else 1
        figures = (row[name] / (1 if "%" in head else unit) for head, name in _OF_MAPS.items())
        point = row["point"] + "*" * (row["role"] == "input")
        numbers = (f"{figure:.1f}".replace("nan", "") for figure in figures)
        add_row(table, row["quantity"], point, str(row["n"]), *numbers)
    say(table)


def _show_nowcasts(of: str, rows: pd.DataFrame) -> None:
    rows = rows[rows.lead.isin(telling_leads(rows.lead))]
    of_power = rows.against.str.contains(f"^{POWER} sensors|, {POWER}$")
    title = f"{of} nowcasts: RMSE and CRPS in {_unit(bool(of_power.any()))}, skill and hits in %"
    numbers = [
        "lead",
        "n",
        "RMSE",
        "damped",
        "smart",
        "CRPS",
        "skill",
        "hits",
        "ramps",
        "warned",
        "false",
    ]
    notes = [_SKILLS, *[_INPUT] * bool(rows.against.str.endswith("sensors*").any())]
    table = _begin(title, notes, ["against"], numbers)
    for row, unit in zip(rows.itertuples(), of_power * 999 + 1, strict=True):
        figures = row.lead, row.n, row.rmse / unit, 100 * row.skill_damped, 100 * row.skill
        more = (
            row.crps / unit,
            100 * row.crps_skill,
            100 * row.hit_rate,
            row.ramps,
            row.ramps_warned,
            row.false_alarms,
        )
        add_row(table, row.against, *(f"{v:.0f}".replace("nan", "") for v in figures + more))
    say(table)

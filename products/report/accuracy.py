"""The report's comparisons with the sensors: series, and the papers' tables."""

import math
from typing import Any

import pandas as pd
import pyarrow.dataset as ds

from ...physics.validation.baselines import BASELINES
from ...physics.validation.scores import COUNTS
from ...schemas.clock import Span
from ...schemas.tables import SPATIAL_AVERAGE
from ..metrics import pool_nowcasts, summarise, telling_leads
from ..motions import compare_motion, detection_rates
from ..reliability import reliability
from .days import SiteDay
from .detail import Detail

_OF_MAPS = ["source", "quantity", "point", "role", "n", "mean_observed", "rmse", "rmse_percent"]
_OF_NOWCASTS = ["source", "against", "lead", "n", "rmse", "skill_damped", "skill", "hit_rate"]
_OF_QUANTILES = ["crps", "crps_skill", "pinball"]
_FAIRER = ["rmse_instants_percent", "rmse_minutes_percent"]
_REFERENCES = {
    "skill": "rmse_persistence",
    "skill_damped": "rmse_damped_persistence",
    "crps_skill": "crps_persistence",
}
"""The error by which each skill divides."""
_LEAST_SHARE = 0.02
"""No skill is given over an error below this share of the mean, which no radiometer resolves."""
_LEAST_ERROR = 5
"""Nor is one given over an error below so many W/m², which is a radiometer's offset."""
_LEAST_MEAN = 20
"""No error is given in percent of a mean below so many W/m², such as that of DNI under overcast."""


def scores_of(out: str, most: int | None = None, **period: Any) -> dict[str, Any]:
    """Of the maps, at most so many rows for each source; and of the nowcasts by lead."""
    scores = summarise(out, **period)
    if scores.empty:
        return {"maps": [], "nowcasts": []}
    for name in ("rmse_percent", *_FAIRER):
        scores[name] = scores[name].where(scores.mean_observed >= _LEAST_MEAN)
    maps = scores[scores.lead == 0].assign(
        single=scores.point != SPATIAL_AVERAGE, used=scores.role == "input"
    )
    maps = maps.sort_values(["source", "used", "single", "quantity", "point"])
    maps, ahead = maps.groupby("source").head(most or len(maps)), pool_nowcasts(scores)
    for skill, reference in _REFERENCES.items() if len(ahead) else ():
        least = (_LEAST_SHARE * ahead.mean_observed).clip(lower=_LEAST_ERROR)
        ahead[skill] = ahead[skill].where(ahead[reference] >= least)
    if most and len(ahead):
        ahead = ahead[ahead.lead.isin(telling_leads(ahead.lead))]
    return {
        "maps": maps[[*_OF_MAPS, "mae", "std", "bias", "rmse_minutes", *_FAIRER]].round(1),
        "nowcasts": ahead.filter([*_OF_NOWCASTS, *_OF_QUANTILES, *COUNTS]).round(3),
    }


def day_accuracy(day: SiteDay, detail: Detail) -> dict[str, Any]:
    out, whole = day.store.location, detail.frames > 12
    found = {
        "scores": scores_of(out, None if whole else 3 * detail.series, **day.period),
        "series": _series(day, detail),
        "weights": _weights(day),
    }
    if whole:
        held = reliability(out, **day.period).query("source == 'fused'")
        found["reliability"] = held[held.lead.isin(telling_leads(held.lead))].round(3)
        found["motions"] = compare_motion(out, **day.period).drop(columns="site").round(2)
        events = detection_rates(out, **day.period).drop(columns="site")
        found["events"] = events[events.n > 0].round(2)
    return found


def _weights(day: SiteDay) -> list[dict[str, Any]]:
    """Each source's mean weight in `fused` over the day, by quantity and lead."""
    if (rows := day.rows("weights")).empty:
        return []
    means = rows.groupby(["quantity", "source", "lead"], as_index=False).weight.mean()
    return [*means.astype({"weight": float}).round(3).to_dict("records")]


def _series(day: SiteDay, detail: Detail) -> list[dict[str, Any]]:
    """For each point and quantity the `products` by source and lead, beside what was `observed`.

    A map's values are of minutes, unless it has only `instants`. A nowcast's are of instants.
    """
    span = Span(day.span.start + 1, day.span.end + 1)
    rows = day.rows("comparisons", span, where=ds.field("observed").is_valid())
    if rows.empty:
        return []
    some = [0, *telling_leads(rows.lead)]
    rows = rows if detail.all_leads else rows[rows.lead.isin(some)]
    rows = _as_minutes(rows)
    minutes = rows.time // 60
    rows = rows[minutes % math.ceil(minutes.nunique() / detail.minutes) == 0]

    def rank(key: tuple[str, str, str]) -> tuple[object, ...]:
        point, quantity, role = key
        by_role = role != "validation", role == "input"
        return *by_role, quantity == "dhi", quantity, point == SPATIAL_AVERAGE, point

    groups, found = rows.groupby(["point", "quantity", "role"]), list[dict[str, Any]]()
    for key in sorted(groups.groups, key=rank)[: detail.series]:
        products, series = [], groups.get_group(key)
        series = series if len(found) < detail.all_leads else series[series.lead.isin(some)]
        for (source, lead), own in series.groupby(["source", "lead"]):
            names = ["time", "value", "observed", *["low", "high"] * bool(lead)]
            columns = {name: own[name].round().astype("Int64") for name in names}
            products.append({"source": source, "lead": int(lead), **columns})
            products[-1]["instants"] = bool(own.instant.all())
        found.append(dict(zip(("point", "quantity", "role"), key, strict=True), products=products))
    return found


def _as_minutes(rows: pd.DataFrame) -> pd.DataFrame:
    """The comparisons with true minute means in place of a few maps', wherever a series has any.

    The others are marked as of an `instant` if they set one map against one reading.
    """
    rows = rows.reindex(columns=rows.columns.union(["minute_mean", "observed_mean"]))
    true = rows.minute_mean.notna() & rows.observed_mean.notna()
    series = [rows[name] for name in ("source", "lead", "point", "quantity")]
    rows = rows.assign(
        value=rows.value.mask(true, rows.minute_mean),
        observed=rows.observed.mask(true, rows.observed_mean),
        instant=~true & ((rows.lead > 0) | rows.source.isin(["sky", *BASELINES])),
    )
    return rows[true | ~true.groupby(series).transform("any")]

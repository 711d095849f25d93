"""The report's comparisons with the sensors: series, and the papers' tables."""

import math
from typing import Any

import pyarrow.dataset as ds

from ...physics.validation.scores import COUNTS
from ...schemas.clock import Span
from ...schemas.tables import SPATIAL_AVERAGE
from ..metrics import pool_nowcasts, summarise, telling_leads
from ..motions import compare_motion, detection_rates
from .days import SiteDay
from .detail import Detail

_OF_MAPS = ["source", "quantity", "point", "role", "n", "mean_observed", "rmse", "rmse_percent"]
_OF_NOWCASTS = ["source", "against", "lead", "n", "rmse", "skill", "hit_rate"]


def scores_of(out: str, most: int | None = None, **period: Any) -> dict[str, Any]:
    """Of the maps, at most so many rows for each source; and of the nowcasts by lead."""
    scores = summarise(out, **period)
    if scores.empty:
        return {"maps": [], "nowcasts": []}
    maps = scores[scores.lead == 0].assign(
        single=scores.point != SPATIAL_AVERAGE, used=scores.role == "input"
    )
    maps = maps.sort_values(["source", "used", "single", "quantity", "point"])
    maps, ahead = maps.groupby("source").head(most or len(maps)), pool_nowcasts(scores)
    if most and len(ahead):
        ahead = ahead[ahead.lead.isin(telling_leads(ahead.lead))]
    return {
        "maps": maps[[*_OF_MAPS, "mae", "std", "bias"]].round(1),
        "nowcasts": ahead.filter([*_OF_NOWCASTS, *COUNTS]).round(3),
    }


def day_accuracy(day: SiteDay, detail: Detail) -> dict[str, Any]:
    out, whole = day.store.location, detail.frames > 12
    found = {
        "scores": scores_of(out, None if whole else 3 * detail.series, **day.period),
        "series": _series(day, detail),
    }
    if whole:
        found["motions"] = compare_motion(out, **day.period).drop(columns="site").round(2)
        events = detection_rates(out, **day.period).drop(columns="site")
        found["events"] = events[events.n > 0].round(2)
    return found


def _series(day: SiteDay, detail: Detail) -> list[dict[str, Any]]:
    """For each point and quantity what was `observed`, and `products` by source and lead."""
    span = Span(day.span.start + 1, day.span.end + 1)
    rows = day.rows("comparisons", span, where=ds.field("observed").is_valid())
    if rows.empty:
        return []
    rows = rows[rows.lead.isin([0, *telling_leads(rows.lead)])]
    minutes = rows.time // 60
    rows = rows[minutes % math.ceil(minutes.nunique() / detail.minutes) == 0]

    def rank(key: tuple[str, str, str]) -> tuple[object, ...]:
        point, quantity, role = key
        by_role = role != "validation", role == "input"
        return *by_role, quantity == "dhi", quantity, point == SPATIAL_AVERAGE, point

    groups, found = rows.groupby(["point", "quantity", "role"]), []
    for key in sorted(groups.groups, key=rank)[: detail.series]:
        products = []
        for (source, lead), own in groups.get_group(key).groupby(["source", "lead"]):
            names = ["time", "value", "observed", *["low", "high"] * bool(lead)]
            columns = {name: own[name].round().astype("Int64") for name in names}
            products.append({"source": source, "lead": int(lead), **columns})
        found.append(dict(zip(("point", "quantity", "role"), key, strict=True), products=products))
    return found

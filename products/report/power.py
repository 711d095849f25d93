"""The report's series of each plant's and block's power."""

import math
from typing import Any

import pyarrow.dataset as ds

from ...schemas.tables import UNTRAINED
from ..metrics import telling_leads
from .days import SiteDay
from .detail import Detail

_BEST_FIRST = ("shadow", "network", "sky")


def day_power(day: SiteDay, detail: Detail) -> dict[str, Any]:
    """For each plant and then each block, its power `now` in MW, and its `nowcasts` by lead."""
    rows = day.rows("power", where=(ds.field("lead") == 0) | (ds.field("source") == "fused"))
    if rows.empty:
        return {"power": []}
    minutes = rows.time // 60
    rows = rows[minutes % math.ceil(minutes.nunique() / detail.minutes) == 0]
    rows = rows.assign(**{name: (rows[name] / 1e6).round(5) for name in ("value", "low", "high")})
    present = set(rows.source) - {"fused", UNTRAINED}
    source = next((name for name in (*_BEST_FIRST, *sorted(present)) if name in present), "fused")
    leads, found = telling_leads(rows.lead), []
    largest = rows.groupby("point").value.max().sort_values(ascending=False, kind="stable")
    for point in largest.index[: detail.series]:
        own = rows[rows.point == point]
        now = own[(own.source == source) & (own.lead == 0)]
        nowcasts = [
            {"lead": lead, "time": ahead.time + lead, **ahead[["value", "low", "high"]]}
            for lead in leads
            if len(ahead := own[own.lead == lead])
        ]
        now = {"source": source, "time": now.time, "value": now.value}
        found.append({"point": point, "now": now, "nowcasts": nowcasts})
    return {"power": found}

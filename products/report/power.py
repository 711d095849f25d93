"""The report's series of each plant's and block's power, beside its meter's."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.dataset as ds

from ...connectors.output.features import read_features
from ...schemas.flags import UNUSABLE
from ...schemas.plants import POWER
from ...schemas.tables import FUSED, UNTRAINED
from ..metrics import telling_leads
from .days import SiteDay
from .detail import Detail

_BEST_FIRST = ("shadow", "network", "sky")


def day_power(day: SiteDay, detail: Detail) -> dict[str, Any]:
    """For each plant and then each block, its power `now`, its `nowcasts` and its `meter`, in W."""
    rows = day.rows("power", where=(ds.field("lead") == 0) | (ds.field("source") == FUSED))
    if rows.empty:
        return {"power": []}
    every = math.ceil((rows.time // 60).nunique() / detail.minutes)
    rows = rows[rows.time // 60 % every == 0]
    rows = rows.assign(**{k: rows[k].round().astype("Int64") for k in ("value", "low", "high")})
    present = set(rows.source) - {FUSED, UNTRAINED}
    source = next((name for name in (*_BEST_FIRST, *sorted(present)) if name in present), FUSED)
    leads, meters, found = sorted(set(rows.lead) - {0}), _meters(day), []
    largest = rows.groupby("point").value.max().sort_values(ascending=False, kind="stable")
    for k, point in enumerate(largest.index[: detail.series]):
        own = rows[rows.point == point]
        now = own[(own.source == source) & (own.lead == 0)]
        nowcasts = [
            {"lead": lead, "time": ahead.time + lead, **ahead[["value", "low", "high", "flags"]]}
            for lead in (leads if k < detail.all_leads else telling_leads(leads))
            if len(ahead := own[own.lead == lead])
        ]
        now = {"source": source, **now[["time", "value", "flags"]]}
        meter = _metered(day, meters[point], every) if point in meters else None
        found.append({"point": point, "now": now, "nowcasts": nowcasts, "meter": meter})
    return {"power": found}


def _meters(day: SiteDay) -> dict[str, str]:
    """The id of each block's or plant's meter of AC power. Older results do not tell them."""
    places = (one["properties"] for one in read_features(day.store, day.place.id, day.day))
    return {place["meter_of"]: place["id"] for place in places if "meter_of" in place}


def _metered(day: SiteDay, meter: str, every: int) -> dict[str, Any]:
    """A meter's usable readings in one of `every` so many minutes, at most four in each."""
    own = (ds.field("sensor") == meter) & (ds.field("quantity") == POWER)
    rows = day.rows("samples", where=own)
    if rows.empty:
        rows = pd.DataFrame({"time": [], "value": [], "flags": []}, dtype=int)
    rows = rows[(rows["flags"] & np.uint16(UNUSABLE) == 0) & (rows.time // 60 % every == 0)]
    rows = rows[~(rows.time // 15).duplicated()]
    return {"name": meter, "time": rows.time, "value": rows.value.round().astype("Int64")}

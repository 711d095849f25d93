"""The report's account of a day's input: what arrived, and what was rejected."""

from typing import Any

import numpy as np
import pandas as pd

from ..features import list_features
from .days import SiteDay
from .detail import Detail

_BINS = (60, 120, 300, 600, 900, 1800, 3600)


def day_inputs(day: SiteDay, detail: Detail) -> dict[str, Any]:
    ticks, rejects = day.rows("ticks"), day.rows("rejects")
    found: dict[str, Any] = {"causes": [], "rejects": [], "fallbacks": [], "availability": None}
    if len(ticks):
        found["availability"] = _availability(day, ticks, min(detail.minutes, 144))
        taken = ticks.fallbacks.explode().value_counts()
        found["fallbacks"] = [{"name": name, "ticks": count} for name, count in taken.items()]
        kinds = "frames", "frames_sky", "samples", "frames_night", "frames_surplus"
        found["counts"] = {"ticks": len(ticks)} | {
            name: int(ticks[name].sum()) for name in kinds if name in ticks
        }
    if len(rejects):
        found["causes"] = rejects.cause.value_counts().reset_index()
        found["rejects"] = rejects[["time", "origin", "cause", "reason"]].head(detail.rejects)
    return found


def _availability(day: SiteDay, ticks: pd.DataFrame, most: int) -> dict[str, Any]:
    """For each camera and logger, its ticks in each bin. A camera that sent nothing is listed."""
    step = next((s for s in _BINS if np.ptp(ticks.time) / s < most), _BINS[-1])
    start = int(ticks.time.iloc[0]) // step * step
    ticks = ticks.assign(bin=(ticks.time - start) // step)
    known, rows = list_features(day.store.location, day.place.id, day.day), []
    for column in ("cameras", "loggers"):
        pairs = ticks[["bin", column]].explode(column).dropna()
        silent = known.id[known.kind.isin(["shadow", "sky"])] if column == "cameras" else ()
        for name in sorted({*pairs[column], *silent}):
            own = pairs.bin[pairs[column] == name].to_numpy(int)
            counts = np.bincount(own, minlength=ticks.bin.iloc[-1] + 1)
            rows.append({"name": name, "kind": column[:-1], "counts": counts.tolist()})
    return {"start": start, "step": step, "rows": rows}

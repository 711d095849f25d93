"""What the page shows of a trough field: its collectors at the slider's times, and its outlet."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps

from ...connectors.output.trough_files import read_trough_day
from ...schemas.clock import MICRO
from ..trough import summarise_trough
from .days import SiteDay
from .detail import Detail


def day_trough(day: SiteDay, detail: Detail, times: Sequence[int]) -> dict[str, Any]:
    """The key `trough`, if `sunfield trough` has run on this day. `times` are the frames'."""
    if not (found := read_trough_day(day.store, day.place.id, day.day)):
        return {}
    rows, field = found[0].to_pandas(), found[1]
    rows["time"] = rows.time.astype("int64") // MICRO
    rows = rows[(rows.time >= day.span.start) & (rows.time < day.span.end)]
    if rows.empty:
        return {}
    settings, controllers = field["settings"], []
    for name, own in rows.groupby("controller", sort=False):
        some = own.iloc[:: math.ceil(len(own) / detail.minutes)]
        at = own.time.searchsorted(times, "right") - 1
        states = {
            time: {
                "time": row.time,
                "outlet": round(row.outlet),
                "temperatures": row.temperatures.tolist(),
                "focus": row.focus.tolist(),
            }
            for time, k in zip(times, at, strict=True)
            if k >= 0 and time <= (row := own.iloc[k]).time + row.duration
        }
        series = some[["outlet", "flow"]].astype(float).round(1).to_dict("list")
        controllers.append({"name": name, "time": some.time, **series, "states": states})
    trough = {
        "source": rows.source.iloc[0],
        "collectors": field["collectors"],
        "pyrheliometers": field["pyrheliometers"],
        "scale": [settings["inlet_temperature"], settings["max_temperature"]],
        "design": settings["outlet_temperature"],
        "colours": colormaps["plasma"](np.linspace(0, 0.9, 64), bytes=True)[:, :3].tolist(),
        "controllers": controllers,
        "summary": summarise_trough(rows, settings["outlet_temperature"]),
    }
    return {"trough": trough}

"""Each camera's health by the hour: its shift, pose, gain, clock and soiling."""

from pathlib import Path
from typing import Any

import pandas as pd

from .instruments import summarise_instruments
from .tables import Moment, read_table

_KEYS = ["site", "camera", "hour"]
_MEDIANS = (
    "shift",
    "azimuth_error",
    "elevation_error",
    "roll_error",
    "clock_offset",
    "soiling",
    "changed_fraction",
    "match",
)


def summarise_health(
    out: str | Path, *, site: str | None = None, start: Moment = None, end: Moment = None
) -> pd.DataFrame:
    """Give each camera's health in each UTC `hour`: the `health` table's medians, and its gains.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    site : str, optional
        The id of one site. By default it takes all.
    start, end : datetime or str, optional
        From `start` up to, but without, `end`. They are in UTC unless they have an offset.

    Returns
    -------
    pandas.DataFrame
        A sky camera's `shift` is how far the sun was from its place, and its `clock_offset` is that
        of the `sky` table. `state` is that of `summarise_instruments`. A camera that gave nothing
        to measure has only that.

    Examples
    --------
    >>> "cam1" in set(summarise_health("demo/out").camera)
    True
    """
    period: dict[str, Any] = {"site": site, "start": start, "end": end}
    sky = read_table(out, "sky", **period).rename(columns={"sun_offset": "shift"})
    columns = ["site", "camera", "time", "gain", *_MEDIANS]
    tables = [read_table(out, "health", **period), sky]
    rows = [table.reindex(columns=columns) for table in tables if len(table)]
    states = summarise_instruments(out, **period).query("kind == 'camera'")
    states = states.rename(columns={"instrument": "camera"})[[*_KEYS, "state"]]
    if not rows:
        return states.reindex(columns=[*_KEYS, *_MEDIANS, "gain_low", "gain_high", "state"])
    joined = pd.concat(rows).astype(dict.fromkeys(columns[3:], float))
    hours = joined.assign(hour=joined.time.dt.floor("h")).groupby(_KEYS, observed=True)
    medians = {name: (name, "median") for name in _MEDIANS}
    found = hours.agg(**medians, gain_low=("gain", "min"), gain_high=("gain", "max")).reset_index()
    return found.merge(states, "outer", _KEYS) if len(states) else found.assign(state=None)

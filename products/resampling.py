"""Means of a flat table's rows, or of a series, over intervals of one length."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from ..schemas.arrays import BoolArray, IntArray
from ..schemas.clock import DAY, HOUR, MICRO
from ..schemas.errors import UsageError
from ..schemas.flags import SampleFlag

AVERAGED = (
    "points",
    "samples",
    "sky",
    "ticks",
    "areas",
    "ramps",
    "quantiles",
    "means",
    "power",
    "power_ramps",
    "comparisons",
    "motion",
    "health",
)
"""The tables whose rows can be averaged over time."""
LABELS = (
    "site",
    "source",
    "lead",
    "layer",
    "point",
    "area",
    "sensor",
    "camera",
    "quantity",
    "role",
    "drop",
    "level",
)
"""The columns that tell a table's series apart."""
_ANGLES = ("direction", "sun_azimuth")


def to_seconds(interval: str | float) -> int:
    """The seconds of an interval such as `10min`, `1h` or `30`, which must divide a day."""
    try:
        text = str(interval).strip().lower().replace("d", "D")
        seconds = (
            float(text) if text.replace(".", "").isdigit() else pd.Timedelta(text).total_seconds()
        )
    except (ValueError, OverflowError):
        seconds = 0
    if not seconds >= 1 or seconds % 1 or DAY % seconds:
        raise UsageError(f'--resample: "{interval}" must divide a day, as 30s, 10min and 1h do')
    return int(seconds)


def usable(samples: pd.DataFrame) -> BoolArray:
    """Which rows of `samples` have passed quality control."""
    return (samples["flags"].to_numpy() & ~np.uint16(SampleFlag.RARE)) == 0


def middles(table: str, rows: pd.DataFrame) -> IntArray:
    """The middle of the time that each row describes, in microseconds."""
    times = rows.time.astype("int64").to_numpy()
    if table == "samples":
        side = (rows.label == "beginning").to_numpy(int) - (rows.label == "ending").to_numpy(int)
        return times + (side * rows.period.to_numpy(float) * MICRO / 2).astype(np.int64)
    if (
        table == "comparisons"
    ):  # A map's row is of the minute that it ends, a nowcast's of a moment.
        return times - 30 * MICRO * (rows.lead == 0).to_numpy(int)
    return times - 30 * MICRO * (table == "means")


def resample(table: str, parts: Iterable[pd.DataFrame], seconds: int) -> Iterator[pd.DataFrame]:
    """Each series' mean over each interval, stamped with its start, from a site and date at a time.

    `n` counts the rows in it. A flag of any row is kept, counts are added up, and angles are
    averaged as such. Other text is left out, and so are readings that failed quality control.
    """
    length, held = seconds * MICRO, None
    for rows in parts:
        rows = rows[usable(rows)] if table == "samples" else rows
        if rows.empty:
            continue
        date_end = (rows.time.astype("int64").max() // (DAY * MICRO) + 1) * DAY * MICRO
        rows = rows.assign(time=middles(table, rows) // length * length)
        if held is not None and "site" in rows and set(held.site) != set(rows.site):
            yield from _means(table, held)
        elif held is not None:
            rows = pd.concat([held, rows])
        waits = rows.time + length > date_end - HOUR * MICRO  # The next date may add to these.
        held = rows[waits]
        yield from _means(table, rows[~waits])
    if held is not None:
        yield from _means(table, held)


def _means(table: str, rows: pd.DataFrame) -> Iterator[pd.DataFrame]:
    if rows.empty:
        return
    keys = ["time", *(name for name in rows if name in LABELS)]
    rows = rows.drop(columns=["period"], errors="ignore").reset_index(drop=True)
    groups = rows.groupby(keys, dropna=False)
    found = {}
    for name in (name for name in rows if name not in keys):
        kind = rows[name].dtype.kind
        if name == "flags":
            bits = np.zeros(groups.ngroups, np.uint16)
            np.bitwise_or.at(bits, groups.ngroup(), rows[name].fillna(0).to_numpy(np.uint16))
            found[name] = pd.Series(bits, groups.size().index)
        elif name in _ANGLES:
            angles, by = np.radians(rows[name].astype(float)), [rows[key] for key in keys]
            east, north = (f(angles).groupby(by, dropna=False).mean() for f in (np.sin, np.cos))
            found[name] = np.degrees(np.arctan2(east, north)).round(4) % 360
        elif kind in "iuf":
            found[name] = groups[name].mean() if kind == "f" else groups[name].sum()
    means = pd.DataFrame(found | {"n": groups.size()}).reset_index()
    means["time"] = pd.to_datetime(means.time, unit="us", utc=True)
    yield means[[*(name for name in rows if name in means), "n"]]

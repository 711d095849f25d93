"""One motion against another, and the shading events that each detects (Kuhn et al. 2018)."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..physics.radiometry.shading_events import DURATIONS, STRENGTHS
from ..physics.validation.directions import angle_difference, circular_median
from ..schemas.arrays import FloatArray
from .tables import Moment, read_table

WINDOWS = {"single": 0, "±2 min": 120, "±5 min": 300}
"""Seconds each way. A single vector is held against the reference's ±2 minutes (§3)."""


def compare_motion(
    out: str | Path,
    reference: str = "shadow",
    *,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
) -> pd.DataFrame:
    """Score each source's speed in m/s and direction in degrees against another's.

    Of several layers at one time, the one that is listed first counts, which is the lowest.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    reference : str
        The source that is taken for the truth.
    site : str, optional
        The id of one site. By default it takes all.
    start, end : datetime or str, optional
        From `start` up to, but without, `end`. They are in UTC unless they have an offset.

    Returns
    -------
    pandas.DataFrame
        RMSD, MAD and bias (Kuhn et al. 2018, Eq. 7 to 9).

    Examples
    --------
    >>> "network" in set(compare_motion("demo/out").source)
    True
    """
    rows = read_table(out, "motion", site=site, start=start, end=end).dropna(subset="speed")
    if "age" in rows:
        rows = rows[~(rows.age > 0)]
    rows = rows[(rows.source != "sky") | ~rows.duplicated(["site", "source", "time"])]
    found = []
    for (name, source), own in rows[rows.source != reference].groupby(["site", "source"]):
        other, times = rows[(rows.site == name) & (rows.source == reference)], _seconds(own)
        for window, reach in WINDOWS.items():
            mine = _medians(own, times, reach) if reach else own[["speed", "direction"]].to_numpy()
            theirs = _medians(other, times, reach or WINDOWS["±2 min"])
            misses = mine[:, 0] - theirs[:, 0], angle_difference(mine[:, 1], theirs[:, 1])
            for quantity, miss in zip(("speed", "direction"), misses, strict=True):
                if (miss := miss[np.isfinite(miss)]).size:
                    figures = np.sqrt(np.mean(miss**2)), np.abs(miss).mean(), miss.mean()
                    found.append((name, source, quantity, window, len(miss), *figures))
    names = ["site", "source", "quantity", "window", "n", "rmse", "mae", "bias"]
    return pd.DataFrame(found, columns=names).sort_values(
        names[:3], kind="stable", ignore_index=True
    )


def _seconds(rows: pd.DataFrame) -> FloatArray:
    return rows.time.astype("int64").to_numpy() / 1e6


def _medians(rows: pd.DataFrame, times: FloatArray, reach: int) -> FloatArray:
    """Shape (times, 2): of speed and of direction, NaN where there is no vector."""
    own = _seconds(rows)
    speed = rows.speed.to_numpy(float)
    direction = rows.direction.to_numpy(float)
    windows = zip(
        own.searchsorted(times - reach), own.searchsorted(times + reach, "right"), strict=True
    )
    return np.array(
        [
            (np.median(speed[a:b]), circular_median(direction[a:b])) if b > a else (np.nan,) * 2
            for a, b in windows
        ]
    )


def detection_rates(
    out: str | Path, *, site: str | None = None, start: Moment = None, end: Moment = None
) -> pd.DataFrame:
    """Count each class's shading events, and the share in which each source gave a motion.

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
        As Tables 6 and 7 of Kuhn et al. 2018.

    Examples
    --------
    >>> detection_rates("demo/out").empty
    False
    """
    events = read_table(out, "events", site=site, start=start, end=end)
    motions = read_table(out, "motion", site=site, start=start, end=end)
    sources = sorted(set(motions.source) - {"sky"})  # It follows clouds, and not their shadows.
    keys = ["site", "strength_class", "duration_class"]
    for source in sources:
        events[source] = np.array([source in found for found in events.detected_by], float)
    groups = events.groupby(keys)
    every = pd.MultiIndex.from_product([sorted(set(events.site)), STRENGTHS, DURATIONS], names=keys)
    counts = groups.size().reindex(every, fill_value=0)
    result = pd.DataFrame({"n": counts, "share": counts / counts.groupby("site").transform("sum")})
    return result.join(groups[sources].mean()).reset_index()

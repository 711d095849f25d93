"""From a clock's reading to UTC, by a zone or by the letters that stand for one."""

import re
from datetime import datetime, tzinfo

import numpy as np
import pandas as pd

from ...schemas.arrays import IntArray
from ...schemas.clock import DAY, HOUR, MICRO, PLAUSIBLE, time_zone

NO_TIME = np.iinfo(np.int64).min
_LETTERS = {
    "Z|UT|UTC|GMT|WET": (0,), "WEST|CET|MEZ|WAT": (1,), "CEST|MESZ|EET|SAST|CAT": (2,),
    "EEST|MSK|EAT": (3,), "HKT|SGT|AWST": (8,), "JST|KST": (9,), "ACST": (9.5,), "ACDT": (10.5,),
    "AEST": (10,), "AEDT": (11,), "NZST": (12,), "NZDT": (13,), "HST": (-10,), "AKST": (-9,),
    "AKDT": (-8,), "PDT|MST": (-7,), "MDT": (-6,), "EDT": (-4,), "EST": (-5, 10), "PST": (-8, 8),
    "CST": (-6, 8, 9.5), "CDT": (-5,), "BST": (1, 6), "IST": (1, 2, 5.5), "AST": (-4, 3),
}  # fmt: skip
"""Hours ahead of UTC, in each place that uses the letters."""


def offset_of(letters: str, zone: tzinfo, year: int) -> float:
    """The seconds ahead of UTC that a zone's letters stand for, or NaN if that is not clear.

    Letters that several zones share, such as CST, are those of the one that `zone` is.
    """
    seasons = [datetime(min(max(year, 1980), 2100), month, 15, tzinfo=zone) for month in (1, 7)]
    own = {one.tzname(): shift.total_seconds() for one in seasons if (shift := one.utcoffset())}
    if letters in own:
        return own[letters]
    hours = next((h for names, h in _LETTERS.items() if letters in names.split("|")), ())
    away = {h: min(abs(h * HOUR - s) for s in own.values() or [0]) for h in hours}
    near = [h for h in hours if len(hours) == 1 or away[h] <= HOUR]
    return min(near, key=away.__getitem__) * HOUR if near else np.nan


def stated_zone(text: str) -> str | None:
    """The zone in a column's name such as `Time (UTC+1)`, or in a format that ends in `Z`."""
    offset = r"[+-]\d\d?(?::?\d\d)?(?!\d)"
    if found := re.search(rf"(?i)(?<![a-z%])(?:UTC|GMT)(?![a-z])(?: ?({offset}))?", text):
        name = found[1] or "UTC"
    elif found := re.search(r"(?:%[SMfT]|\.0+|:00) ?(Z|[+-]\d\d:?\d\d)$", text):
        name = found[1]
    else:
        return None
    try:
        time_zone(name)
    except ValueError:
        return None
    return name


def to_utc(wall: IntArray, zone: tzinfo) -> IntArray:
    """In the hour that repeats when clocks go back, rows after the step back are the later ones.

    Without such a step they have no time, unless the file has only just run into that hour.
    """
    plausible = np.clip(wall, PLAUSIBLE[0] * MICRO - DAY * MICRO, (PLAUSIBLE[1] + DAY) * MICRO)
    index = pd.DatetimeIndex(plausible.view("datetime64[us]"))
    early, late = (
        index.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT").asi8.copy()
        for summer in (True, False)
    )
    twice = np.flatnonzero(early != late)
    for night in np.split(twice, np.flatnonzero(np.diff(wall[twice]) > 2 * HOUR * MICRO) + 1):
        steps = np.diff(wall[night])
        if (steps <= 0).any():
            second = night[steps.argmin() + 1 :]
            early[second] = late[second]
        elif night.size:
            lead = wall[night[0]] - wall[max(night[0] - 1, 0)]
            if night[-1] != len(wall) - 1 or not 0 < lead <= HOUR * MICRO:
                early[night] = NO_TIME
    return early

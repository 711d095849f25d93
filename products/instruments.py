"""Each instrument's state by the hour: working, degraded, silent or wrong."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from ..schemas.findings import STATES, Status, subjects
from ..schemas.flags import LOW_SUN_BELOW
from .tables import Moment, scan, to_span

_MOSTLY = 0.5
"""An instrument that is silent or wrong in this share of an hour's ticks has that state."""
_NOTICEABLY = 0.1
"""One that is not working in this share of them is degraded."""
_HOUR = pd.Timedelta(hours=1)
_NIGHT = 8 * _HOUR
"""A longer gap between two ticks in daylight may be a night."""
_COLUMNS = ["site", "kind", "instrument", "hour", "state", *STATES, "finding"]


def summarise_instruments(
    out: str | Path, *, site: str | None = None, start: Moment = None, end: Moment = None
) -> pd.DataFrame:
    """Give each instrument's `state` in each UTC `hour`: working, degraded, silent or wrong.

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
        A column for each state holds its share of the hour's ticks, and `finding` is the hour's
        last one on that instrument. An instrument that rests at night has no row for that hour.

    Examples
    --------
    >>> set(summarise_instruments("demo/out").query("instrument == 'cam1'").state)
    {'working'}
    """
    parts = scan(out, "ticks", to_span(start, end), site)
    hours = [by_hour(part.to_pandas()) for part in parts]
    found = [rows for rows in hours if len(rows)]
    return pd.concat(found, ignore_index=True) if found else pd.DataFrame(columns=_COLUMNS)


def by_hour(ticks: pd.DataFrame) -> pd.DataFrame:
    """The hourly states from one site's rows of `ticks` on one date. Older rows tell none."""
    rows = []
    ticks = ticks.reindex(columns=["site", "time", "sun_elevation", "findings", *STATES])
    for hour, own in ticks.sort_values("time").groupby(ticks.time.dt.floor("h")):
        counts: dict[str, Counter[str]] = {}
        for state in STATES:
            for labels, number in Counter(map(tuple, own[state].dropna())).items():
                for label in labels:
                    counts.setdefault(label, Counter())[state] += number
        said = dict.fromkeys(text for some in own.findings.dropna()[::-1] for text in some)
        findings = {label: text for text in reversed(said) for label in subjects(text)}
        for label, count in sorted(counts.items()):
            kind, _, name = label.partition(" ")
            shares = {state: count[state] / count.total() for state in STATES}
            state = _verdict(shares, label in findings)
            about = own.site.iloc[0], kind, name[1:-1], hour, state
            rows.append((*about, *shares.values(), findings.get(label)))
    found = pd.DataFrame(rows, columns=_COLUMNS)
    if gaps := [one for one in _outages(ticks.sort_values("time"), found) if len(one)]:
        return pd.concat([found, *gaps]).sort_values("hour", kind="stable", ignore_index=True)
    return found


def _outages(ticks: pd.DataFrame, hours: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Rows for the hours of daylight without any tick, in which all instruments were silent."""
    lit, following = ticks.sun_elevation >= LOW_SUN_BELOW, ticks.time.shift(-1)
    gaps = lit & lit.shift(-1, fill_value=False) & (following - ticks.time).between(_HOUR, _NIGHT)
    silent = {state: float(state == Status.SILENT) for state in STATES}
    for last, then in zip(ticks.time[gaps].dt.floor("h"), following[gaps], strict=True):
        for hour in pd.date_range(last + _HOUR, then - _HOUR, freq="h", unit=last.unit):
            own = hours[hours.hour == last]
            yield own.assign(hour=hour, state=Status.SILENT.value, finding=None, **silent)


def _verdict(shares: dict[str, float], has_finding: bool) -> str:
    if shares[Status.SILENT] + shares[Status.WRONG] >= _MOSTLY:
        return max(Status.WRONG, Status.SILENT, key=shares.__getitem__).value
    flawed = has_finding or 1 - shares[Status.WORKING] >= _NOTICEABLY
    return (Status.DEGRADED if flawed else Status.WORKING).value

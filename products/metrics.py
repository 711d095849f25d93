"""Accuracy over any period."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ..physics.validation.further_scores import COLUMNS, SKILLS, further_scores, further_sums
from ..physics.validation.scores import scores, sums_behind, sums_of
from ..schemas.arrays import FloatArray
from ..schemas.clock import HOUR, Span
from ..schemas.errors import UsageError
from ..schemas.plants import POWER
from .sky_classes import UNKNOWN, hour_of, sky_classes
from .tables import Moment, scan, to_span

SERIES = ["site", "source", "lead", "quantity", "point", "role"]
POOLED = ["site", "source", "against", "lead"]
GROUPINGS = ("month", "sky")
_PERCENT_OF = dict.fromkeys(("rmse", "mae", "std", "bias"), "mean_observed") | {
    "rmse_instants": "mean_instants",
    "rmse_minutes": "mean_minutes",
}


def summarise(
    out: str | Path,
    *,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
    by: str | None = None,
) -> pd.DataFrame:
    """Score each source against each sensor, and each nowcast by lead.

    RMSE, MAE, standard deviation and bias are Eq. 20 to 23 of Kuhn et al. 2017. Whole hours come
    from `metrics` and the rest from `comparisons`, so a year is read quickly and the result is
    exact.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    site : str, optional
        The id of one site. By default it takes all.
    start, end : datetime or str, optional
        It scores the minutes that end after `start` and up to `end`.
    by : {"month", "sky"}, optional
        A row for each month in UTC, or for each class of sky.

    Returns
    -------
    pandas.DataFrame
        With the columns of `metrics`. The `_percent` ones are relative to the mean measurement.
        `n_trained_on` counts those of the `n` that are from days which the model was trained on.

    Examples
    --------
    >>> {"source", "lead", "point", "rmse"} <= set(summarise("demo/out"))
    True
    """
    if by not in (None, *GROUPINGS):
        raise UsageError(f'scores can be by {" or ".join(GROUPINGS)}, not by "{by}"')
    span, keys, parts = to_span(start, end), [*SERIES, *filter(None, [by])], []
    classes = sky_classes(out, site, span) if by == "sky" else {}
    trained_on = []
    for rows, sums in _sums(out, site, span):
        if by == "month":
            rows["month"] = rows.time.dt.strftime("%Y-%m")
        elif by:
            hours = zip(rows.site, rows.time, strict=True)
            rows["sky"] = [classes.get(hour, UNKNOWN) for hour in hours]
        parts.append(_add_up(pd.DataFrame(sums, index := pd.MultiIndex.from_frame(rows[keys]))))
        marked = rows.trained_on.eq(True).to_numpy() if "trained_on" in rows else False
        trained_on.append(_add_up(pd.Series(sums[:, 0] * marked, index)))
    if not parts:
        return pd.DataFrame(
            columns=[*keys, *_scores(pd.DataFrame(np.ones((0, 10 + len(COLUMNS)))))]
        )
    result = _scores(_add_up(pd.concat(parts)))
    for name, mean in _PERCENT_OF.items():
        result[f"{name}_percent"] = 100 * result[name] / result[mean].where(result[mean] > 0)
    further = [name for name in result if name.removesuffix("_percent") in (*COLUMNS, *SKILLS)]
    result = result.drop(columns=further).join(result[further])
    return result.assign(n_trained_on=_add_up(pd.concat(trained_on)).astype(int)).reset_index()


def against(rows: pd.DataFrame) -> pd.Series:
    """What each row is pooled under: the sensors of one quantity and role, or an area of the maps.

    Input sensors have a star.
    """
    sensors = rows.quantity + " sensors" + np.where(rows.role == "input", "*", "")
    mapped = rows.point + np.where(rows.quantity == POWER, ", power", "")
    return mapped.where(rows.role == "shadow-map", sensors)


def pool_nowcasts(summary: pd.DataFrame) -> pd.DataFrame:
    """A `summary`'s nowcasts by lead, with all sensors of one quantity and role taken together.

    `against` names those, with a star for inputs, or an area of the shadow maps.
    """
    keys = [*POOLED, *(name for name in GROUPINGS if name in summary)]
    if (rows := summary[summary.lead > 0]).empty:
        return pd.DataFrame(columns=keys)
    rows = rows.assign(against=against(rows))
    sums = np.hstack([sums_behind(rows), further_sums(rows, len(rows))])
    return _scores(_add_up(pd.DataFrame(sums, pd.MultiIndex.from_frame(rows[keys])))).reset_index()


def _scores(sums: pd.DataFrame) -> pd.DataFrame:
    papers, further = np.split(sums.to_numpy(), [-len(COLUMNS)], axis=1)
    return pd.DataFrame(scores(papers) | further_scores(further), sums.index)


def telling_leads(leads: Iterable[int]) -> list[int]:
    """Four leads to show: the first after 0, and those a third, two thirds and all the way on."""
    own = sorted({int(lead) for lead in leads} - {0})
    return sorted({own[max(k * len(own) - 1, 0) // 3] for k in range(4)}) if own else []


def _add_up(sums: pd.DataFrame) -> pd.DataFrame:
    """What only a nowcast has stays null for a map."""
    return sums.groupby(level=sums.index.names).sum(min_count=1)


def _sums(
    out: str | Path, site: str | None, span: Span
) -> Iterator[tuple[pd.DataFrame, FloatArray]]:
    """Rows whose `time` is the start of their hour, and their sums."""
    first = math.ceil(span.start / HOUR) * HOUR if math.isfinite(span.start) else span.start
    last = math.floor(span.end / HOUR) * HOUR if math.isfinite(span.end) else span.end
    edges = [span]
    if first < last:
        edges = [Span(span.start, first), Span(last, span.end)]
        for part in scan(out, "metrics", Span(first, last), site):
            rows = part.to_pandas()
            yield rows, np.hstack([sums_behind(rows), further_sums(rows, len(rows))])
    for edge in edges:
        if edge.start < edge.end:  # A comparison is stamped with its minute's end.
            for part in scan(out, "comparisons", Span(edge.start + 1e-3, edge.end + 1e-3), site):
                rows = part.to_pandas()
                names = ("value", "observed", "low", "high", "persistence", "ramp", "warned")
                sums = sums_of(**{n: rows[n].to_numpy(float) for n in names if n in rows})
                sums = np.hstack([sums, further_sums(rows, len(rows))])
                yield rows.assign(time=hour_of(rows.time)), sums

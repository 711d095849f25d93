"""Accuracy over any period."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ..physics.validation.scores import scores, sums_behind, sums_of
from ..schemas.arrays import FloatArray
from ..schemas.clock import HOUR, Span
from .tables import Moment, scan, to_span

SERIES = ["site", "source", "lead", "quantity", "point", "role"]


def summarise(
    out: str | Path, *, site: str | None = None, start: Moment = None, end: Moment = None
) -> pd.DataFrame:
    """Score each source against each sensor: RMSE, MAE, standard deviation and bias, in W/m².

    These are Eq. 20 to 23 of Kuhn et al. 2017, over the minutes that end after `start` and up to
    `end`. Whole hours come from the `metrics` table and the rest from `comparisons`, so a year is
    read quickly and the result is exact. The `_percent` columns are relative to the mean
    measurement.
    """
    parts = [
        _add_up(pd.DataFrame(sums, pd.MultiIndex.from_frame(rows[SERIES])))
        for rows, sums in _sums(out, site, to_span(start, end))
    ]
    if not parts:
        return pd.DataFrame(columns=[*SERIES, *scores(np.ones((0, 10)))])
    total = _add_up(pd.concat(parts))
    result = pd.DataFrame(scores(total.to_numpy()), total.index)
    mean = result.mean_observed.where(result.mean_observed > 0)
    for name in ("rmse", "mae", "std", "bias"):
        result[f"{name}_percent"] = 100 * result[name] / mean
    return result.reset_index()


def pool_nowcasts(summary: pd.DataFrame) -> pd.DataFrame:
    """A `summary`'s nowcasts by lead, with all sensors of one quantity and role taken together.

    `against` names those, with a star for inputs, or an area of the shadow maps.
    """
    keys, rows = ["site", "source", "against", "lead"], summary[summary.lead > 0]
    if rows.empty:
        return pd.DataFrame(columns=keys)
    sensors = rows.quantity + " sensors" + rows.role.map({"input": "*"}).fillna("")
    rows = rows.assign(against=rows.point.where(rows.role == "shadow-map", sensors))
    sums = pd.DataFrame(sums_behind(rows), pd.MultiIndex.from_frame(rows[keys]))
    total = sums.groupby(level=keys).sum(min_count=1)
    return pd.DataFrame(scores(total.to_numpy()), total.index).reset_index()


def telling_leads(leads: Iterable[int]) -> list[int]:
    """Four leads to show: the first after 0, and those a third, two thirds and all the way on."""
    own = sorted({int(lead) for lead in leads} - {0})
    return sorted({own[max(k * len(own) - 1, 0) // 3] for k in range(4)}) if own else []


def _add_up(sums: pd.DataFrame) -> pd.DataFrame:
    """What only a nowcast has stays null for a map."""
    return sums.groupby(level=SERIES).sum(min_count=1)


def _sums(
    out: str | Path, site: str | None, span: Span
) -> Iterator[tuple[pd.DataFrame, FloatArray]]:
    first = math.ceil(span.start / HOUR) * HOUR if math.isfinite(span.start) else span.start
    last = math.floor(span.end / HOUR) * HOUR if math.isfinite(span.end) else span.end
    edges = [span]
    if first < last:
        edges = [Span(span.start, first), Span(last, span.end)]
        for part in scan(out, "metrics", Span(first, last), site):
            rows = part.to_pandas()
            yield rows, sums_behind(rows)
    for edge in edges:
        if edge.start < edge.end:  # A comparison is stamped with its minute's end.
            for part in scan(out, "comparisons", Span(edge.start + 1e-3, edge.end + 1e-3), site):
                rows = part.to_pandas()
                names = ("value", "observed", "low", "high", "persistence", "ramp", "warned")
                yield rows, sums_of(**{n: rows[n].to_numpy(float) for n in names if n in rows})

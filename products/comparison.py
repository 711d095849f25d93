"""Scores several runs side by side, on the instants that all of them have."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ..connectors.output.file_names import date_of, midnight
from ..connectors.storage.store import Store
from ..schemas.arrays import FloatArray
from ..schemas.clock import DAY, MICRO, Day, Span
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.tables import SPATIAL_AVERAGE
from .catalogue import describe, list_dates
from .metrics import against
from .tables import Moment, scan, to_span

LEVEL = 0.95
"""The probability of the interval of a difference."""
_RESAMPLES = 2000
_SAME = 1e-3
"""The share by which two runs' observations may differ, and still be one truth."""
_KEYS = ["time", "source", "lead", "quantity", "point"]
_GROUP = ["source", "against", "lead"]
_SUMS = ["n", "error", "absolute", "square", "n_crps", "crps", "n_hits", "hits"]


def compare(
    outs: Sequence[str | Path],
    *,
    site: str | None = None,
    source: str | None = None,
    start: Moment = None,
    end: Moment = None,
) -> pd.DataFrame:
    """Score runs of one site on the instants that all of them have, each beside the first.

    Errors within a day are alike, so the interval of a difference comes from resampling whole days.

    Parameters
    ----------
    outs : list of str or Path
        Two or more runs' results: folders, or `s3://` or `gs://` URLs.
    site : str, optional
        The site's id. It is needed if a run holds several.
    source : str, optional
        By default it scores each source that all runs have.
    start, end : datetime or str, optional
        From `start` up to, but without, `end`. They are in UTC unless they have an offset.

    Returns
    -------
    pandas.DataFrame
        A row for each source, kind of truth, lead and `run`, with `n`, `days`, `rmse`, `mae`,
        `bias`, `crps` and `hit_rate`. `rmse_difference` is from the first run's, and its 95 %
        interval goes from `rmse_low` to `rmse_high`. `crps` has the same three. One day gives no
        interval. `attrs["left_out"]` counts each run's comparisons that another run lacks.

    Examples
    --------
    >>> float(compare(["demo/out", "demo/out"]).rmse_difference.abs().max())
    0.0
    """
    if isinstance(outs, str | Path) or len(outs) < 2:
        raise UsageError("give two runs or more, as in `sunfield compare before after`")
    span, left_out = to_span(start, end), Counter[int]()
    places = [describe(out, "comparisons", site)[0] for out in outs]
    parts = [
        _daily_sums(shared, places[0].longitude)
        for shared in _shared(outs, [place.id for place in places], source, span, left_out)
    ]
    if not parts:
        of = f' of the source "{source}"' * bool(source)
        raise SunfieldError(
            f"the runs share no comparison{of} with the same measurement. They need the same "
            "sensors, and a period and a lead in common."
        )
    sums = pd.concat(parts).groupby(level=[*_GROUP, "day"]).sum()
    found = pd.concat(
        [
            _scores(own.to_numpy().reshape(len(own), len(outs), -1))
            .assign(**dict(zip(_GROUP, key, strict=True)))
            .assign(run=[*map(str, outs)])
            for key, own in sums.groupby(level=_GROUP)
        ],
        ignore_index=True,
    )
    found = found[[*_GROUP, "run", *found.columns.drop([*_GROUP, "run"])]]
    found.attrs = {"left_out": [left_out[k] for k in range(len(outs))]}
    return found


def _shared(
    outs: Sequence[str | Path],
    sites: list[str],
    source: str | None,
    span: Span,
    left_out: Counter[int],
) -> Iterator[list[pd.DataFrame]]:
    """For each UTC date, each run's comparisons that all have, in the same order."""
    dates = {
        date_of(folder)
        for out, site in zip(outs, sites, strict=True)
        for _, folder in list_dates(Store(out), "comparisons", span, site)
    }
    for start in sorted(midnight(date) for date in dates if date):
        within = Span(max(start, span.start), min(start + DAY, span.end))
        runs = [_read(out, site, source, within) for out, site in zip(outs, sites, strict=True)]
        shared = runs[0].index
        for run in runs[1:]:
            shared = shared.intersection(run.index)
        observed = np.array([run.observed.reindex(shared) for run in runs], float)
        shared = shared[np.isclose(observed, observed[0], _SAME, _SAME).all(axis=0)]
        left_out.update({k: len(run) - len(shared) for k, run in enumerate(runs)})
        if len(shared):
            yield [run.reindex(shared).reset_index() for run in runs]


def _read(out: str | Path, site: str, source: str | None, span: Span) -> pd.DataFrame:
    names = [*_KEYS, "role", "value", "observed", "low", "high", "crps"]
    parts = [part.to_pandas() for part in scan(out, "comparisons", span, site, columns=names)]
    rows = pd.concat(parts) if parts else pd.DataFrame(columns=names)
    rows = rows[(rows.point != SPATIAL_AVERAGE) & ((rows.source == source) | (source is None))]
    return rows.dropna(subset=["value", "observed"]).drop_duplicates(_KEYS).set_index(_KEYS)


def _daily_sums(runs: list[pd.DataFrame], longitude: float) -> pd.DataFrame:
    """By group and day, all runs' _SUMS side by side."""
    first, columns = runs[0], []
    has_crps = np.all([run.crps.notna() for run in runs], axis=0)
    has_band = np.all([run.low.notna() for run in runs], axis=0)
    for run in runs:
        error = run.value.to_numpy(float) - run.observed.to_numpy(float)
        hits = run.observed.between(run.low, run.high) & has_band
        crps = np.where(has_crps, run.crps.to_numpy(float), 0)
        columns += [1 + 0 * error, error, np.abs(error), error**2, has_crps, crps, has_band, hits]
    day = (first.time.astype("int64") // MICRO - Day.of(0, longitude).start) // DAY
    keys = first.assign(against=against(first), day=day)[[*_GROUP, "day"]]
    sums = pd.DataFrame(np.array(columns, float).T, pd.MultiIndex.from_frame(keys))
    return sums.groupby(level=[*_GROUP, "day"]).sum()


def _scores(by_day: FloatArray) -> pd.DataFrame:
    """A row for each run, from sums with shape (days, runs, _SUMS)."""
    days = len(by_day)
    found = {"n": by_day[..., 0].sum(axis=0).astype(np.int64), "days": days}
    found |= (whole := _means(by_day.sum(axis=0)))
    draws = np.random.default_rng(0).multinomial(days, np.full(days, 1 / days), _RESAMPLES)
    resampled = _means(np.tensordot(draws, by_day, 1))
    for name in ("rmse", "crps"):
        found[f"{name}_difference"] = difference = whole[name] - whole[name][0]
        reach = np.full(len(difference), np.nan)
        drawn = resampled[name] - resampled[name][:, :1]
        if days > 1 and len(drawn := drawn[np.isfinite(drawn).all(axis=1)]):
            # Percentiles of few days are far too narrow, so the spread is widened by Student's t.
            error = drawn.std(axis=0) * np.sqrt(days / (days - 1))
            reach = stdtrit(days - 1, (1 + LEVEL) / 2) * error
        found |= {f"{name}_low": difference - reach, f"{name}_high": difference + reach}
    return pd.DataFrame(found)


def _means(sums: FloatArray) -> dict[str, FloatArray]:
    of = dict(zip(_SUMS, np.moveaxis(sums, -1, 0), strict=True))
    with_crps, with_band = (np.where(of[k] > 0, of[k], np.nan) for k in ("n_crps", "n_hits"))
    return {
        "rmse": np.sqrt(of["square"] / of["n"]),
        "mae": of["absolute"] / of["n"],
        "bias": of["error"] / of["n"],
        "crps": of["crps"] / with_crps,
        "hit_rate": of["hits"] / with_band,
    }

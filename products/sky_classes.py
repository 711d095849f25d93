"""The class of the sky in each hour, by which scores can be told apart."""

from pathlib import Path

import pandas as pd

from ..physics.nowcast.variability import temporal_class
from ..schemas.clock import HOUR, Span
from .tables import scan

UNKNOWN = "unknown"
"""The class of an hour in which no input sensor told the beam, or the sun was too low."""
_LEAST_DNI = 50


def hour_of(times: pd.Series) -> pd.Series:
    """The start of the hour that each tick or comparison belongs to. It may end that hour."""
    return (times - pd.Timedelta(1, "us")).dt.floor("h")


def sky_classes(out: str | Path, site: str | None, span: Span) -> dict[tuple[str, object], str]:
    """By site and the hour's start, the temporal class of the input stations' DNI in that hour.

    The whole hour counts, also where `span` cuts it.
    """
    found, whole = {}, Span(span.start - HOUR, span.end + HOUR + 1)
    parts = scan(out, "ticks", whole, site, columns=["time", "dni", "clear_dni"])
    sums = [_sums(part.to_pandas()) for part in parts]
    if sums and len(total := pd.concat(sums).groupby(level=[0, 1]).sum()):
        total = total[total.changes > 0]
        classes = temporal_class(total.level / total.ticks, total.change / total.changes)
        found = dict(zip(total.index, classes.tolist(), strict=True))
    return found


def _sums(ticks: pd.DataFrame) -> pd.DataFrame:
    """Each hour's sums of the transmittance, and of its squared change for each minute."""
    ticks = ticks[(ticks.clear_dni > _LEAST_DNI) & ticks.dni.notna()].sort_values("time")
    ticks = ticks[~ticks.time.dt.floor("min").duplicated()]
    level, minutes = ticks.dni / ticks.clear_dni, ticks.time.diff().dt.total_seconds() / 60
    change = level.diff() ** 2 / minutes.where(minutes <= 60)
    terms = {"level": level, "ticks": 1, "change": change, "changes": change.notna()}
    return pd.DataFrame(terms).groupby([ticks.site, hour_of(ticks.time)]).sum()

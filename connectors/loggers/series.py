"""Long tables, which have a row for each series at each time."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ...schemas.arrays import BoolArray, IntArray
from ...schemas.clock import MICRO
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause
from ...schemas.site_text import key_text
from ...schemas.text import folded

_WHAT = "series|field|measurement|variable|param(?:eter)?|quantity|element|metric|entity|tag|topic"
_WHERE = "sensor|channel|signal|station|stn|site|device|name|key"
_SERIES = re.compile(rf"_?(?:({_WHAT})|{_WHERE})[ _]?(?:id|name|code)?", re.IGNORECASE)
"""Names of columns that tell series apart. One of a place may also change once, by a renaming."""


class LongTable(BadInput):
    """Rows of several series, which `where` must tell apart. `series` are the choices for it."""

    def __init__(self, series: Sequence[dict[str, str]]) -> None:
        example = ", ".join(f'{key_text(name)} = "{value}"' for name, value in series[0].items())
        listed = ", ".join(" ".join(one.values()) for one in series[:8])
        super().__init__(
            Cause.UNREADABLE,
            f"it is a long table, with rows for each {' and '.join(series[0])} "
            f"({listed[:200]}{', ...' * (len(series) > 8)}). "
            f"Choose each sensor's rows, as in where = {{ {example} }}.",
        )
        self.series = series


def same_value(cell: str, value: str) -> bool:
    """Whether a cell holds what `where` asks for, in any case, and as a number in any form."""
    try:
        return folded(cell) == folded(value) or float(cell) == float(value)
    except ValueError:
        return False


def holding(cells: pd.Series, value: str) -> BoolArray:
    return cells.isin([cell for cell in cells.unique() if same_value(cell, value)]).to_numpy(bool)


def require_one_series(
    times: IntArray,
    period: float,
    others: dict[int, str],
    read: Callable[[Sequence[int]], list[pd.Series]],
) -> None:
    """Raise LongTable if the rows at these `times` are of several series.

    `others` names the columns that may tell them apart, and `read` gives their cells. One does if
    it has few values, and either its name says so or it differs between rows of one time.
    """
    slots = np.round(times / (period * MICRO))
    crowded = len(times) - len(np.unique(slots)) >= max(len(times) / 4, 1)
    suspects = [k for k, name in others.items() if crowded or _SERIES.fullmatch(name)]
    if not suspects:
        return
    suspects.sort(key=lambda k: not _SERIES.fullmatch(others[k]))
    keys: dict[str, pd.Series] = {}
    known = pd.DataFrame({"time": times, "slot": slots})
    for k, cells in zip(suspects, read(suspects), strict=True):
        cells = cells.reset_index(drop=True)
        counts = cells[cells != ""].value_counts()
        if len(counts) < 2 or counts.index.str.fullmatch(r"-?\d*[.,]\d*[1-9]\d*").any():
            continue
        named, numeric = _SERIES.fullmatch(others[k]), counts.index.str.fullmatch(r"[-\d.]+").all()
        when = known.time if numeric and not named else known.slot
        before = pd.concat([when, *keys.values()], axis=1, ignore_index=True)
        told = (~before.assign(own=cells).duplicated()).sum() / (~before.duplicated()).sum()
        spans = known.time[cells.isin(counts.index[counts > 1])].groupby(cells).agg(["min", "max"])
        spans = spans.sort_values("min").to_numpy()
        together = (spans[1:, 0] < spans[:-1, 1]).any()
        few = len(counts) <= min(3 * when.value_counts().max(), len(times) / 2)
        plain = (
            named and not numeric and (named[1] or together) and counts.iloc[1] > len(cells) / 20
        )
        if (told > 1.25 and (named or few)) or (plain and not keys):
            keys[others[k]] = cells
    table = pd.DataFrame(keys)
    unique = keys and (~table.assign(_slot=slots).duplicated()).mean() > 0.9
    if unique or any(map(_SERIES.fullmatch, keys)):
        raise LongTable(table.drop_duplicates().head(500).to_dict("records"))

"""Rows that are left as arrays, so that those of many ticks become Arrow's in one go.

A batch of one row costs about as much to make as one of a thousand.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from .tables import rows

Rows = dict[str, list[Any]]
"""Rows by table. Within the step a part may be Columns, and in its products each is a batch."""


class Columns:
    """Rows of a flat table, with one for each element of an array of this `shape`.

    A column is a single value, or a NumPy array that broadcasts to the shape, or an Arrow array of
    all rows. A tuple is a single value of a column of lists. The arrays must not change afterwards.
    """

    __slots__ = ("shape", "table", "values")

    def __init__(self, table: str, shape: tuple[int, ...], /, **values: Any) -> None:
        self.table, self.shape, self.values = table, shape, values

    def __len__(self) -> int:
        return math.prod(self.shape)

    def to_batch(self) -> pa.RecordBatch:
        return _joined([self])


def build_batches(ticks: Iterable[Rows]) -> None:
    """Replace all Columns by batches. Those of one form are made together, and share memory."""
    alike = defaultdict[tuple[Any, ...], list[tuple[list[Any], int]]](list)
    for tables in ticks:
        for parts in tables.values():
            for k, part in enumerate(parts):
                if type(part) is Columns:
                    forms = [
                        v.shape if type(v) is np.ndarray else type(v) for v in part.values.values()
                    ]
                    alike[part.table, part.shape, *part.values, *forms].append((parts, k))
    for (_, shape, *_), places in alike.items():
        whole, count = _joined([parts[k] for parts, k in places]), math.prod(shape)
        for number, (parts, k) in enumerate(places):
            parts[k] = whole.slice(number * count, count) if len(places) > 1 else whole


def split_by_tick(batch: pa.RecordBatch, counts: Sequence[int]) -> dict[int, pa.RecordBatch]:
    """By their numbers, the rows of the ticks that have any. `counts` tells how many each has."""
    found, start = {}, 0
    for tick, count in enumerate(counts):
        if count:
            found[tick], start = batch.slice(start, count), start + count
    return found


def _joined(parts: Sequence[Columns]) -> pa.RecordBatch:
    first = parts[0]
    by_name = zip(
        first.values, zip(*(one.values.values() for one in parts), strict=True), strict=True
    )
    return rows(first.table, **{name: _column(own, first.shape) for name, own in by_name})


def _column(values: tuple[Any, ...], shape: tuple[int, ...]) -> Any:
    """One column of several parts, in a form that `rows` takes."""
    first, count = values[0], math.prod(shape)
    if isinstance(first, pa.Array):
        return pa.concat_arrays(values) if len(values) > 1 else first
    if first is None or isinstance(first, str | tuple):
        distinct = {value: k for k, value in enumerate(dict.fromkeys(values))}
        if len(distinct) == 1:
            return first
        kind = pa.string() if isinstance(first, str) else pa.list_(pa.string())
        chosen = np.array([distinct[value] for value in values]).repeat(count)
        return pa.array([*distinct], kind).take(chosen)
    given = np.array(values) if len(values) > 1 else np.asarray(first)[None]
    if given.size == len(values) * count:
        return given.ravel()
    whole = np.empty((len(values), *shape), given.dtype)
    whole[:] = given.reshape(len(values), *(1,) * (whole.ndim - given.ndim), *given.shape[1:])
    return whole.ravel()

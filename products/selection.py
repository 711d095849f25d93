"""The columns and the filters that a reader of a table asks for."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from ..schemas.errors import UsageError
from ..schemas.tables import TILED, TIME, table_schema

Filters: TypeAlias = Mapping[str, Any] | Sequence[Any] | ds.Expression | None
"""Columns with their wanted value or values, tuples such as `("lead", "<=", 300)` as pandas takes
them, or an expression of Arrow's."""

DEGREES = ("latitude", "longitude")
_BANDED = (*TILED, "sky")


def field_of(table: str, name: str) -> pa.Field | None:
    """A stored column's field, also of a plane's band, or None if the table has no such column."""
    plane = name.replace("gti_diffuse_", "gti_", 1) if table == "sky" else name
    bands = ("dni", "ghi", *[plane] * plane.startswith("gti_")) if table in _BANDED else ()
    schema = table_schema(table, bands)
    return schema.field(name) if name in schema.names else None


@dataclass(frozen=True)
class Selection:
    """The `columns` to give, or None for all, the rows `where`, and the columns that it `tests`."""

    columns: tuple[str, ...] | None
    where: ds.Expression
    tests: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: str, columns: Sequence[str] | str | None, filters: Filters) -> "Selection":
        """Raises UsageError for a column that the table does not have, or a filter that is none."""
        names = (
            tuple(dict.fromkeys([columns] if isinstance(columns, str) else columns or ())) or None
        )
        added = ("site", *DEGREES * (table not in TILED))
        for name in names or ():
            if name not in added:
                _known(table, name)
        if isinstance(filters, ds.Expression):
            return cls(names, filters)
        if isinstance(filters, Mapping):
            several = list | tuple | set | frozenset | range
            filters = [(k, "in" if isinstance(v, several) else "=", v) for k, v in filters.items()]
        if not filters:
            return cls(names, None)
        try:
            either = [filters] if isinstance(filters[0][0], str) else filters
            where = [reduce(operator.and_, (_test(table, *one) for one in all_)) for all_ in either]
        except (TypeError, IndexError, KeyError):
            raise UsageError(
                f'{filters!r:.80} are no filters. Give {{"source": "sky"}} or [("lead", "<", 60)].'
            ) from None
        return cls(names, reduce(operator.or_, where), tuple(t[0] for own in either for t in own))


def _known(table: str, name: str) -> pa.Field:
    if (field := field_of(table, name)) is None:
        there = table_schema(table, ("dni", "ghi", "gti_<plane>") * (table in _BANDED)).names
        raise UsageError(f'{table} has no column "{name}". There are: {", ".join(there)}')
    return field


def _test(table: str, name: str, relation: str, value: Any) -> ds.Expression:
    kind = _known(table, name).type

    def typed(one: Any) -> pa.Scalar:
        if kind == TIME:
            return pa.scalar(round(pd.Timestamp(one).timestamp() * 1e6), TIME)
        exact = isinstance(one, str) or pa.types.is_string(kind) or pa.types.is_floating(kind)
        return pa.scalar(one).cast(kind) if exact else pa.scalar(one)

    try:
        if relation in ("in", "not in"):  # Unlike a set, single values skip row groups.
            values = [value] if isinstance(value, str) else value
            found = reduce(
                operator.or_, (ds.field(name) == typed(v) for v in values), ds.scalar(False)
            )
            return found if relation == "in" else ~found
        return pq.filters_to_expression([(name, relation, typed(value))])
    except (pa.ArrowException, ValueError) as error:
        raise UsageError(
            f"the filter {name} {relation} {value!r:.60} does not fit: {error}"
        ) from None

"""Finds the rows or the map of the latest tick up to some time, in the tables under OUT."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from ...connectors.live.newest import Kind
from ...connectors.live.results import Result
from ...connectors.output.file_names import date_of, midnight, start_of
from ...connectors.storage.store import Store
from ...schemas.clock import DAY, HOUR, MICRO, Span
from ...schemas.errors import UsageError
from ...schemas.tables import table_schema
from ..catalogue import list_dates
from ..map_stack import NoMaps, Stack, find_stack
from ..tables import scan

MOST_ROWS = 100_000
"""In one answer, which is then about 15 MB of JSON."""
_DATES_BACK = 3
"""The dates with results that are searched, which bounds the cost of asking for a wrong id."""
_NEAR = 600
"""Seconds before a date's last file that are searched first, as they nearly always suffice."""


@dataclass(frozen=True)
class Series:
    """Which rows of a site's `table` are wanted. None stands for any value."""

    site: str
    table: str
    point: str | None = None
    source: str | None = None
    quantity: str | None = None
    lead: int | None = None

    @property
    def values(self) -> dict[str, object]:
        """By column. Raises UsageError for a column that the table lacks."""
        names = ("point", "source", "quantity", "lead")
        values = {k: getattr(self, k) for k in names if getattr(self, k) is not None}
        if lacking := values.keys() - set(table_schema(self.table).names):
            raise UsageError(f"the table {self.table} has no {min(lacking)}, so leave that out")
        return values

    @property
    def where(self) -> ds.Expression:
        where = ds.scalar(True)
        for column, value in self.values.items():
            where &= ds.field(column) == value
        return where


def latest_folders(store: Store, site: str, table: str, end: float = math.inf) -> list[str]:
    """The table's last few date folders that begin before `end`, the latest first."""
    dates = list_dates(store, table, Span(end=end), site)
    return [folder for _, folder in dates if date_of(folder)][: -_DATES_BACK - 1 : -1]


def _spans_back(store: Store, site: str, table: str, end: float) -> Iterator[Span]:
    """Periods before `end` to be searched in turn, from the latest files backwards."""
    for folder in latest_folders(store, site, table, end):
        date = date_of(folder)
        assert date
        whole = Span(midnight(date), min(midnight(date) + DAY, end))
        starts = [start for name in store.names(folder) if (start := start_of(name)) is not None]
        if (near := max((s for s in starts if s < end), default=0) - _NEAR) > whole.start:
            yield Span(near, whole.end)
        yield whole


def _rows(store: Store, series: Series, span: Span) -> list[pa.Table]:
    parts = scan(store.location, series.table, span, series.site, series.where)
    return [part.drop_columns("site") for part in parts]


def latest_rows(store: Store, series: Series, kind: Kind, end: float = math.inf) -> Result | None:
    """The rows of the last tick before `end` that has any, or for a nowcast any that look ahead."""
    where = series.where & (ds.field("lead") > 0) if kind == "nowcast" else series.where
    for span in _spans_back(store, series.site, series.table, end):
        for part in scan(store.location, series.table, span, series.site, where, ["time"]):
            time = pc.max(part["time"]).value // MICRO
            for rows in _rows(store, series, Span(time, time + 1)):
                return Result(series.site, time, {series.table: rows})
    return None


def rows_between(store: Store, series: Series, span: Span) -> Result | None:
    """A period's rows in time order. They are read by the hour, to stop once there are too many."""
    parts: list[pa.Table] = []
    for hour in range(math.ceil((span.end - span.start) / HOUR)):
        start = span.start + hour * HOUR
        parts += _rows(store, series, Span(start, min(start + HOUR, span.end)))
        require_few(sum(map(len, parts)))
    if not parts:
        return None
    rows = pa.concat_tables(parts, promote_options="default").sort_by("time")
    return Result(series.site, rows["time"][-1].value // MICRO, {series.table: rows})


def require_few(rows: int) -> None:
    if rows > MOST_ROWS:
        raise UsageError(
            f"an answer holds at most {MOST_ROWS:,} rows. Name a point, a source or a quantity, "
            "or take a shorter period. `sunfield export` has no limit."
        )


def latest_maps(
    store: Store, site: str, table: str, source: str | None, end: float = math.inf
) -> Stack | None:
    """A source's maps or nowcasts, of which the last is the last before `end`."""
    for span in _spans_back(store, site, table, end):
        with contextlib.suppress(NoMaps):
            return find_stack(store.location, table, source, site, span)
    return None

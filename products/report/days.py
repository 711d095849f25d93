"""Which days OUT holds, and what the calendar says of each."""

import contextlib
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa

from ...connectors.output.file_names import start_of
from ...connectors.storage.store import Store
from ...schemas.clock import DAY, Day, Span, to_datetime
from ...schemas.errors import SunfieldError
from ...schemas.findings import heading
from ...schemas.site import Place
from ..catalogue import ALWAYS_WRITTEN, describe, list_files, list_sites
from ..tables import scan


@dataclass(frozen=True)
class SiteDay:
    """One day of one site in the report. `span` is the part of it that was asked for."""

    store: Store
    place: Place
    day: Day
    span: Span

    @property
    def period(self) -> dict[str, Any]:
        """The day's site, start and end, as the arguments that the table readers take."""
        start, end = to_datetime(self.span.start), to_datetime(self.span.end)
        return {"site": self.place.id, "start": start, "end": end}

    def rows(self, table: str, span: Span | None = None, **options: Any) -> pd.DataFrame:
        """The day's rows of a table, with `time` in seconds. Without rows it has no columns."""
        parts = list(scan(self.store.location, table, span or self.span, self.place.id, **options))
        if not parts:
            return pd.DataFrame()
        rows = pa.concat_tables(parts, promote_options="default").to_pandas()
        rows["time"] = rows.time.astype("int64") // 10**6
        return rows.sort_values("time", kind="stable", ignore_index=True)


def find_sites(store: Store, site: str | None) -> list[Place]:
    tables = {name: table for table in ALWAYS_WRITTEN[::-1] for name in list_sites(store, table)}
    found = []
    for name in sorted(tables) if site is None else tables.keys() & {site}:
        with contextlib.suppress(SunfieldError):  # A stream has made the folder, but no file yet.
            found.append(describe(store.location, tables[name], name)[0])
    return found


def find_days(store: Store, place: Place, span: Span) -> dict[str, SiteDay]:
    """A site's days that have products, in order, going by the files' names."""
    near, days = Span(span.start - DAY, span.end), set()
    for table in ALWAYS_WRITTEN:
        for _, paths in list_files(store, table, near, place.id):
            for path in paths:
                if (start := start_of(path.rpartition("/")[2])) is not None:
                    days.add(Day.of(start, place.longitude))
    return {
        str(day): SiteDay(
            store, place, day, Span(max(day.start, span.start), min(day.end, span.end))
        )
        for day in sorted(days)
        if day.span.overlaps(span)
    }


def summarise_day(day: SiteDay) -> dict[str, Any]:
    """What the calendar shows of a day.

    `sunshine` is the day's GHI over the clear sky's, and None if no sensor tells it. A day
    that has no rows in its span is `empty`.
    """
    ticks = day.rows("ticks", columns=["time", "ghi", "clear_ghi", "rejects", "findings"])
    if ticks.empty:
        empty = all(day.rows(table, columns=["time"]).empty for table in ALWAYS_WRITTEN)
        return {"date": str(day.day), "sunshine": None, "lit": False, "rejects": 0, "empty": empty}
    lit = ticks[ticks.clear_ghi > 10]
    known = lit.dropna(subset="ghi")
    return {
        "date": str(day.day),
        "sunshine": round(float(known.ghi.sum() / known.clear_ghi.sum()), 2)
        if len(known)
        else None,
        "lit": not lit.empty,
        "span": [ticks.time.min(), ticks.time.max()],
        "findings": _findings(ticks) if "findings" in ticks else [],
        "rejects": int(ticks.rejects.sum()),
    }


def _findings(ticks: pd.DataFrame) -> list[dict[str, Any]]:
    """The last sentence with each heading, and when it was first and last said."""
    said = ticks[["time", "findings"]].explode("findings").dropna()
    return [
        {"text": own.findings.iloc[-1], "first": own.time.min(), "last": own.time.max()}
        for _, own in said.groupby(said.findings.map(heading).to_numpy())
    ]

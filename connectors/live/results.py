"""A tick's rows as other programs get them, with the age and the flags that tell their worth."""

from __future__ import annotations

import time as clock
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc
import pydantic_core

from ...schemas.clock import to_datetime
from ...schemas.flags import CellFlag
from ...schemas.site import Site

if TYPE_CHECKING:
    from ...physics.loop.step import Products

SERIES_TABLES = ("points", "power", "quantiles", "intervals")
"""The tables with a `point` and a `lead`."""
_TABLES = (*SERIES_TABLES, "motion", "areas", "ramps", "power_ramps", "ticks")
STALE_AFTER = 145.0
"""Seconds, for a site whose file is not known. It is what `stale_after` gives for the defaults."""


def stale_after(site: Site) -> float:
    """The age in seconds at which two nowcasts that should have followed a result are overdue."""
    return 2 * max(site.nowcasts.period, site.maps.period) + site.maps.period + site.stream.patience


@dataclass(frozen=True)
class Result:
    """A site's rows of the tick at `time`, by table. It is stale from `stale_after` seconds on."""

    site: str
    time: int
    tables: dict[str, pa.Table]
    stale_after: float = STALE_AFTER

    @classmethod
    def of(cls, site: Site, products: Products) -> Result:
        rows = products.rows
        tables = {name: pa.Table.from_batches(rows[name]) for name in _TABLES if rows.get(name)}
        return cls(site.site.id, products.time, tables, stale_after(site))

    @property
    def horizon(self) -> int:
        """The longest lead in seconds. It is 0 unless the tick has a nowcast."""
        series = (rows for name, rows in self.tables.items() if name in SERIES_TABLES)
        return max((pc.max(rows["lead"]).as_py() or 0 for rows in series), default=0)

    @property
    def bits(self) -> int:
        """The union of the rows' `flags`."""
        found = 0
        for rows in self.tables.values():
            if "flags" in rows.column_names:
                for bits in rows["flags"].unique().drop_null().to_pylist():
                    found |= bits
        return found

    def only(self, table: str, **values: object) -> Result:
        """The same with one table's rows that have these values. None stands for any value."""
        if (rows := self.tables.get(table)) is None:
            return replace(self, tables={})
        for column, value in values.items():
            if value is not None:
                rows = rows.filter(pc.equal(rows[column], value))
        return replace(self, tables={table: rows} if len(rows) else {})

    def heading(self) -> dict[str, Any]:
        """Its site and time, and its age and flags at this moment."""
        return heading(self.site, self.time, self.stale_after, self.horizon, self.bits)


def heading(site: str, time: int, stale_after: float, horizon: int, bits: int) -> dict[str, Any]:
    """What goes with a result of the tick at `time`, whose rows or cells have the flags `bits`."""
    age = clock.time() - time
    flags = ["stale"] * (age > stale_after) + ["expired"] * (0 < horizon < age)
    return {
        "site": site,
        "time": f"{to_datetime(time):%Y-%m-%dT%H:%M:%SZ}",
        "age": round(age, 1),
        "stale_after": stale_after,
        "flags": flags + [str(bit.name).lower() for bit in CellFlag(bits)],
    }


def to_json(data: object) -> bytes:
    """JSON with times in ISO 8601, tables as lists of rows, and null for NaN."""
    return pydantic_core.to_json(data, inf_nan_mode="null", fallback=lambda t: t.to_pylist())

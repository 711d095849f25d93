"""What a request may ask and what an answer holds, as the OpenAPI description gives them."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from fastapi import Query
from pydantic import BaseModel, Field

from ...schemas.clock import PLAUSIBLE

_LONGEST_LEAD = 2**31 - 1
"""The tables' `lead` has 32 bits."""

Table = Annotated[Literal["points", "power", "quantiles", "intervals"], Query()]
Point = Annotated[str | None, Query(description="A sensor, area, block or plant. By default all.")]
Source = Annotated[str | None, Query(description="Such as `fused`.")]
Quantity = Annotated[str | None, Query(description="Such as `ghi`. By default all.")]
Lead = Annotated[int | None, Query(ge=0, le=_LONGEST_LEAD, description="Seconds ahead.")]
Format = Annotated[Literal["json", "csv"], Query(alias="format")]
Until = Annotated[
    datetime | None, Query(description="Give the last one up to this time, UTC by default.")
]
Bound = Annotated[datetime, Query(description="ISO 8601, UTC by default. The end is left out.")]


def seconds(moment: datetime) -> float:
    """Since 1970, and within the years that a table can have."""
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return min(max(aware.timestamp(), PLAUSIBLE[0]), PLAUSIBLE[1])


class Heading(BaseModel):
    """What every answer tells of itself. Files have it in the headers `Sunfield-*`."""

    site: str
    time: datetime | None = Field(description="The tick. Of a period, its last.")
    age: float | None = Field(description="The seconds from `time` to this answer.")
    stale_after: float | None = Field(None, description="The age beyond which it is `stale`.")
    flags: list[str] = Field(
        description="`stale`, `expired`, `unwell`, `no_forecast`, and those of its rows or cells."
    )


class RowsAnswer(Heading):
    """Rows with the columns of their table."""

    rows: list[dict[str, Any]]


class Health(Heading):
    """The site's newest tick, and its stream."""

    fallbacks: list[str] = []
    findings: list[str] = []
    working: list[str] = []
    degraded: list[str] = []
    silent: list[str] = []
    wrong: list[str] = []
    problem: str = Field(description="Why its stream is unwell. Empty if it is well or has none.")
    stream: dict[str, Any] | None = Field(description="Null for a site that was only replayed.")


class SiteEntry(Heading):
    """A site, with the time of its newest tick."""

    id: str


class Sites(BaseModel):
    """The sites under OUT."""

    sites: list[SiteEntry]


class Healths(BaseModel):
    """The health of each site."""

    sites: list[Health]

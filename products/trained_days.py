"""Finds the days whose scores flatter `fused`, since its model was trained on them."""

from collections import defaultdict
from pathlib import Path

import pyarrow as pa
import pyarrow.dataset as ds

from ..schemas.clock import HOUR, MICRO, Day, Span
from .catalogue import place_in
from .tables import scan

_LISTED = 8
"""A note names so many days one by one."""


def training_notes(out: str | Path, site: str | None, span: Span) -> list[str]:
    """A sentence for each site that has such days in this span."""
    days, hours = defaultdict[str, set[Day]](set), Span(span.start - HOUR + 1, span.end)
    for part in scan(out, "metrics", hours, site, ds.field("trained_on"), ["time"]):
        place = place_in(part.schema.metadata, part["site"][0].as_py())
        times = part["time"].cast(pa.int64()).unique().to_pylist()
        days[place.id] |= {Day.of(time // MICRO, place.longitude) for time in times}
    return [
        f"{name}: the model was trained on {len(own):,} of these days, which flatters fused: "
        f"{_listed(sorted(own))}. Leave them out with --start or --end."
        for name, own in days.items()
    ]


def _listed(days: list[Day]) -> str:
    return ", ".join(map(str, days)) if len(days) <= _LISTED else f"{days[0]} to {days[-1]}"

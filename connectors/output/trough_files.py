"""The files of the table `trough`: one for each site's day and UTC date.

Their names are none that a replay gives, so a replay and `compact` leave them alone.
"""

import json
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from ...schemas.clock import DAY, MICRO, Day, to_datetime
from ...schemas.trough_table import FIELD_KEY
from ..storage.store import Store
from .file_names import date_folder, file_name
from .parquet_files import encode, opened


def _paths(site: str, day: Day) -> dict[int, str]:
    """A day's files, by the number of their UTC date."""
    return {
        number: f"{date_folder('trough', site, to_datetime(number * DAY).date())}/"
        + file_name(day.start, "-trough")
        for number in (day.start // DAY, (day.end - 1) // DAY)
    }


def write_trough_day(
    out: Store, site: str, day: Day, rows: pa.Table, field: dict[str, Any]
) -> None:
    """Replace all rows of a day. `field` goes into the footer as JSON."""
    schema = rows.schema.with_metadata(rows.schema.metadata | {FIELD_KEY: json.dumps(field)})
    dates = rows["time"].cast(pa.int64()).to_numpy() // (DAY * MICRO)
    for number, path in _paths(site, day).items():
        if len(own := rows.filter(dates == number)):
            out.write(path, encode(schema, [own]))
        else:
            out.delete(path)


def read_trough_day(
    out: Store, site: str, day: Day, columns: Sequence[str] | None = None
) -> tuple[pa.Table, dict[str, Any]] | None:
    """A day's rows and the field that they are of, or None if it has none."""
    parts, field = [], {}
    for path in filter(out.exists, _paths(site, day).values()):
        with opened(out, path) as file:
            parts.append(file.read(columns))
            field = json.loads(file.metadata.metadata[FIELD_KEY])
    return (pa.concat_tables(parts), field) if parts else None

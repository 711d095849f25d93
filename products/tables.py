"""Reads the tables under OUT."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds

from ..connectors.output.compaction import Origins, without_origins
from ..connectors.output.file_names import is_compacted
from ..connectors.output.parquet_files import check_version, reading
from ..connectors.storage.store import Store
from ..schemas.arrays import BoolArray, FloatArray
from ..schemas.clock import MICRO, Span, plain_offset
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.tables import TILED, TIME, table_schema
from .catalogue import check_table, files_in, list_dates, place_in, until_settled
from .features import LOCATING, add_degrees
from .selection import DEGREES, Filters, Selection, field_of

Moment = datetime | str | None


def to_span(start: Moment, end: Moment) -> Span:
    """Make a period from two times.

    Parameters
    ----------
    start, end : datetime or str or None
        From `start` up to, but without, `end`. They are in UTC unless they have an offset.

    Returns
    -------
    Span
        In seconds since 1970. None gives an open end.

    Examples
    --------
    >>> to_span("1970-01-02", None)
    Span(start=86400.0, end=inf)
    """
    try:
        first, last = (
            otherwise if moment is None else _timestamp(moment)
            for moment, otherwise in ((start, -math.inf), (end, math.inf))
        )
    except ValueError as error:
        raise UsageError(f"give times such as 2015-09-19T09:30Z: {error}") from None
    return Span(first, last)


def _timestamp(moment: datetime | str) -> float:
    return pd.Timestamp(plain_offset(moment) if isinstance(moment, str) else moment).timestamp()


def scan(
    out: str | Path,
    table: str,
    span: Span,
    site: str | None = None,
    where: ds.Expression = None,
    columns: list[str] | None = None,
) -> Iterator[pa.Table]:
    """The rows whose `time` is in `span`, a site and date at a time, with a `site` column."""
    return _scan(out, table, span, site, Selection(None if columns is None else (*columns,), where))


def _scan(
    out: str | Path, table: str, span: Span, site: str | None, asked: Selection
) -> Iterator[pa.Table]:
    store, time = Store(out), ds.field("time")
    wanted = ds.scalar(True) if asked.where is None else asked.where
    if math.isfinite(span.start):
        wanted &= time >= pa.scalar(round(span.start * MICRO), TIME)
    if math.isfinite(span.end):
        wanted &= time < pa.scalar(round(span.end * MICRO), TIME)
    named, asked = {*(asked.columns or ()), *asked.tests}, replace(asked, where=wanted)
    planes, some = {name for name in named if name.startswith("gti_")}, False
    for name, folder in list_dates(store, table, span, site):
        if found := until_settled(partial(_read, store, table, folder, span, asked)):
            planes, some = planes - set(found[1]), True
            if found[0].num_rows:
                yield found[0].append_column("site", pa.repeat(name, found[0].num_rows))
    if planes and some:
        raise UsageError(f'{table} has no column "{min(planes)}" in this period')


def _read(
    store: Store, table: str, folder: str, span: Span, asked: Selection
) -> tuple[pa.Table, list[str]] | None:
    """A date folder's wanted rows, and the names of all the columns that its files have."""
    if not (files := files_in(store, table, folder, span)):
        return None
    small = {entry.name for entry in files if not is_compacted(entry.name)}
    with reading(store, folder):
        form = ds.ParquetFileFormat()
        fragments = [form.make_fragment(store.locate(e.path), store.filesystem) for e in files]
    schemas = []
    for entry, fragment in zip(files, fragments, strict=True):
        with reading(store, entry.path):
            fragment.ensure_complete_metadata()
            schemas.append(fragment.physical_schema)
        check_version(entry.path, schemas[-1].metadata)
    with reading(store, folder):
        schema = stored = without_origins(pa.unify_schemas(schemas))
        columns = list(stored.names if asked.columns is None else asked.columns)
        for name in dict.fromkeys([*table_schema(table).names, *columns, *asked.tests]):
            if name not in stored.names and (field := field_of(table, name)):
                schema = schema.append(field)
        parts, whole = list[pa.Table](), []
        for entry, fragment in zip(files, fragments, strict=True):
            origins = (
                small and is_compacted(entry.name) and Origins.of(fragment.metadata, entry.path)
            )
            if origins and not small.isdisjoint(origins.names):
                parts += _counting(fragment, origins.counting(small), schema, columns, asked.where)
            else:
                whole.append(fragment)
        dataset = ds.FileSystemDataset(whole, schema, form, store.filesystem)
        parts.append(dataset.to_table(columns, filter=asked.where))
    return pa.concat_tables(parts).replace_schema_metadata(stored.metadata), stored.names


def _counting(
    fragment: ds.ParquetFileFragment,
    counts: BoolArray,
    schema: pa.Schema,
    columns: list[str],
    where: ds.Expression,
) -> Iterator[pa.Table]:
    """The wanted rows of a compacted file, of those that no small file beside it has replaced."""
    starts = np.cumsum([0, *(group.num_rows for group in fragment.row_groups)])
    for part in fragment.split_by_row_group(where, schema):
        number = part.row_groups[0].id
        if (own := counts[starts[number] : starts[number + 1]]).any():
            yield part.to_table(schema).filter(own).filter(where).select(columns)


def read_parts(
    out: str | Path,
    table: str,
    span: Span,
    site: str | None = None,
    columns: Sequence[str] | str | None = None,
    filters: Filters = None,
) -> Iterator[pd.DataFrame]:
    """The rows that `read_table` gives, a site and date at a time, and always with their `time`."""
    check_table(table)
    asked = Selection.of(table, columns, filters)
    given = list(asked.columns or ())
    given = given if "time" in given or not given else ["time", *given]
    located = table not in TILED and (not given or not set(DEGREES).isdisjoint(given))
    needed = dict.fromkeys([*given, *LOCATING * located] if given else ())
    stored = tuple(name for name in needed if field_of(table, name))
    for part in _scan(out, table, span, site, replace(asked, columns=stored or None)):
        rows = part.sort_by("time").to_pandas()
        if located:
            rows = add_degrees(out, place_in(part.schema.metadata, rows.site[0]), rows)
        yield rows[given] if given else rows


def read_table(
    out: str | Path,
    table: str,
    *,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
    columns: Sequence[str] | str | None = None,
    filters: Filters = None,
) -> pd.DataFrame:
    """Read a table's rows in time order. docs/tables.md describes every column.

    The rows of one time have no fixed order, since compacting a day rearranges them.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    table : str
        Its name, such as `points`.
    site : str, optional
        The id of one site. By default it takes all.
    start, end : datetime or str, optional
        From `start` up to, but without, `end`. They are in UTC unless they have an offset.
    columns : list of str, optional
        Only these are read.
    filters : dict or list, optional
        The rows to take, as `{"point": "field", "lead": [0, 60]}` or `[("lead", "<=", 300)]`.

    Returns
    -------
    pandas.DataFrame
        The rows of a table without tiles get the `latitude` and `longitude` of their sensor, camera
        or cloud, of the middle of their area, or else of the site.

    Examples
    --------
    >>> rows = read_table("demo/out", "points", filters={"point": "field", "lead": 60})
    >>> set(rows.lead)
    {60}
    """
    frames = list(read_parts(out, table, to_span(start, end), site, columns, filters))
    names = [columns] if isinstance(columns, str) else list(dict.fromkeys(columns or ()))
    if frames:
        rows = pd.concat(frames, ignore_index=True)
        frames.clear()
        if not rows.time.is_monotonic_increasing:
            rows = rows.sort_values("time", kind="stable", ignore_index=True)
    else:
        more = {"site": "str"} | ({} if table in TILED else dict.fromkeys(DEGREES, "f8"))
        rows = table_schema(table).empty_table().to_pandas()
        rows = rows.assign(**{name: pd.Series(dtype=kind) for name, kind in more.items()})
    return rows.reindex(columns=names) if names else rows


@dataclass(frozen=True)
class Raster:
    """Arrays by band, with row 0 north. `west` and `north` are the outer corner, in metres."""

    west: float
    north: float
    resolution: float
    bands: dict[str, FloatArray]


def read_map(
    out: str | Path,
    time: datetime | str,
    source: str = "shadow",
    *,
    site: str | None = None,
    lead: int | None = None,
) -> Raster:
    """Read one tick's map of a source, with its tiles put together.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    time : datetime or str
        The tick, in UTC unless it has an offset.
    source : str
        Such as `shadow`.
    site : str, optional
        The site's id. It is needed if `out` holds several.
    lead : int, optional
        With one, in seconds, it is the nowcast that was issued at `time`.

    Returns
    -------
    Raster
        NumPy arrays by band, with row 0 north.

    Examples
    --------
    >>> read_map("demo/out", "2024-04-18 10:02").bands["dni"].ndim
    2
    """
    start = to_span(time, None).start
    table, what, where = "maps", "map", ds.field("source") == source
    if lead is not None:
        table, what = "nowcasts", f"nowcast for {lead} s ahead"
        where &= ds.field("lead") == lead
    parts = list(scan(out, table, Span(start, start + 1), site, where))
    if len(parts) != 1:
        problem = "several sites have one; name the site" if parts else "there is none"
        raise SunfieldError(f"a {source} {what} at {time} under {out}: {problem}")
    tiles = parts[0].to_pandas()
    west, north, resolution = tiles.west.min(), tiles.north.max(), tiles.resolution.iloc[0]
    left = ((tiles.west - west) / resolution).round().astype(int)
    top = ((north - tiles.north) / resolution).round().astype(int)
    bands = {}
    for field in parts[0].schema:
        if pa.types.is_list(field.type) and tiles[field.name].notna().all():
            shape = (top + tiles.height).max(), (left + tiles.width).max()
            bands[field.name] = band = np.full(shape, np.nan, np.float32)
            for y, x, width, cells in zip(top, left, tiles.width, tiles[field.name], strict=True):
                band[y : y + len(cells) // width, x : x + width] = cells.reshape(-1, width)
    return Raster(float(west), float(north), float(resolution), bands)

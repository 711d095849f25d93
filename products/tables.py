"""Reads the tables under OUT."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from ..connectors.storage import Store
from ..schemas.arrays import FloatArray
from ..schemas.clock import HOUR, MICRO, Span, to_datetime
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.site import Place
from ..schemas.tables import FORMAT_VERSION, TABLES, TIME, table_schema

Moment = datetime | str | None


def to_span(start: Moment, end: Moment) -> Span:
    """Times without an offset are UTC."""
    first, last = (
        otherwise if moment is None else pd.Timestamp(moment).timestamp()
        for moment, otherwise in ((start, -math.inf), (end, math.inf))
    )
    return Span(first, last)


def scan(
    out: str | Path,
    table: str,
    span: Span,
    site: str | None = None,
    where: ds.Expression = None,
    columns: list[str] | None = None,
) -> Iterator[pa.Table]:
    """The rows whose `time` is in `span`, a site and date at a time, with a `site` column."""
    if table not in TABLES:
        raise UsageError(f'no table is called "{table}". There are: {", ".join(TABLES)}')
    store, time = Store(out), ds.field("time")
    if not store.is_folder():
        raise UsageError(f"{out} is not a folder")
    wanted, first, last = ds.scalar(True) if where is None else where, "", "~"
    if math.isfinite(span.start):
        wanted &= time >= pa.scalar(round(span.start * MICRO), TIME)
        first = f"date={to_datetime(span.start):%Y-%m-%d}"
    if math.isfinite(span.end):
        wanted &= time < pa.scalar(round(span.end * MICRO), TIME)
        last = f"date={to_datetime(span.end):%Y-%m-%d}"
    for folder in store.list(table):
        name = unquote(folder.name.removeprefix("site="))
        if not folder.is_folder or site not in (None, name):
            continue
        for date in store.list(folder.path):
            if date.is_folder and first <= date.name <= last:
                files = [e.path for e in store.list(date.path) if _may_hold(table, e.name, span)]
                if files and (found := _read(store, files, wanted, columns)).num_rows:
                    yield found.append_column("site", pa.repeat(name, found.num_rows))


def _may_hold(table: str, name: str, span: Span) -> bool:
    """A file is named after its span's start. Only maps and points are sure to lie within it."""
    reach = {"nowcasts": 1, "maps": HOUR, "points": HOUR}.get(table)
    if not reach or not re.fullmatch(r"\d{8}T\d{6}Z\.parquet", name):
        return name.endswith(".parquet")
    start = datetime.fromisoformat(name.removesuffix(".parquet")).timestamp()
    return span.overlaps(Span(start, start + reach))


def describe(out: str | Path, table: str, site: str | None) -> tuple[Place, str]:
    """A site's place and its ground CRS, from its latest file. One of several must be named."""
    store = Store(out)
    sites = {unquote(f.name.removeprefix("site=")): f for f in store.list(table) if f.is_folder}
    if site is None and len(sites) > 1:
        raise UsageError(f"{out} holds the sites {', '.join(sites)}. Name one with --site.")
    folder = sites.get(site) if site else next(iter(sites.values()), None)
    for date in store.list(folder.path)[::-1] if folder else ():
        for file in store.list(date.path)[::-1]:
            if file.name.endswith(".parquet"):
                footer = pq.read_schema(
                    store.locate(file.path), filesystem=store.filesystem
                ).metadata
                if b"sunfield.site" in (footer or {}):
                    place = Place.model_validate_json(footer[b"sunfield.site"])
                    return place, footer[b"sunfield.crs"].decode()
    raise SunfieldError(f"{out} holds no {table}" + f' of the site "{site}"' * bool(site))


def list_maps(
    out: str | Path, table: str, source: str, span: Span, site: str
) -> set[tuple[int, int | None]]:
    """The microseconds and the leads that a source has maps for. The lead of `maps` is None."""
    found: set[tuple[int, int | None]] = set()
    columns = ["time", "lead"] if table == "nowcasts" else ["time"]
    for part in scan(out, table, span, site, ds.field("source") == source, columns):
        leads = part["lead"].to_pylist() if table == "nowcasts" else [None] * len(part)
        found.update(zip(part["time"].cast(pa.int64()).to_pylist(), leads, strict=True))
    return found


def _read(
    store: Store, files: list[str], wanted: ds.Expression, columns: list[str] | None
) -> pa.Table:
    dataset = ds.dataset([store.locate(path) for path in files], filesystem=store.filesystem)
    schemas = [fragment.physical_schema for fragment in dataset.get_fragments()]
    for path, schema in zip(files, schemas, strict=True):
        version = int((schema.metadata or {}).get(b"sunfield.format_version", 0))
        if version > FORMAT_VERSION:
            raise SunfieldError(
                f"{path} has format version {version}. Upgrade sunfield to read it."
            )
    return dataset.replace_schema(pa.unify_schemas(schemas)).to_table(columns, filter=wanted)


def read_table(
    out: str | Path,
    table: str,
    *,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
) -> pd.DataFrame:
    """A table's rows from `start` up to, but without, `end`, in time order."""
    parts = list(scan(out, table, to_span(start, end), site))
    if not parts:
        parts = [table_schema(table).append(pa.field("site", pa.string())).empty_table()]
    rows = pa.concat_tables(parts, promote_options="default").to_pandas()
    return rows.sort_values("time", kind="stable", ignore_index=True)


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
    """One tick's tiles, put together. With a `lead`, those of the nowcast issued at `time`."""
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

"""Reads the tables under OUT."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from ..connectors.storage.store import Store
from ..physics.geometry.grid import to_degrees
from ..schemas.arrays import FloatArray
from ..schemas.clock import HOUR, MICRO, Span, plain_offset, to_datetime
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.site import Place
from ..schemas.tables import FORMAT_VERSION, TABLES, TILED, TIME, site_folder, table_schema
from .features import add_degrees

Moment = datetime | str | None


def to_span(start: Moment, end: Moment) -> Span:
    """The span from `start` to `end`, which may be None. Times without an offset are UTC."""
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
    store, time = Store(out), ds.field("time")
    wanted = ds.scalar(True) if where is None else where
    if math.isfinite(span.start):
        wanted &= time >= pa.scalar(round(span.start * MICRO), TIME)
    if math.isfinite(span.end):
        wanted &= time < pa.scalar(round(span.end * MICRO), TIME)
    for name, files in list_files(store, table, span, site):
        if (found := _read(store, files, wanted, columns)).num_rows:
            yield found.append_column("site", pa.repeat(name, found.num_rows))


def list_sites(store: Store, table: str) -> list[str]:
    if table not in TABLES:
        raise UsageError(f'no table is called "{table}". There are: {", ".join(TABLES)}')
    if not store.is_folder():
        raise UsageError(f"{store} is not a folder")
    folders = (entry.name for entry in store.list(table) if entry.is_folder)
    return [unquote(name.removeprefix("site=")) for name in folders if name.startswith("site=")]


def only_site(store: Store, table: str, site: str | None) -> str:
    """The id of the site to read: `site`, which may be left out if the table has no other."""
    sites = list_sites(store, table)
    if site is None and len(sites) > 1:
        raise UsageError(f"{store} holds the sites {', '.join(sites)}. Name one with --site.")
    if not sites or site not in (None, *sites):
        raise SunfieldError(f"{store} holds no {table}" + f' of the site "{site}"' * bool(site))
    return site or sites[0]


def list_files(
    store: Store, table: str, span: Span, site: str | None
) -> Iterator[tuple[str, list[str]]]:
    """For each site and date, the site's id and the files that may have rows in `span`."""
    first, last = (
        f"date={to_datetime(moment):%Y-%m-%d}" if math.isfinite(moment) else otherwise
        for moment, otherwise in ((span.start, ""), (span.end, "~"))
    )
    for name in list_sites(store, table):
        for date in store.list(site_folder(table, name)) if site in (None, name) else ():
            if date.is_folder and first <= date.name <= last:
                files = [e.path for e in store.list(date.path) if _may_hold(table, e.name, span)]
                if files:
                    yield name, files


def _may_hold(table: str, name: str, span: Span) -> bool:
    """A file is named after its span's start. Only some tables' rows are sure to lie within it."""
    reach = {"nowcasts": 1, "maps": HOUR, "points": HOUR, "previews": HOUR}.get(table)
    if not reach or not re.fullmatch(r"\d{8}T\d{6}Z\.parquet", name):
        return name.endswith(".parquet")
    start = datetime.fromisoformat(name.removesuffix(".parquet")).timestamp()
    return span.overlaps(Span(start, start + reach))


def describe(out: str | Path, table: str, site: str | None) -> tuple[Place, str]:
    """A site's place and its ground CRS, from its latest file. One of several must be named."""
    store = Store(out)
    site = only_site(store, table, site)
    for date in store.list(site_folder(table, site))[::-1]:
        for entry in store.list(date.path)[::-1] if date.is_folder else ():
            if entry.name.endswith(".parquet"):
                with opened(store, entry.path) as file:
                    footer = file.schema_arrow.metadata
                return place_in(footer, site), footer[b"sunfield.crs"].decode()
    raise SunfieldError(f'{out} holds no {table} of the site "{site}"')


def place_in(footer: dict[bytes, bytes] | None, site: str) -> Place:
    """The site's id and origin, from a Parquet file's footer.

    The key `sunfield.site` is optional. Without it the CRS tells all but the altitude, which is 0.
    """
    footer = footer or {}
    if b"sunfield.site" in footer:
        return Place.model_validate_json(footer[b"sunfield.site"])
    if not (crs := footer.get(b"sunfield.crs")):
        raise SunfieldError(f'a file of the site "{site}" has no CRS, so sunfield did not write it')
    latitude, longitude = to_degrees(crs.decode(), 0, 0)
    return Place(id=site, latitude=latitude, longitude=longitude, altitude=0)


@contextmanager
def opened(store: Store, path: str) -> Iterator[pq.ParquetFile]:
    """Open a Parquet file of a version that this release knows. Any error names the file."""
    try:
        with pq.ParquetFile(store.locate(path), filesystem=store.filesystem) as file:
            _check_version(path, file.metadata.metadata)
            yield file
    except (pa.ArrowException, OSError) as error:
        raise SunfieldError(f"cannot read {store}/{path}: {error}") from None


def _check_version(path: str, footer: dict[bytes, bytes] | None) -> None:
    if (version := int((footer or {}).get(b"sunfield.format_version", 0))) > FORMAT_VERSION:
        raise SunfieldError(f"{path} has format version {version}. Upgrade sunfield to read it.")


def _read(
    store: Store, files: list[str], wanted: ds.Expression, columns: list[str] | None
) -> pa.Table:
    try:
        dataset = ds.dataset([store.locate(path) for path in files], filesystem=store.filesystem)
        schemas = [fragment.physical_schema for fragment in dataset.get_fragments()]
        for path, schema in zip(files, schemas, strict=True):
            _check_version(path, schema.metadata)
        return dataset.replace_schema(pa.unify_schemas(schemas)).to_table(columns, filter=wanted)
    except (pa.ArrowException, OSError) as error:
        raise SunfieldError(f"cannot read {store}: {error}") from None


def read_table(
    out: str | Path,
    table: str,
    *,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
) -> pd.DataFrame:
    """Read a table's rows from `start` up to, but without, `end`, in time order.

    The rows of a table without tiles get the `latitude` and `longitude` of their sensor, camera or
    cloud, of the middle of their area, or else of the site. docs/tables.md describes every column.
    """
    frames = []
    for part in scan(out, table, to_span(start, end), site):
        rows = part.to_pandas()
        if table not in TILED:
            rows = add_degrees(out, place_in(part.schema.metadata, rows.site[0]), rows)
        frames.append(rows)
    if not frames:
        more = {"site": "str"} | ({} if table in TILED else {"latitude": "f8", "longitude": "f8"})
        rows = table_schema(table).empty_table().to_pandas()
        return rows.assign(**{name: pd.Series(dtype=kind) for name, kind in more.items()})
    return pd.concat(frames).sort_values("time", kind="stable", ignore_index=True)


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

    With a `lead` in seconds, it is the nowcast that was issued at `time`.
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

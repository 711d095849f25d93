"""`sunfield export`: what to write, in which format, and that it appears whole or not at all."""

import math
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..schemas.clock import Span, to_datetime
from ..schemas.errors import SunfieldError, UsageError
from ..schemas.tables import TILED
from . import resampling
from .catalogue import check_table
from .datasets import to_dataset
from .features import Where
from .flat_files import write_rows
from .geoparquet import export_features, write_footprints
from .map_stack import find_stack
from .rasters import write_geotiff, write_netcdf, write_zarr
from .selection import Selection, field_of
from .series import read_series
from .tables import Moment, read_parts, to_span

SHAPES = ("areas", "instruments")
_GEOPARQUET = (".parquet", ".geoparquet")
_FLAT = (".csv", ".parquet")
_IN_ZARR = (".zgroup", "zarr.json")
_RASTERS = {".nc": write_netcdf, ".zarr": write_zarr, ".tif": write_geotiff, ".tiff": write_geotiff}


def export(
    out: str | Path,
    file: str | Path,
    *,
    table: str = "maps",
    source: str | None = None,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
    time: Moment = None,
    lead: int | None = None,
    area: Where = None,
    at: Where = None,
    columns: Sequence[str] | None = None,
    filters: Mapping[str, Any] | None = None,
    resample: str | float | None = None,
    rows: bool = False,
) -> int:
    """Write maps, shapes or rows, in the format of the name's ending.

    One source's `maps` or `nowcasts` go to NetCDF, Zarr or GeoTIFF. GeoParquet holds the tiles'
    footprints, or the site's `areas` or `instruments`. A flat table or a series goes to CSV or
    Parquet.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    file : str or Path
        A GeoTIFF holds one map, so unless `time` and a nowcast's `lead` single one out, each gets a
        file with those in its name.
    table : str
        A table, or `instruments`.
    source : str, optional
        That of the maps or the series.
    site : str, optional
        The site's id. It is needed if `out` holds several.
    start, end : datetime or str, optional
        From `start` up to, but without, `end`. They are in UTC unless they have an offset.
    time : datetime or str, optional
        One tick.
    lead : int, optional
        One lead of the nowcasts, in seconds.
    area : str or shape, optional
        The id of a sensor or an area, or a shape in degrees. The maps are cropped to its box.
    at : str, tuple or shape, optional
        Write the series at this point or shape, as `read_series` gives it.
    columns : list of str, optional
        Only these are read.
    filters : dict or list, optional
        The rows to take, as `{"point": "field", "lead": [0, 60]}` or `[("lead", "<=", 300)]`.
    resample : str, optional
        Write means over intervals such as `10min`.
    rows : bool
        With it, a Parquet file of `areas` holds that table and not the shapes.

    Returns
    -------
    int
        The number of the maps' times, of the shapes or of the rows.

    Examples
    --------
    >>> export("demo/out", "map.tif", time="2024-04-18 10:02")
    1
    """
    path, kind = Path(file).expanduser(), Path(file).suffix.lower()
    if "://" in str(file) or kind not in (*_RASTERS, *_GEOPARQUET, *_FLAT):
        raise UsageError(
            f"{file}: must be a local name that ends in .nc, .zarr, .tif, .csv or .parquet"
        )
    if time is not None and (start, end) != (None, None):
        raise UsageError("give either --time, or --start and --end")
    span = to_span(start, end) if time is None else Span(t := to_span(time, None).start, t + 1e-3)
    if writes_rows(file, table, rows or any((at, columns, filters, resample))):
        if kind not in _FLAT:
            raise UsageError(f"{file}: rows and series go to a name that ends in .csv or .parquet")
        if area is not None:
            raise UsageError("--area crops maps. For an area's series, give --at.")
        seconds = None if resample is None else resampling.to_seconds(resample)
        named = {k: v for k, v in (("source", source), ("lead", lead)) if v is not None}
        if at is None:
            parts = _rows(out, table, span, site, columns, named | dict(filters or {}), seconds)
        elif filters:
            raise UsageError(
                "--where goes with a table's rows. A series takes --source and --lead."
            )
        else:
            parts = _series(out, at, table, span, site, columns, named, seconds)
        with _staging(path) as staged:
            if not (count := write_rows(parts, staged)):
                raise SunfieldError(f"{out} holds no such rows of {table} for this period")
        return count

    if table in SHAPES and kind not in _GEOPARQUET:
        raise UsageError(f"{file}: {table} are shapes, so the name must end in .parquet")
    if lead is not None and table != "nowcasts":
        raise UsageError("--lead goes with --table nowcasts")
    with _staging(path) as staged:
        if table in SHAPES:
            return export_features(out, site, table == "areas", staged)
        if kind in _GEOPARQUET:
            return write_footprints(find_stack(out, table, source, site, span), staged)
        data = to_dataset(find_stack(out, table, source, site, span), area)
        return _write_rasters(_at_lead(data, lead), staged, time is None, lead is None)


def writes_rows(file: str | Path, table: str, asked_for: bool) -> bool:
    """Whether an export holds rows, and not maps or shapes. Options may have `asked_for` them."""
    is_csv = Path(file).suffix.lower() == ".csv"
    return table != "instruments" and (asked_for or is_csv or table not in (*TILED, *SHAPES))


@contextmanager
def _staging(path: Path) -> Iterator[Path]:
    """A path to write to. When the block ends, it and its siblings go to the folder of `path`."""
    try:
        with tempfile.TemporaryDirectory(prefix=".export-", dir=path.parent) as scratch:
            yield Path(scratch, path.name).resolve()
            for made in sorted(Path(scratch).iterdir()):
                _publish(made, path.with_name(made.name))
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror or error}") from None


def _rows(
    out: str | Path,
    table: str,
    span: Span,
    site: str | None,
    columns: Sequence[str] | None,
    filters: Mapping[str, Any],
    seconds: int | None,
) -> Iterable[pd.DataFrame]:
    check_table(table)
    if field_of(table, "width"):
        cure = "Give --at for the series of a point or an area." * (table in TILED)
        raise UsageError(f"{table} holds tiles, which are no rows for a flat file. {cure}".strip())
    if seconds is None:
        return read_parts(out, table, span, site, columns, filters)
    if table not in resampling.AVERAGED:
        raise UsageError(f"--resample: the rows of {table} cannot be averaged over time")
    Selection.of(table, [name for name in columns or () if name != "n"], None)
    means = resampling.resample(table, read_parts(out, table, span, site, None, filters), seconds)
    kept = {"time", *resampling.LABELS, *(columns or ()), "n"}
    return (part[[name for name in part if name in kept]] if columns else part for part in means)


def _series(
    out: str | Path,
    at: Where,
    table: str,
    span: Span,
    site: str | None,
    bands: Sequence[str] | None,
    named: dict[str, Any],
    seconds: int | None,
) -> Iterable[pd.DataFrame]:
    start, end = (to_datetime(t) if math.isfinite(t) else None for t in (span.start, span.end))
    bands = [name for name in bands or () if name not in ("time", "lead")]
    series = read_series(
        out, at, table=table, bands=bands, site=site, start=start, end=end, **named
    )
    parts = [series.reset_index()]
    return parts if seconds is None else resampling.resample(table, parts, seconds)


def _at_lead(data: xr.Dataset, lead: int | None) -> xr.Dataset:
    if lead is not None and lead not in (leads := data.lead.values.tolist()):
        raise UsageError(f"--lead: there is no {lead}, only {', '.join(map(str, leads))}")
    return data if lead is None else data.sel(lead=[lead])


def _write_rasters(data: xr.Dataset, path: Path, name_times: bool, name_leads: bool) -> int:
    write = _RASTERS[path.suffix.lower()]
    if write is not write_geotiff:
        write(data, path)
        return data.sizes["time"]
    for k in range(data.sizes["time"]):
        issue = data.isel(time=k).load()
        stem = path.stem + f"_{issue.time.dt.strftime('%Y%m%dT%H%M%SZ').item()}" * name_times
        if "lead" not in data.dims:
            write(issue, path.with_stem(stem))
        for lead in data.lead.values if "lead" in data.dims else ():
            write(issue.sel(lead=lead), path.with_stem(stem + f"_{lead:04d}s" * name_leads))
    return data.sizes["time"]


def _publish(made: Path, target: Path) -> None:
    if made.is_dir() and target.is_dir():
        if any(target.iterdir()) and not any((target / name).exists() for name in _IN_ZARR):
            raise UsageError(f"{target} exists and is no Zarr store. Name another.")
        shutil.rmtree(target)
    made.replace(target)

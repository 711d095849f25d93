"""`sunfield export`: what to write, in which format, and that it appears whole or not at all."""

import shutil
import tempfile
from pathlib import Path

import xarray as xr

from ..schemas.clock import Span
from ..schemas.errors import UsageError
from .datasets import to_dataset
from .features import Where
from .geoparquet import export_features, write_footprints
from .map_stack import find_stack
from .rasters import write_geotiff, write_netcdf, write_zarr
from .tables import Moment, to_span

SHAPES = ("areas", "instruments")
_GEOPARQUET = (".parquet", ".geoparquet")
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
) -> int:
    """Write one source's `maps` or `nowcasts`, and give the number of its times.

    The name's ending chooses the format. A GeoTIFF holds one map, so unless `time` and a nowcast's
    `lead` single one out, each gets a file with those in its name. GeoParquet holds the tiles'
    footprints, or the site's `areas` or `instruments`, and then the number is that of its rows.
    """
    path, kind = Path(file).expanduser(), Path(file).suffix.lower()
    if "://" in str(file) or kind not in (*_RASTERS, *_GEOPARQUET):
        raise UsageError(f"{file}: must be a local name that ends in .nc, .zarr, .tif or .parquet")
    if table in SHAPES and kind not in _GEOPARQUET:
        raise UsageError(f"{file}: {table} are shapes, so the name must end in .parquet")
    if time is not None and (start, end) != (None, None):
        raise UsageError("give either --time, or --start and --end")
    if lead is not None and table != "nowcasts":
        raise UsageError("--lead goes with --table nowcasts")
    span = to_span(start, end) if time is None else Span(t := to_span(time, None).start, t + 1e-3)
    try:
        with tempfile.TemporaryDirectory(prefix=".export-", dir=path.parent) as scratch:
            staged = Path(scratch, path.name).resolve()
            if table in SHAPES:
                count = export_features(out, site, table == "areas", staged)
            elif kind in _GEOPARQUET:
                count = write_footprints(find_stack(out, table, source, site, span), staged)
            else:
                data = to_dataset(find_stack(out, table, source, site, span), area)
                count = _write_rasters(_at_lead(data, lead), staged, time is None, lead is None)
            for made in sorted(Path(scratch).iterdir()):
                _publish(made, path.with_name(made.name))
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror or error}") from None
    return count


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

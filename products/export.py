"""Maps and nowcasts as CF NetCDF."""

from __future__ import annotations

import itertools
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from ..schemas.clock import MICRO, to_datetime
from ..schemas.errors import SunfieldError, UsageError
from .tables import Moment, Raster, describe, list_maps, read_map, to_span

_STANDARD_NAMES = {
    "dni": "surface_direct_along_beam_shortwave_flux_in_air",
    "ghi": "surface_downwelling_shortwave_flux_in_air",
}
_MISSING = -32767


def export(
    out: str | Path,
    file: str | Path,
    *,
    table: str = "maps",
    source: str | None = None,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
) -> int:
    """Write one source's `maps` or `nowcasts` to a .nc file, and give the number of its times.

    The source is `shadow` for maps and `fused` for nowcasts, unless another is named.
    """
    import netCDF4

    path, source = Path(file), source or ("shadow" if table == "maps" else "fused")
    if path.suffix.lower() != ".nc" or "://" in str(file):
        raise UsageError(f"{file}: must be a local file whose name ends in .nc")
    place, crs = describe(out, table, site)
    found = list_maps(out, table, source, to_span(start, end), place.id)
    if not found:
        raise SunfieldError(f"{out} holds no {table} of the source {source} for this period")
    times, leads = (sorted(set(column)) for column in zip(*found, strict=True))
    staged = path.with_name(f".{uuid.uuid4().hex}.nc")
    try:
        with netCDF4.Dataset(staged.resolve(), "w") as data:
            data.setncatts({"Conventions": "CF-1.11", "title": f"{source} {table} of {place.id}"})
            for (i, time), (j, lead) in itertools.product(enumerate(times), enumerate(leads)):
                if (time, lead) not in found:
                    continue
                raster = read_map(out, to_datetime(time / MICRO), source, site=place.id, lead=lead)
                if not data.variables:
                    _lay_out(data, raster, crs, times, leads)
                    grid = raster.west, raster.north, raster.resolution
                if (raster.west, raster.north, raster.resolution) != grid:
                    raise SunfieldError(
                        f"the grid changes at {to_datetime(time / MICRO)}. End there."
                    )
                for name, band in raster.bands.items():
                    at = (i,) if lead is None else (i, j)
                    _band(data, name)[at] = np.nan_to_num(band, nan=_MISSING).astype(np.int16)
        staged.replace(path)
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        staged.unlink(missing_ok=True)
    return len(times)


def _lay_out(data: Any, raster: Raster, crs: str, times: list[int], leads: list[Any]) -> None:
    rows, columns = ((np.arange(n) + 0.5) * raster.resolution for n in raster.bands["dni"].shape)
    issued = "time" if leads == [None] else "forecast_reference_time"
    axes = {
        "time": (np.array(times) / MICRO, "seconds since 1970-01-01 00:00:00", issued),
        "lead": (leads, "seconds", "forecast_period"),
        "y": (raster.north - rows, "m", "projection_y_coordinate"),
        "x": (raster.west + columns, "m", "projection_x_coordinate"),
    }
    for name, (values, units, standard_name) in axes.items():
        if values[0] is not None:
            data.createDimension(name, len(values))
            data.createVariable(name, "f8", name)[:] = values
            data[name].setncatts({"units": units, "standard_name": standard_name})
    data.createVariable("crs", "i4").setncatts(pyproj.CRS(crs).to_cf())


def _band(data: Any, name: str) -> Any:
    if name not in data.variables:
        axes = tuple(data.dimensions)
        chunks = [len(data.dimensions[axis]) if axis in "xy" else 1 for axis in axes]
        band = data.createVariable(
            name, "i2", axes, "zlib", complevel=1, chunksizes=chunks, fill_value=_MISSING
        )
        band.setncatts({"grid_mapping": "crs", "units": "1" if name == "flags" else "W m-2"})
        if name in _STANDARD_NAMES:
            band.standard_name = _STANDARD_NAMES[name]
    return data[name]

"""A Dataset of maps as NetCDF, Zarr or GeoTIFF. Any period is written in bounded memory."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..schemas.arrays import Array

MISSING = -32767
_CELLS_AT_ONCE = 16_000_000
_SECONDS = {"units": "seconds since 1970-01-01 00:00:00", "dtype": "f8", "_FillValue": None}


def _packed(values: Array) -> Array:
    """The tables hold whole numbers, so nothing is lost."""
    return values if values.dtype == np.uint8 else np.nan_to_num(values, nan=MISSING).astype("i2")


def _blocks(band: xr.DataArray) -> Iterator[tuple[slice, Array]]:
    step = max(_CELLS_AT_ONCE // math.prod(band.shape[1:]), 1)
    for start in range(0, len(band), step):
        some = slice(start, min(start + step, len(band)))
        yield some, _packed(band[some].values)


def _frame(data: xr.Dataset) -> tuple[xr.Dataset, dict[Any, Any]]:
    """All but the bands, and its encoding."""
    frame = data.drop_vars(list(data.data_vars)).reset_coords()
    encoding = {name: {"_FillValue": None} for name in frame.variables}
    return frame, encoding | {name: _SECONDS for name in ("time", "valid_time") if name in frame}


def _bands(data: xr.Dataset) -> Iterator[tuple[str, xr.DataArray, dict[str, Any]]]:
    """Each band's name without what these formats forbid, the band, and its attributes."""
    others = " ".join(str(name) for name in data.coords if name not in data.dims)
    for name, band in data.data_vars.items():
        yield re.sub(r"[/\\]", "_", str(name)), band, band.attrs | {"coordinates": others}


def _storage(band: xr.DataArray) -> tuple[str, int | None, tuple[int, ...]]:
    """Its type, its fill value and its chunks, which are maps."""
    chunks = *(1,) * (band.ndim - 2), *band.shape[-2:]
    return ("u1", None, chunks) if band.dtype == np.uint8 else ("i2", MISSING, chunks)


def write_netcdf(data: xr.Dataset, path: Path) -> None:
    import netCDF4

    frame, encoding = _frame(data)
    frame.to_netcdf(path, engine="netcdf4", encoding=encoding)
    with netCDF4.Dataset(path, "a") as file:
        for name, band, about in _bands(data):
            kind, fill, chunks = _storage(band)
            target = file.createVariable(
                name, kind, band.dims, "zlib", complevel=1, chunksizes=chunks, fill_value=fill
            )
            target.setncatts(about)
            for some, values in _blocks(band):
                target[some] = values


def write_zarr(data: xr.Dataset, path: Path) -> None:
    """Write a Dataset as Zarr version 2, which every reader knows."""
    import zarr

    frame, encoding = _frame(data)
    frame.to_zarr(path, encoding=encoding, zarr_format=2, consolidated=False)
    group = zarr.open_group(path, mode="a", zarr_format=2)
    for name, band, about in _bands(data):
        kind, fill, chunks = _storage(band)
        about = {key: np.asarray(value).tolist() for key, value in about.items()}
        target = group.create_array(
            name,
            shape=band.shape,
            dtype=kind,
            chunks=chunks,
            fill_value=fill,
            attributes=about | {"_ARRAY_DIMENSIONS": [*map(str, band.dims)]},
            config={"write_empty_chunks": True},
        )
        for some, values in _blocks(band):
            target[some] = values
    zarr.consolidate_metadata(path)


def write_geotiff(data: xr.Dataset, path: Path) -> None:
    """Write one map as a cloud-optimised GeoTIFF in the site's projection, without resampling."""
    import rasterio

    step, bands = data.attrs["resolution"], list(data.data_vars.values())
    corner = rasterio.Affine(
        step, 0, data.x[0].item() - step / 2, 0, -step, data.y[0].item() + step / 2
    )
    profile: dict[str, Any] = {
        "width": data.sizes["x"],
        "height": data.sizes["y"],
        "count": len(bands),
    }
    profile |= {"dtype": "int16", "nodata": MISSING, "crs": data.crs.crs_wkt, "transform": corner}
    profile |= {"compress": "deflate", "predictor": 2, "blocksize": 256, "resampling": "nearest"}
    with rasterio.open(path, "w", "COG", **profile) as file:
        for number, band in enumerate(bands, 1):
            file.write(_packed(band.values).astype("i2"), number)
            file.set_band_description(number, band.name)
            file.set_band_unit(number, band.attrs.get("units", ""))
        file.update_tags(title=data.title, time=f"{data.time.values.astype('M8[s]')}Z")
        if "lead" in data.coords:
            file.update_tags(lead=data.lead.item())

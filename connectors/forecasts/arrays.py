"""Forecasts in NetCDF and Zarr: on a grid, at points, or for the whole site."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from ...schemas.arrays import IntArray
from .forecast import WHOLE_SITE, Forecast, ForecastPoints, ReadOptions
from .names import DEGREES, METRES, NoVariable, find, need, need_times, seconds_in

MAX_TIMES = 1_000_000
"""Of one file: two years of a forecast each minute."""
MAX_CELLS = 16_000_000
_READ_AT_ONCE = 4_000_000
"""Values. A request for each lead of a small grid would take longer than the reading."""


def read_arrays(path: Path, author: str, how: ReadOptions) -> Iterator[Forecast]:
    import xarray as xr

    zarr = {"engine": "zarr", "consolidated": False}
    options: dict[str, Any] = zarr if path.is_dir() else {"engine": "netcdf4"}
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        # A file may declare any size, so nothing is read or decoded before that is checked.
        lazily: dict[str, Any] = {"cache": False, "create_default_indexes": False}
        opened = xr.open_dataset(path.resolve(), decode_times=False, **lazily, **options)
    with opened as file:
        names = [*map(str, file.variables)]
        data = file[need(names, [how.variable], NoVariable)]
        issued, ahead = (file.variables[name] for name in need_times(names))
        times = {*issued.dims, *ahead.dims}
        sizes = [file.sizes[name] for name in times]
        if max(sizes, default=0) > MAX_TIMES or np.prod(sizes, dtype=float) > 100 * MAX_TIMES:
            raise ValueError(f"it has {issued.size:,} times of {ahead.size:,} leads. Split it.")
        issued, ahead = (xr.coders.CFDatetimeCoder().decode(own).load() for own in (issued, ahead))
        factor = how.factor(str(data.name), str(data.attrs.get("units", "")))
        points, plane = _places(file, data, times, how)
        values = data.variable.isel({k: 0 for k in data.dims if k not in (*times, *plane)})
        if how.needed and plane and not points.names:
            values, points = _cropped(values, plane, points, how.needed(points.position))
        outer = [name for name in issued.dims if name in values.dims]
        inner = [name for name in ahead.dims if name not in issued.dims]
        if len(outer) != issued.ndim or len(inner) > 1 or {*inner} - {*values.dims}:
            raise ValueError(f"{data.name} must have the dimensions of time, lead, y and x alone")
        seconds, name = _seconds(issued.values, need_times(names)[0]), need_times(names)[1]
        for index in np.ndindex(seconds.shape):
            time, at = int(seconds[index]), dict(zip(outer, index, strict=True))
            if how.issued is not None and time not in how.issued:
                continue
            leads = _leads(ahead.isel(at, missing_dims="ignore"), name, time).ravel().tolist()
            run, most = values.isel(at), max(_READ_AT_ONCE // len(points.position), 1)
            for first in range(0, len(leads), most):
                part = run.isel(dict.fromkeys(inner, slice(first, first + most))).load()
                images = part.transpose(*inner, *plane).values.reshape(-1, len(points.position))
                for lead, image in zip(leads[first:], images, strict=False):
                    yield Forecast(author, time, lead, points, factor * image.astype(float))


def _places(file: Any, data: Any, times: set[Any], how: ReadOptions) -> tuple[ForecastPoints, Any]:
    """The places, and the dimensions along which they lie."""
    names = [*map(str, file.variables)]
    in_metres = all(find(names, own) for own in METRES)
    others = [name for name in data.dims if name not in times and data.sizes[name] > 1]
    label = find(names, ["point", "station"])
    if np.prod([data.sizes[name] for name in others], dtype=float) > MAX_CELLS:
        raise ValueError(f"its grid has over {MAX_CELLS:,} cells")
    labels = tuple(file[label].values.astype(str).ravel().tolist()) if label else ()
    if not in_metres and not all(find(names, own) for own in DEGREES):
        if label and {*others} <= {*file[label].dims} <= {*data.dims}:
            return ForecastPoints(np.full((len(labels), 2), np.nan), labels), file[label].dims
        if not others:
            return WHOLE_SITE, ()
    x, y = (file[need(names, own)].variable for own in (METRES if in_metres else DEGREES))
    plane = tuple(dict.fromkeys((*y.dims, *x.dims)))
    if not {*others} <= {*plane} <= {*data.dims} - times:
        raise ValueError(f"{data.name} must have the dimensions of time, lead, y and x alone")
    sizes = {name: data.sizes[name] for name in plane}
    east, north = (
        v.set_dims(sizes).values * (1000 if v.attrs.get("units") == "km" else 1) for v in (x, y)
    )
    crs: Any = None if in_metres else "OGC:CRS84"
    if in_metres and (mapping := data.attrs.get("grid_mapping")) in names:
        crs = pyproj.CRS.from_cf(file[mapping].attrs)
    position = how.to_ground(east, north, crs=crs)
    return ForecastPoints(position, labels if len(labels) == len(position) else ()), plane


def _cropped(
    values: Any, plane: tuple[Any, ...], points: ForecastPoints, cells: IntArray
) -> tuple[Any, ForecastPoints]:
    """The values and the places in the box around these flat `cells`."""
    shape = [values.sizes[name] for name in plane]
    box = tuple(slice(k.min(), k.max() + 1) for k in np.unravel_index(cells, shape))
    position = points.position.reshape(*shape, 2)[box].reshape(-1, 2)
    return values.isel(dict(zip(plane, box, strict=True))), ForecastPoints(position)


def _seconds(times: Any, name: str) -> IntArray:
    if times.dtype.kind != "M" or np.isnat(times).any():
        raise ValueError(f'{name} must hold times, with units such as "hours since 2024-01-01"')
    return np.asarray((times.astype("datetime64[ms]").astype(np.int64) + 500) // 1000)


def _leads(ahead: Any, name: str, issued: int) -> IntArray:
    if ahead.dtype.kind == "M":
        return _seconds(ahead.values, name) - issued
    seconds = ahead.values * float(seconds_in(str(ahead.attrs.get("units", "")), name))
    if not np.isfinite(seconds).all():
        raise ValueError(f"one of {name} is missing")
    return np.asarray(np.rint(seconds), np.int64)

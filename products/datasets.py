"""Maps and nowcasts as lazy xarray Datasets that follow the CF conventions."""

from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ..physics.geometry.grid import cells_held, to_degrees
from ..schemas.arrays import Array, BoolArray
from ..schemas.clock import MICRO, Day
from ..schemas.errors import UsageError
from .features import Where, find_shape
from .map_stack import Stack, find_stack
from .tables import Moment, to_span

_NAMES = {
    "dni": ("direct normal irradiance", "surface_direct_along_beam_shortwave_flux_in_air"),
    "ghi": ("global horizontal irradiance", "surface_downwelling_shortwave_flux_in_air"),
    "dni_low": ("lower end of the 68.3 % interval of DNI", None),
    "dni_high": ("upper end of the 68.3 % interval of DNI", None),
}


class _Band(BackendArray):
    def __init__(self, stack: Stack, name: str) -> None:
        self._stack, self._name = stack, name
        leads = (len(stack.leads),) * (stack.table == "nowcasts")
        self.shape = len(stack.times), *leads, *map(len, stack.layout.axes)
        self.dtype = np.dtype(np.uint8 if name == "flags" else np.float32)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.OUTER
        return np.asarray(indexing.explicit_indexing_adapter(key, self.shape, support, self._read))

    def _read(self, key: tuple[Any, ...]) -> Array:
        picked = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        wanted = [np.atleast_1d(indices) for indices in picked]
        if len(wanted) == 3:
            wanted.insert(1, np.zeros(1, int))
        found = self._stack.read(self._name, *wanted)
        return found.reshape([len(indices) for indices in picked if np.ndim(indices)])


def open_maps(
    out: str | Path,
    source: str | None = None,
    *,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
    area: Where = None,
) -> xr.Dataset:
    """Open one source's irradiance maps as a lazy Dataset.

    Opening reads only an index. Values are read when they are used, and then only the wanted tiles
    of the wanted bands.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    source : str, optional
        By default it is the first of shadow, sky and network that has maps.
    site : str, optional
        The site's id. It is needed if `out` holds several.
    start, end : datetime or str, optional
        From `start` up to, but without, `end`. They are in UTC unless they have an offset.
    area : str or shape, optional
        The id of a sensor or an area, or a shape in degrees. The maps are cropped to its box.

    Returns
    -------
    xarray.Dataset
        In W/m², over `time`, `y` and `x`. Its times are UTC without a zone.

    Examples
    --------
    >>> maps = open_maps("demo/out", start="2024-04-18")
    >>> maps.dni.dims
    ('time', 'y', 'x')
    """
    return to_dataset(find_stack(out, "maps", source, site, to_span(start, end)), area)


def open_nowcasts(
    out: str | Path,
    source: str = "fused",
    *,
    site: str | None = None,
    start: Moment = None,
    end: Moment = None,
    area: Where = None,
) -> xr.Dataset:
    """Open one source's nowcasts as a lazy Dataset. Values are read when they are used.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    source : str
        Such as `fused`, `shadow`, `sky` or the id of a source of your own.
    site : str, optional
        The site's id. It is needed if `out` holds several.
    start, end : datetime or str, optional
        From `start` up to, but without, `end`. They are in UTC unless they have an offset.
    area : str or shape, optional
        The id of a sensor or an area, or a shape in degrees. The maps are cropped to its box.

    Returns
    -------
    xarray.Dataset
        In W/m², over the UTC `time` of issue, the `lead` in seconds, `y` and `x`.

    Examples
    --------
    >>> open_nowcasts("demo/out").ghi.sel(lead=60).dims
    ('time', 'y', 'x')
    """
    return to_dataset(find_stack(out, "nowcasts", source, site, to_span(start, end)), area)


def cells_at(stack: Stack, where: Where) -> BoolArray:
    """Which cells of the maps a point or a shape has. Raises UsageError if it has none."""
    day = Day.of(stack.times[-1] // MICRO, stack.place.longitude)
    shape, (y, x) = find_shape(stack.out, stack.place, where, day), stack.layout.axes
    (west, north), step = stack.layout.corner, stack.layout.resolution
    inside = np.zeros((len(y), len(x)), bool)
    if shape.geom_type == "Point":
        row, column = (north - shape.y) // step, (shape.x - west) // step
        if 0 <= row < len(y) and 0 <= column < len(x):
            inside[int(row), int(column)] = True
    else:
        inside = cells_held(shape, (west, north), step, (len(y), len(x)))
    if not inside.any():
        raise UsageError(
            f"{where!r:.80} lies outside the {stack.table}, which reach {-west:g} m from latitude "
            f"{stack.place.latitude}, longitude {stack.place.longitude}"
        )
    return inside


def to_dataset(stack: Stack, area: Where = None) -> xr.Dataset:
    """Wrap a stack of maps in a lazy CF Dataset, cropped to the box around any `area`."""
    (y, x), ahead = stack.layout.axes, stack.table == "nowcasts"
    axes = ("time", *("lead",) * ahead, "y", "x")
    times = stack.times.astype("datetime64[us]").astype("datetime64[ns]")
    coordinates: dict[str, Any] = {
        "time": ("time", times, {"standard_name": "forecast_reference_time" if ahead else "time"}),
        "y": ("y", y, _cf("projection_y_coordinate", "m") | {"axis": "Y"}),
        "x": ("x", x, _cf("projection_x_coordinate", "m") | {"axis": "X"}),
    }
    if ahead:
        valid = times[:, None] + stack.leads.astype("timedelta64[s]")
        coordinates["lead"] = "lead", stack.leads, _cf("forecast_period", "s")
        coordinates["valid_time"] = ("time", "lead"), valid, {"standard_name": "time"}
    bands = {
        name: xr.Variable(axes, indexing.LazilyIndexedArray(_Band(stack, name)), _of(stack, name))
        for name in stack.bands
    }
    about = {
        "Conventions": "CF-1.11",
        "title": f"{stack.source} {stack.table} of {stack.place.id}",
        "source": f"sunfield, {stack.source}",
        "site": stack.place.id,
        "resolution": stack.layout.resolution,
    }
    data = xr.Dataset(bands, coordinates, about)
    if area is not None:
        rows, columns = np.nonzero(cells_at(stack, area))
        data = data.isel(
            y=slice(rows.min(), rows.max() + 1), x=slice(columns.min(), columns.max() + 1)
        )
    latitude, longitude = to_degrees(stack.crs, *np.meshgrid(data.x, data.y))
    return data.assign_coords(
        latitude=(("y", "x"), latitude, _cf("latitude", "degrees_north")),
        longitude=(("y", "x"), longitude, _cf("longitude", "degrees_east")),
        crs=((), np.int32(0), pyproj.CRS(stack.crs).to_cf()),
    )


def _cf(standard_name: str, units: str) -> dict[str, str]:
    return {"standard_name": standard_name, "units": units}


def _of(stack: Stack, band: str) -> dict[str, Any]:
    if band == "flags":
        masks = np.array([*stack.flags.values()], np.uint8)
        about = {"long_name": "quality flags", "flag_masks": masks}
        return about | {"flag_meanings": " ".join(stack.flags), "grid_mapping": "crs"}
    tilted = f"global tilted irradiance on {band.removeprefix('gti_')}", None
    long_name, standard_name = _NAMES.get(band, tilted)
    about = {"long_name": long_name, "units": "W m-2", "grid_mapping": "crs"}
    return about | ({"standard_name": standard_name} if standard_name else {})

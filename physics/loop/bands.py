"""Completes a source's DNI and DHI to the bands of a map, and reads those at the points."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.clock import MICRO
from ...schemas.columns import Columns
from ...schemas.flags import LOW_SUN_BELOW, SHADED_BELOW, CellFlag
from ..methods import METHODS
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from ..radiometry.clearsky import ineichen
from ..radiometry.conditions import Conditions, shared_flags
from ..radiometry.sensors import Sensors
from ..radiometry.sun import Sun
from ..radiometry.transposition import diffuse_by_cell, global_horizontal, global_tilted
from ..results import Bands, Irradiance

_LOW_SUN, _SHADED = int(CellFlag.LOW_SUN), np.uint8(CellFlag.SHADED)
_VALUES = np.array([*CellFlag])
_BITS = (np.arange(256)[:, None] & _VALUES > 0).astype(int)


def to_bands(model: SiteModel, irradiance: Irradiance, sun: Sun, now: Conditions) -> Bands:
    """Add GHI, each plane's GTI and the common flags to a source's irradiance.

    Maps come out as int16 in W/m², and values at sensors as floats.
    """
    place, dni = model.site.site, irradiance.dni
    ghi = global_horizontal(dni, irradiance.dhi, sun)
    bands = {"dni": dni, "ghi": ghi, "dhi": irradiance.dhi}
    diffuse = METHODS[model.method].diffuse_map if dni.ndim == 2 else diffuse_by_cell
    for plane in model.site.planes:
        sky = diffuse(dni, irradiance.dhi, plane, sun, model.transposition, model.grid)
        bands[plane.band] = global_tilted(dni, ghi, sky, plane, sun, place.albedo)
    if dni.ndim == 2:
        bands = {name: (band + 0.5).astype(np.int16) for name, band in bands.items()}
    flags = shared_flags(now) | _LOW_SUN * (sun.elevation < LOW_SUN_BELOW)
    shaded = dni < SHADED_BELOW * ineichen(sun, place.altitude, now.turbidity.value).dni
    return bands | {"flags": irradiance.flags | np.uint8(flags) | shaded * _SHADED}


def point_columns(
    model: SiteModel, time: int, source: str, bands: Bands
) -> tuple[Columns, FloatArray]:
    """The rows of `points`, and for each sensor the source's value of what that sensor measures.

    A sensor gets its cell's values, or nulls if it is off the grid. An area gets its cells' mean,
    and the flags that at least half of them carry.
    """
    sensors, quantities = model.sensors, tuple(name for name in bands if name != "flags")
    names, flags = _sensor_names(sensors), bands["flags"]
    if flags.ndim < 2:
        values = np.array([bands[name] for name in quantities], np.float32).T
    else:
        where, areas = sensors.cell, model.area_cells.values()
        values = np.empty((sensors.count + len(areas), len(quantities)), np.float32)
        for own, name in zip(values.T, quantities, strict=True):
            band = bands[name].ravel()
            own[: sensors.count] = np.where(where < 0, np.nan, band[where])
            own[sensors.count :] = [_mean(band, cells) for cells in areas]
        counts = ((np.bincount(flags.take(cells), minlength=256) @ _BITS, cells) for cells in areas)
        of_areas = [(2 * count >= len(cells)) @ _VALUES for count, cells in counts]
        flags = np.append(flags.take(where) * (where >= 0), of_areas).astype(np.uint8)
        names += tuple(model.area_cells)
    point, quantity = _labels(names, quantities)
    labels = {"source": source, "lead": 0, "point": point, "quantity": quantity}
    columns = Columns(
        "points", values.shape, time=time * MICRO, value=values, flags=flags[:, None], **labels
    )
    return columns, measured_bands(model, values, quantities)


def measured_bands(model: SiteModel, values: FloatArray, quantities: Sequence[str]) -> FloatArray:
    """From values of shape (points, quantities), the one that each sensor measures, or NaN."""
    places, lacking = _own_places(model.sensors, tuple(quantities))
    return np.where(lacking, np.nan, values.take(places))


@site_cache(4)
def _own_places(sensors: Sensors, quantities: tuple[str, ...]) -> tuple[IntArray, BoolArray]:
    own = np.array([quantities.index(b) if b in quantities else -1 for b in sensors.band], int)
    return np.arange(sensors.count) * len(quantities) + np.maximum(own, 0), own < 0


@site_cache(2)
def _sensor_names(sensors: Sensors) -> tuple[str, ...]:
    return tuple(sensors.ids.tolist())


@compiled
def _mean(band: Array, cells: IntArray) -> float:
    total = 0
    for cell in cells:
        total += band[np.uint64(cell)]
    return total / len(cells)


@site_cache(4)
def _labels(names: tuple[str, ...], quantities: tuple[str, ...]) -> tuple[pa.Array, pa.Array]:
    points = [name for name in names for _ in quantities]
    return pa.array(points, pa.string()), pa.array(quantities * len(names), pa.string())

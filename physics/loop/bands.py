"""Completes a source's DNI and DHI to the bands of a map, and reads those at the points."""

import numpy as np
import pyarrow as pa

from ...schemas.arrays import Array, FloatArray, IntArray
from ...schemas.clock import MICRO
from ...schemas.flags import LOW_SUN_BELOW, SHADED_BELOW, CellFlag
from ...schemas.tables import rows
from ..methods import METHODS
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from ..radiometry.clearsky import ineichen
from ..radiometry.conditions import Conditions, shared_flags
from ..radiometry.sun import Sun
from ..radiometry.transposition import diffuse_by_cell, global_horizontal, global_tilted
from ..results import Bands, Irradiance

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
    flags = shared_flags(now) | CellFlag.LOW_SUN * (sun.elevation < LOW_SUN_BELOW)
    shaded = dni < SHADED_BELOW * ineichen(sun, place.altitude, now.turbidity.value).dni
    return bands | {
        "flags": irradiance.flags | np.uint8(flags) | shaded * np.uint8(CellFlag.SHADED)
    }


def to_points(
    model: SiteModel, time: int, source: str, bands: Bands
) -> tuple[pa.RecordBatch, FloatArray]:
    """The rows of `points`, and for each sensor the source's value of what that sensor measures.

    A sensor gets its cell's values, or nulls if it is off the grid. An area gets its cells' mean,
    and the flags that at least half of them carry.
    """
    sensors, quantities = model.sensors, [name for name in bands if name != "flags"]
    on_grid = bands["flags"].ndim == 2
    where = sensors.cell if on_grid else np.arange(sensors.count)
    values = np.column_stack([bands[name].ravel()[where] for name in quantities]).astype(np.float32)
    values[where < 0] = np.nan
    own = measured_bands(model, values, quantities)
    names, flags = list(sensors.ids), list(bands["flags"].ravel()[where] * (where >= 0))
    for name, cells in model.area_cells.items() if on_grid else ():
        values = np.vstack([values, [_mean(bands[q].ravel(), cells) for q in quantities]])
        counts = np.bincount(bands["flags"].ravel().take(cells), minlength=256) @ _BITS
        names.append(name)
        flags.append((2 * counts >= len(cells)) @ _VALUES)
    point, quantity = _labels(tuple(names), tuple(quantities))
    batch = rows(
        "points",
        time=np.full(values.size, time * MICRO),
        source=source,
        lead=0,
        point=point,
        quantity=quantity,
        value=values.ravel().astype(np.float32),
        flags=np.repeat(np.array(flags, np.uint8), len(quantities)),
    )
    return batch, own


def measured_bands(model: SiteModel, values: FloatArray, quantities: list[str]) -> FloatArray:
    """From values of shape (points, quantities), the one that each sensor measures, or NaN."""
    bands = model.sensors.band
    own = np.array([quantities.index(band) if band in quantities else -1 for band in bands], int)
    return np.where(own < 0, np.nan, values[np.arange(len(bands)), own])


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

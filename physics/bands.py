"""From DNI and DHI to the bands of a map, and from those to `points`."""

from __future__ import annotations

import math
from functools import lru_cache

import cv2
import numpy as np
import pyarrow as pa

from ..schemas.arrays import Array, FloatArray, IntArray
from ..schemas.clock import MICRO
from ..schemas.flags import LOW_SUN_BELOW, SHADED_BELOW, CellFlag
from ..schemas.site import Plane
from ..schemas.tables import rows
from .compiled import compiled
from .model import SiteModel
from .radiometry.clearsky import ineichen
from .radiometry.conditions import Conditions
from .radiometry.sun import Sun
from .radiometry.transposition import global_horizontal, global_tilted, sky_diffuse
from .results import Light

Bands = dict[str, Array]
"""Each of the site's bands and `dhi`, in W/m², and `flags`. Maps are int16, points float."""

CIRCUMSOLAR_PATCH = 200.0
"""Metres: about the piece of a low cloud deck that lies within 5° of the sun."""
_VALUES = np.array([*CellFlag])
_BITS = (np.arange(256)[:, None] & _VALUES > 0).astype(int)


def shared_flags(now: Conditions) -> int:
    """What every source's maps and nowcasts carry for the lack of a radiometer."""
    modelled = now.split_by_cameras or not now.has_dhi
    return CellFlag.MODELLED_DHI * modelled | CellFlag.DECOMPOSED * now.decomposed


def to_bands(model: SiteModel, light: Light, sun: Sun, now: Conditions) -> Bands:
    """Eq. 18 and the transposition, with the flags that all sources share."""
    place, dni = model.site.site, light.dni
    ghi = global_horizontal(dni, light.dhi, sun)
    bands = {"dni": dni, "ghi": ghi, "dhi": light.dhi}
    for plane in model.site.planes:
        sky = _sky_diffuse(model, light, plane, sun)
        bands[plane.band] = global_tilted(dni, ghi, sky, plane, sun, place.albedo)
    if dni.ndim == 2:
        bands = {name: (band + 0.5).astype(np.int16) for name, band in bands.items()}
    flags = shared_flags(now) | CellFlag.LOW_SUN * (sun.elevation < LOW_SUN_BELOW)
    shaded = dni < SHADED_BELOW * ineichen(sun, place.altitude, now.turbidity.value).dni
    return bands | {"flags": light.flags | np.uint8(flags) | shaded * np.uint8(CellFlag.SHADED)}


def _sky_diffuse(model: SiteModel, light: Light, plane: Plane, sun: Sun) -> FloatArray:
    """The sky around the sun does not switch at a shadow's edge, so DNI is averaged over patches.

    The paper goes cell by cell.
    """
    if light.dni.ndim == 1 or model.method == "paper":
        return sky_diffuse(light.dni, light.dhi, plane, sun, model.transposition)
    patches = min(math.ceil(2 * model.grid.half / CIRCUMSOLAR_PATCH), model.grid.cells)
    dni, dhi = (
        cv2.resize(image, (patches, patches), interpolation=cv2.INTER_AREA).ravel()
        for image in (light.dni, light.dhi)
    )
    share = sky_diffuse(dni, dhi, plane, sun, model.transposition) / np.maximum(dhi, 1e-3)
    return light.dhi * cv2.resize(share.astype(np.float32).reshape(patches, -1), model.grid.shape)


def to_points(
    model: SiteModel, time: int, source: str, bands: Bands
) -> tuple[pa.RecordBatch, FloatArray]:
    """Rows of `points`, and for each sensor the value of what it measures.

    A sensor gets its cell's values, or nulls off the grid. An area gets its cells' mean, and the
    flags that at least half of them carry.
    """
    sensors, quantities = model.sensors, [name for name in bands if name != "flags"]
    on_grid = bands["flags"].ndim == 2
    where = sensors.cell if on_grid else np.arange(sensors.count)
    values = np.column_stack([bands[name].ravel()[where] for name in quantities]).astype(np.float32)
    values[where < 0] = np.nan
    own = values[np.arange(sensors.count), [quantities.index(band) for band in sensors.band]]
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


@compiled
def _mean(band: Array, cells: IntArray) -> float:
    total = 0
    for cell in cells:
        total += band[np.uint64(cell)]
    return total / len(cells)


@lru_cache(4)
def _labels(names: tuple[str, ...], quantities: tuple[str, ...]) -> tuple[pa.Array, pa.Array]:
    points = [name for name in names for _ in quantities]
    return pa.array(points, pa.string()), pa.array(quantities * len(names), pa.string())

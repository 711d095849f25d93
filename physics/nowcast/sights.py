"""What instruments on the ground see of the beam, on one grid around the site."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np
from scipy.spatial import KDTree

from ...schemas.arrays import FloatArray
from ...schemas.flags import CellFlag
from ..geometry.grid import Grid, Terrain
from ..model import SiteModel
from ..radiometry.clearsky import ineichen
from ..radiometry.conditions import Conditions
from ..radiometry.sun import Sun
from ..radiometry.transposition import decompose
from ..results import Light
from ..sky.survey import BESIDE

SUN_CLOUD = 50.0
"""Metres around a station that take its transmittance: a pyrheliometer's view of a low cloud."""
NETWORK_REACH = 300.0
"""Metres from the nearest station, at which a network's map is half trusted."""
READING_WORTH, MAP_WORTH = 1.0, 3.0
"""What a second of either tells of a layer's transmittance, as an inverse variance."""


@dataclass(frozen=True)
class Sight:
    """On `near_grid`, as on level ground. `weight` goes from 0 to 1.

    If only a part is `exact` enough to learn from, that holds the part's weight.
    """

    transmittance: FloatArray
    weight: FloatArray
    worth: float
    exact: FloatArray | None = None

    @property
    def teaching(self) -> FloatArray:
        """Each cell's weight in what is learnt of the clouds."""
        return self.weight if self.exact is None else self.exact


@lru_cache(2)
def near_grid(model: SiteModel) -> Grid:
    """The maps' square, and some of the ground that its shadows move on to."""
    maps, nowcasts = model.site.maps, model.site.nowcasts
    resolution = max(nowcasts.resolution, maps.resolution, maps.size / 100)
    return Grid(8 * math.ceil(1.6 * maps.size / resolution / 8), resolution)


def onto_terrain(image: FloatArray, terrain: Terrain, sun: Sun, sign: int = 1) -> FloatArray:
    """Shadows on level ground as they fall on the terrain, or with a `sign` of -1 the reverse.

    The image covers the terrain's square, in any number of cells.
    """
    cells, slope = len(image), sign * sun.slope * len(image) / (2 * terrain.grid.half)
    if terrain.relief * np.linalg.norm(slope) < 0.25:
        return image
    heights = cv2.resize(terrain.heights, (cells, cells))
    index = np.arange(cells, dtype=np.float32)
    columns, rows = index - heights * float(slope[0]), index[:, None] + heights * float(slope[1])
    return cv2.remap(image, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def from_map(model: SiteModel, values: FloatArray, sun: Sun) -> FloatArray:
    """Values on the maps' grid, averaged into `near_grid`. Beyond the maps they are the edge's."""
    near = near_grid(model)
    cells = max(round(2 * model.grid.half / near.resolution), 2)
    small = cv2.resize(values, (cells, cells), interpolation=cv2.INTER_AREA)
    level = onto_terrain(small, model.terrain, sun, -1)
    return near.resample(
        level, Grid(cells, 2 * model.grid.half / cells), border=cv2.BORDER_REPLICATE
    )


@lru_cache(2)
def within_maps(model: SiteModel) -> FloatArray:
    return (model.grid.index(near_grid(model).centres()) >= 0).astype(np.float32)


@lru_cache(2)
def near_stations(model: SiteModel) -> FloatArray:
    """From 0 to 1, how well a network sees each cell."""
    stations = model.sensors.position[model.sensors.station_sensor]
    far = KDTree(stations).query(near_grid(model).centres())[0]
    return (0.5 ** (far / NETWORK_REACH)).astype(np.float32) * within_maps(model)


def of_shadows(model: SiteModel, light: Light, now: Conditions) -> Sight:
    filled = (light.flags & CellFlag.INTERPOLATED.value > 0).astype(np.float32)
    weight = within_maps(model) * (1 - 0.5 * from_map(model, filled, now.sun))
    return Sight(from_map(model, light.dni, now.sun) / np.float32(now.clear.dni), weight, MAP_WORTH)


def of_network(model: SiteModel, light: Light, now: Conditions) -> Sight:
    through = from_map(model, light.dni, now.sun) / np.float32(now.clear.dni)
    return Sight(np.minimum(through, 1), near_stations(model), READING_WORTH)


def at_stations(model: SiteModel, now: Conditions) -> FloatArray:
    """Each station's transmittance (Nouri, Eq. 2.1), NaN where unknown."""
    stations, sun = now.stations, now.sun_then
    clear = ineichen(sun, model.site.site.altitude, now.turbidity.value)
    dni = stations.dni
    if (lacking := np.isnan(dni) & np.isfinite(stations.ghi)).any():
        dni = np.where(lacking, decompose(np.nan_to_num(stations.ghi), sun, clear)[0], dni)
    return dni / clear.dni if clear.dni > 1 else np.full(len(dni), np.nan)


def of_stations(
    model: SiteModel, now: Conditions, cameras: Mapping[str, float] | None = None
) -> Sight | None:
    """The thesis's sun clouds (§5.5). An average over minutes shows no single cloud.

    `cameras` holds the transmittance by each sky camera's view of the sun. A camera stands in for a
    station wherever there is none. It makes thin cloud too bright, so it teaches how dark
    clouds are only at a site without any station.
    """
    near, through = near_grid(model), np.minimum(at_stations(model, now), 1)
    prompt = np.isfinite(through) & (np.abs(now.stations.middle - now.time) <= 30)
    total, weight, measured = (np.zeros(near.shape, np.float32) for _ in range(3))
    spots, through = now.stations.position[prompt], through[prompt]
    spots, count = spots - model.terrain.at(spots)[:, None] * now.sun.slope, len(spots)
    for name, value in (cameras or {}).items():
        pose = model.domes[name].pose
        spot = pose.position[:2] - pose.up * now.sun.slope
        if math.isfinite(value) and not (np.linalg.norm(spots - spot, axis=1) < BESIDE).any():
            spots, through = np.vstack([spots, spot]), np.append(through, value)
    reach = max(SUN_CLOUD, near.resolution)
    for k, ((east, north), value) in enumerate(zip(spots, through.tolist(), strict=True)):
        across, down = (np.exp(-(((near.axis - at) / reach) ** 4)) for at in (east, -north))
        patch = np.outer(down.astype(np.float32), across.astype(np.float32))
        total, weight = total + value * patch, weight + patch
        measured = weight if k < count else measured
    if weight.max() < 0.1:
        return None
    worth, exact = READING_WORTH * (count or len(spots)) ** 0.5, measured if count else None
    return Sight(total / (weight + 1e-6), np.minimum(weight, 1), worth, exact)

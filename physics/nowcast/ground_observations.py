"""Puts what shadow cameras and radiometers observe of the beam on one grid, for blending."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import cv2
import numpy as np
from scipy.spatial import KDTree

from ...schemas.arrays import FloatArray
from ...schemas.flags import CellFlag
from ..geometry.grid import Grid, Terrain
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from ..radiometry.clearsky import ineichen
from ..radiometry.conditions import Conditions
from ..radiometry.sun import Sun
from ..radiometry.transposition import decompose
from ..results import Irradiance
from ..sky.analysis import COLLOCATED

SUN_CLOUD = 50.0
"""The metres around a station that take its transmittance: a pyrheliometer's view of a low cloud.
"""
NETWORK_REACH = 300.0
"""The distance in metres from the nearest station at which a network's map has half its weight."""
READING_PRECISION, MAP_PRECISION = 1.0, 3.0
"""What a second of readings, and of maps, tells of a transmittance, as an inverse variance."""


_MOST_CELLS, _MARGIN = 100, 1.6
"""The blending grid has at most this many cells across the maps, and is this many times as wide as
they are.
"""
CURRENT = 30
"""Seconds from the tick within which a station's reading is taken to show the present cloud."""


@dataclass(frozen=True)
class GroundObservation:
    """The `transmittance` under all layers on the blending grid, as if the ground were level.

    Each cell's `weight` goes from 0 to 1, and `precision` is that of the whole as an inverse
    variance. If only a part is exact enough to fit a layer's transmittance to, `exact_weight` marks
    that part.
    """

    transmittance: FloatArray
    weight: FloatArray
    precision: float
    exact_weight: FloatArray | None = None

    @property
    def fit_weight(self) -> FloatArray:
        """Each cell's weight in the fits of the layers' transmittance."""
        return self.weight if self.exact_weight is None else self.exact_weight


@site_cache(2)
def blending_grid(model: SiteModel) -> Grid:
    """The grid on which ground and sky are blended: the maps' square and a margin around it."""
    maps, nowcasts = model.site.maps, model.site.nowcasts
    resolution = max(nowcasts.resolution, maps.resolution, maps.size / _MOST_CELLS)
    return Grid(8 * math.ceil(_MARGIN * maps.size / resolution / 8), resolution)


def onto_terrain(image: FloatArray, terrain: Terrain, sun: Sun, sign: int = 1) -> FloatArray:
    """Shift shadows on level ground to where they fall on the terrain, or back with a `sign` of -1.

    The image covers the terrain's square, in any number of cells.
    """
    if not terrain.relief:
        return image
    cells, slope = len(image), sun.slope * (sign * len(image) / (2 * terrain.grid.half))
    if terrain.relief * math.hypot(*slope) < 0.25 or cells < 2:
        return image
    heights = cv2.resize(terrain.heights, (cells, cells))
    image = np.ascontiguousarray(image, np.float32).reshape(cells, cells, *image.shape[2:])
    moved, channels = np.empty_like(image), (0,) * (image.size // cells**2)
    east, north = slope.astype(np.float32)
    _displace(image.ravel(), channels, heights, east, north, moved.ravel())
    return moved


@compiled
def _displace(
    image: FloatArray,
    channels: tuple[int, ...],
    heights: FloatArray,
    east: np.float32,
    north: np.float32,
    moved: FloatArray,
) -> None:
    """Read each cell bilinearly, so many cells away for each metre of its height.

    The length of `channels` is part of its type, so each count gets a loop of its own.
    """
    cells, count = len(heights), np.uint32(len(channels))
    zero, last, below = np.float32(0), np.float32(cells - 1), np.uint32(cells * count)
    starts, across, down = np.empty(cells, np.uint32), np.empty_like(heights[0]), heights[0].copy()
    for row in range(cells):
        for k in range(cells):
            x = min(max(zero, np.float32(k) - heights[row, k] * east), last)
            y = min(max(zero, np.float32(row) + heights[row, k] * north), last)
            left, top = min(np.int32(x), np.int32(cells - 2)), min(np.int32(y), np.int32(cells - 2))
            across[k], down[k] = x - np.float32(left), y - np.float32(top)
            starts[k] = top * below + left * count
        line = moved[row * below :]
        for k in range(cells):
            for channel in range(len(channels)):
                at = np.uint32(starts[k] + channel)
                upper = image[at] + across[k] * (image[at + count] - image[at])
                at += below
                lower = image[at] + across[k] * (image[at + count] - image[at])
                line[len(channels) * k + channel] = upper + down[k] * (lower - upper)


def to_blending_grid(model: SiteModel, values: FloatArray, sun: Sun) -> FloatArray:
    """Average a map onto the blending grid, as on level ground.

    Beyond the map, its edge goes on.
    """
    grid = blending_grid(model)
    cells = max(round(2 * model.grid.half / grid.resolution), 2)
    small = cv2.resize(values, (cells, cells), interpolation=cv2.INTER_AREA)
    level = onto_terrain(small, model.terrain, sun, -1)
    return grid.resample(
        level, Grid(cells, 2 * model.grid.half / cells), border=cv2.BORDER_REPLICATE
    )


@site_cache(2)
def within_maps(model: SiteModel) -> FloatArray:
    """1 for each cell of the blending grid that the maps cover, and 0 for the others."""
    return (model.grid.index(blending_grid(model).centres()) >= 0).astype(np.float32)


@site_cache(2)
def near_stations(model: SiteModel) -> FloatArray:
    """How well a network observes each cell of the blending grid, from 0 to 1."""
    stations = model.sensors.position[model.sensors.station_sensor]
    far = KDTree(stations).query(blending_grid(model).centres())[0]
    return (0.5 ** (far / NETWORK_REACH)).astype(np.float32) * within_maps(model)


def from_shadow_map(model: SiteModel, irradiance: Irradiance, now: Conditions) -> GroundObservation:
    """The shadow cameras' map as an observation. Cells that were filled in get half the weight."""
    filled = (irradiance.flags & CellFlag.INTERPOLATED.value > 0).astype(np.float32)
    weight = within_maps(model) * (1 - 0.5 * to_blending_grid(model, filled, now.sun))
    return GroundObservation(
        to_blending_grid(model, irradiance.dni, now.sun) / np.float32(now.clear.dni),
        weight,
        MAP_PRECISION,
    )


def from_network_map(
    model: SiteModel, irradiance: Irradiance, now: Conditions
) -> GroundObservation:
    """A network's map as an observation, whose weight falls with the distance from a station."""
    transmittance = to_blending_grid(model, irradiance.dni, now.sun) / np.float32(now.clear.dni)
    return GroundObservation(np.minimum(transmittance, 1), near_stations(model), READING_PRECISION)


def station_transmittance(model: SiteModel, now: Conditions) -> FloatArray:
    """Each station's DNI over the clear sky's (Nouri, Eq. 2.1), and NaN where that is unknown."""
    stations, sun = now.stations, now.station_sun
    clear = ineichen(sun, model.site.site.altitude, now.turbidity.value)
    dni = stations.dni
    if (lacking := np.isnan(dni) & np.isfinite(stations.ghi)).any():
        dni = np.where(lacking, decompose(np.nan_to_num(stations.ghi), sun, clear)[0], dni)
    return dni / clear.dni if clear.dni > 1 else np.full(len(dni), np.nan)


def from_stations(
    model: SiteModel, now: Conditions, cameras: Mapping[str, float] | None = None
) -> GroundObservation | None:
    """The stations' transmittance as small patches, which are the thesis's sun clouds (§5.5).

    A reading that averages over minutes shows no single cloud, and is left out. `cameras` holds the
    transmittance by each sky camera's view of the sun, which stands in wherever there is no
    station. It makes thin cloud too bright, so it is fitted to only at a site without any station.
    """
    grid, transmittance = blending_grid(model), np.minimum(station_transmittance(model, now), 1)
    current = np.isfinite(transmittance) & (np.abs(now.stations.middle - now.time) <= CURRENT)
    total, weight, measured = (np.zeros(grid.shape, np.float32) for _ in range(3))
    spots, transmittance = now.stations.position[current], transmittance[current]
    spots, count = spots - model.terrain.at(spots)[:, None] * now.sun.slope, len(spots)
    for name, value in (cameras or {}).items():
        pose = model.domes[name].pose
        spot = pose.position[:2] - pose.up * now.sun.slope
        if math.isfinite(value) and not (np.linalg.norm(spots - spot, axis=1) < COLLOCATED).any():
            spots, transmittance = np.vstack([spots, spot]), np.append(transmittance, value)
    reach = max(SUN_CLOUD, grid.resolution)
    for k, ((east, north), value) in enumerate(zip(spots, transmittance.tolist(), strict=True)):
        across, down = (np.exp(-(((grid.axis - at) / reach) ** 4)) for at in (east, -north))
        patch = np.outer(down.astype(np.float32), across.astype(np.float32))
        total, weight = total + value * patch, weight + patch
        measured = weight if k < count else measured
    if weight.max() < 0.1:
        return None
    precision, exact = READING_PRECISION * (count or len(spots)) ** 0.5, measured if count else None
    return GroundObservation(total / (weight + 1e-6), np.minimum(weight, 1), precision, exact)

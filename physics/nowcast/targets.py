"""The targets at which a nowcast is read and verified: sensors, areas, squares and blocks."""

from collections.abc import Sequence

import numpy as np

from ...schemas.arrays import Array, FloatArray, IntArray
from ...schemas.plants import POWER
from ..geometry.grid import Grid
from ..model import SiteModel
from ..network.kriging import has_maps
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from .needed_cells import PartlyNeededGrid

SQUARES = (100, 500, 1000, 2000)
"""The sides, in metres, of the squares around the origin in which nowcasts meet the shadow maps."""
_PROBES = 16
"""The lattice of probes has this many a side."""


class Means:
    """Averages an image over each of several sets of flat cell indices. An empty set gives NaN."""

    def __init__(self, sets: Sequence[IntArray]) -> None:
        self.sizes = np.array([len(cells) for cells in sets], int)
        self.cells = np.concatenate([np.empty(0, int), *sets]).astype(np.uint32)
        """All sets' cells, one set after another."""
        self._in_turn, self._least = np.arange(len(self.cells), dtype=np.uint32), 0
        if self.cells.size:
            self._least = int(self.cells.max()) + 1

    def __call__(self, image: Array) -> FloatArray:
        return self._average(image, self.cells, self._least)

    def take(self, image: Array) -> Array:
        """The values of all sets' cells, one set after another."""
        return image.ravel().take(self.cells)

    def over(self, taken: Array) -> FloatArray:
        """Each set's mean, from values in the order that `take` gives."""
        return self._average(taken, self._in_turn, len(self.cells))

    def _average(self, values: Array, cells: Array, least: int) -> FloatArray:
        if values.size < least:
            raise IndexError(f"the sets reach beyond an image of {values.size} cells")
        means = np.empty(len(self.sizes))
        _average(values.ravel(), cells, self.sizes, means)
        return means


@compiled
def _average(values: Array, cells: Array, sizes: IntArray, means: FloatArray) -> None:
    start = 0
    for k in range(len(sizes)):
        total = 0
        for cell in cells[start : start + sizes[k]]:
            total += values[cell]
        means[k], start = total / sizes[k], start + sizes[k]


def has_grid(model: SiteModel) -> bool:
    """Whether any of a site's sources gives maps, so that its nowcasts are on a grid."""
    return bool(model.cameras or has_maps(model) or any(one.source.maps for one in model.plug_ins))


def _nowcast_grid(model: SiteModel) -> Grid:
    grid = model.nowcast_terrain.grid
    if model.site.output.has("nowcasts"):
        return grid
    rings = [ring for area in model.areas.values() for polygon in area for ring in polygon]
    places = np.vstack([np.zeros((1, 2)), model.sensors.position, *rings])
    reach = max(np.abs(places).max(), model.grid.half * bool(model.mosaic.size))
    spare = int((grid.half - reach) // grid.resolution) - 1
    return (
        PartlyNeededGrid(grid.cells, grid.resolution, grid.cells - 2 * spare) if spare > 0 else grid
    )


class Targets:
    """A site's sensors, then its areas, the squares, and its `blocks` and plants.

    The arrays have an element for each. `means` averages a nowcast over each target, and
    `means_on_maps` a map over each area and square. `width` and `position` are in metres, and a
    sensor's width is 0. A site with too few instruments for a map has no `grid`, and its images
    are one row of sensors. `whole` is the nowcasts' grid. If their maps are not written, `grid` is
    only the middle of that, as far as the targets reach.

    The `powered` targets have a `rating` in W, and a power of up to `most_power`. That follows from
    the light at the `modules`, which are the blocks and the combiners.

    `probes` are the nowcast's cells from whose errors the intervals are fitted: the input stations,
    and then a lattice of points, which lie in the cells `lattice` of the shadow maps.
    """

    def __init__(self, model: SiteModel) -> None:
        sensors, maps = model.sensors, model.grid
        self.whole = grid = _nowcast_grid(model) if has_grid(model) else None
        if isinstance(grid, PartlyNeededGrid):
            grid = Grid(grid.needed, grid.resolution)
        self.grid = grid
        self.shape = grid.shape if grid else (1, sensors.count)
        cell = grid.index(sensors.position) if grid else np.arange(sensors.count)
        own, mapped = dict[str, IntArray](), dict[str, IntArray]()
        spots: FloatArray = np.empty((0, 2))
        if grid:
            own = {name: grid.cells_of(polygons) for name, polygons in model.areas.items()}
            mapped = dict(model.area_cells)
        self.areas = slice(sensors.count, sensors.count + len(own))
        if grid and model.mosaic.size:
            half = min(model.nowcast_terrain.grid.half, maps.half)
            for side in (side for side in SQUARES if side <= 2 * half):
                square = [(side / 2 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]]),)]
                own[f"square-{side}m"] = grid.cells_of(square)
                mapped[f"square-{side}m"] = maps.cells_of(square)
            spots = Grid(_PROBES, 2 * half / _PROBES).centres().reshape(-1, 2)
        plants, first = sensors.plants, sensors.count + len(own)
        cells = [own.get(block.area, sensors.station_sensor) for block in plants.blocks]
        cells += [
            np.unique(np.concatenate([cells[k] for k in np.flatnonzero(members)]))
            for members in plants.members[len(cells) :]
        ]
        self.blocks = slice(first, first + len(cells))
        self.powered = np.append(plants.meters, np.arange(first, self.blocks.stop))
        self.modules = np.append(
            first + np.arange(len(plants.blocks)), plants.meters[plants.combiners]
        )
        self.rating = plants.rating
        self.most_power = np.full(self.blocks.stop, np.inf)
        self.most_power[self.powered] = plants.rating
        self.most_power[plants.meters[plants.combiners]] = np.inf
        self.names = np.array([*sensors.ids, *own, *plants.names], str)
        self.band = np.array([*sensors.band, *["dni"] * len(own), *[POWER] * len(cells)], str)
        roles = np.where(sensors.is_input, "input", "validation")
        self.role = np.array([*roles, *["shadow-map"] * (len(own) + len(cells))], str)
        cells = [*own.values(), *cells]
        self.means = Means([*(np.array([k] * (k >= 0), int) for k in cell.tolist()), *cells])
        self.means_on_maps = Means([*mapped.values()])
        self.width = np.sqrt(self.means.sizes) * (grid.resolution if grid else 0)
        self.width[: sensors.count] = 0
        centres = grid.centres().reshape(-1, 2) if grid else sensors.position
        self.position = np.nan_to_num(np.column_stack([self.means(axis) for axis in centres.T]))
        self.lattice = maps.index(spots)
        self.probes = np.append(
            cell[sensors.station_sensor], grid.index(spots) if grid else []
        ).astype(int)


@site_cache(2)
def targets_of(model: SiteModel) -> Targets:
    return Targets(model)


@site_cache(4)
def module_cells(model: SiteModel, on_grid: bool) -> Means:
    """The means over each block and combiner: of a map, or else of values at the sensors."""
    sensors, plants = model.sensors, model.sensors.plants
    cell = sensors.cell if on_grid else np.arange(sensors.count)
    blocks = [
        model.area_cells[b.area] if on_grid else sensors.station_sensor for b in plants.blocks
    ]
    combiners = cell[plants.meters[plants.combiners]].tolist()
    return Means([*blocks, *(np.array([k] * (k >= 0), int) for k in combiners)])

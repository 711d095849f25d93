"""Reads the outside forecasts' runs at the targets, as clear-sky indices, and checks them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ...schemas.arrays import Array, FloatArray, IntArray
from ...schemas.clock import HOUR, MICRO, Day
from ...schemas.inputs import ForecastRun
from ...schemas.plants import POWER
from ...schemas.site import MAX_FORECASTS
from ..geometry.grid import to_ground
from ..model import SiteModel
from ..nowcast.clear_day import ClearDay, clear_day
from ..nowcast.targets import targets_of
from ..numerics.caching import site_cache

_LONGEST_GAP = 6 * HOUR
"""Between two values further apart than this, a run has none."""
_FARTHEST = 100_000
"""Metres from the site beyond which a forecast's nearest place tells nothing of it."""
_SAMPLES = (np.arange(12) + 0.5) / 12
"""Where within an interval the clear sky is taken for its mean."""
_HIGH_SUN = 5
"""A run is judged where the clear sky gives so many times its least value, which is 150 W/m²."""
_DARKEST, _BRIGHTEST, _HIGHEST = 0.004, 2.0, 4.0
"""The bounds of a plausible run's mean clear-sky index, and of any one. The darkest real overcast
has about 0.02, and kW in place of W give 0.001.
"""
_NIGHT_LIGHT = 3
"""A run's times are wrong if it gives so many times the clear sky's least value in the dark."""
_MOST_INDEX = 1.6
"""An index is cut off here, as it may be anything under a low sun."""


class RunIndex:
    """A run's clear-sky `index` on one day, by time and place. It has none if it has a `fault`.

    A mean over an interval becomes the index at the moment that halves the clear sky's energy.
    """

    def __init__(self, model: SiteModel, run: ForecastRun, day: Day) -> None:
        self._model, self.run, self.fault = model, run, ""
        self._times, self.index, self._ends = np.empty(0), np.empty((0, 1)), (0.0, 0.0)
        sky, self._position = clear_day(model, day), _positions(model, run)
        self._placed = np.flatnonzero(np.isfinite(self._position).all(axis=1))
        if run.quantity == POWER:
            columns, self._to_targets = _of_power(model, run, sky)
        else:
            columns = np.array([[name == run.quantity] for name in sky.names], float)
            self._to_targets = self._of_irradiance()
        if self._to_targets is None:
            self.fault = (
                "does not cover the site: none of its places has the id of a sensor, an area, a "
                "block or a plant, or lies within 100 km. Check its points and its crs."
            )
            return
        starts, ends = run.starts / MICRO, run.ends / MICRO
        rows = np.flatnonzero((starts >= sky.times[0]) & (ends <= sky.times[-1]))
        rows = rows[np.isfinite(run.values[rows]).any(axis=1)]
        moments = starts[rows, None] + (ends - starts)[rows, None] * _SAMPLES
        clear = sky.at(moments[..., None], np.arange(len(columns))) @ columns
        least, mean = sky.least[: len(columns)] @ columns, clear.mean(axis=1)
        values, known = run.values[rows].astype(float), np.isfinite(run.values[rows])
        self.fault = _fault(values, mean / least, least, run.quantity)
        lit = (mean >= least).all(axis=1)
        if self.fault or not lit.any():
            return
        index = np.clip(np.where(known, values, 0)[lit] / mean[lit], 0, _MOST_INDEX)
        overall = index.sum(axis=1, keepdims=True) / known[lit].sum(axis=1, keepdims=True)
        self.index = np.where(known[lit], index, overall).astype(np.float32)
        self._times = np.average(moments[lit], 1, clear[lit].sum(axis=2))
        self._at_targets = np.asarray(self._to_targets @ self.index.T).T
        # The index of its first row also holds for one step before, so that it has a lead 0.
        first_step = starts[1] - starts[0] if len(starts) > 1 else ends[0] - starts[0]
        before = min(first_step, HOUR) * (rows[0] == 0)
        self._ends = starts[rows[0]] - before, ends[rows[-1]]

    def at_targets(self, times: Array) -> FloatArray:
        """The index at these seconds, with shape (times, targets). NaN is unknown."""
        if not self._times.size:
            return np.full((len(times), len(targets_of(self._model).names)), np.nan)
        return self._between(self._at_targets, times)

    def on_grid(self, times: Array) -> FloatArray:
        """The same on the nowcasts' grid, with shape (times, 1, 1) if it is even."""
        index = self._between(self.index, times)
        if len(self._placed) < 2:
            return index[:, self._placed if self._placed.size else [0], None]
        return index[:, self._nearest_on_grid]

    @cached_property
    def _nearest_on_grid(self) -> IntArray:
        centres = self._model.nowcast_terrain.grid.centres()
        return self._placed[KDTree(self._position[self._placed]).query(centres)[1]]

    def _between(self, index: FloatArray, times: Array) -> FloatArray:
        place = np.interp(times, self._times, np.arange(len(self._times)))
        before, after = np.floor(place).astype(int), np.ceil(place).astype(int)
        known = (times >= self._ends[0]) & (times <= self._ends[1])
        known &= self._times[after] - self._times[before] <= _LONGEST_GAP
        share = np.where(known, place - before, np.nan).astype(index.dtype)[:, None]
        return index[before] + share * (index[after] - index[before])

    def _of_irradiance(self) -> sparse.csr_array | None:
        """Each target's weights of the places. A target takes the nearest to each of its cells."""
        targets, count, placed = targets_of(self._model), len(self._position), self._placed
        if not placed.size:
            return sparse.csr_array(np.ones((len(targets.names), 1))) if count == 1 else None
        tree, sensors = KDTree(self._position[placed]), self._model.sensors
        if tree.query([0, 0])[0] > _FARTHEST:
            return None
        centres = targets.grid.centres().reshape(-1, 2) if targets.grid else sensors.position
        sizes, cells = targets.means.sizes, placed[tree.query(centres[targets.means.cells])[1]]
        places = np.split(cells, np.cumsum(sizes)[:-1])
        positions = np.vstack([sensors.position, targets.position[sensors.count :]])
        named = {name: k for k, name in enumerate(self.run.points)}
        for k, nearest in enumerate(placed[tree.query(positions)[1]]):
            if targets.names[k] in named or k < sensors.count or not sizes[k]:
                places[k] = np.array([named.get(targets.names[k], nearest)])
        sizes = np.array([*map(len, places)])
        where = np.arange(len(sizes)).repeat(sizes), np.concatenate(places)
        return sparse.csr_array(((1 / sizes).repeat(sizes), where), (len(sizes), count))


def _positions(model: SiteModel, run: ForecastRun) -> FloatArray:
    """The places' metres from the origin, by their coordinates or else by their ids, or NaN."""
    found = np.full((run.values.shape[1], 2), np.nan)
    if run.positions is not None:
        found[:] = to_ground(model.crs, *run.positions.T.tolist())
    targets, sensors = targets_of(model), model.sensors
    known = dict(zip(targets.names.tolist(), targets.position, strict=True))
    known |= zip(sensors.ids.tolist(), sensors.position, strict=True)
    for k, name in enumerate(run.points):
        if name in known and not np.isfinite(found[k]).all():
            found[k] = known[name]
    return found


def _of_power(
    model: SiteModel, run: ForecastRun, sky: ClearDay
) -> tuple[FloatArray, sparse.csr_array | None]:
    """Each place's weights of the clear sky's columns, and each target's weights of the places.

    A target takes the places that are just its blocks, or else those that share any with it.
    """
    plants, targets, count = model.sensors.plants, targets_of(model), run.values.shape[1]
    members = np.vstack([plants.members[plants.behind], plants.members])
    units = {name: k for k, name in enumerate(targets.names[targets.powered].tolist())}
    own = np.array([units.get(name, -1) for name in run.points] or [-1] * count)
    if not plants.blocks or (count > 1 and (own < 0).all()):
        return np.empty(0), None
    columns, first = np.zeros((len(sky.least), count)), len(sky.names)
    blocks = np.where(own[:, None] >= 0, members[own], count == 1)
    columns[first + own[own >= 0], own >= 0] = 1
    columns[first + len(plants.meters) + np.arange(len(plants.blocks))[:, None], own < 0] = 1
    shared = members * [block.ac for block in plants.blocks] @ blocks.T
    same = (members[:, None] == blocks).all(axis=2)
    shared = np.where(same.any(axis=1, keepdims=True), same, shared)
    shared = np.where(shared.any(axis=1, keepdims=True), shared, blocks.any(axis=1))
    weights = np.zeros((len(targets.names), count))
    weights[targets.powered] = shared / shared.sum(axis=1, keepdims=True)
    return columns, sparse.csr_array(weights)


def _fault(values: FloatArray, sunny: FloatArray, least: FloatArray, quantity: str) -> str:
    """Why a run's values cannot be right. `sunny` is the clear sky's, in units of its `least`."""
    scaled, sunny = np.broadcast_arrays(values / least, sunny)
    known = np.isfinite(scaled)
    high = known & (sunny >= _HIGH_SUN)
    if high.any():
        mean, most = scaled[high].sum() / sunny[high].sum(), (scaled[high] / sunny[high]).max()
        # A beam, and a plant's power, may well be nothing for hours.
        dark = mean < _DARKEST and (quantity == "ghi" or (scaled[high] > 0).all())
        if dark or mean > _BRIGHTEST:
            return (
                f"seems to be in the wrong unit: its {quantity} is {mean:.2g} times the clear "
                f"sky's. Give its unit, or convert it to {'W' if quantity == POWER else 'W/m²'}."
            )
        if most > _HIGHEST or scaled[high].min() < -_NIGHT_LIGHT:
            return (
                f"has impossible values: its {quantity} is far below 0, or over {_HIGHEST:g} times "
                "the clear sky's. Check its times, and how it marks a missing value."
            )
    if (scaled[known & (sunny == 0)] > _NIGHT_LIGHT).any():
        return "has light by night: its times are wrong. Check its timezone and its label."
    return ""


def indices_of(
    model: SiteModel, runs: Sequence[ForecastRun], forecast: str, time: int
) -> list[RunIndex]:
    """Those of one forecast's standing runs. Each is worked out once a day."""
    day = Day.of(time, model.site.site.longitude)
    kept = _kept(model, day, forecast)
    own = [run for run in runs if run.forecast == forecast]
    found = {run: kept.get(run) or RunIndex(model, run, day) for run in own}
    kept.clear()
    kept.update(found)
    return [*found.values()]


@site_cache(2 * MAX_FORECASTS)
def _kept(model: SiteModel, day: Day, forecast: str) -> dict[ForecastRun, RunIndex]:
    """Room for the indices of the runs that stood at the last call, and of no older ones."""
    return {}


def index_at_targets(
    model: SiteModel, indices: Sequence[RunIndex], quantity: str, times: IntArray
) -> FloatArray:
    """With shape (times, targets), from the newest run of this quantity that has each time."""
    found = np.full((len(times), len(targets_of(model).names)), np.nan)
    for one in indices:
        if one.run.quantity == quantity and (lacking := np.isnan(found[:, 0])).any():
            found[lacking] = one.at_targets(times[lacking])
    return found

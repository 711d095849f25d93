"""Anyone's nowcasts against our maps and the sensors, by lead and place, beside persistence."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.dataset as ds
import pyproj
from scipy.spatial import KDTree

from ..connectors.forecasts.files import read_forecasts
from ..connectors.forecasts.forecast import Forecast, ForecastPoints, ReadOptions
from ..physics.geometry.grid import Grid
from ..physics.nowcast.targets import SQUARES, Means
from ..physics.radiometry.clearsky import ineichen
from ..physics.radiometry.sun import sun_at
from ..physics.validation.damped_persistence import (
    WINDOW,
    LastHour,
    damped_persistence,
    interval_of,
)
from ..physics.validation.scores import scores
from ..schemas.arrays import Array, FloatArray, IntArray
from ..schemas.clock import DAY, Span, to_datetime
from ..schemas.errors import SunfieldError, UsageError
from .catalogue import describe
from .map_stack import find_stack
from .sensor_benchmark import SensorTruth, benchmark_sums
from .tables import read_map, read_table, scan

CELLS = "cells"
"""The `area` of the rows that hold every cell of the maps against the forecast's nearest."""
_Key = tuple[str, str, int, str, str]
"""A row's forecast, area and lead, what it is held against, and which forecast it is beside."""
_MAPS_APART = 60
"""The least seconds between the earlier maps that are read for damped persistence."""
_SAMPLED_CELLS = 2000
"""The cells share one autocorrelation, which is the mean of about so many."""


@dataclass(frozen=True)
class _Match:
    """Areas by name: their cells in a forecast and in the maps. `nearest` is -1 where it ends."""

    names: list[str]
    own: Means
    mapped: Means
    nearest: IntArray | None = None


class _Truth:
    """One source's maps under OUT."""

    def __init__(self, out: str | Path, site: str | None, source: str, quantity: str) -> None:
        self._out, self._source, self._quantity = out, source, quantity
        self.place, self.crs = describe(out, "maps", site)
        self.map, self._days = lru_cache(130)(self._map), lru_cache(2)(self._day)
        self.match, self._points = lru_cache(4)(self._match), lru_cache(130)(self._read_points)
        self.clear, self.last_hour = lru_cache(260)(self._clear), lru_cache(2)(self._last_hour)

    def _day(self, day: int) -> pd.Series:
        start, end = to_datetime(day * DAY), to_datetime((day + 1) * DAY)
        ticks = read_table(self._out, "ticks", site=self.place.id, start=start, end=end)
        return ticks.set_index(ticks.time.astype("int64") // 10**6).linke_turbidity

    def _map(self, time: int) -> tuple[Grid, FloatArray] | None:
        if time not in self._days(time // DAY).index:
            return None
        try:
            found = read_map(self._out, to_datetime(time), self._source, site=self.place.id)
        except SunfieldError:
            return None
        return Grid(len(found.bands["dni"]), found.resolution), found.bands[self._quantity]

    def _read_points(self, time: int) -> dict[str, float]:
        wanted = (ds.field("source") == self._source) & (ds.field("lead") == 0)
        wanted &= ds.field("quantity") == self._quantity
        values: dict[str, float] = {}
        for part in scan(self._out, "points", Span(time, time + 1), self.place.id, wanted):
            values |= zip(part["point"].to_pylist(), part["value"].to_pylist(), strict=True)
        return values

    def named(self, time: int, names: Sequence[str], otherwise: FloatArray) -> FloatArray:
        """The source's values at those of these names that are a sensor's or an area's."""
        return np.array([*map(self._points(time).get, names, otherwise)], float)

    def _clear(self, time: int, lead: int) -> float:
        """The clear sky's value after `lead` seconds, as far as was known at `time`."""
        turbidity, place = float(self._days(time // DAY)[time]), self.place
        sky = ineichen(sun_at(place, time + lead), place.altitude, turbidity)
        return max(float(getattr(sky, self._quantity)), 1)

    def in_areas(self, time: int, points: ForecastPoints, grid: Grid, cells: Array) -> FloatArray:
        """The values of a forecast's areas at `time`, when the map has these `cells`."""
        match = self.match(points, grid)
        means = match.mapped(cells)
        return self.named(time, match.names, means) if points.names else means

    def _last_hour(
        self, time: int, points: ForecastPoints, grid: Grid
    ) -> tuple[LastHour, FloatArray]:
        """The areas and then some cells in the hour up to `time`, and each cell's mean index."""
        period = int(np.gcd.reduce(self._days(time // DAY).index.to_numpy()))
        interval, some = interval_of(period, _MAPS_APART), grid.cells**2 // _SAMPLED_CELLS | 1
        places = len(self.match(points, grid).names) + len(range(0, grid.cells**2, some))
        hour, total, clear = LastHour.none(interval, places), np.zeros(grid.cells**2), 0.0
        for then in range((time - WINDOW) // interval * interval + interval, time + 1, interval):
            if (found := self.map(then)) and found[0] == grid:
                cells, sunny = found[1].ravel(), self.clear(then, 0)
                observed = np.append(self.in_areas(then, points, *found), cells[::some])
                hour = hour.add(then, observed, np.full(places, sunny))
                total, clear = total + cells, clear + sunny
        return hour, total / (clear or np.nan)

    def _match(self, points: ForecastPoints, grid: Grid) -> _Match:
        position = points.position
        if points.names:
            cells = grid.index(np.nan_to_num(position, nan=2 * grid.half))
            own = [np.array([k]) for k in range(len(cells))]
            return _Match(
                [*points.names], Means(own), Means([cells[k][cells[k] >= 0] for k in own])
            )
        tree, centres = KDTree(position), grid.centres().reshape(-1, 2)
        some = position[:: max(len(position) // 500, 1)]
        spacing = float(np.median(tree.query(some, 2)[0][:, 1])) if len(position) > 1 else 0
        far, nearest = tree.query(centres)
        nearest[far > spacing] = -1
        names, own, mapped = [], [], []
        for side in SQUARES:
            inside = grid.cells_of([(np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * side / 2,)])
            if side <= 2 * grid.half and inside.size and (nearest[inside] >= 0).all():
                cells = np.flatnonzero(np.abs(position).max(axis=1) < side / 2 - 1e-3)
                names.append(f"square-{side}m")
                own.append(cells if cells.size else nearest[inside])
                mapped.append(inside)
        return _Match(names, Means(own), Means(mapped), nearest)


def benchmark(
    out: str | Path,
    files: Sequence[str | Path],
    *,
    site: str | None = None,
    source: str = "shadow",
    quantity: str | None = None,
    variable: str | None = None,
    crs: str | None = None,
) -> pd.DataFrame:
    """Score anyone's forecasts against the sensors where there are some, and else against the maps.

    Against a sensor, a forecast counts if there is a reading by day at its valid time. Against the
    maps, there must be one both at its issue and at its valid time.

    Parameters
    ----------
    out : str or Path
        The results: a folder, or an `s3://` or `gs://` URL.
    files : list of str or Path
        The nowcasts, as NetCDF, Zarr, Parquet or CSV.
    site : str, optional
        The site's id. It is needed if `out` holds several.
    source : str
        That of the maps which are taken for the truth.
    quantity : {"dni", "ghi"}, optional
        What the nowcasts are of. It is DNI, unless the files have only GHI.
    variable : str, optional
        Its name in the files, if that is another.
    crs : str, optional
        That of the files' `x` and `y`, if they do not tell it.

    Returns
    -------
    pandas.DataFrame
        A row for each forecast, area and lead, with the columns of `metrics`. It is `against` a
        sensor or a map. The rows of `fused` are on the instants of the forecast that they are
        `beside`, whose RMSE on just those is `rmse_beside`. Its `attrs` hold how many forecasts
        counted, as `scored`, and how many did not, as `unscored`.

    Examples
    --------
    >>> _ = Path("theirs.csv").write_text("time,lead,point,dni\\n2024-04-18 10:02,60,field,700")
    >>> benchmark("demo/out", ["theirs.csv"]).attrs["scored"]
    1
    """
    if quantity not in (None, "dni", "ghi"):
        raise UsageError(f"the quantity must be dni or ghi, not {quantity}")
    try:
        pyproj.CRS(crs or "OGC:CRS84")
    except pyproj.exceptions.CRSError:
        raise UsageError(f'--crs: "{crs}" is not a CRS such as EPSG:32630') from None
    place, ground = describe(out, "ticks", site)
    quantity = quantity or _quantity_in(files, ReadOptions(variable or "dni", ground, crs))
    maps = _Truth(out, place.id, source, quantity) if _has_maps(out, place.id, source) else None
    sensors, counts = SensorTruth(out, place, quantity, bool(maps)), Counter(scored=0, unscored=0)
    sums, placed = defaultdict[_Key, FloatArray](lambda: np.zeros(10)), False
    for file in files:
        for forecast in read_forecasts(Path(file), ReadOptions(variable or quantity, ground, crs)):
            found = [*_against_all(forecast, maps, sensors)]
            placed |= bool(sensors.sensors(forecast))
            counts["scored" if found else "unscored"] += 1
            for key, own in found:
                sums[key] += own
    if not sums:
        why = f"a {source} map or a reading" if maps else "a reading"
        if not maps and not placed:
            raise SunfieldError(
                f"{out} has no {source} maps, and no sensor of {quantity} at the forecasts' "
                "places. Choose --source and --quantity, or name the points after sensors."
            )
        raise SunfieldError(
            f"none of {counts['unscored']:,} forecasts falls on {why} of {quantity} under {out}. "
            "Check that their times are in UTC and on ticks, their leads in seconds, and their CRS."
        )
    result = _table(sums)
    result.attrs = dict(counts)
    return result


def _quantity_in(files: Sequence[str | Path], how: ReadOptions) -> str:
    """DNI, unless the first file has GHI alone."""

    def has(variable: str) -> bool:
        with contextlib.suppress(UsageError):
            return any(read_forecasts(Path(files[0]), replace(how, variable=variable)))
        return False

    return "ghi" if files and how.variable == "dni" and not has("dni") and has("ghi") else "dni"


def _has_maps(out: str | Path, site: str, source: str) -> bool:
    with contextlib.suppress(SunfieldError):
        return find_stack(out, "maps", source, site, Span()) is not None
    return False


def _against_all(
    forecast: Forecast, maps: _Truth | None, sensors: SensorTruth
) -> Iterator[tuple[_Key, FloatArray]]:
    """A place that has a sensor is held against that, and any other against the maps."""
    for author, name, own in sensors.score(forecast):
        if author == forecast.author:
            yield (author, name, forecast.lead, "sensor", ""), own
        else:
            yield (author, name, forecast.lead, "sensor", forecast.author), own
    taken = {forecast.points.names[k] for k in sensors.sensors(forecast).values()} if maps else ()
    for area, own in _score(maps, forecast).items() if maps else ():
        if own[0] and area not in taken:
            yield (forecast.author, area, forecast.lead, "map", ""), own


def _table(sums: Mapping[_Key, FloatArray]) -> pd.DataFrame:
    totals, keys = np.array([*sums.values()]), ["forecast", "area", "lead", "against", "beside"]
    labels = pd.DataFrame([*sums], columns=keys)
    result = labels[keys[:3]].assign(**scores(totals[:, :5]))
    paired, held = totals[:, 7], np.where(totals[:, 6] > 0, totals[:, 6], np.nan)
    references = ("rmse_persistence", "skill"), ("rmse_damped_persistence", "skill_damped")
    for (rmse, skill), squares in zip(references, totals[:, 8:].T, strict=True):
        result[rmse] = np.sqrt(squares / held)
        result[skill] = 1 - np.sqrt(paired / np.where(squares > 0, squares, np.nan))
    result = result.assign(n=totals[:, 0].astype(np.int64), **labels[keys[3:]])
    result["rmse_beside"] = np.where(
        labels.beside != "", np.sqrt(totals[:, 5] / totals[:, 0]), np.nan
    )
    order = {area: k for k, area in enumerate(dict.fromkeys(result.area))}
    return result.sort_values(
        ["forecast", "beside", "area", "lead"],
        key=lambda c: c.map(order) if c.name == "area" else c,
        ignore_index=True,
    )


def _score(truth: _Truth, forecast: Forecast) -> dict[str, FloatArray]:
    """By area, the sums of `benchmark_sums`."""
    times = forecast.time, forecast.time + forecast.lead
    now, later = map(truth.map, times)
    if not now or not later or now[0] != later[0] or forecast.lead < 0:
        return {}
    match = truth.match(forecast.points, now[0])
    clear = truth.clear(forecast.time, forecast.lead)
    hour, in_cells = truth.last_hour(forecast.time, forecast.points, now[0])
    weights, areas = hour.autocorrelation(np.array([forecast.lead]))[0], len(match.names)

    def sums(
        value: FloatArray, start: FloatArray, observed: FloatArray, mean: FloatArray, weight: Array
    ) -> FloatArray:
        value = np.where(np.isfinite(start), value, np.nan)
        smart = start * (clear / truth.clear(forecast.time, 0))
        damped = damped_persistence(smart, mean * clear, weight)
        return benchmark_sums(value, observed, smart, damped, value)

    start = truth.in_areas(times[0], forecast.points, *now)
    observed = truth.in_areas(times[1], forecast.points, *later)
    own = sums(match.own(forecast.values), start, observed, hour.mean()[:areas], weights[:areas])
    found = dict(zip(match.names, own, strict=True))
    if match.nearest is not None:
        value = np.where(match.nearest >= 0, forecast.values[match.nearest], np.nan)
        own = sums(value, now[1].ravel(), later[1].ravel(), in_cells, weights[areas:].mean())
        found = {CELLS: own.sum(axis=0)} | found
    return found

"""Anyone's forecasts against the sensors, with `fused` beside them."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyarrow.dataset as ds
from scipy.spatial import KDTree

from ..connectors.forecasts.forecast import Forecast, ForecastPoints
from ..physics.radiometry.clearsky import climatological_turbidity, ineichen
from ..physics.radiometry.conditions import AT_TICK
from ..physics.radiometry.sensors import SAME_STATION
from ..physics.radiometry.sun import sun_at
from ..physics.validation.damped_persistence import WINDOW, LastHour, damped_persistence
from ..physics.validation.scores import sums_of
from ..schemas.arrays import FloatArray, IntArray
from ..schemas.clock import DAY, HOUR, MICRO, Day, Span
from ..schemas.flags import LOW_SUN_BELOW
from ..schemas.site import Place
from ..schemas.tables import FUSED
from .features import list_features, on_ground
from .resampling import middles, usable
from .tables import read_parts, scan

_FARTHEST = 25_000
"""Metres. At a site without maps, a sensor takes a forecast's nearest place within this."""
_MINUTE = 60


class SensorTruth:
    """The readings of one quantity under OUT. Beside maps, a place must be `at` a sensor."""

    def __init__(self, out: str | Path, place: Place, quantity: str, at: bool) -> None:
        self._out, self._place, self._quantity = out, place, quantity
        self._reach = SAME_STATION if at else _FARTHEST
        self._days, self._fused = lru_cache(4)(self._readings), lru_cache(2)(self._read_fused)
        self._match, self._last_hour = lru_cache(8)(self._sensors_of), lru_cache(2)(self._hour)

    def sensors(self, forecast: Forecast) -> dict[str, int]:
        """The sensors that a forecast is for, each with the index of its place."""
        return self._match(forecast.points, self._day_of(forecast.time + forecast.lead))

    def score(self, forecast: Forecast) -> Iterator[tuple[str, str, FloatArray]]:
        """The author, the sensor, and the sums that `benchmark` keeps: for it, and for `fused`.

        Only valid times by day count. Persistence needs a reading under a high sun at the issue.
        """
        time, valid, sensors = forecast.time, forecast.time + forecast.lead, self.sensors(forecast)
        if forecast.lead < 0 or not sensors or sun_at(self._place, valid).elevation <= 0:
            return
        value, names = forecast.values[[*sensors.values()]], tuple(sensors)
        start, observed = self._observed(names, np.array([time, valid]))
        smart = damped = np.full(len(names), np.nan)
        if sun_at(self._place, time).elevation >= LOW_SUN_BELOW:
            hour, clear = self._last_hour(names, time), self._clear(valid)
            smart = start * clear / self._clear(time)
            weight = hour.autocorrelation(np.array([forecast.lead]))[0]
            damped = damped_persistence(smart, hour.mean() * clear, weight)
        ours = self._fused(time // DAY)
        fused = np.array([ours.get((time, forecast.lead, name), np.nan) for name in names])
        by_author = {FUSED: np.where(np.isnan(value), np.nan, fused), forecast.author: value}
        for author, own in by_author.items():
            sums = benchmark_sums(own, observed, smart, damped, value)
            yield from ((author, *one) for one in zip(names, sums, strict=True) if one[1][0])

    def _day_of(self, time: int) -> Day:
        return Day.of(time, self._place.longitude)

    def _clear(self, time: int) -> float:
        place, turbidity = self._place, climatological_turbidity(self._place, time // DAY)
        return max(
            getattr(ineichen(sun_at(place, time), place.altitude, turbidity), self._quantity), 1
        )

    def _sensors_of(self, points: ForecastPoints, day: Day) -> dict[str, int]:
        known = list_features(self._out, self._place.id, day)
        own, ids = known[known.quantity == self._quantity].drop_duplicates("id"), {*known.id}
        found = {name: k for k, name in enumerate(points.names) if name in {*own.id}}
        free = [
            k for k in range(len(points.position)) if not points.names or points.names[k] not in ids
        ]
        placed = [k for k in free if np.isfinite(points.position[k]).all()]
        if not placed:
            return dict.fromkeys(own.id, 0) if free == [0] == [*range(len(points.names))] else found
        if not points.names and self._reach == SAME_STATION:  # A map is held against our maps.
            return {}
        tree = KDTree(points.position[placed])
        for name, shape in zip(own.id, own.geometry, strict=True):
            distance, nearest = tree.query(on_ground(shape, self._place).centroid.coords[0])
            if distance <= self._reach:
                found.setdefault(name, placed[nearest])
        return found

    def _readings(self, day: Day) -> dict[str, tuple[FloatArray, FloatArray, float]]:
        """By sensor: its usable readings' middles in seconds, their running total, their period."""
        columns = ["time", "sensor", "value", "flags", "label", "period"]
        span, found = Span(day.start - 2 * HOUR, day.end + HOUR), defaultdict(list)
        wanted = {"quantity": self._quantity}
        for part in read_parts(self._out, "samples", span, self._place.id, columns, wanted):
            for name, own in part[usable(part)].groupby("sensor"):
                found[name].append([middles("samples", own) / MICRO, own.value, own.period])
        joined = {name: np.hstack(own) for name, own in found.items()}
        return {k: (t, np.append(0, v.cumsum()), p.max()) for k, (t, v, p) in joined.items()}

    def _observed(self, names: tuple[str, ...], times: IntArray) -> FloatArray:
        """By time and sensor, the mean of the readings at that time, or else the nearest."""
        found = np.full((len(times), len(names)), np.nan)
        for day in {*map(self._day_of, times.tolist())}:
            for k, name in enumerate(names):
                if name in (readings := self._days(day)):
                    middle, total, period = readings[name]
                    for reach in (period / 2, AT_TICK):
                        first = middle.searchsorted(times - reach)
                        last = middle.searchsorted(times + reach, "right")
                        mean = (total[last] - total[first]) / np.maximum(last - first, 1)
                        found[:, k] = np.where(last > first, mean, found[:, k])
        return found

    def _hour(self, names: tuple[str, ...], time: int) -> LastHour:
        times = np.arange(time - WINDOW + _MINUTE, time + 1, _MINUTE)
        clear = np.array([[self._clear(one)] * len(names) for one in times.tolist()])
        return LastHour(time, _MINUTE, self._observed(names, times), clear)

    def _read_fused(self, number: int) -> dict[tuple[int, int, str], float]:
        """One UTC date's values of `fused`, by time of issue, lead and point."""
        wanted = (ds.field("source") == FUSED) & (ds.field("quantity") == self._quantity)
        span, found = Span(number * DAY, (number + 1) * DAY), dict[tuple[int, int, str], float]()
        for part in scan(self._out, "points", span, self._place.id, wanted):
            rows = part.to_pandas()
            keys = zip(rows.time.astype("int64") // MICRO, rows.lead, rows.point, strict=True)
            found |= zip(keys, rows.value, strict=True)
        return found


def benchmark_sums(
    value: FloatArray,
    observed: FloatArray,
    smart: FloatArray,
    damped: FloatArray,
    beside: FloatArray,
) -> FloatArray:
    """The five sums of `sums_of` for each value, and then the squared error of that `beside` it.

    Four more are of those that have persistence: their count, their own squared errors, and those
    of smart and of damped persistence.
    """

    def where_known(guess: FloatArray, known: FloatArray) -> FloatArray:
        return sums_of(np.where(np.isnan(known), np.nan, guess), observed)

    held = value + smart
    others = where_known(beside, value)[..., 4:], where_known(value, held)[..., ::4]
    references = (where_known(own, held)[..., 4:] for own in (smart, damped))
    return np.concatenate([sums_of(value, observed), *others, *references], axis=-1)

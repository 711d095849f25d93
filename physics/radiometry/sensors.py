"""A site's radiometers as arrays, and one tick's readings of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.clock import MICRO
from ...schemas.inputs import Readings
from ...schemas.plants import POWER
from ...schemas.site import Site
from ..geometry.grid import Grid, to_ground
from ..pv.plants import Plants

SAME_STATION = 8.0
"""Sensors within this many metres of each other stand under the same shadow."""
COMPONENTS = ("dni", "dhi", "ghi")
QUANTITIES = (*COMPONENTS, "gti")
_NO_SAMPLES = np.empty(0, int), np.empty(0, np.int64), np.empty(0, np.float32)


@dataclass(frozen=True)
class Samples:
    """Readings as flat arrays, in W/m². `sensor` is an index into the site's sensors.

    `time` is the stamp in microseconds, and `middle` the middle of what it describes, in seconds.
    """

    sensor: IntArray
    time: IntArray
    middle: FloatArray
    value: FloatArray

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        if len(parts) == 1:
            return parts[0]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


class Sensors:
    """The site's radiometers. Each array has one element for each, in the site file's order."""

    def __init__(self, site: Site, crs: str, grid: Grid) -> None:
        sensors, loggers = site.sensors, {logger.id: logger for logger in site.loggers}
        self.count = len(sensors)
        self.ids = np.array([sensor.id for sensor in sensors], str)
        self.quantity = np.array([sensor.quantity for sensor in sensors], str)
        screened_as = np.where(self.quantity == POWER, "ghi", self.quantity)
        self.kind = np.array([QUANTITIES.index(quantity) for quantity in screened_as], int)
        """An index into QUANTITIES. A power sensor's readings are turned into GHI."""
        self.plants = Plants(site)
        self.band = np.array([sensor.band for sensor in sensors], str)
        self.is_input = np.array([sensor.role == "input" for sensor in sensors], bool)
        self.period = np.array([loggers[sensor.logger].period for sensor in sensors], float)
        self.label = np.array([loggers[sensor.logger].label for sensor in sensors], str)
        self.to_middle = np.array([loggers[s.logger].to_middle for s in sensors], np.int64)
        # Energy is that of the period which ends at an instant's stamp.
        summed = np.array([s.energy is not None for s in sensors], bool) & (self.label == "instant")
        self.label = np.where(summed, "ending", self.label)
        self.to_middle[summed] = -np.round(self.period[summed] * MICRO / 2)
        self.hold = np.array([loggers[sensor.logger].hold or 0 for sensor in sensors], float)
        """The seconds for which a value stands if only its changes are stored, and otherwise 0."""
        places = np.array([(s.latitude, s.longitude) for s in sensors], float).reshape(-1, 2)
        self.position = to_ground(crs, *places.T.tolist()).reshape(-1, 2)
        self.cell = grid.index(self.position)
        self.distance = np.linalg.norm(self.position[:, None] - self.position, axis=2)
        self._span = np.array([(s.span.start, s.span.end) for s in sensors]).reshape(-1, 2).T
        self._have_moved = bool(np.isfinite(self._span).any())
        self._index = {sensor.id: k for k, sensor in enumerate(sensors)}
        self._columns = lru_cache(64)(self._find_columns)

        self.stations = self.group(self.is_input)
        """Shape (stations, 3): the DNI, DHI and GHI input of each station, or -1."""
        self.station_sensor = self.stations.max(axis=1, initial=-1)
        """One sensor of each station, for its position."""
        everything = self.group(np.ones(self.count, bool))
        self.triples = [(self._whole(self.stations), True), (self._whole(everything), False)]
        """Stations with all three components on one clock, and whether they are inputs alone."""

    def group(self, among: BoolArray) -> IntArray:
        """Group sensors into stations: rows of the indices of DNI, DHI and GHI, or -1 for none."""
        stations: list[list[int]] = []
        for k in np.flatnonzero(among & (self.quantity != "gti")).tolist():
            slot = self.kind[k]
            for station in () if self.quantity[k] == POWER else stations:
                beside = self.distance[k, other := max(station)] < SAME_STATION
                if station[slot] < 0 and beside and self.quantity[other] != POWER:
                    station[slot] = k
                    break
            else:
                stations.append([k if slot == place else -1 for place in range(3)])
        return np.array(stations, int).reshape(-1, 3)

    def _whole(self, stations: IntArray) -> IntArray:
        whole = stations[(stations >= 0).all(axis=1)]
        alike = (np.ptp(self.period[whole], axis=1) == 0) & (np.ptp(self.to_middle[whole], 1) == 0)
        return whole[alike]

    def _find_columns(self, names: tuple[str, ...]) -> tuple[IntArray, IntArray]:
        """The sensors among a logger's columns in their own order, and which columns those are."""
        index = np.array([self._index.get(name, -1) for name in names], int)
        columns = np.argsort(index, kind="stable")[np.count_nonzero(index < 0) :]
        return index[columns], columns

    def flatten(self, readings: Sequence[Readings]) -> Samples:
        """The readings as samples, in the order of time and sensor however they arrived."""
        parts: list[tuple[Array, Array, Array]] = []
        for block in readings:
            index, columns = self._columns(tuple(block.sensors))
            every = index[None].repeat(len(block.times), axis=0).ravel()
            values = block.values.take(columns, axis=1).ravel()
            parts.append((every, block.times.repeat(len(index)), values))
        if len(parts) == 1 and not np.count_nonzero(block.times[1:] <= block.times[:-1]):
            sensor, time, value = parts[0]
        else:
            sensor, time, value = map(np.concatenate, zip(_NO_SAMPLES, *parts, strict=True))
            order = np.lexsort((sensor, time))
            sensor, time, value = sensor[order], time[order], value[order]
        if self._have_moved:  # Some are from where a sensor stood at another time of the day.
            start, end = self._span[:, sensor] * MICRO
            value = np.where((start <= time) & (time < end), value, np.float32(np.nan))
        return Samples(sensor, time, (time + self.to_middle[sensor]) / MICRO, value)

    def mean(self, sensor: IntArray, value: FloatArray) -> FloatArray:
        """Each sensor's mean of these values, NaN where it has none."""
        count = np.bincount(sensor, minlength=self.count)
        total = np.bincount(sensor, value, self.count)
        return np.divide(total, count, out=np.full(self.count, np.nan), where=count > 0)

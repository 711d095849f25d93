"""What a model predicts, and the clear sky by which those values become clear-sky indices."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...schemas.arrays import Array, FloatArray, IntArray
from ...schemas.clock import Day
from ...schemas.plants import POWER
from ...schemas.site import Site
from ..model import SiteModel
from ..nowcast.clear_day import clear_day
from ..nowcast.targets import targets_of
from ..numerics.caching import site_cache

BUILT_IN_SOURCES = ("shadow", "sky", "network")
"""Those that write values, from the most to the least exact."""
LOWEST_SUN = 3.0
"""Degrees. Below this a clear-sky index tells little, so the model neither learns nor predicts."""
_LONGEST_MEAN = 60
"""A logger's means over more seconds than this do not tell the value of a moment."""


@dataclass(frozen=True)
class Series:
    """A `band` at a `point`, as measured by the `sensor` with this id and `role`.

    The point is the sensor's own, or for power the block or plant whose meter it is.
    """

    point: str
    band: str
    sensor: str
    role: str


def measured_series(site: Site) -> tuple[Series, ...]:
    """All that a model can learn at a site. Of a block's meters, an input comes first."""
    loggers, found = {logger.id: logger for logger in site.loggers}, dict[tuple[str, str], Series]()
    for sensor in sorted(site.sensors, key=lambda sensor: sensor.role):
        logger, point = loggers[sensor.logger], sensor.block or sensor.id
        instant = logger.label == "instant" and sensor.energy is None
        if sensor.dc is None and (instant or logger.period <= _LONGEST_MEAN):
            series = Series(point, sensor.band, sensor.id, sensor.role)
            found.setdefault((point, sensor.band), series)
    return tuple(found.values())


class Layout:
    """Where a model's `series` and inputs lie in arrays, on one day of a site.

    `sensor` and `target` hold each series' index among the site's sensors and the nowcasts'
    targets, or -1 if it has none on this day. `most` is its highest possible value.

    A *channel* is an input that is followed through the day. The sensors come first. Each source
    then has three for each series: the series itself, and DNI and DHI at its place. `keys` holds
    the point and the band of those. The clear sky is that of the month's usual turbidity, so an
    index means the same on every day.

    The `forecasters` are the `sources`, and then the `outside` forecasts, which have no channels.
    """

    def __init__(self, model: SiteModel, series: tuple[Series, ...], day: Day) -> None:
        site, sensors, plants = model.site, model.sensors, model.sensors.plants
        self.model, self.series = model, series
        self.leads = np.array(site.nowcasts.all_leads)
        self.sources = *BUILT_IN_SOURCES, *sorted(one.name for one in model.plug_ins)
        self.outside = tuple(sorted(table.id for table in site.forecasts))
        self.forecasters = *self.sources, *self.outside
        self.sensor_ids = pa.array(sensors.ids, pa.string())
        loggers = {logger.id: logger for logger in site.loggers}
        self.to_known = np.array([loggers[one.logger].to_known for one in site.sensors], np.int64)
        ids, targets = sensors.ids.tolist(), targets_of(model)
        self.sensor = _places([one.sensor for one in series], ids)
        self.target = _places([one.point for one in series], ids)
        self.is_power = np.array([one.band == POWER for one in series], bool)
        blocks = _places([one.point for one in series], plants.names)[self.is_power]
        self.target[self.is_power] = targets.blocks.start + blocks
        self.most = np.where(self.is_power, targets.most_power[self.target], np.inf)

        areas = {name: one.area for one in site.blocks[::-1] for name in (one.plant, one.id)}
        places = [areas[one.point] if one.band == POWER else one.point for one in series]
        self.keys = [(one.point, one.band) for one in series]
        self.keys += [(place, band) for band in ("dni", "dhi") for place in places]

        self._day = clear_day(model, day)
        names = self._day.names
        self.sensor_column = _places(sensors.band.tolist(), names)
        self.sensor_column[plants.meters] = len(names) + np.arange(len(plants.meters))
        self.key_column = _places([band for _, band in self.keys], names)
        self.key_column[np.flatnonzero(self.is_power)] = len(names) + len(plants.meters) + blocks
        self.ghi_column = names.index("ghi")

    def clear(self, seconds: Array, column: IntArray | int) -> FloatArray:
        """The clear sky's value in W/m² or W at these times, for columns that broadcast to them."""
        return self._day.at(seconds, column, floored=True)

    def clear_by_lead(self, time: int) -> FloatArray:
        """The clear sky's value of each series, with shape (leads, series)."""
        return self.clear((time + self.leads)[:, None], self.key_column[: len(self.series)])

    def sun_by_lead(self, time: int) -> FloatArray:
        """The unit vector towards the sun as east, north and up, with shape (3, leads, 1)."""
        ahead = time + self.leads
        return np.array([np.interp(ahead, self._day.times, axis) for axis in self._day.sun])[
            ..., None
        ]

    def daylight(self, time: int) -> Array:
        """Whether the sun is above LOWEST_SUN both now and at each lead, with shape (leads, 1)."""
        high = self.sun_by_lead(time)[2] > np.sin(np.radians(LOWEST_SUN))
        return high & high[0]


@site_cache(2)
def layout_of(model: SiteModel, series: tuple[Series, ...], day: Day) -> Layout:
    return Layout(model, series, day)


def _places(wanted: list[str], among: list[str]) -> IntArray:
    index = {name: k for k, name in enumerate(among)}
    return np.array([index.get(name, -1) for name in wanted], int)

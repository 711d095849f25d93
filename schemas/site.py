"""A whole site file, as frozen models. docs/site-file.md describes every key.

Its tables are defined by subject in the `site_*` modules, and can all be imported from here.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, Self, TypeVar

from pydantic import Field, model_validator

from .clock import DAY, Day
from .plants import POWER, Block, Tracker
from .site_cameras import (
    Camera,
    EquisolidLensTable,
    InlineLens,
    Instrument,
    LensTable,
    OpenCVLensTable,
    PolynomialLensTable,
    Recorder,
    SpeedSensor,
)
from .site_dated import Dated
from .site_loggers import (
    SHORTEST_HELD_PERIOD,
    Ceilometer,
    Channel,
    Limit,
    Logger,
    Sensor,
    Thermometer,
    Where,
)
from .site_settings import (
    MAX_GRID_CELLS,
    MAX_LEADS,
    MAX_NOWCAST_CELLS,
    USUAL_LEVELS,
    ClearSkyFormula,
    GridTable,
    Maps,
    Nowcasts,
    Output,
    Plane,
    Previews,
    Shadow,
    Sky,
    Stream,
    Transposition,
)
from .site_sources import ForecastTable, SourceTable
from .site_table import Table
from .site_values import (
    Altitude,
    Angle,
    Latitude,
    Level,
    Longitude,
    Moment,
    Name,
    Pattern,
    Pixels,
    Positive,
    Seconds,
    Share,
    Zone,
)
from .trough import Trough

__all__ = [
    "MAX_FORECASTS",
    "MAX_GRID_CELLS",
    "MAX_LEADS",
    "MAX_NOWCAST_CELLS",
    "MAX_SENSORS",
    "POWER",
    "SHORTEST_HELD_PERIOD",
    "USUAL_LEVELS",
    "Altitude",
    "Angle",
    "Block",
    "Camera",
    "Ceilometer",
    "Channel",
    "ClearSkyFormula",
    "Dated",
    "Entry",
    "EquisolidLensTable",
    "ForecastTable",
    "GridTable",
    "InlineLens",
    "Instrument",
    "Latitude",
    "LensTable",
    "Level",
    "Limit",
    "Logger",
    "Longitude",
    "Maps",
    "Method",
    "Moment",
    "Name",
    "Nowcasts",
    "OpenCVLensTable",
    "Output",
    "Pattern",
    "Pixels",
    "Place",
    "Plane",
    "PolynomialLensTable",
    "Positive",
    "Previews",
    "Recorder",
    "Seconds",
    "Sensor",
    "Shadow",
    "Share",
    "Site",
    "Sky",
    "SourceTable",
    "SpeedSensor",
    "Stream",
    "Table",
    "Thermometer",
    "Tracker",
    "Transposition",
    "Trough",
    "Where",
    "Zone",
]

MAX_SENSORS = 2000
"""The network's methods hold every pair of sensors, and every sensor with every cell."""
MAX_FORECASTS = 8
"""Each is two predictors of a regression that has only some weeks to learn from."""
Method = Literal["default", "paper"]


class Place(Table):
    id: Name
    latitude: Latitude
    longitude: Longitude
    altitude: Altitude
    albedo: float = Field(0.2, ge=0, le=1)
    terrain: str | None = None
    areas: str | None = None
    exclude: str | None = None
    model: str | None = None
    simulated: bool = False


class Site(Table):
    version: Literal[1] = 1
    site: Place
    maps: Maps = Maps()
    nowcasts: Nowcasts = Nowcasts()
    stream: Stream = Stream()
    output: Output = Output()
    previews: Previews = Previews()
    shadow: Shadow = Shadow()
    sky: Sky = Sky()
    planes: tuple[Plane, ...] = Field((), alias="plane")
    cameras: tuple[Camera, ...] = Field((), alias="camera")
    loggers: tuple[Logger, ...] = Field((), alias="logger")
    sensors: tuple[Sensor, ...] = Field((), alias="sensor")
    ceilometers: tuple[Ceilometer, ...] = Field((), alias="ceilometer")
    speed_sensors: tuple[SpeedSensor, ...] = Field((), alias="css")
    blocks: tuple[Block, ...] = Field((), alias="block", max_length=MAX_SENSORS)
    thermometers: tuple[Thermometer, ...] = Field((), alias="thermometer")
    limits: tuple[Limit, ...] = Field((), alias="limit")
    sources: tuple[SourceTable, ...] = Field((), alias="source")
    forecasts: tuple[ForecastTable, ...] = Field((), alias="forecast", max_length=MAX_FORECASTS)
    trough: Trough | None = Field(None, exclude=True)
    """It has no part in a replay, so dumps leave it out, and so do the digests made from them."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (count := len({sensor.id for sensor in self.sensors})) > MAX_SENSORS:
            raise ValueError(
                f"it has {count:,} sensors, and a site may have {MAX_SENSORS:,}. Split it."
            )
        ids = {
            "plane": [plane.id for plane in self.planes],
            "logger": [logger.id for logger in self.loggers],
            "block": [block.id for block in self.blocks],
            "source": [source.id for source in self.sources],
            "forecast": [forecast.id for forecast in self.forecasts],
        }
        entries: dict[str, Sequence[Dated]] = {
            **{table: [Dated(id=name) for name in names] for table, names in ids.items()},
            "camera": self.recorders,
            "sensor": self.channels,
        }
        for table, some in entries.items():
            for name, own in _by_name(some).items():
                if any(a.span.overlaps(b.span) for a, b in itertools.combinations(own, 2)):
                    cure = ". Give each a start and an end" * (table not in ids)
                    raise ValueError(f'{table} "{name}": id is used {len(own)} times{cure}')
        for name, other in itertools.permutations(ids["plane"], 2):
            # To DuckDB, Spark and spreadsheets, names that differ only in case are one.
            if other.casefold() in (name.casefold(), f"diffuse_{name}".casefold()):
                raise ValueError(f'plane "{other}": id would share a column with "{name}"')
        for sensor in self.sensors:
            for key, wanted in (("logger", sensor.logger), ("plane", sensor.plane)):
                if wanted is not None and wanted not in ids[key]:
                    raise ValueError(f'sensor "{sensor.id}": {key}: no [[{key}]] is "{wanted}"')
        for one in self.channels:
            if one.logger not in ids["logger"]:
                table = type(one).__name__.lower()
                raise ValueError(f'{table} "{one.id}": logger: no [[logger]] is "{one.logger}"')
        self._check_plants(ids["plane"])
        for forecast in self.forecasts:
            if not self.nowcasts.horizon:
                raise ValueError(f'forecast "{forecast.id}": it needs a [nowcasts] horizon above 0')
            if forecast.quantity == POWER and not self.blocks:
                raise ValueError(f'forecast "{forecast.id}": one of power needs a [[block]]')
        if not self.recorders and not self.sensors:
            raise ValueError("a site needs at least one [[camera]], [[sensor]] or [[css]]")
        return self

    def _check_plants(self, planes: list[str]) -> None:
        blocks = {block.id for block in self.blocks}
        known = {"plane": planes, "thermometer": [one.id for one in self.thermometers]}
        for block in self.blocks:
            for key, wanted in (("plane", block.plane), ("thermometer", block.thermometer)):
                if wanted is not None and wanted not in known[key]:
                    raise ValueError(f'block "{block.id}": {key}: no [[{key}]] is "{wanted}"')
            if block.plant in blocks:
                raise ValueError(f'block "{block.id}": plant: "{block.plant}" is the id of a block')
            if not 0.2 <= block.dc / block.ac <= 5:
                raise ValueError(
                    f'block "{block.id}": dc is {block.dc / block.ac:g} times ac. Give both in W.'
                )
        for sensor in self.sensors:
            if sensor.id in blocks or sensor.id in self.plants:
                raise ValueError(f'sensor "{sensor.id}": id is also that of a block or a plant')
            if sensor.block and sensor.block not in (*blocks, *(() if sensor.dc else self.plants)):
                what = "no [[block]] is" if sensor.dc else "no [[block]] or plant is"
                raise ValueError(f'sensor "{sensor.id}": block: {what} "{sensor.block}"')
        for limit in self.limits:
            if limit.block not in (*blocks, *self.plants):
                raise ValueError(
                    f'limit "{limit.id}": block: no [[block]] or plant is "{limit.block}"'
                )

    @property
    def plants(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(block.plant for block in self.blocks))

    @property
    def recorders(self) -> tuple[Instrument, ...]:
        return *self.cameras, *self.speed_sensors

    @property
    def channels(self) -> tuple[Channel, ...]:
        """All that loggers record."""
        return *self.sensors, *self.ceilometers, *self.thermometers, *self.limits

    def sensors_of(self, logger: str) -> tuple[Channel, ...]:
        """All that this logger records."""
        return tuple(channel for channel in self.channels if channel.logger == logger)

    def on(self, day: Day) -> Site:
        """With the entries that hold on this day alone, and one for each sensor."""
        recorders = {"cameras": self.cameras, "speed_sensors": self.speed_sensors}
        held: dict[str, object] = {
            key: tuple(one for one in some if one.span.overlaps(day.span))
            for key, some in recorders.items()
        }
        for key in ("sensors", "ceilometers", "thermometers", "limits"):
            held[key] = _one_each(getattr(self, key), day)
        return self.model_copy(update=held)


Entry = TypeVar("Entry", bound=Dated)


def _by_name(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    found = defaultdict(list)
    for entry in entries:
        found[entry.name].append(entry)
    return found


def _one_each(channels: Sequence[Entry], day: Day) -> tuple[Entry, ...]:
    """A channel that was only rewired holds all day. Of one that moved, noon's entry is taken."""
    found, noon = [], day.start + DAY / 2
    wiring = {"start", "end", "column", "where", "scale", "offset", "unit", "good"}
    for own in _by_name([one for one in channels if one.span.overlaps(day.span)]).values():
        best = min(own, key=lambda one: max(one.span.start - noon, noon - one.span.end))
        if len({one.model_dump_json(exclude=wiring) for one in own}) == 1:
            best = best.model_copy(update={"start": None, "end": None})
        found.append(best)
    return tuple(found)

"""The site file, as frozen models. docs/site-file.md describes every key."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from .clock import DAY, HOUR, MICRO, QUARTER_HOUR, Day, Span, time_zone
from .leads import LONGEST_HORIZON, USUAL_LATER_STEPS, USUAL_MAP_HORIZON, later_leads
from .patterns import FilePattern, has_date, is_video
from .plants import POWER, Block, Tracker
from .site_table import Table
from .trough import Trough
from .units import BASE_UNITS, parse_unit

MAX_GRID_CELLS = 2000
"""Along one side. The papers' grid has 400."""
MAX_LEADS, MAX_NOWCAST_CELLS = 121, 20_000_000
"""Of one source's nowcast, which is held in memory whole."""
MAX_SENSORS = 2000
"""The network's methods hold every pair of sensors, and every sensor with every cell."""
MAX_FORECASTS = 8
"""Each is two predictors of a regression that has only some weeks to learn from."""
SHORTEST_HELD_PERIOD = 0.1
"""Seconds. A day of held values is in memory whole."""
USUAL_LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)

Transposition = Literal[
    "perez-driesse", "perez", "skartveit-olseth", "haydavies", "reindl", "klucher", "isotropic"
]
Method = Literal["default", "paper"]
ClearSkyFormula = Literal["chauvin", "perez"]


def _zone(name: str) -> str:
    time_zone(name)
    return name


def _pattern(text: str) -> str:
    FilePattern(text)
    return text


def _aware(moment: datetime) -> datetime:
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _pairs(table: Any) -> Any:
    if isinstance(table, str | int | float):
        raise ValueError('must be a table, such as { Series = "ghi" }')
    return tuple(table.items()) if isinstance(table, dict) else table


def _choices(table: Any) -> Any:
    """Pairs of a column and a value, from a table in which a column may have a list of them."""
    if not isinstance(table, dict):
        return _pairs(table)
    lists = {name: own if isinstance(own, list) else [own] for name, own in table.items()}
    return tuple(
        (name, str(value) if isinstance(value, bool) else value)
        for name, values in lists.items()
        for value in values
    )


Where = tuple[tuple[str, str], ...]
"""Columns of a long table, each with the value that it has in one sensor's rows."""
Moment = Annotated[datetime, AfterValidator(_aware)]
Name = Annotated[str, Field(min_length=1, max_length=80)]
Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]
Altitude = Annotated[float, Field(ge=-500, le=9000)]
Angle = Annotated[float, Field(ge=-360, le=360)]
Positive = Annotated[float, Field(gt=0)]
Level = Annotated[float, Field(ge=0.001, le=0.999)]
Share = Annotated[float, Field(gt=0, le=1)]
Seconds = Annotated[int, Field(gt=0, le=HOUR)]
Pixels = Annotated[int, Field(ge=16, le=20000)]
Zone = Annotated[str, AfterValidator(_zone)]
Pattern = Annotated[str, AfterValidator(_pattern)]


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


class GridTable(Table):
    size: Positive
    resolution: Positive

    @model_validator(mode="after")
    def _whole_cells(self) -> Self:
        cells = self.size / self.resolution
        if not 8 <= cells <= MAX_GRID_CELLS or abs(cells - round(cells)) > 1e-6:
            raise ValueError(
                f"size / resolution is {cells:g}, "
                f"but must be a whole number from 8 to {MAX_GRID_CELLS}"
            )
        return self


class Maps(GridTable):
    size: Positive = 2000
    resolution: Positive = 5
    period: Seconds = 15
    transposition: Transposition | None = None

    @model_validator(mode="after")
    def _divides_an_hour(self) -> Self:
        if HOUR % self.period:
            raise ValueError(f"period is {self.period}, but must divide 3600")
        return self


class Nowcasts(GridTable):
    size: Positive = 8000
    resolution: Positive = 20
    period: Seconds = 60
    horizon: int = Field(900, ge=0, le=LONGEST_HORIZON)
    step: Seconds = 60
    map_horizon: Seconds | None = None
    later_steps: tuple[tuple[Annotated[int, Field(ge=0)], Seconds], ...] | None = None
    """Each is a lead beyond the maps, and the step from there on."""
    market_interval: int | None = Field(None, ge=0, le=HOUR)
    drops: tuple[Positive, ...] = Field((200, 400), min_length=1, max_length=8)
    heights: Literal["matching", "carving"] = "matching"
    default_height: float = Field(2000, ge=200, le=14000)
    sources: tuple[Name, ...] = ("shadow", "sky", "network", "fused")
    """Those whose maps are written, by default with all plug-ins. All are computed and scored."""
    coarsen: bool = False
    """Whether later leads are written with larger cells."""
    precision: int = Field(1, ge=1, le=100)
    """The W/m² that the written maps are multiples of."""
    quantiles: tuple[Level, ...] | None = Field(None, max_length=99)
    """The levels that are written, if they are not the usual ones."""
    scenarios: int = Field(16, ge=0, le=128)
    power_drops: tuple[Share, ...] = Field((0.1, 0.25, 0.5), min_length=1, max_length=8)
    """The falls of power whose chances are given, as shares of the AC rating."""

    @property
    def levels(self) -> tuple[float, ...]:
        """The probabilities of the quantiles that are written, in order."""
        return USUAL_LEVELS if self.quantiles is None else tuple(sorted(set(self.quantiles)))

    @property
    def leads(self) -> range:
        """Those of the maps, in seconds."""
        usual = self.horizon if self.horizon <= HOUR else max(USUAL_MAP_HORIZON, self.step)
        return range(0, min(self.map_horizon or usual, self.horizon) + 1, self.step)

    @property
    def all_leads(self) -> tuple[int, ...]:
        """Those of the points, the areas and the power. They begin with those of the maps."""
        return _all_leads(self.leads, self.horizon, self.later_steps)

    @property
    def has_later_leads(self) -> bool:
        return len(self.all_leads) > len(self.leads)

    @property
    def market_seconds(self) -> int:
        """The length of the intervals whose means are written, or 0."""
        usual = QUARTER_HOUR * self.has_later_leads
        return usual if self.market_interval is None else self.market_interval

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        most = min(MAX_LEADS, int(MAX_NOWCAST_CELLS / (self.size / self.resolution) ** 2))
        if 0 < self.horizon < self.step:
            raise ValueError(f"horizon is {self.horizon}, but must be 0 or at least one step")
        if len(self.leads) > most:
            raise ValueError(
                f"horizon / step gives {len(self.leads)} maps, but this grid allows {most}. "
                "Raise step or resolution."
            )
        if self.map_horizon and self.map_horizon < self.step:
            raise ValueError(f"map_horizon is {self.map_horizon}, but must be at least one step")
        if len(self.all_leads) > 2 * MAX_LEADS:
            raise ValueError(
                f"there would be {len(self.all_leads)} leads, and there may be {2 * MAX_LEADS}. "
                "Make later_steps longer."
            )
        if self.market_interval and (HOUR % self.market_interval or self.market_interval < 60):
            raise ValueError(
                f"market_interval is {self.market_interval}, but must be whole minutes that divide "
                "an hour, in seconds, such as 900"
            )
        return self


@lru_cache(16)
def _all_leads(
    mapped: range, horizon: int, steps: tuple[tuple[int, int], ...] | None
) -> tuple[int, ...]:
    if steps is None:
        steps = USUAL_LATER_STEPS if horizon // mapped.step >= MAX_LEADS else ()
    return *mapped, *later_leads(mapped[-1], horizon, mapped.step, steps)


class Stream(Table):
    patience: float = Field(10, ge=0)
    flush: Seconds = 300
    health: bool = False


class Output(Table):
    tables: tuple[Name, ...] | None = None
    """Those that are written, if not all are."""
    compacted: bool = True
    """Whether a replay writes each finished day as one file for each table."""

    def has(self, *tables: str) -> bool:
        """Whether any of these is written. What went into a tick, and what did not, always is."""
        written = self.tables
        return written is None or any(one in (*written, "ticks", "rejects") for one in tables)


class Previews(Table):
    period: int = Field(60, ge=0, le=HOUR)


class Shadow(Table):
    min_elevation: float = Field(5, ge=1, lt=90)
    threshold: float = Field(0.14, ge=0, le=1)
    glint: float = Field(0.6, gt=0, le=1)
    dark: float = Field(0.05, ge=0, lt=1)


class Sky(Table):
    min_elevation: float = Field(3, ge=0, lt=90)
    clear_sky: ClearSkyFormula = "chauvin"
    tiles: bool = False


class Plane(Table):
    id: Name
    tilt: float = Field(0, ge=0, le=180)
    azimuth: Angle = 180
    tracker: Tracker | None = None

    @model_validator(mode="after")
    def _fixed_or_tracking(self) -> Self:
        if self.tracker and (self.tilt, self.azimuth) != (0, 180):
            raise ValueError("give either tilt and azimuth, or a tracker")
        for key in () if self.tracker else ("tilt", "azimuth"):
            if key not in self.model_fields_set:
                raise ValueError(f"{key} is missing")
        return self

    @property
    def band(self) -> str:
        return f"gti_{self.id}"

    @property
    def diffuse_band(self) -> str:
        return f"gti_diffuse_{self.id}"


class LensTable(Table):
    width: Pixels
    height: Pixels
    centre: tuple[float, float]


class PolynomialLensTable(LensTable):
    model: Literal["polynomial"]
    coefficients: tuple[float, ...] = Field(min_length=1)


class EquisolidLensTable(LensTable):
    model: Literal["equisolid"]
    radius: Positive
    """Pixels from the centre at 90° off the axis."""


class OpenCVLensTable(LensTable):
    model: Literal["opencv", "opencv-fisheye"]
    focal: tuple[Positive, Positive]
    coefficients: tuple[float, ...] = ()

    @model_validator(mode="after")
    def _count(self) -> Self:
        counts = (0, 4, 5, 8, 12, 14) if self.model == "opencv" else (0, 4)
        if len(self.coefficients) not in counts:
            raise ValueError(f"coefficients must hold {' or '.join(map(str, counts))} numbers")
        return self


InlineLens = Annotated[
    PolynomialLensTable | EquisolidLensTable | OpenCVLensTable, Field(discriminator="model")
]


class Dated(Table):
    """An entry that holds from `start` up to `end`. Entries for other times may share its id."""

    id: Name
    start: Moment | None = None
    end: Moment | None = None

    @property
    def span(self) -> Span:
        start = self.start.timestamp() if self.start else -math.inf
        return Span(start, self.end.timestamp() if self.end else math.inf)

    @property
    def name(self) -> str:
        """The entry's id as the site file has it."""
        return self.id

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.span.start >= self.span.end:
            raise ValueError("start must be before end")
        return self


class Recorder(Dated):
    """An instrument that leaves a file for each moment.

    Its `id` also holds its `start`, so nothing that was learnt of it outlasts a change.
    """

    period: float = Field(gt=0, le=HOUR)
    files: Pattern
    timezone: Zone
    latitude: Latitude
    longitude: Longitude
    clock_offset: float = Field(0, ge=-366 * DAY, le=366 * DAY)

    def true_time(self, stamp: int) -> int:
        """When something was recorded that bears this `stamp`. Both are in microseconds."""
        return stamp - round(self.clock_offset * MICRO)

    def stamp(self, true_time: int) -> int:
        """What its clock read at this time. Both are in microseconds."""
        return true_time + round(self.clock_offset * MICRO)

    @property
    def name(self) -> str:
        return self.id.rpartition("@")[0] if self.start else self.id

    @model_validator(mode="after")
    def _marked(self) -> Self:
        mark = f"@{self.start.astimezone(UTC):%Y%m%dT%H%M%SZ}" if self.start else ""
        return self if self.id.endswith(mark) else self.model_copy(update={"id": self.id + mark})


class Camera(Recorder):
    kind: Literal["shadow", "sky"]
    altitude: Altitude
    azimuth: Angle
    elevation: float = Field(ge=-90, le=90)
    roll: Angle
    lens: str | InlineLens
    mask: str | None = None
    time_from: Literal["path", "header"] | None = None
    bracket: int = Field(1, ge=1, le=9)
    linear: bool = False
    white: int = Field(65535, ge=255, le=65535)
    mirrored: bool = False
    shadow_band: float = Field(0, ge=0)
    segmentation: str | None = Field(None, min_length=1)
    duration: ClassVar[float] = 0

    @property
    def timed_by_header(self) -> bool:
        timeless = not FilePattern(self.files).tells_time and not is_video(self.files)
        return self.time_from == "header" or timeless

    @model_validator(mode="after")
    def _timed(self) -> Self:
        if is_video(self.files):
            codes = FilePattern(self.files).codes
            if self.time_from == "header" or not ("s" in codes or has_date(codes)):
                raise ValueError(
                    "a video is timed by its name, so files must hold the time of its first "
                    "frame, as in %Y%m%d_%H%M%S.mp4"
                )
        if self.time_from == "path" and self.timed_by_header:
            raise ValueError("files must hold the date and time, as in %Y%m%d_%H%M%S.jpg")
        return self

    @model_validator(mode="after")
    def _of_the_sky(self) -> Self:
        for key in ("shadow_band", "segmentation"):
            if getattr(self, key) and self.kind != "sky":
                raise ValueError(f'{key} goes with kind = "sky"')
        return self


class SpeedSensor(Recorder):
    """A cloud shadow speed sensor. The defaults are those of Kuhn et al. 2018 (§2)."""

    period: float = Field(18, gt=0, le=HOUR)
    azimuth: Angle
    arc: float = Field(105, ge=-315, le=315)
    radius: Positive = 0.297
    rate: float = Field(667, ge=10, le=20000)
    duration: float = Field(9, gt=0, le=60)
    fit: Literal["lsq", "lad", "lts", "lms"] = "lts"
    correction: Literal["none", "reference", "offset", "maximum", "direction"] = "none"
    kind: ClassVar[str] = "css"
    bracket: ClassVar[int] = 1
    timed_by_header: ClassVar[bool] = False

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not FilePattern(self.files).tells_time:
            raise ValueError("files must hold the date and time, as in %Y%m%d_%H%M%S.csv")
        if abs(self.arc) < 45:
            raise ValueError(f"arc is {self.arc:g}, but must span at least 45°")
        return self


Instrument = Camera | SpeedSensor


class Logger(Table):
    id: Name
    format: Literal[
        "csv", "toa5", "xlsx", "parquet", "netcdf",
        "midc", "surfrad", "bsrn", "srml", "mesor", "chm15k", "vaisala",
    ]  # fmt: skip
    files: Pattern
    timezone: Zone
    period: float = Field(gt=0, le=HOUR)
    label: Literal["instant", "beginning", "ending"]
    time_column: str | tuple[str, ...] | None = None
    time_format: str | None = None
    header: Literal[False] | tuple[str, ...] | None = None
    """For files without one: the columns' names, or False to number them from 1."""
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    hold: float | None = Field(None, gt=0, le=DAY)
    """For rows that are stored only on change: the most seconds for which a value stands."""

    @model_validator(mode="after")
    def _held_for_a_period(self) -> Self:
        if self.hold and self.hold < self.period:
            raise ValueError(f"hold is {self.hold:g}, but must be at least the period")
        if self.hold and self.period < SHORTEST_HELD_PERIOD:
            raise ValueError(f"with hold, period must be at least {SHORTEST_HELD_PERIOD:g}")
        return self

    @property
    def to_middle(self) -> int:
        """Microseconds from a stamp to the middle of what it describes."""
        side = {"instant": 0, "beginning": 1, "ending": -1}[self.label]
        return round(side * self.period * MICRO / 2)

    @property
    def to_known(self) -> int:
        """Microseconds from a stamp until its value is known, which decides its tick."""
        return max(0, 2 * self.to_middle)


class Channel(Dated):
    """A logger's column. A reading is its number in the base unit, times `scale`, plus `offset`.

    A `scale` and an `offset` that themselves convert the file's unit do so in its place.
    """

    logger: Name
    column: str
    where: Annotated[Where, BeforeValidator(_pairs)] = ()
    scale: float = 1
    offset: float = 0
    unit: str | None = None
    """That of the column's numbers, whatever the file states."""
    good: Annotated[Where | None, BeforeValidator(_choices)] = None
    """Columns of quality with their good values, in place of those that are found by name."""

    @property
    def unit_kinds(self) -> tuple[str, ...]:
        """The kinds of unit that its column may be in. The first is that of its readings."""
        return "irradiance", "power"

    @model_validator(mode="after")
    def _known_unit(self) -> Self:
        if self.unit is not None and not parse_unit(self.unit, self.unit_kinds):
            base = BASE_UNITS[self.unit_kinds[0]].replace("1", "%")
            raise ValueError(
                f'unit: "{self.unit}" is no unit of {self.unit_kinds[0]}, as {base} is'
            )
        return self


class Sensor(Channel):
    quantity: Literal["dni", "dhi", "ghi", "gti", "power"]
    latitude: Latitude
    longitude: Longitude
    altitude: Altitude | None = None
    plane: Name | None = None
    role: Literal["input", "validation"] = "input"
    block: Name | None = None
    """The block or the plant whose power it measures."""
    dc: Positive | None = None
    """For a combiner, which measures DC power: the rating in W of the modules behind it."""
    energy: Literal["counter", "interval"] | None = None
    """For a column of energy: whether it adds up, or each row has that of its own period."""

    @property
    def unit_kinds(self) -> tuple[str, ...]:
        return ("power", "energy") if self.quantity == POWER else ("irradiance", "irradiation")

    @model_validator(mode="before")
    @classmethod
    def _power_validates(cls, table: Any) -> Any:
        is_power = isinstance(table, dict) and table.get("quantity") == POWER
        return {"role": "validation"} | table if is_power else table

    @model_validator(mode="after")
    def _plane(self) -> Self:
        if (self.quantity == "gti") != (self.plane is not None):
            raise ValueError('plane goes with quantity = "gti": give both or neither')
        if (self.quantity == POWER) != (self.block is not None):
            raise ValueError('block goes with quantity = "power": give both or neither')
        if self.dc and self.quantity != POWER:
            raise ValueError('dc goes with quantity = "power"')
        return self

    @property
    def band(self) -> str:
        """The name of the product that this sensor measures."""
        return f"gti_{self.plane}" if self.quantity == "gti" else self.quantity


class Ceilometer(Channel):
    column: str = "cbh"
    altitude: Altitude | None = None

    @property
    def unit_kinds(self) -> tuple[str, ...]:
        return ("height",)


class Thermometer(Channel):
    of: Literal["air", "module"] = "air"

    @property
    def unit_kinds(self) -> tuple[str, ...]:
        return ("temperature",)


class Limit(Channel):
    """A column that tells when a block or a plant gives less than its light would allow.

    A `setpoint` is the most W that it may give. `curtailment` is not 0 while it is curtailed.
    `availability` is the share of it that works.
    """

    block: Name
    kind: Literal["setpoint", "curtailment", "availability"]

    @property
    def unit_kinds(self) -> tuple[str, ...]:
        return ("share",) if self.kind == "availability" else ("power", "share")


class SourceTable(Table):
    """A source from an installed package. `use` names its entry point. Other keys are its own."""

    model_config = ConfigDict(extra="allow")
    id: Name
    use: Name


class ForecastTable(Table):
    """A team's own forecast. Each of its runs is known `delay` seconds after its time of issue."""

    id: Name
    files: Pattern
    delay: float = Field(0, ge=0, le=2 * DAY)
    label: Literal["instant", "beginning", "ending"] = "instant"
    period: float | None = Field(None, gt=0, le=6 * HOUR)
    """The seconds that each mean covers, if that is not the time between two of them."""
    timezone: Zone = "UTC"
    time_format: str | None = None
    quantity: Literal["ghi", "dni", "power"] | None = None
    variable: str | None = None
    unit: str | None = None
    source: str | None = None
    crs: str | None = None

    def known(self, issued: int) -> float:
        """The second from which a run may be used that was `issued` at this microsecond."""
        return issued / MICRO + self.delay

    @model_validator(mode="after")
    def _usable(self) -> Self:
        for key in ("variable", "unit"):
            if getattr(self, key) and not self.quantity:
                raise ValueError(f'{key} needs a quantity beside it: "ghi", "dni" or "power"')
        kind = "power" if self.quantity == POWER else "irradiance"
        if self.unit and not parse_unit(self.unit, (kind,)):
            raise ValueError(f'unit: "{self.unit}" is no unit of {kind}, as {BASE_UNITS[kind]} is')
        if self.period and self.label == "instant":
            raise ValueError('period is for means: give label = "beginning" or "ending" too')
        return self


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

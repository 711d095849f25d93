"""The site file, as frozen models. docs/site-file.md describes every key."""

from __future__ import annotations

from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from .clock import HOUR, MICRO, time_zone
from .patterns import FilePattern

MAX_GRID_CELLS = 2000
"""Along one side. The papers' grid has 400."""
MAX_LEADS, MAX_NOWCAST_CELLS = 121, 20_000_000
"""Of one source's nowcast, which is held in memory whole."""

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


Name = Annotated[str, Field(min_length=1, max_length=80)]
Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]
Altitude = Annotated[float, Field(ge=-500, le=9000)]
Angle = Annotated[float, Field(ge=-360, le=360)]
Positive = Annotated[float, Field(gt=0)]
Seconds = Annotated[int, Field(gt=0, le=HOUR)]
Pixels = Annotated[int, Field(ge=16, le=20000)]
Zone = Annotated[str, AfterValidator(_zone)]
Pattern = Annotated[str, AfterValidator(_pattern)]


class Table(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
    )


class Place(Table):
    id: Name
    latitude: Latitude
    longitude: Longitude
    altitude: Altitude
    albedo: float = Field(0.2, ge=0, le=1)
    terrain: str | None = None
    areas: str | None = None
    exclude: str | None = None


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
    horizon: int = Field(900, ge=0, le=HOUR)
    step: Seconds = 60
    drops: tuple[Positive, ...] = Field((200, 400), min_length=1, max_length=8)
    heights: Literal["matching", "carving"] = "matching"
    default_height: float = Field(2000, ge=200, le=14000)

    @property
    def leads(self) -> range:
        return range(0, self.horizon + 1, self.step)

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
        return self


class Stream(Table):
    patience: float = Field(10, ge=0)
    flush: Seconds = 300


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
    tilt: float = Field(ge=0, le=180)
    azimuth: Angle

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


class Camera(Table):
    id: Name
    kind: Literal["shadow", "sky"]
    period: float = Field(gt=0, le=HOUR)
    latitude: Latitude
    longitude: Longitude
    altitude: Altitude
    azimuth: Angle
    elevation: float = Field(ge=-90, le=90)
    roll: Angle
    files: Pattern
    timezone: Zone
    lens: str | InlineLens
    mask: str | None = None

    @model_validator(mode="after")
    def _timed(self) -> Self:
        if not FilePattern(self.files).tells_time:
            raise ValueError("files must hold the date and time, as in %Y%m%d_%H%M%S.jpg")
        return self


class Logger(Table):
    id: Name
    format: Literal["csv", "toa5", "chm15k"]
    files: Pattern
    timezone: Zone
    period: float = Field(gt=0, le=HOUR)
    label: Literal["instant", "beginning", "ending"]
    time_column: str | tuple[str, ...] | None = None
    time_format: str | None = None

    @property
    def to_middle(self) -> int:
        """Microseconds from a stamp to the middle of what it describes."""
        side = {"instant": 0, "beginning": 1, "ending": -1}[self.label]
        return round(side * self.period * MICRO / 2)

    @property
    def to_known(self) -> int:
        """Microseconds from a stamp until its value is known, which decides its tick."""
        return max(0, 2 * self.to_middle)


class Sensor(Table):
    id: Name
    logger: Name
    column: str
    quantity: Literal["dni", "dhi", "ghi", "gti"]
    latitude: Latitude
    longitude: Longitude
    altitude: Altitude | None = None
    plane: Name | None = None
    role: Literal["input", "validation"] = "input"

    @model_validator(mode="after")
    def _plane(self) -> Self:
        if (self.quantity == "gti") != (self.plane is not None):
            raise ValueError('plane goes with quantity = "gti": give both or neither')
        return self

    @property
    def band(self) -> str:
        """The name of the product that this sensor measures."""
        return f"gti_{self.plane}" if self.quantity == "gti" else self.quantity


class Ceilometer(Table):
    id: Name
    logger: Name
    column: str = "cbh"
    altitude: Altitude | None = None


class Site(Table):
    version: Literal[1] = 1
    site: Place
    maps: Maps = Maps()
    nowcasts: Nowcasts = Nowcasts()
    stream: Stream = Stream()
    shadow: Shadow = Shadow()
    sky: Sky = Sky()
    planes: tuple[Plane, ...] = Field((), alias="plane")
    cameras: tuple[Camera, ...] = Field((), alias="camera")
    loggers: tuple[Logger, ...] = Field((), alias="logger")
    sensors: tuple[Sensor, ...] = Field((), alias="sensor")
    ceilometers: tuple[Ceilometer, ...] = Field((), alias="ceilometer")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ids = {
            "plane": [plane.id for plane in self.planes],
            "camera": [camera.id for camera in self.cameras],
            "logger": [logger.id for logger in self.loggers],
            "sensor": [sensor.id for sensor in self.sensors] + [one.id for one in self.ceilometers],
        }
        for table, names in ids.items():
            for name, count in Counter(names).items():
                if count > 1:
                    raise ValueError(f'{table} "{name}": id is used {count} times')
        for name in ids["plane"]:
            if f"diffuse_{name}" in ids["plane"]:
                raise ValueError(f'plane "diffuse_{name}": id would share a column with "{name}"')
        for sensor in self.sensors:
            for key, wanted in (("logger", sensor.logger), ("plane", sensor.plane)):
                if wanted is not None and wanted not in ids[key]:
                    raise ValueError(f'sensor "{sensor.id}": {key}: no [[{key}]] is "{wanted}"')
        for ceilometer in self.ceilometers:
            if (wanted := ceilometer.logger) not in ids["logger"]:
                raise ValueError(
                    f'ceilometer "{ceilometer.id}": logger: no [[logger]] is "{wanted}"'
                )
        if not self.cameras and not self.sensors:
            raise ValueError("a site needs at least one [[camera]] or [[sensor]]")
        return self

    def sensors_of(self, logger: str) -> tuple[Sensor | Ceilometer, ...]:
        """All that this logger records."""
        every: tuple[Sensor | Ceilometer, ...] = (*self.sensors, *self.ceilometers)
        return tuple(sensor for sensor in every if sensor.logger == logger)

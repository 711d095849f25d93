"""The site file's cameras with their lenses, and its shadow speed sensors."""

from __future__ import annotations

from datetime import UTC
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from .clock import DAY, HOUR, MICRO
from .patterns import FilePattern, has_date, is_video
from .site_dated import Dated
from .site_table import Table
from .site_values import Altitude, Angle, Latitude, Longitude, Pattern, Pixels, Positive, Zone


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

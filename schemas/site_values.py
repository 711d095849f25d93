"""The kinds of value that the site file's keys take, with their bounds."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Annotated

from pydantic import AfterValidator, Field

from .clock import HOUR, time_zone
from .patterns import FilePattern


def _zone(name: str) -> str:
    time_zone(name)
    return name


def _pattern(text: str) -> str:
    FilePattern(text)
    return text


def _aware(moment: datetime) -> datetime:
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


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

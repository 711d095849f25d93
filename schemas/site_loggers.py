"""The site file's loggers, and the sensors and other columns that they record."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .clock import DAY, HOUR, MICRO
from .plants import POWER
from .site_dated import Dated
from .site_table import Table
from .site_values import Altitude, Latitude, Longitude, Name, Pattern, Positive, Zone
from .units import BASE_UNITS, parse_unit

SHORTEST_HELD_PERIOD = 0.1
"""Seconds. A day of held values is in memory whole."""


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

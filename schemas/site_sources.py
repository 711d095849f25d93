"""The site file's sources from outside sunfield: plug-ins and outside forecasts."""

from __future__ import annotations

from typing import Literal, Self

from pydantic import ConfigDict, Field, model_validator

from .clock import DAY, HOUR, MICRO
from .plants import POWER
from .site_table import Table
from .site_values import Name, Pattern, Zone
from .units import BASE_UNITS, parse_unit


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

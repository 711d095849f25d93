"""The site file's `[trough]`: a field of parabolic troughs. docs/trough.md describes every key.

The defaults are La Africana's where its figures are published: 168 loops of four collectors of
150 m, 549,360 m² of aperture, and oil from 293 to 393 °C. The parts are the EuroTrough ET150 and
the Schott PTR70 of 2008, as the libraries of NREL's System Advisor Model (SAM) have them. The
layout, the pump and the defocusing are our own choice.
"""

import itertools
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .site_table import Table

MAX_COLLECTORS = 5000
HEADER_GAP, COLLECTOR_GAP = 10.0, 1.0
"""Metres from a header to its first collectors, and between the collectors of a row."""
HOTTEST = {"TVP1": 400.0, "S800": 400.0, "T66": 380.0, "T72": 380.0, "DowQ": 360.0}
"""The oils by CoolProp's names, each with the °C at which its data end, or at most 3 K more."""

Metres = Annotated[float, Field(ge=-20_000, le=20_000)]
Celsius = Annotated[float, Field(ge=50, le=400)]


class Collector(Table):
    """A solar collector assembly (SCA), which tracks and defocuses as one."""

    length: float = Field(150, ge=20, le=300)
    aperture_width: float = Field(5.75, ge=1, le=10)
    aperture_area: float = Field(817.5, gt=0)
    focal_length: float = Field(2.11, ge=0.1, le=5)
    """The mean metres from the mirror to the receiver, on which the end loss depends."""
    optical_efficiency: float = Field(0.742, ge=0.1, le=1)
    """At normal incidence. It is the product of SAM's factors for the collector and receiver."""
    iam: tuple[float, float] = (0.0506, -0.1763)
    """The incidence angle modifier is 1 + (a θ + b θ²) / cos θ, at θ radians, and at most 1."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        whole = self.length * self.aperture_width
        if not whole / 2 <= self.aperture_area <= whole:
            raise ValueError(
                f"aperture_area is {self.aperture_area:g} m², but must be from half to all of "
                f"length × aperture_width, which is {whole:g} m². Give all three."
            )
        return self


class Receiver(Table):
    """The tube in the focal line."""

    inner_diameter: float = Field(0.066, ge=0.02, le=0.15)
    heat_capacity: float = Field(1850, ge=0, le=50_000)
    """J/(m K) of all that warms with the oil. The default is a steel tube with a wall of 2 mm."""
    heat_loss_factor: float = Field(1, ge=0, le=10)
    """Its heat loss, as a multiple of a new PTR70's."""


class Revenue(Table):
    """The yearly means in the thesis's revenue (Nouri, §2.2.2), with its values for La Africana."""

    power_block_efficiency: float = Field(0.25, gt=0, le=1)
    lcoe: float = Field(192.5, gt=0)
    """The levelised cost of electricity, for one MWh."""
    storage_overload: float = Field(0.33, ge=0, le=1)


class Section(Table):
    """Parallel loops, by turns north and south of a pair of headers.

    The headers begin `east` and `north` metres from the power block, and run `towards` one side.
    """

    east: Metres
    north: Metres
    towards: Literal["east", "west"] = "east"
    loops: int = Field(42, ge=1, le=500)


class Trough(Table):
    """Temperatures are in °C, flows in kg/s for each loop, and lengths in metres.

    East and north are those of a field whose `axis_azimuth` is 0. The whole field turns with it.
    """

    latitude: float | None = Field(None, ge=-90, le=90)
    longitude: float | None = Field(None, ge=-180, le=180)
    axis_azimuth: float = Field(0, ge=-360, le=360)
    collectors_per_loop: int = Field(4, ge=2, le=16)
    row_spacing: float = Field(17.2, gt=0, le=100)
    fluid: Literal["TVP1", "S800", "T66", "T72", "DowQ"] = "TVP1"
    inlet_temperature: Celsius = 293
    outlet_temperature: Celsius = 393
    max_temperature: Celsius = 400
    morning_temperature: Celsius = 150
    min_flow: float = Field(2, ge=0.5, le=50)
    max_flow: float = Field(12, ge=0.5, le=50)
    air_temperature: float = Field(20, ge=-40, le=50)
    wind_speed: float = Field(3, ge=0, le=25)
    pyrheliometers: tuple[tuple[Metres, Metres], ...] | None = Field(None, min_length=1)
    """East and north of the power block. By default there is one in the middle of each section."""
    collector: Collector = Collector()
    receiver: Receiver = Receiver()
    revenue: Revenue = Revenue()
    sections: tuple[Section, ...] = Field(
        (
            Section(east=-40, north=330, towards="west"),
            Section(east=40, north=330),
            Section(east=-40, north=-330, towards="west"),
            Section(east=40, north=-330),
        ),
        alias="section",
        min_length=1,
    )

    @property
    def loops(self) -> int:
        return sum(section.loops for section in self.sections)

    def bounds(self, section: Section) -> tuple[float, float, float, float]:
        """A section's west, south, east and north edge, in metres from the power block."""
        width = -(-section.loops // 2) * 2 * self.row_spacing
        depth = HEADER_GAP + self.collectors_per_loop / 2 * (self.collector.length + COLLECTOR_GAP)
        west = section.east - width * (section.towards == "west")
        return west, section.north - depth, west + width, section.north + depth

    @model_validator(mode="after")
    def _temperatures(self) -> Self:
        inlet, outlet, most = self.inlet_temperature, self.outlet_temperature, self.max_temperature
        if outlet < inlet + 20:
            raise ValueError(
                f"outlet_temperature is {outlet:g}, but must be at least 20 K above "
                f"inlet_temperature, which is {inlet:g}"
            )
        if most < outlet + 5:
            raise ValueError(
                f"max_temperature is {most:g}, but must be at least 5 K above "
                f"outlet_temperature, which is {outlet:g}"
            )
        if most > HOTTEST[self.fluid]:
            raise ValueError(
                f"max_temperature is {most:g}, but the fluid {self.fluid} is known only up to "
                f"{HOTTEST[self.fluid]:g} °C. Lower it, and outlet_temperature with it."
            )
        if self.morning_temperature > inlet:
            raise ValueError(
                f"morning_temperature is {self.morning_temperature:g}, but must not be above "
                f"inlet_temperature, which is {inlet:g}"
            )
        return self

    @model_validator(mode="after")
    def _buildable(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give the power block's latitude and longitude, or neither")
        if self.min_flow >= self.max_flow:
            raise ValueError("min_flow must be below max_flow")
        if self.collectors_per_loop % 2:
            raise ValueError("collectors_per_loop must be even, as a loop goes out and comes back")
        if self.row_spacing < self.collector.aperture_width:
            raise ValueError("row_spacing must be at least the collector's aperture_width")
        if (count := self.loops * self.collectors_per_loop) > MAX_COLLECTORS:
            raise ValueError(f"it has {count:,} collectors, and may have {MAX_COLLECTORS:,}")
        numbered = enumerate(map(self.bounds, self.sections), 1)
        for (one, a), (other, b) in itertools.combinations(numbered, 2):
            if all(min(a[k + 2], b[k + 2]) - max(a[k], b[k]) > 1e-6 for k in (0, 1)):
                raise ValueError(
                    f"sections {one} and {other} overlap, as the first covers {a[0]:g} to "
                    f"{a[2]:g} m east and {a[1]:g} to {a[3]:g} m north. "
                    "Place them with [[trough.section]]."
                )
        return self

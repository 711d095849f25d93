"""The site file's tables for a PV plant. docs/power.md describes every key."""

from pydantic import Field

from .site_table import Table

POWER = "power"
"""The quantity of a PV plant's output, and of a sensor that measures it."""


class Tracker(Table):
    """A single-axis tracker. The names are those of `pvlib.tracking.singleaxis`."""

    axis_azimuth: float = Field(180, ge=-360, le=360)
    axis_tilt: float = Field(0, ge=0, le=60)
    max_angle: float = Field(60, gt=0, le=90)
    gcr: float = Field(2 / 7, gt=0, le=1)
    backtrack: bool = True


class Block(Table):
    """The modules behind one inverter, or behind several that work alike. Ratings are in W."""

    id: str = Field(min_length=1, max_length=80)
    plant: str = Field("plant", min_length=1, max_length=80)
    area: str
    plane: str
    dc: float = Field(gt=0, le=1e11)
    ac: float = Field(gt=0, le=1e11)
    temperature: float = Field(20, ge=-60, le=60)
    """Of the air in °C, whenever no `thermometer` tells it."""
    thermometer: str | None = None
    gamma_pdc: float = Field(-0.004, ge=-0.01, le=0)
    losses: float = Field(0, ge=0, lt=100)
    """The percent of DC power that soiling, wiring, mismatch and age take."""

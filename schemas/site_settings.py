"""The site file's settings for the maps, the nowcasts and what is written."""

from __future__ import annotations

from functools import lru_cache
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .clock import HOUR, QUARTER_HOUR
from .leads import LONGEST_HORIZON, USUAL_LATER_STEPS, USUAL_MAP_HORIZON, later_leads
from .plants import Tracker
from .site_table import Table
from .site_values import Angle, Level, Name, Positive, Seconds, Share

MAX_GRID_CELLS = 2000
"""Along one side. The papers' grid has 400."""
MAX_LEADS, MAX_NOWCAST_CELLS = 121, 20_000_000
"""Of one source's nowcast, which is held in memory whole."""
USUAL_LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
Transposition = Literal[
    "perez-driesse", "perez", "skartveit-olseth", "haydavies", "reindl", "klucher", "isotropic"
]
ClearSkyFormula = Literal["chauvin", "perez"]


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

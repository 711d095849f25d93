"""What a source is: what it is given at each tick, and what it gives back."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from ...schemas.arrays import FloatArray
from ...schemas.columns import Rows as Rows
from ...schemas.inputs import ForecastRun, Readings
from ..css.cosine_fit import Edge
from ..geometry.grid import Grid
from ..library import Library
from ..model import SiteModel
from ..nowcast.irradiance import Conversion
from ..nowcast.persistence import StationStatistics
from ..observation import Observation
from ..radiometry.clearsky import ClearSky, ineichen
from ..radiometry.conditions import Conditions, Screened
from ..radiometry.sun import Sun, sun_at
from ..results import Irradiance, Motion
from ..validation.comparisons import Cadence

State = TypeVar("State")


@dataclass(frozen=True)
class Inputs:
    """What a source is given at one tick. It must change none of it.

    Attributes
    ----------
    time : int
        The tick, in seconds since 1970.
    measured : dict of str to float
        Each input sensor's value at the tick, by its id, in W/m² or W. It is NaN if the sensor has
        no reading that passed the quality control. Validation sensors are left out.
    conditions : Conditions
        The `sun`, the `clear` sky, and the input stations' mean `ghi`, `dni` and `dhi` or NaN.
    frames : mapping of str to Observation
        The tick's frames by camera. A sky camera's `signal` is an RGB image of 384 × 384 pixels.
    estimates : mapping of str to Estimate
        This tick's estimates of the sources that this one `needs`, and in `forecast` also its own.
        The arrays of a source that gave none are None.
    leads : range
        The leads of a forecast in seconds, from 0 to the maps' horizon.
    points : ndarray of shape (sensors, 2)
        The metres east and north of all sensors, in the order of `model.sensors.ids`.
    grid : Grid
        That of the maps in `update`, and that of the nowcasts in `forecast`. `grid.centres()` gives
        each cell's metres east and north, and row 0 is the northern edge.
    model : SiteModel
        The site. `model.site` holds the site file's tables.

    Examples
    --------
    >>> import pandas as pd
    >>> from sunfield.connectors.site.site_file import load_site
    >>> from sunfield.products.notebook import Nowcaster
    >>> class Printer(Source):
    ...     def update(self, state, inputs):
    ...         print(inputs.measured["mast-ghi"], inputs.leads)
    ...         return state, None
    >>> nowcaster = Nowcaster(load_site("demo/archive/site.toml", sources=[Printer("printer")]))
    >>> nowcaster.add_readings(pd.DataFrame({"mast-ghi": 640}, pd.to_datetime(["20240418T10"])))
    >>> results = nowcaster.run()
    640.0 range(0, 301, 60)
    """

    model: SiteModel
    library: Library
    conditions: Conditions
    screened: Screened
    grid: Grid
    frames: Mapping[str, Observation] = field(default_factory=dict)
    readings: Sequence[Readings] = ()
    edges: Sequence[Edge] = ()
    unlit: Sequence[str] = ()
    """The sky cameras whose frames were skipped at night."""
    estimates: Mapping[str, SourceProducts] = field(default_factory=dict)
    forecasts: tuple[ForecastRun, ...] = ()
    """The newest runs of each `[[forecast]]` that are known at this tick."""
    failed: Set[str] = field(default_factory=frozenset)
    """The cameras that are silent or wrong."""
    repeating: Set[str] = field(default_factory=frozenset)
    """The cameras whose frame of this tick was rejected, since it repeats an earlier one."""

    @property
    def time(self) -> int:
        return self.conditions.time

    @property
    def measured(self) -> dict[str, float]:
        sensors = self.model.sensors
        values = self.screened.measured.at_tick[sensors.is_input]
        return dict(zip(sensors.ids[sensors.is_input].tolist(), values.tolist(), strict=True))

    @property
    def leads(self) -> range:
        return self.model.site.nowcasts.leads

    @property
    def points(self) -> FloatArray:
        return self.model.sensors.position.copy()

    def clear_sky(self, lead: float = 0) -> ClearSky:
        """The clear sky's `ghi`, `dni` and `dhi` in W/m², so many seconds after the tick."""
        place = self.model.site.site
        sun = sun_at(place, self.time + lead)
        return ineichen(sun, place.altitude, self.conditions.turbidity.value)

    @property
    def lit(self) -> bool:
        """Whether the clear sky has a beam, by which a transmittance can be told."""
        return self.conditions.clear.dni > 1

    @property
    def issuing(self) -> bool:
        """Whether nowcasts are due at this tick."""
        site = self.model.site
        due = self.time % site.nowcasts.period < site.maps.period
        return self.lit and site.nowcasts.horizon > 0 and due


@dataclass(frozen=True)
class Estimate:
    """What a source knows of the present.

    Each array is in W/m². It is one number for the whole site, or has a value for each of
    `inputs.points`, or has the shape of `inputs.grid`. NaN is unknown.

    Parameters
    ----------
    ghi, dni, dhi : array_like, optional
        GHI or DNI, or any two of the three. What is lacking is modelled, and flagged as such.
    flags : int or array_like, optional
        The bits of `sunfield.schemas.flags.CellFlag` that the values carry.
    motion : Motion, optional
        The shadows' velocity, which gets a row of `motion`.
    findings : sequence of str, optional
        Sentences on what is not working, each as "heading: detail", for `ticks` and the report.
    details : object, optional
        Anything that its own `forecast`, or a source that needs it, wants to know of this tick.
    trusted : bool, optional
        False while the source knows that it is blind. Its values are then kept in the tables, but
        it is not asked for a forecast, and so `fused` leaves it out.

    Examples
    --------
    >>> Estimate(ghi=[612.0, 580.0], findings=["the satellite is late: by 20 minutes"]).ghi
    [612.0, 580.0]
    """

    ghi: ArrayLike | None = None
    dni: ArrayLike | None = None
    dhi: ArrayLike | None = None
    flags: ArrayLike = 0
    motion: Motion | None = None
    findings: Sequence[str] = ()
    details: Any = None
    trusted: bool = True


@dataclass(frozen=True, kw_only=True)
class SourceProducts(Estimate):
    """An estimate as the step takes it: checked, with DNI and DHI, and with what instruments add.

    `motion` may be from an earlier tick, and `motions` are those that were sought at this one.
    """

    motions: Sequence[Motion | None] = ()
    rows: Rows = field(default_factory=dict)
    """Of the source's own tables."""
    fallbacks: Sequence[str] = ()
    columns: Mapping[str, int] = field(default_factory=dict)
    """Of the tick's row of `ticks`."""
    sun: Sun | None = None
    """The sun that the irradiance is of, if it is not the tick's."""
    at_sensors: Mapping[str, FloatArray] = field(default_factory=dict)
    """Values to score in place of the map's, under the name of the source or of a baseline."""
    conditions: Conditions | None = None
    """The tick's conditions for the forecasts, if the source knows them better."""
    turbidity: float | None = None
    """The Linke turbidity for the next ticks, if the source has measured it."""
    site_dhi: float = math.nan
    """DHI over the whole site in W/m², if the source knows it better than the radiometers do."""
    statistics: StationStatistics | None = None
    left_out: Sequence[str] = ()
    """The cameras whose frames it has found wrong, and does not use."""
    waiting: bool = False
    """Whether its last input still stands, because the next is not yet due."""
    verifies: bool = False
    """Whether its map is exact enough to be the outcome by which nowcasts are scored."""
    calibrates: bool = False
    """Whether it is the outcome from which the quantiles between the sensors are learnt."""

    @classmethod
    def of(cls, irradiance: Irradiance | None, **more: Any) -> SourceProducts:
        return cls(**(vars(irradiance) if irradiance else {}), **more)

    @property
    def irradiance(self) -> Irradiance | None:
        arrays = cast(tuple[FloatArray, ...], (self.dni, self.dhi, self.flags))
        return None if self.dni is None else Irradiance(*arrays)


@dataclass(frozen=True)
class Forecast:
    """What a source expects at each of `inputs.leads`.

    Each array is in W/m², and its first axis is the lead. It has no further axis for the whole
    site, or one for `inputs.points`, or the two of `inputs.grid`. NaN is unknown, and each lead
    must have a value somewhere.

    Parameters
    ----------
    ghi, dni : array_like, optional
        One of them or both. What is lacking is modelled.
    spread : array_like, optional
        The standard deviation of the error of DNI, or of GHI if that is given alone. Intervals
        start from it, and are then calibrated by the outcomes. It is by default a tenth of the
        clear sky's value.
    flags : int, optional
        The bits of `CellFlag` that all values carry.

    Examples
    --------
    >>> Forecast(ghi=[640, 610, 520], spread=[10, 60, 90]).ghi
    [640, 610, 520]
    """

    ghi: ArrayLike | None = None
    dni: ArrayLike | None = None
    spread: ArrayLike | None = None
    flags: int = 0


@dataclass(frozen=True)
class MomentForecast:
    """A forecast as the post-processor takes it: moments by lead, and their `conversion`.

    One that is not `advected` is the same in all cells, and overrules the sources that its own
    needs. `fused` starts from the forecast with the highest `priority`. If only some sensors'
    values are `known`, that has shape (leads, sensors). `dhi` is in W/m², by lead. If it
    `reaches` only some leads, the others hold its nearest values, and have no weight in `fused`.
    """

    moments: Iterable[FloatArray]
    conversion: Conversion
    advected: bool = True
    priority: int = 0
    known: np.ndarray | None = None
    dhi: Sequence[FloatArray] | None = None
    reaches: np.ndarray | None = None


class Source(Generic[State]):
    """Turns each tick's inputs into an estimate of the present, a forecast, or both.

    Derive a class from it, and override what you need of `start`, `update` and `forecast`. A source
    reads no file and no clock while it runs, and remembers only through its state. That is made of
    NumPy arrays, numbers, text, None, lists, tuples and dicts.

    Parameters
    ----------
    name : str
        Its `source` in the tables.

    Attributes
    ----------
    version : str
        Change it with the code. Days that another version made are then stale.
    needs : tuple of str
        The sources whose estimates of the same tick it reads.
    maps : bool
        Whether it gives maps. It may always give values at points, or for the whole site.
    period : float
        The seconds between its estimates, if it does not give one at each tick.
    state_type : type
        The class of its state, if that is a data class with annotated fields.

    Examples
    --------
    >>> class Cloudless(Source):
    ...     def forecast(self, state, inputs):
    ...         return Forecast(ghi=[inputs.clear_sky(lead).ghi for lead in inputs.leads])
    >>> from sunfield.connectors.site.site_file import load_site
    >>> site = load_site("demo/archive/site.toml", sources=[Cloudless("cloudless")])
    >>> site.source_versions[0][:2]
    ('cloudless', '1')
    """

    name: str
    version: str = "1"
    needs: tuple[str, ...] = ()
    maps: bool = False
    period: float = 0
    state_type: Any = Any
    listed: bool = True
    """Whether its forecasts have rows of their own, and do not only serve `fused`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def start(self, model: SiteModel, library: Library) -> State:
        """The state before a day's first tick."""
        return cast(State, None)

    def update(self, state: State, inputs: Inputs) -> tuple[State, Estimate | None]:
        """The next state, and the estimate of this tick if there is one."""
        return state, None

    def forecast(self, state: State, inputs: Inputs) -> Forecast | MomentForecast | None:
        """The forecast, if there is one. It is asked for after `update`, when nowcasts are due."""
        return None

    def is_idle(self, model: SiteModel) -> bool:
        """Whether a site lacks the instruments of a built-in source, which is then never called."""
        return False

    def restart(self, state: State, model: SiteModel, library: Library) -> State:
        """A built-in source's state after a stream's `[nowcasts]` or plug-ins have changed."""
        return self.start(model, library)

    def cadences(self, model: SiteModel) -> dict[str, Cadence]:
        """How its estimates are compared with the sensors, and those of any baselines it gives."""
        return {self.name: Cadence(self.period, instant=self.period > model.site.maps.period)}


def part_of(source: Source[Any]) -> str:
    """What a source is called in a Failure."""
    return f'the source "{source.name}"'


def site_dhi(estimates: Iterable[SourceProducts], now: Conditions) -> float:
    """DHI in W/m² by the first source that tells it, or the radiometers, or the clear sky."""
    told = (*(estimate.site_dhi for estimate in estimates), now.dhi)
    return next(filter(math.isfinite, told), now.clear.dhi)


def station_statistics(estimates: Iterable[SourceProducts]) -> StationStatistics:
    """The recent statistics of the stations' clear-sky index, by the source that keeps them."""
    return next((one.statistics for one in estimates if one.statistics), StationStatistics())

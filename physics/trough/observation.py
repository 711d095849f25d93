"""What a controller knows at one moment, and what it remembers."""

from dataclasses import dataclass
from typing import NamedTuple

from ...schemas.arrays import Array, FloatArray


class SeenMap(NamedTuple):
    """A map's second, its DNI in W/m² at each collector, and its class of variability."""

    time: int
    dni: FloatArray
    variability_class: str


class SeenNowcast(NamedTuple):
    """The seconds that a nowcast is valid for, and its DNI in W/m² at each collector.

    `dni` has shape (times, 3, collectors of a loop, loops). It holds the lower end of the 68.3 %
    interval, the forecast, and the upper end.
    """

    valid_times: Array
    dni: FloatArray


@dataclass(frozen=True)
class Observation:
    """The plant's own readings at the second `time`, and the newest products that have come.

    `inlet` is the mean °C into the loops. `temperatures` are the °C at the collectors' ends, and
    `focus` is from 0 to 1, both of shape (collectors of a loop, loops). `flow` is a loop's mean
    kg/s, `pyrheliometers` are in W/m², and `optics` is the effective share of DNI.
    """

    time: int
    inlet: float
    temperatures: FloatArray
    focus: FloatArray
    flow: float
    pyrheliometers: FloatArray
    optics: float
    map: SeenMap | None = None
    nowcast: SeenNowcast | None = None


@dataclass(frozen=True)
class Memory:
    """A controller's state.

    The PI controller keeps its smoothed `dni` and its `integral`. The predictive one keeps its
    `plan` of kg/s, the loops' last `mean` °C, and running means of the W/m that the receivers have
    `absorbed`, and that the maps had `promised`.
    """

    dni: FloatArray | None = None
    integral: float = 0
    plan: FloatArray | None = None
    mean: float | None = None
    absorbed: float = 0
    promised: float = 0


class Command(NamedTuple):
    """The kg/s for each loop, and whether it was found without the products that it wants."""

    flow: float
    fallback: bool = False

"""The results that the methods have in common, whichever instruments they use."""

import math
from dataclasses import dataclass

import pyarrow as pa

from ..schemas.arrays import Array, FloatArray
from ..schemas.clock import MICRO
from ..schemas.tables import rows

Bands = dict[str, Array]
"""A map's arrays by name: `dni`, `ghi`, `dhi` and each plane's GTI in W/m², and the `flags`."""


@dataclass(frozen=True)
class Motion:
    """A velocity in m/s: `u` towards east and `v` towards north.

    Parameters
    ----------
    u, v : float
        The metres that it moves in a second.
    quality : float
        How sure it is, as a correlation.

    Examples
    --------
    >>> Motion(3, 0, 1).speed, Motion(3, 0, 1).direction
    (3.0, 90.0)
    """

    u: float
    v: float
    quality: float

    @property
    def speed(self) -> float:
        return math.hypot(self.u, self.v)

    @property
    def direction(self) -> float:
        """The azimuth that it moves towards, in degrees clockwise from north."""
        return math.degrees(math.atan2(self.u, self.v)) % 360


def motion_row(time: int, source: str, motion: Motion | None, **more: object) -> pa.RecordBatch:
    """A row of the `motion` table at `time`, in seconds. Without a motion, its values are null."""
    names = ("u", "v", "speed", "direction", "quality") if motion else ()
    columns = {name: getattr(motion, name) for name in names}
    defaults = {"layer": 0, "age": 0.0 if motion else None}
    return rows("motion", time=[time * MICRO], source=source, **columns, **(defaults | more))


@dataclass(frozen=True)
class Irradiance:
    """DNI and DHI in W/m² with their CellFlag bits, as three arrays of one shape.

    They are maps if they have two dimensions, and otherwise hold a value for each sensor.
    """

    dni: FloatArray
    dhi: FloatArray
    flags: Array

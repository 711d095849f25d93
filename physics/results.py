"""What the methods give at one tick, whichever instruments they use."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..schemas.arrays import Array, FloatArray


@dataclass(frozen=True)
class Motion:
    """Metres per second towards east and north. `quality` is a correlation, up to 1."""

    u: float
    v: float
    quality: float

    @property
    def speed(self) -> float:
        return math.hypot(self.u, self.v)

    @property
    def direction(self) -> float:
        """The azimuth moved towards."""
        return math.degrees(math.atan2(self.u, self.v)) % 360


@dataclass(frozen=True)
class Light:
    """DNI and DHI in W/m², and CellFlag bits, on a grid or at points. All have one shape."""

    dni: FloatArray
    dhi: FloatArray
    flags: Array

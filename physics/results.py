"""What the methods give at one tick, whichever instruments they use."""

from __future__ import annotations

import math
from dataclasses import dataclass

import pyarrow as pa

from ..schemas.arrays import Array, FloatArray
from ..schemas.clock import MICRO
from ..schemas.tables import rows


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


def motion_row(time: int, source: str, motion: Motion | None, **more: object) -> pa.RecordBatch:
    names = ("u", "v", "speed", "direction", "quality") if motion else ()
    columns = {name: getattr(motion, name) for name in names}
    usual = {"layer": 0, "age": 0.0 if motion else None}
    return rows("motion", time=[time * MICRO], source=source, **columns, **(usual | more))


@dataclass(frozen=True)
class Light:
    """DNI and DHI in W/m², and CellFlag bits, on a grid or at points. All have one shape."""

    dni: FloatArray
    dhi: FloatArray
    flags: Array

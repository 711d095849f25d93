"""Where the sun is."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
import pvlib

from ...schemas.arrays import FloatArray
from ...schemas.clock import DAY, HOUR
from ...schemas.site import Place
from ..geometry.pose import unit_vector

_STEP = 30
_MARGIN = 2 * HOUR


@dataclass(frozen=True)
class Sun:
    """Degrees, with refraction. `extra` is the normal irradiance above the atmosphere, in W/m²."""

    azimuth: float
    elevation: float
    extra: float

    @property
    def rise(self) -> float:
        """The sine of the elevation, and 0 at night."""
        return max(math.sin(math.radians(self.elevation)), 0.0)

    @property
    def vector(self) -> FloatArray:
        return unit_vector(self.azimuth, self.elevation)

    @property
    def slope(self) -> FloatArray:
        """Metres east and north for each metre up, towards a sun that is at least 2° high."""
        east, north, up = unit_vector(self.azimuth, max(self.elevation, 2))
        return np.array([east, north]) / up


@lru_cache(8)
def _track(place: Place, day: int) -> tuple[FloatArray, FloatArray, float]:
    """A UTC day at once, which costs pvlib as much as ten single positions."""
    seconds = np.arange(day * DAY - _MARGIN, (day + 1) * DAY + _MARGIN, _STEP)
    times = pd.to_datetime(seconds, unit="s", utc=True)
    sun = pvlib.solarposition.get_solarposition(
        times, place.latitude, place.longitude, place.altitude
    )
    vectors = unit_vector(sun.azimuth.to_numpy(), sun.apparent_elevation.to_numpy())
    extra = pvlib.irradiance.get_extra_radiation(times[len(times) // 2].day_of_year)
    return seconds.astype(float), vectors, float(extra)


@lru_cache(64)
def sun_at(place: Place, seconds: float) -> Sun:
    times, vectors, extra = _track(place, int(seconds // DAY))
    east, north, up = (float(np.interp(seconds, times, part)) for part in vectors)
    azimuth = math.degrees(math.atan2(east, north)) % 360
    return Sun(azimuth, math.degrees(math.atan2(up, math.hypot(east, north))), extra)


def sun_heights(place: Place, tick: int, seconds: FloatArray) -> FloatArray:
    """The sine of the elevation at times within two hours of `tick`; negative at night."""
    times, vectors, _ = _track(place, tick // DAY)
    return np.interp(seconds, times, vectors[2])


def sun_drift(place: Place, time: int) -> FloatArray:
    """The change of the sun's slope in a second, over the coming ten minutes."""
    return (sun_at(place, time + 600).slope - sun_at(place, time).slope) / 600

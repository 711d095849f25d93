"""The sun's position, from pvlib."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pvlib

from ...schemas.arrays import FloatArray
from ...schemas.clock import DAY, HOUR
from ...schemas.site import Place
from ..geometry.pose import unit_vector
from ..numerics.caching import site_cache

_STEP = 30
_MARGIN = 2 * HOUR


@dataclass(frozen=True)
class Sun:
    """The sun's apparent position in degrees, and the extraterrestrial DNI in W/m²."""

    azimuth: float
    elevation: float
    dni_extra: float

    @cached_property
    def cos_zenith(self) -> float:
        """The cosine of the solar zenith angle, and 0 at night."""
        return max(math.sin(math.radians(self.elevation)), 0.0)

    @property
    def vector(self) -> FloatArray:
        """The unit vector towards the sun, as east, north and up."""
        return unit_vector(self.azimuth, self.elevation)

    @property
    def slope(self) -> FloatArray:
        """Metres east and north for each metre up, towards a sun that is at least 2° high."""
        azimuth, rise = math.radians(self.azimuth), math.tan(math.radians(max(self.elevation, 2)))
        return np.array([math.sin(azimuth) / rise, math.cos(azimuth) / rise])


@site_cache(8)
def _track(place: tuple[float, float, float], day: int) -> tuple[FloatArray, FloatArray, float]:
    """The sun's path over a whole UTC day, which costs pvlib as much as ten single positions."""
    seconds = np.arange(day * DAY - _MARGIN, (day + 1) * DAY + _MARGIN, _STEP)
    times = pd.to_datetime(seconds, unit="s", utc=True)
    sun = pvlib.solarposition.get_solarposition(times, *place)
    vectors = unit_vector(sun.azimuth.to_numpy(), sun.apparent_elevation.to_numpy())
    dni_extra = pvlib.irradiance.get_extra_radiation(times[len(times) // 2].day_of_year)
    return seconds.astype(float), vectors, float(dni_extra)


def _coordinates(place: Place) -> tuple[float, float, float]:
    """As a cache's key, they take a tenth of the time that the Place does."""
    return place.latitude, place.longitude, place.altitude


def sun_at(place: Place, seconds: float) -> Sun:
    """The sun at a place, at a time in seconds since 1970."""
    return _sun_at(_coordinates(place), seconds)


@site_cache(512)
def _sun_at(place: tuple[float, float, float], seconds: float) -> Sun:
    times, vectors, dni_extra = _track(place, int(seconds // DAY))
    step, share = divmod((seconds - float(times[0])) / _STEP, 1)
    ends = vectors[:, int(step) : int(step) + 2].tolist()
    east, north, up = (before + share * (after - before) for before, after in ends)
    azimuth = math.degrees(math.atan2(east, north)) % 360
    return Sun(azimuth, math.degrees(math.atan2(up, math.hypot(east, north))), dni_extra)


def cos_zenith_at(place: Place, tick: int, seconds: FloatArray) -> FloatArray:
    """The cosine of the solar zenith angle, negative at night, within two hours of `tick`."""
    times, vectors, _ = _track(_coordinates(place), tick // DAY)
    return np.interp(seconds, times, vectors[2])


def sun_slope_rate(place: Place, time: int) -> FloatArray:
    """The change of the sun's slope in a second, averaged over the coming ten minutes."""
    return (sun_at(place, time + 600).slope - sun_at(place, time).slope) / 600

"""Clear-sky irradiance and Linke turbidity (Ineichen and Perez 2002)."""

import math
from dataclasses import dataclass, replace

import pandas as pd
import pvlib
from scipy.optimize import brentq

from ...schemas.clock import DAY, HOUR
from ...schemas.site import Place
from ..numerics.caching import site_cache
from .sun import Sun

STEADY = 0.012
"""Under a clear sky DNI varies by less than this share within a minute; cirrus stirs it more."""
STEADY_FOR = 45
"""Seconds, and at least three readings."""
TURBIDITY_RANGE = (1.0, 10.0)
RISE_AT_ONCE, RISE_PER_HOUR, RISE_AT_MOST = 0.25, 0.6, 4.0
"""How far turbidity may have risen since it was last known. More is taken for thin cloud."""
FOLLOWS_DOWN, FOLLOWS_UP = 30.0, 240.0
"""Time constants in seconds. Cloud can only raise the apparent turbidity, so a fall is trusted."""
GHI_ERROR, CLIMATOLOGY_ERROR, CLEANEST = 0.015, 1.0, 1.8
"""A good pyranometer's relative error, a day's departure from the climatology's turbidity, and the
least turbidity that GHI alone may claim. All three are round figures, and were not fitted."""


_PRESSURE_TERM = 0.09
"""Ineichen's extinction of the beam for each unit of air mass and of turbidity above 1."""
_LEAST_DNI, _SWING_DOUBLES = 20, 900
"""The least DNI in W/m² that gives a turbidity, and the seconds of steady readings after which
twice the swing is allowed.
"""


@dataclass(frozen=True)
class ClearSky:
    """The three components of the clear-sky irradiance, in W/m²."""

    dni: float
    ghi: float
    dhi: float


def _air_mass(sun: Sun, altitude: float) -> float:
    relative = pvlib.atmosphere.get_relative_airmass(90 - sun.elevation)
    return float(relative * pvlib.atmosphere.alt2pres(altitude) / 101325)


def _cleanest_beam(sun: Sun, altitude: float) -> float:
    return sun.dni_extra * (0.664 + 0.163 * math.exp(altitude / 8000))


@site_cache(256)
def ineichen(sun: Sun, altitude: float, turbidity: float) -> ClearSky:
    """The clear sky by Ineichen and Perez 2002, at an `altitude` in metres and a Linke `turbidity`.

    This is pvlib's model without its cap on DNI below a turbidity of 2. The cap would keep a
    measured DNI from coming back out of `linke_turbidity`.
    """
    if sun.elevation <= 0:
        return ClearSky(0.0, 0.0, 0.0)
    air_mass = _air_mass(sun, altitude)
    model = pvlib.clearsky.ineichen(
        90 - sun.elevation, air_mass, turbidity, altitude, sun.dni_extra
    )
    dni = _cleanest_beam(sun, altitude) * math.exp(-_PRESSURE_TERM * air_mass * (turbidity - 1))
    return ClearSky(dni, dni * sun.cos_zenith + float(model["dhi"]), float(model["dhi"]))


def linke_turbidity(dni: float, sun: Sun, altitude: float) -> float:
    """The Linke turbidity at which `ineichen` gives this DNI: T = 1 + ln(b I₀ / DNI) / (0.09 m)."""
    return 1 + math.log(_cleanest_beam(sun, altitude) / dni) / (
        _PRESSURE_TERM * _air_mass(sun, altitude)
    )


def turbidity_from_ghi(ghi: float, sun: Sun, altitude: float) -> float | None:
    """The turbidity at which `ineichen` gives this GHI, if any does."""

    def miss(turbidity: float) -> float:
        return ineichen(sun, altitude, turbidity).ghi - ghi

    if math.prod(map(miss, TURBIDITY_RANGE)) >= 0:
        return None
    return float(brentq(miss, *TURBIDITY_RANGE, xtol=1e-3))


def posterior_turbidity(ghi: float, sun: Sun, altitude: float, prior: float) -> float:
    """The most likely Linke turbidity, given a GHI under a clear sky and a `prior` turbidity.

    GHI changes little with turbidity, so each of the two counts by the inverse of its variance.
    """
    found = prior
    for _ in range(3):
        here, hazier = (ineichen(sun, altitude, found + more).ghi for more in (0, 0.1))
        slope = (hazier - here) / 0.1
        gain = slope / (slope**2 + ((GHI_ERROR * ghi + 5) / CLIMATOLOGY_ERROR) ** 2)
        found = prior + gain * (ghi - here + slope * (found - prior))
        found = min(max(found, CLEANEST), TURBIDITY_RANGE[1])
    return found


@site_cache(8)
def climatological_turbidity(place: Place, day: int) -> float:
    """The Linke turbidity from pvlib's monthly climatology, on a day counted from 1970."""
    when = pd.to_datetime([day * DAY], unit="s", utc=True)
    return float(
        pvlib.clearsky.lookup_linke_turbidity(when, place.latitude, place.longitude).iloc[0]
    )


@dataclass(frozen=True)
class Turbidity:
    """The Linke turbidity's `value`, and the time in seconds at which it was last `measured`.

    The recent times and values are those of the steady readings that may become the next
    measurement.
    """

    value: float
    measured: int | None = None
    recent_times: tuple[int, ...] = ()
    recent_values: tuple[float, ...] = ()

    def age(self, time: int) -> float:
        return math.inf if self.measured is None else time - self.measured


def update_turbidity(
    known: Turbidity, time: int, dni: float, spread: float, sun: Sun, altitude: float
) -> Turbidity:
    """Update the turbidity with one tick's mean DNI and its standard deviation, in W/m².

    Kuhn et al. 2017 (§3.3) sort out cloud by the turbidity's variation in time. Here a reading
    counts if DNI has been steady, and if the turbidity has not risen faster than aerosol can make
    it.
    """
    if sun.elevation < 3 or dni < _LEAST_DNI:
        return Turbidity(known.value, known.measured)
    value = linke_turbidity(dni, sun, altitude)
    if (
        value >= TURBIDITY_RANGE[0]
        and dni > (1 + STEADY) * ineichen(sun, altitude, known.value).dni
    ):
        known = replace(known, value=(known.value + value) / 2)  # No cloud adds to the beam.
    if spread > STEADY * dni:
        return Turbidity(known.value, known.measured)
    times, values = (*known.recent_times, time), (*known.recent_values, value)
    while len(times) > 3 and time - times[1] >= STEADY_FOR:
        times, values = times[1:], values[1:]
    known = replace(known, recent_times=times, recent_values=values)

    lasted, age = time - times[0], known.age(time)
    swing = _PRESSURE_TERM * _air_mass(sun, altitude) * (max(values) - min(values))
    steady = (
        len(times) >= 3 and lasted >= STEADY_FOR and swing < STEADY * (1 + lasted / _SWING_DOUBLES)
    )
    ceiling = known.value + min(RISE_AT_ONCE + RISE_PER_HOUR * age / HOUR, RISE_AT_MOST)
    if not steady or not TURBIDITY_RANGE[0] <= value <= min(ceiling, TURBIDITY_RANGE[1]):
        return known
    gain = 1 - math.exp(-age / (FOLLOWS_DOWN if value < known.value else FOLLOWS_UP))
    return replace(known, value=known.value + gain * (value - known.value), measured=time)

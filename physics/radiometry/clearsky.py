"""Clear-sky irradiance and Linke turbidity (Ineichen and Perez 2002)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import pandas as pd
import pvlib
from scipy.optimize import brentq

from ...schemas.clock import DAY, HOUR
from ...schemas.site import Place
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
GHI_ERROR, USUAL_ERROR, CLEANEST = 0.015, 1.0, 1.8
"""A good pyranometer's relative error, a day's departure from the climatology's turbidity, and the
least turbidity that GHI alone may claim. All three are round figures, and were not fitted."""


@dataclass(frozen=True)
class ClearSky:
    dni: float
    ghi: float
    dhi: float


def _air_mass(sun: Sun, altitude: float) -> float:
    relative = pvlib.atmosphere.get_relative_airmass(90 - sun.elevation)
    return float(relative * pvlib.atmosphere.alt2pres(altitude) / 101325)


def _cleanest_beam(sun: Sun, altitude: float) -> float:
    return sun.extra * (0.664 + 0.163 * math.exp(altitude / 8000))


def ineichen(sun: Sun, altitude: float, turbidity: float) -> ClearSky:
    """pvlib's model, without its cap on DNI below a turbidity of 2.

    The cap would keep a measured DNI from coming back out of `linke_turbidity`.
    """
    if sun.elevation <= 0:
        return ClearSky(0.0, 0.0, 0.0)
    air_mass = _air_mass(sun, altitude)
    model = pvlib.clearsky.ineichen(90 - sun.elevation, air_mass, turbidity, altitude, sun.extra)
    dni = _cleanest_beam(sun, altitude) * math.exp(-0.09 * air_mass * (turbidity - 1))
    return ClearSky(dni, dni * sun.rise + float(model["dhi"]), float(model["dhi"]))


def linke_turbidity(dni: float, sun: Sun, altitude: float) -> float:
    """T = 1 + ln(b I₀ / DNI) / (0.09 m): the turbidity at which `ineichen` gives this DNI."""
    return 1 + math.log(_cleanest_beam(sun, altitude) / dni) / (0.09 * _air_mass(sun, altitude))


def turbidity_from_ghi(ghi: float, sun: Sun, altitude: float) -> float | None:
    """The turbidity at which `ineichen` gives this GHI, if any does."""

    def miss(turbidity: float) -> float:
        return ineichen(sun, altitude, turbidity).ghi - ghi

    if math.prod(map(miss, TURBIDITY_RANGE)) >= 0:
        return None
    return float(brentq(miss, *TURBIDITY_RANGE, xtol=1e-3))


def likely_turbidity(ghi: float, sun: Sun, altitude: float, usual: float) -> float:
    """From a GHI that was measured under a clear sky, and the `usual` turbidity.

    GHI changes little with turbidity, so each counts by the inverse of its variance.
    """
    found = usual
    for _ in range(3):
        here, hazier = (ineichen(sun, altitude, found + more).ghi for more in (0, 0.1))
        slope = (hazier - here) / 0.1
        gain = slope / (slope**2 + ((GHI_ERROR * ghi + 5) / USUAL_ERROR) ** 2)
        found = usual + gain * (ghi - here + slope * (found - usual))
        found = min(max(found, CLEANEST), TURBIDITY_RANGE[1])
    return found


@lru_cache(8)
def usual_turbidity(place: Place, day: int) -> float:
    """The monthly climatology that comes with pvlib, for a day counted from 1970."""
    when = pd.to_datetime([day * DAY], unit="s", utc=True)
    return float(
        pvlib.clearsky.lookup_linke_turbidity(when, place.latitude, place.longitude).iloc[0]
    )


@dataclass(frozen=True)
class Turbidity:
    """What is known of the Linke turbidity. `measured` is when it last was, in seconds."""

    value: float
    measured: int | None = None
    recent_times: tuple[int, ...] = ()
    recent_values: tuple[float, ...] = ()

    def age(self, time: int) -> float:
        return math.inf if self.measured is None else time - self.measured


def follow_turbidity(
    known: Turbidity, time: int, dni: float, spread: float, sun: Sun, altitude: float
) -> Turbidity:
    """Take in one tick's mean DNI and its standard deviation, using the past alone.

    Kuhn et al. 2017 (§3.3) sort out cloud by the turbidity's variation in time. Here a reading
    counts if DNI has been steady, and if the turbidity has not risen faster than aerosol can.
    """
    if sun.elevation < 3 or dni < 20:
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
    swing = 0.09 * _air_mass(sun, altitude) * (max(values) - min(values))
    steady = len(times) >= 3 and lasted >= STEADY_FOR and swing < STEADY * (1 + lasted / 900)
    ceiling = known.value + min(RISE_AT_ONCE + RISE_PER_HOUR * age / HOUR, RISE_AT_MOST)
    if not steady or not TURBIDITY_RANGE[0] <= value <= min(ceiling, TURBIDITY_RANGE[1]):
        return known
    pace = 1 - math.exp(-age / (FOLLOWS_DOWN if value < known.value else FOLLOWS_UP))
    return replace(known, value=known.value + pace * (value - known.value), measured=time)

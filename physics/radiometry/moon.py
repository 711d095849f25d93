"""The moon's position, from PyEphem."""

import math

import ephem

from ...schemas.arrays import FloatArray
from ...schemas.clock import to_datetime
from ...schemas.site import Place
from ..geometry.pose import unit_vector


def moon_at(place: Place, seconds: float) -> tuple[FloatArray, float]:
    """The moon's unit vector, with parallax and refraction, and the lit share of its disc."""
    here = ephem.Observer()
    here.lat, here.lon = math.radians(place.latitude), math.radians(place.longitude)
    here.elevation, here.date = place.altitude, to_datetime(seconds).replace(tzinfo=None)
    here.compute_pressure()
    moon = ephem.Moon(here)
    return unit_vector(math.degrees(moon.az), math.degrees(moon.alt)), moon.moon_phase

"""A day's clear sky under the month's usual turbidity, so that an index means the same each day."""

import numpy as np

from ...schemas.arrays import Array, FloatArray, IntArray
from ...schemas.clock import DAY, HOUR, Day
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..pv.temperatures import block_temperatures
from ..radiometry.clearsky import climatological_turbidity, ineichen
from ..radiometry.sun import Sun, sun_at
from ..radiometry.transposition import global_tilted, sky_diffuse

STEP = 300
"""The seconds between the moments at which the clear sky is worked out. It is linear between."""
_LEAST = 0.03
"""The share of 1000 W/m², or of a rating, below which the clear sky gives no telling index."""
_MARGIN = 2 * HOUR
"""A day's first readings may describe a time so long before it."""


class ClearDay:
    """The clear sky's `values` at a day's `times`, in W/m² or W, and the `sun`'s vectors.

    There is a column for each band in `names`, and then for each power sensor, block and plant.
    `floored` is the same, but never below each column's `least`.
    """

    def __init__(self, model: SiteModel, day: Day) -> None:
        site, plants, place = model.site, model.sensors.plants, model.site.site
        self.times = np.arange(day.start - _MARGIN, day.end + site.nowcasts.horizon + STEP, STEP)
        self.turbidity = climatological_turbidity(place, (day.start + DAY // 2) // DAY)
        self.names, temperatures = ["dhi", *model.bands], block_temperatures({}, site)

        def under(sun: Sun) -> FloatArray:
            sky = ineichen(sun, place.altitude, self.turbidity)
            dni, dhi, ghi = np.array([[sky.dni], [sky.dhi], [sky.ghi]])
            found = [dhi, dni, ghi]
            for plane in site.planes:
                diffuse = sky_diffuse(dni, dhi, plane, sun, model.transposition)
                found.append(global_tilted(dni, ghi, diffuse, plane, sun, place.albedo))
            if site.blocks:
                found += [
                    *plants.under_even_skies(sun, dni, dhi, temperatures, model.transposition)
                ]
            return np.concatenate(found)

        self.least = _LEAST * np.append(np.full(len(self.names), 1000), plants.rating)
        suns = [sun_at(place, time) for time in self.times.tolist()]
        values = [under(sun) if sun.elevation > 0 else 0 * self.least for sun in suns]
        self.values, self.floored = np.fmax(values, 0), np.fmax(values, self.least)
        self.sun = np.transpose([sun.vector for sun in suns])

    def at(self, seconds: Array, column: IntArray | int, floored: bool = False) -> FloatArray:
        """The values at these times, for columns that broadcast to them."""
        table = self.floored if floored else self.values
        place = np.clip((seconds - self.times[0]) / STEP, 0, len(self.times) - 1.001)
        before = table[(step := place.astype(int)), column]
        return before + (place - step) * (table[step + 1, column] - before)


@site_cache(2)
def clear_day(model: SiteModel, day: Day) -> ClearDay:
    return ClearDay(model, day)

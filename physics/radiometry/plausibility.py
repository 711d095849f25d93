"""Finds common mistakes in a site file by their physics: clocks, longitude, units and columns."""

from collections.abc import Iterator

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.clock import DAY, HOUR
from ...schemas.site import Place
from .sun import cos_zenith_at

NOON_OFF = 25 * 60
"""Cloud at dawn or dusk moves the middle of the daylight by fewer seconds than this."""
_LIT, _HIGH = 0.015, 0.25
"""The share of a day's brightest that counts as daylight, and the sine of a sun that is well up."""
_RESETS = 0.1
"""A counter falls this often for each rise, if it is read hourly and reset each day."""


def cos_zenith_series(place: Place, times: FloatArray) -> FloatArray:
    """The cosine of the solar zenith angle at times in seconds, on any number of days."""
    found = np.empty(len(times))
    for day in np.unique(times // DAY).tolist():
        own = times // DAY == day
        found[own] = cos_zenith_at(place, int(day * DAY), times[own])
    return found


def noon_offset(place: Place, times: FloatArray, ghi: FloatArray) -> float | None:
    """The seconds from solar noon to the middle of the daylight, or None without a whole day."""
    times, ghi = times[np.isfinite(ghi)], ghi[np.isfinite(ghi)]
    if not ghi.size:
        return None
    lit = times[ghi > _LIT * np.quantile(ghi, 0.99) + max(ghi.min(), 0)]
    offsets = []
    for day in np.split(lit, np.flatnonzero(np.diff(lit) > 3 * HOUR) + 1) if lit.size else ():
        dark = (((edge - HOUR < times) & (times < edge)).any() for edge in (day[0], day[-1] + HOUR))
        if all(dark) and 4 * HOUR < day[-1] - day[0] < 21 * HOUR:
            around = (day[0] + day[-1]) / 2 + np.arange(-DAY / 2, DAY / 2, 60)
            offsets.append(
                (day[0] + day[-1]) / 2 - around[cos_zenith_series(place, around).argmax()]
            )
    return float(np.median(offsets)) if offsets else None


def clock_mistake(place: Place, times: FloatArray, ghi: FloatArray, period: float) -> str | None:
    """A sentence for the user, if the GHI at these times shows a wrong time zone or longitude."""
    offset, cure = noon_offset(place, times, ghi), "Check its timezone"
    if offset is None:
        bright = ghi > 50
        if bright.sum() < 10 or (cos_zenith_series(place, times[bright]) < -0.05).mean() < 0.2:
            return None
        return f"it measures daylight while the sun is down. {cure}, and the longitude's sign."
    if abs(offset) < NOON_OFF + period / 2:
        return None
    mirrored = (2 * place.longitude * 240 - offset + DAY / 2) % DAY - DAY / 2
    if abs(mirrored) < NOON_OFF:
        cure = f"A longitude of {-place.longitude:g} would fit: east is positive"
    side = "after" if offset > 0 else "before"
    return f"its readings put noon {abs(offset) / HOUR:.1f} h {side} solar noon. {cure}."


def unit_mistake(quantity: str, values: FloatArray, cos_zenith: FloatArray) -> str | None:
    """A sentence for the user, if these daytime values cannot be in W/m².

    A beam can be 0 all day, so only a DNI that is too large tells anything.
    """
    by_day = values[(cos_zenith > _HIGH) & np.isfinite(values)]
    if by_day.size < 5:
        return None
    top = float(np.quantile(by_day, 0.98))
    if top > 2000:
        return f"it reads up to {top:.4g} by day, which is too much for W/m². Set its scale."
    if quantity != "dni" and 0.02 < top < 15:
        cure = "For kW/m², set scale = 1000" if top < 1.6 else "For a signal in mV, set its scale"
        return f"it reads at most {top:.3g} by day, which is too little for W/m². {cure}."
    return None


def counter_mistake(values: FloatArray, cos_zenith: FloatArray) -> str | None:
    """A sentence for the user, if these values hardly ever fall, even as the sun sinks."""
    known = np.isfinite(values)
    steps, sinking = np.diff(values[known]), np.diff(np.maximum(cos_zenith[known], 0))
    sunk = -sinking[(sinking < 0) & (steps > 0)].sum()
    if (steps > 0).sum() < 10 or (steps < 0).sum() > _RESETS * (steps > 0).sum() or sunk < _HIGH:
        return None
    return (
        'it keeps rising while the sun sinks, as a counter of energy does. Set energy = "counter", '
        'and its unit, such as unit = "kWh".'
    )


def station_mistakes(
    dni: FloatArray, dhi: FloatArray, ghi: FloatArray, cos_zenith: FloatArray
) -> Iterator[str]:
    """Sentences for the user, if a station's DNI and DHI seem swapped or in other units.

    The readings are of the same times. GHI is NaN throughout if the station has none.
    """
    up = (cos_zenith > _HIGH) & np.isfinite(dni + dhi)
    whole = up & np.isfinite(ghi)
    if whole.sum() >= 5:

        def miss(beam: FloatArray, diffuse: FloatArray) -> float:
            return float(np.abs(beam * cos_zenith + diffuse - ghi)[whole].mean())

        if miss(dni, dhi) > max(3 * miss(dhi, dni), 20):
            yield "DNI and DHI add up to GHI only the other way round. Their columns seem swapped."
        elif miss(dni, dhi) > max(3 * miss(1000 * dni, dhi), 20):
            yield "DNI adds up to GHI only in kW/m². Set its scale = 1000."
    elif (
        up.sum() >= 5
        and np.mean(((dhi > 1020 * cos_zenith.clip(0) ** 1.2 + 30) & (dni < dhi / 2))[up]) > 0.2
    ):
        yield "DHI is more than the sky can give, and DNI is small. Their columns seem swapped."

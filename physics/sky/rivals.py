"""What `metrics` holds a sky camera against: models that use radiometers alone (Blum, §4.2)."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import pvlib

from ...schemas.arrays import FloatArray
from ..model import SiteModel
from ..radiometry.sun import Sun, sun_at
from ..radiometry.transposition import ma_iqbal, sky_diffuse
from .irradiance import LOWEST_SUN, total

RIVALS = ("dirint", "reindl", "ma-iqbal")
_RECENT = 180
"""Seconds within which DIRINT takes the reading before for a neighbour."""


def dirint(model: SiteModel, readings: list[tuple[float, ...]]) -> float:
    """DNI at the last of these (time, GHI), by Perez et al. 1992. It sees no later reading."""
    place = model.site.site
    times, ghi = np.array([r for r in readings if readings[-1][0] - r[0] <= _RECENT]).T
    index = pd.to_datetime(times, unit="s", utc=True)
    zenith = pd.Series([90 - sun_at(place, time).elevation for time in times], index)
    pressure = pvlib.atmosphere.alt2pres(place.altitude)
    found = pvlib.irradiance.dirint(pd.Series(ghi, index), zenith, index, pressure, len(times) > 1)
    return float(found.iloc[-1])


def rivals(
    model: SiteModel, sun: Sun, ghi: list[tuple[float, ...]], dni: float, dhi: float
) -> dict[str, dict[str, float]]:
    """By source and band. `ghi` is as for `dirint`, and `dni` and `dhi` are measured or NaN."""

    def planes(dni: float, dhi: float, by_ma_iqbal: bool = False) -> dict[str, float]:
        beam, found = np.array([dni]), {}
        for plane in model.site.planes:
            given = beam, np.array([dhi]), plane, sun
            sky: FloatArray = ma_iqbal(*given) if by_ma_iqbal else sky_diffuse(*given, "reindl")
            level = dni * sun.rise + dhi
            found[plane.band] = total(dni, level, sky[0], plane, sun, model.site.site.albedo)
        return found

    found: dict[str, dict[str, float]] = {}
    if sun.elevation < LOWEST_SUN:
        return found
    if ghi and math.isfinite(split := dirint(model, ghi)):
        rest = max(ghi[-1][1] - split * sun.rise, 0)
        found["dirint"] = {"dni": split, "dhi": rest, **planes(split, rest)}
    if math.isfinite(dni + dhi):
        found |= {"reindl": planes(dni, dhi), "ma-iqbal": planes(dni, dhi, by_ma_iqbal=True)}
    return found

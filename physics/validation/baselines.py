"""The baseline models that a sky camera is compared with (Blum et al. 2022, §4.2).

They use radiometers alone: DIRINT splits GHI, and Reindl and Ma-Iqbal transpose DNI and DHI.
"""

import bisect
import math
from functools import cache

import numpy as np
import pvlib

from ...schemas.arrays import FloatArray
from ...schemas.clock import to_datetime
from ..model import SiteModel
from ..radiometry.sun import Sun, sun_at
from ..radiometry.transposition import ma_iqbal, sky_diffuse
from ..sky.irradiance import LOWEST_SUN, plane_irradiance

BASELINES = ("dirint", "reindl", "ma-iqbal")
_RECENT = 180
"""Seconds within which DIRINT takes the reading before for a neighbour."""
_BINS = (0.24, 0.4, 0.56, 0.7, 0.8), (25, 40, 55, 70, 80), (0.015, 0.035, 0.07, 0.15, 0.3, math.inf)
"""DIRINT's bins of the clearness, the zenith angle and the change. The last is for no change known.
"""
_NO_DEW_POINT = 4


def dirint(model: SiteModel, readings: list[tuple[float, ...]]) -> float:
    """DNI in W/m² at the last of these readings of time and GHI, by DIRINT (Perez et al. 1992).

    Unlike pvlib's, it sees no later reading.
    """
    place = model.site.site
    times, ghi = np.array([r for r in readings if readings[-1][0] - r[0] <= _RECENT]).T
    zenith = np.array([90 - sun_at(place, time).elevation for time in times])
    day = to_datetime(times[-1]).timetuple().tm_yday
    disc = pvlib.irradiance.disc(ghi, zenith, day, pvlib.atmosphere.alt2pres(place.altitude))
    clearness = pvlib.irradiance.clearness_index_zenith_independent(disc["kt"], disc["airmass"], 1)
    if not np.isfinite(clearness[-2:]).all():
        return math.nan
    change = abs(clearness[-1] - clearness[-2]) if len(times) > 1 else math.inf
    values = clearness[-1], zenith[-1], change
    bins = [bisect.bisect(edges, value) for edges, value in zip(_BINS, values, strict=True)]
    return float(disc["dni"][-1] * _coefficients()[*bins, _NO_DEW_POINT])


@cache
def _coefficients() -> FloatArray:
    """pvlib's table. Its own `dirint` spends 30 ms in pandas, which is more than a frame takes."""
    return np.asarray(pvlib.irradiance._get_dirint_coeffs())


def baseline_models(
    model: SiteModel, sun: Sun, ghi: list[tuple[float, ...]], dni: float, dhi: float
) -> dict[str, dict[str, float]]:
    """Each baseline's irradiance in W/m², by its name and by band.

    `ghi` holds the latest readings as time and value. `dni` and `dhi` are measured, or NaN.
    """

    def planes(dni: float, dhi: float, by_ma_iqbal: bool = False) -> dict[str, float]:
        beam, found = np.array([dni]), {}
        for plane in model.site.planes:
            given = beam, np.array([dhi]), plane, sun
            sky: FloatArray = ma_iqbal(*given) if by_ma_iqbal else sky_diffuse(*given, "reindl")
            level = dni * sun.cos_zenith + dhi
            found[plane.band] = plane_irradiance(
                dni, level, sky[0], plane, sun, model.site.site.albedo
            )
        return found

    found: dict[str, dict[str, float]] = {}
    if sun.elevation < LOWEST_SUN:
        return found
    if ghi and math.isfinite(split := dirint(model, ghi)):
        rest = max(ghi[-1][1] - split * sun.cos_zenith, 0)
        found["dirint"] = {"dni": split, "dhi": rest, **planes(split, rest)}
    if math.isfinite(dni + dhi):
        found |= {"reindl": planes(dni, dhi), "ma-iqbal": planes(dni, dhi, by_ma_iqbal=True)}
    return found

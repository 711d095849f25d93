"""The intraday forecast of every band at the targets, from the regressions of up to three."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ...schemas.plants import POWER
from ..model import SiteModel
from ..nowcast.irradiance import LeadSky, band_mixes, shade_and_sun
from ..nowcast.levels import LEVELS
from ..nowcast.target_values import GHI, all_bands
from ..nowcast.targets import targets_of
from ..numerics.caching import site_cache
from ..radiometry.clearsky import ineichen
from ..radiometry.sun import sun_at
from ..radiometry.transposition import decompose
from .beta import beta_quantiles
from .regression import OUTCOME, Statistics

_HIGHEST_INDEX = 1.25
"""The clear-sky index at which the distribution ends, unless the forecast is close to that."""
_HEADROOM = 0.05
"""How far it then reaches beyond the forecast."""
_SHARES = np.diff(np.concatenate([[0], (LEVELS[1:] + LEVELS[:-1]) / 2, [1]]))
"""The probability that each of LEVELS stands for."""


@dataclass(frozen=True)
class IndexForecast:
    """One band's `mean` clear-sky index by lead and target, and its `quantiles` at LEVELS.

    `variance` is that of its error by lead, and `coefficients` are the regression's.
    """

    mean: FloatArray
    quantiles: FloatArray
    variance: FloatArray
    coefficients: FloatArray

    @classmethod
    def of(cls, statistics: Statistics, values: FloatArray, known: BoolArray) -> IndexForecast:
        """From the `known` ones among `values` of shape (leads, targets, variables)."""
        coefficients, variance = statistics.regression(known)
        mean = np.maximum(statistics.expected(coefficients, values), 0)
        usual = statistics.mean[:, OUTCOME]
        most = np.maximum(_HIGHEST_INDEX, np.maximum(mean, usual[:, None]) + _HEADROOM)
        # The error is largest between sun and shade, and on average has the regression's variance.
        explained = statistics.covariance[:, OUTCOME, OUTCOME] - variance
        room = usual[:, None] * (most - usual[:, None]) - explained[:, None]
        share = variance[:, None] / np.maximum(room, variance[:, None])
        quantiles = most[..., None] * beta_quantiles(mean / most, share)
        return cls(mean, quantiles, variance, coefficients)


def usual_skies(model: SiteModel, turbidity: float, time: int, leads: IntArray) -> list[LeadSky]:
    """The clear sky at each lead, under this Linke turbidity."""
    return [replace(_sky_at(model, turbidity, time + lead), lead=lead) for lead in leads.tolist()]


@site_cache(512)
def _sky_at(model: SiteModel, turbidity: float, time: int) -> LeadSky:
    place = model.site.site
    sky = ineichen(sun := sun_at(place, time), place.altitude, turbidity)
    ends = {plane: shade_and_sun(model, plane, sun, sky, sky.dhi) for plane in model.site.planes}
    return LeadSky(0, sun, sky, sky.dhi, *band_mixes(model, sun, sky, sky.dhi, ends))


def in_all_bands(
    model: SiteModel,
    indices: Mapping[str, IndexForecast],
    skies: Sequence[LeadSky],
    clear_power: FloatArray,
    temperatures: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The value with shape (leads, targets, bands), and the quantiles with an axis more.

    A band without a regression of its own follows from GHI and DNI, level by level. `clear_power`
    is by lead, for each power sensor, block and plant.
    """
    targets, own = targets_of(model), indices["ghi"]
    clear = np.array([[sky.sky.ghi, sky.sky.dni, sky.sun.cos_zenith] for sky in skies])
    clear_ghi, clear_dni, cos_zenith = clear.T[..., None]
    ghi, mean_ghi = own.quantiles * clear_ghi[..., None], own.mean * clear_ghi
    if "dni" in indices:
        dni = indices["dni"].quantiles * clear_dni[..., None]
        mean_dni = indices["dni"].mean * clear_dni
    else:
        dni = np.array([decompose(g, s.sun, s.sky)[0] for g, s in zip(ghi, skies, strict=True)])
        mean_dni = dni @ _SHARES
    # GHI and DNI have regressions of their own, and no beam may leave the diffuse light below 0.
    closed = np.maximum(ghi, dni * cos_zenith[..., None])
    levels = all_bands(dni.reshape(len(skies), -1), closed.reshape(len(skies), -1), skies)
    levels = np.maximum(levels, 0).reshape(*ghi.shape, -1).swapaxes(2, 3)
    value = np.maximum(all_bands(mean_dni, np.maximum(mean_ghi, mean_dni * cos_zenith), skies), 0)
    levels[:, :, GHI], value[..., GHI] = ghi, mean_ghi
    if model.site.blocks:
        power, mean = np.full(ghi.shape, np.nan), np.full(mean_ghi.shape, np.nan)
        at = targets.powered
        if POWER in indices:
            power[:, at] = indices[POWER].quantiles[:, at] * clear_power[..., None]
            mean[:, at] = indices[POWER].mean[:, at] * clear_power
        else:
            light = dict(
                zip(skies[0].weights, levels[:, targets.modules].transpose(2, 3, 0, 1), strict=True)
            )
            modelled = model.sensors.plants.power([sky.sun for sky in skies], light, temperatures)
            power[:, at] = np.moveaxis(modelled, 0, -1)
            mean = power @ _SHARES
        value = np.dstack([value, np.minimum(mean, targets.most_power)])
        power = np.minimum(power, targets.most_power[:, None])
        levels = np.concatenate([levels, power[:, :, None]], axis=2)
    return value, np.sort(levels).astype(np.float32)

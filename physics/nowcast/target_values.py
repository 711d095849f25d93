"""A nowcast's values at its targets, with PV power beside the irradiance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.plants import POWER
from ..model import SiteModel
from ..pv.plants import Plants
from ..radiometry.conditions import Conditions
from .intervals import RADIOMETER_ERROR, area_error_share, diffuse_error
from .irradiance import LeadForecast, LeadSky
from .targets import Targets

DNI, GHI, DHI = range(3)
"""The places of the first three bands."""
_LEAST_POWER = 0.01
"""The share of its rating that the clear sky's power counts as at least."""


@dataclass(frozen=True)
class TargetValues:
    """A nowcast at its targets. Each array has shape (leads, targets, bands), in W/m² or W.

    `value` is the expected value, `half_width` that of the maps' interval, and `clear` the value
    under a clear sky. `highest` is the most that the maps allow.
    """

    bands: tuple[str, ...]
    value: FloatArray
    half_width: FloatArray
    clear: FloatArray
    highest: FloatArray

    @classmethod
    def of(
        cls,
        targets: Targets,
        skies: Sequence[LeadSky],
        forecasts: Sequence[LeadForecast],
        factors: FloatArray,
    ) -> TargetValues:
        """Each band takes its share of the beam's interval, and of a fixed one for DHI."""
        bands, leads = tuple(skies[0].weights), np.array([sky.lead for sky in skies])
        value = np.array([[one.means[name] for name in bands] for one in forecasts]).swapaxes(1, 2)
        clear = np.array([[[sky.clear[name] for name in bands]] for sky in skies])
        beam, rest = band_weights(skies)
        half = area_error_share(targets.width, leads) * [one.half_width for one in forecasts]
        half = (half * np.where(targets.width > 0, factors[:, -1:], 1))[..., None] * beam
        brightest = (1 + 2 * RADIOMETER_ERROR) * np.maximum(clear[..., :1], value[..., :1])
        diffuse = value[..., DHI, None] * rest * diffuse_error(leads)[:, None, None]
        highest = value + beam * (brightest - value[..., :1]) + 3 * diffuse
        clear = np.maximum(clear, 1).repeat(value.shape[1], axis=1)
        return cls(bands, value, np.hypot(half, diffuse), clear, highest)

    def with_power(
        self, targets: Targets, plants: Plants, skies: Sequence[LeadSky], temperatures: FloatArray
    ) -> TargetValues:
        """With a further band for power, which is NaN at a target that has none."""
        # An inverter that clips gives less on average than it gives at the average irradiance.
        either = np.minimum(self.half_width, np.minimum(self.value, self.highest - self.value))
        ends = np.clip(
            [self.value - self.half_width, self.value + self.half_width], 0, self.highest
        )
        either[0] = 0
        cases = np.stack(
            [self.value - either, self.value + either, *ends, self.clear, self.highest]
        )
        light = dict(zip(self.bands, np.moveaxis(cases[:, :, targets.modules], -1, 0), strict=True))
        power = np.full(cases.shape[:-1], np.nan)
        power[..., targets.powered] = plants.power([sky.sun for sky in skies], light, temperatures)
        value, (low, high, clear, highest) = power[:2].mean(axis=0), power[2:]
        least = np.full(len(targets.names), np.nan)
        least[targets.powered] = _LEAST_POWER * plants.rating
        more = value, (high - low) / 2, np.maximum(clear, least), np.maximum(highest, value)
        own = self.value, self.half_width, self.clear, self.highest
        return TargetValues((*self.bands, POWER), *map(np.dstack, zip(own, more, strict=True)))

    def with_value(self, value: FloatArray) -> TargetValues:
        """With corrected values. A correction may be wrong, so it widens the interval."""
        half = np.hypot(self.half_width, value - self.value)
        half[0] = self.half_width[0]
        return replace(self, value=value, half_width=half, highest=np.maximum(self.highest, value))


def clear_power(model: SiteModel, now: Conditions) -> FloatArray:
    """The power in W of each power sensor, block and plant under the present clear sky."""
    plants, sky = model.sensors.plants, (np.array([now.clear.dni]), np.array([now.clear.dhi]))
    power = plants.under_even_skies(now.sun, *sky, now.temperatures, model.transposition)[0]
    return np.maximum(power, _LEAST_POWER * plants.rating)


def band_weights(skies: Sequence[LeadSky]) -> FloatArray:
    """Each band's weights of DNI and of DHI, with shape (2, leads, 1, bands)."""
    flat = [weight for sky in skies for both in sky.weights.values() for weight in both]
    return np.array(flat).reshape(len(skies), 1, -1, 2).transpose(3, 0, 1, 2)


def all_bands(dni: FloatArray, ghi: FloatArray, skies: Sequence[LeadSky]) -> FloatArray:
    """Every band, with shape (leads, places, bands), from DNI and GHI of shape (leads, places)."""
    beam, rest = band_weights(skies)
    return beam * dni[..., None] + rest * (ghi[..., None] - beam[..., GHI, None] * dni[..., None])

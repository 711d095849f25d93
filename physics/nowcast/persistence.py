"""Smart persistence, and the recent statistics of the stations' clear-sky index that damp it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray
from ..model import SiteModel
from ..radiometry.clearsky import ineichen
from ..radiometry.conditions import Conditions
from ..results import Irradiance
from .blending import GROUND_MEAN_MEMORY
from .targets import has_grid

LAG = 60
"""The seconds over which the change of the clear-sky index is measured."""


STEADY = 0.015
"""The standard deviation of the clear-sky index below which the sky counts as steady."""


_PRIOR_CHANGE = 0.002
"""A floor on the index's mean square change, which keeps the decorrelation time finite."""
_PRIOR_VARIANCE = 0.005
"""A floor on its variance, which with the above gives an even sky two minutes of that time."""
_LEAST_DAMPING = 300
"""The least seconds over which persistence is damped, so that the first leads keep the present."""


@dataclass(frozen=True)
class StationStatistics:
    """The mean and mean square of the clear-sky index of `dni` and of `ghi`, at the input stations.

    They cover the `duration` in seconds up to `time`. `change` is the mean square of the change of
    GHI's index within `LAG`. It is measured against `lagged_index`, which is from `lagged_time`.
    """

    time: int = 0
    duration: float = 0.0
    dni: tuple[float, ...] = (1.0, 1.0)
    ghi: tuple[float, ...] = (1.0, 1.0)
    change: float = 0.0
    lagged_time: int = 0
    lagged_index: FloatArray | None = None

    @property
    def decorrelation_time(self) -> float:
        """The seconds in which the autocorrelation of the index falls by a factor of e."""
        lost = (self.change + _PRIOR_CHANGE) / (2 * variance(self.ghi) + _PRIOR_VARIANCE)
        return -LAG / math.log(1 - min(lost, 0.9))

    def add(self, model: SiteModel, irradiance: Irradiance, now: Conditions) -> StationStatistics:
        """The statistics with one tick of the network's `irradiance` added."""
        gap = min(now.time - self.time, GROUND_MEAN_MEMORY) if self.duration else 1
        duration = self.duration * math.exp(-gap / GROUND_MEAN_MEMORY) + gap
        at = model.sensors.station_sensor
        at = model.sensors.cell[at] if irradiance.dni.ndim == 2 else at
        at_stations = Irradiance(irradiance.dni.take(at), irradiance.dhi.take(at), irradiance.flags)
        both = np.array(
            [clear_sky_index(model, at_stations, now, of) for of in (False, True)], float
        )
        present = zip(both.sum(axis=1).tolist(), (both * both).sum(axis=1).tolist(), strict=True)
        dni, ghi = (
            tuple(a + (b / len(at) - a) * gap / duration for a, b in zip(past, sums, strict=True))
            for past, sums in zip((self.dni, self.ghi), present, strict=True)
        )
        change, lagged_time, lagged_index = self.change, self.lagged_time, self.lagged_index
        if (lag := now.time - lagged_time) >= LAG:
            if lagged_index is not None and lag < GROUND_MEAN_MEMORY:
                latest = float(np.square(both[1] - lagged_index).sum()) / len(at) * LAG / lag
                change += (latest - change) * lag / max(duration, lag)
            lagged_time, lagged_index = now.time, both[1]
        return StationStatistics(now.time, duration, dni, ghi, change, lagged_time, lagged_index)


def variance(moments: tuple[float, ...]) -> float:
    """The variance, from a mean and a mean square."""
    return max(moments[1] - moments[0] ** 2, 0)


def clear_sky_index(
    model: SiteModel, irradiance: Irradiance, now: Conditions, of_ghi: bool
) -> FloatArray:
    """The network's DNI, or with `of_ghi` its GHI, over the clear sky's when it was measured."""
    clear = ineichen(now.station_sun, model.site.site.altitude, now.turbidity.value)
    if of_ghi:
        return (irradiance.dni * now.station_sun.cos_zenith + irradiance.dhi) / np.float32(
            max(clear.ghi, 1)
        )
    return irradiance.dni / np.float32(max(clear.dni, 1))


def smart_persistence(
    model: SiteModel, irradiance: Irradiance, statistics: StationStatistics, now: Conditions
) -> Iterator[FloatArray]:
    """Yield the moments at each lead for a clear-sky index that stays as it is now.

    If the index has lately varied, it is damped towards its recent mean.
    """
    index = clear_sky_index(model, irradiance, now, now.decomposed).reshape(1, -1)
    if has_grid(model) or irradiance.dni.ndim == 2:
        clear = ineichen(now.station_sun, model.site.site.altitude, now.turbidity.value)
        mean = now.ghi / max(clear.ghi, 1) if now.decomposed else now.dni / max(clear.dni, 1)
        index = np.full((1, 1), mean if math.isfinite(mean) else index.mean(), np.float32)
    past = statistics.ghi if now.decomposed else statistics.dni
    leads, varies = np.array(model.site.nowcasts.leads)[:, None, None], variance(past)
    kept = np.exp(
        -leads / max(statistics.decorrelation_time, _LEAST_DAMPING) * (varies > STEADY**2)
    )
    found = np.zeros((len(leads), *index.shape, 3), np.float32)
    found[..., 0] = mean_index = kept * index + (1 - kept) * past[0]
    found[..., 1] = mean_index**2 + varies * (1 - kept**2)
    yield from found

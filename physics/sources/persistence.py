"""Persistence as a source. It is `fused` where there is no map, and under a cloudless sky."""

from collections.abc import Iterable

import numpy as np

from ..nowcast.advection import moments
from ..nowcast.blending import GroundCorrection
from ..nowcast.irradiance import Conversion
from ..nowcast.persistence import STEADY, StationStatistics, smart_persistence
from ..radiometry.conditions import Conditions
from .blends import Priority, blended_by
from .interface import Inputs, MomentForecast, Source, station_statistics

CLOUDLESS = 0.95
"""A sky is cloudless if the transmittance is above this in all that is observed."""
_SUNNY = 0.8
"""The least mean clear-sky index of a cloudless sky, which allows for a wrong turbidity."""
_OBSERVED = 0.6
"""The weight from which a cell counts as observed. A cell that was filled in has 0.5."""
_NOISE = 0.1
"""The transmittance that a camera's noise may take from a sunny cell."""
_CLIMATE = 0.6
"""The transmittance that is forecast when no instrument reports anything: that of a mixed sky."""
_CLIMATE_VARIANCE = 0.2
"""Its variance, which is nearly that of a sky whose cells are either sunny or dark."""


class Persistence(Source[None]):
    needs = "blend", "shadow", "network", "sky"
    listed = False

    def forecast(self, state: None, inputs: Inputs) -> MomentForecast | None:
        model, now, estimates = inputs.model, inputs.conditions, inputs.estimates
        if not (irradiance := estimates["network"].irradiance):
            return climatology(len(inputs.leads)) if model.cameras else None
        statistics = station_statistics(estimates.values())
        cameras = ("blend", "shadow") if irradiance.dni.ndim == 2 else ("blend", "shadow", "sky")
        best = next((one for name in cameras if (one := blended_by(estimates[name])).layers), None)
        cloudless = is_cloudless(best.blend.corrections.values() if best else (), statistics, now)
        return MomentForecast(
            smart_persistence(model, irradiance, statistics, now),
            Conversion(0, now.decomposed, now.decomposed),
            advected=False,
            priority=Priority.CLOUDLESS if cloudless else Priority.PERSISTENCE,
        )


def climatology(leads: int) -> MomentForecast:
    """The forecast for so many leads when nothing is known of the sky."""
    unknown = moments(np.full((1, 1), _CLIMATE, np.float32), _CLIMATE_VARIANCE, 0)
    return MomentForecast([unknown] * leads, Conversion(0), False, Priority.CLIMATOLOGY)


def is_cloudless(
    corrections: Iterable[GroundCorrection], statistics: StationStatistics, now: Conditions
) -> bool:
    """Whether the sky is so clear and steady that no camera can tell more than the stations do."""
    mean, square = statistics.ghi if now.decomposed else statistics.dni
    darkest = (
        min(one.moments[0], one.transmittance[one.weight > _OBSERVED].min(initial=1) + _NOISE)
        for one in corrections
    )
    return mean > _SUNNY and square - mean**2 < STEADY**2 and min(darkest, default=1) > CLOUDLESS

"""Forecasts each source's moments by lead, and decides which forecast is `fused`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.flags import CellFlag
from ..methods import METHODS
from ..model import SiteModel
from ..nowcast.advection import extrapolate, moments
from ..nowcast.blending import ShadowLayer
from ..nowcast.irradiance import Conversion
from ..nowcast.persistence import STEADY, StationStatistics, clear_sky_index, smart_persistence
from ..radiometry.conditions import Conditions
from .blends import BlendState, GroundProducts, fields_of, network_field
from .clouds import CloudState

CLOUDLESS = 0.95
"""A sky is cloudless if the transmittance is above this in all that is observed."""


_CLIMATE, _CLIMATE_VARIANCE = 0.6, 0.2
"""The transmittance and its variance that are forecast when no instrument reports anything."""
_SUNNY, _OBSERVED, _NOISE = 0.8, 0.6, 0.1
"""The least mean clear-sky index of a cloudless sky, the weight at which a cell counts as observed,
and the transmittance that noise may take from such a cell.
"""


@dataclass(frozen=True)
class MomentForecast:
    """One source's moments at each lead, and how they are converted to irradiance.

    One that is `advected` shows clouds, and is not the same in all cells.
    """

    moments: Iterable[FloatArray]
    conversion: Conversion
    advected: bool = True


def forecast_sources(
    model: SiteModel,
    state: BlendState,
    layers: Mapping[str, list[ShadowLayer]],
    clouds: CloudState,
    statistics: StationStatistics,
    ground: GroundProducts,
    now: Conditions,
    flags: int,
) -> dict[str, MomentForecast | str]:
    """Each source's forecast by its name. Every cell will carry these `flags`.

    If there is only one source to fuse, `fused` is that source's name. Without any map, or under a
    cloudless sky, it is smart persistence.
    """
    grid, leads = model.nowcast_terrain.grid, model.site.nowcasts.leads
    found: dict[str, MomentForecast | str] = {}
    for source, own in layers.items():
        method = METHODS[model.method if source == "sky" else "default"]
        moved = method.extrapolate(fields_of(state, model, source, own, statistics), leads, grid)
        found[source] = MomentForecast(
            moved, Conversion(flags | assumed_height_flag(clouds) * (source != "shadow"))
        )
    irradiance = ground.irradiances.get("network")
    if irradiance and irradiance.dni.ndim == 2:
        index, motion = clear_sky_index(model, irradiance, now, True), ground.motions.get("network")
        field = network_field(model, index, statistics, motion, now)
        found["network"] = MomentForecast(
            extrapolate([field], leads, grid), Conversion(flags, True, not now.has_dhi)
        )

    best = next((name for name in ("fused", "shadow", "network", "sky") if name in found), None)
    if irradiance and (best is None or _cloudless(state, statistics, now, best)):
        conversion = Conversion(flags, now.decomposed, now.decomposed)
        found["fused"] = MomentForecast(
            smart_persistence(model, irradiance, statistics, now), conversion, False
        )
    elif best is None and model.cameras:
        nothing = moments(np.full((1, 1), _CLIMATE, np.float32), _CLIMATE_VARIANCE, 0)
        found["fused"] = MomentForecast([nothing] * len(leads), Conversion(flags), False)
    elif best and best != "fused":
        found["fused"] = best
    return found


def assumed_height_flag(clouds: CloudState) -> int:
    """The flag `ASSUMED_HEIGHT` if no instrument gave the height of some layer, and otherwise 0."""
    unknown = any(layer.height_source == "default" for layer in clouds.layers)
    return CellFlag.ASSUMED_HEIGHT * unknown


def _cloudless(
    state: BlendState, statistics: StationStatistics, now: Conditions, best: str
) -> bool:
    """Whether the sky is so clear and steady that no camera can tell more than the stations do."""
    mean, square = statistics.ghi if now.decomposed else statistics.dni
    corrections = state.blends[best].corrections.values() if best in state.blends else ()
    seen = [t.moments[0] for t in corrections] + [
        t.transmittance[t.weight > _OBSERVED].min(initial=1) + _NOISE for t in corrections
    ]
    return mean > _SUNNY and square - mean**2 < STEADY**2 and min(seen, default=1) > CLOUDLESS

"""The blends and the forecasts of all built-in sources at once, which now each keep their own."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..physics.loop.earlier_states import BlendState
from ..physics.methods import METHODS
from ..physics.model import SiteModel
from ..physics.nowcast.advection import TransmittanceField, extrapolate
from ..physics.nowcast.blending import Blend, ShadowLayer, update_blend
from ..physics.nowcast.ground_observations import (
    GroundObservation,
    blending_grid,
    from_network_map,
    from_shadow_map,
    from_stations,
)
from ..physics.nowcast.irradiance import Conversion
from ..physics.nowcast.persistence import StationStatistics, clear_sky_index, smart_persistence
from ..physics.nowcast.transmittance_fields import transmittance_fields
from ..physics.radiometry.conditions import Conditions
from ..physics.results import Irradiance, Motion
from ..physics.sources.blends import sky_layers, velocity_of
from ..physics.sources.clouds import CloudState, assumed_height_flag
from ..physics.sources.interface import MomentForecast
from ..physics.sources.network import network_field
from ..physics.sources.persistence import climatology, is_cloudless
from ..physics.sources.shadow import MAP_VALID_FOR, cluster_motions, recent_winds
from ..schemas.arrays import FloatArray
from ..schemas.library import Transmittances


@dataclass(frozen=True)
class GroundProducts:
    """One tick's maps and motion from shadow cameras and from a network, by source.

    A network's motion may be from an earlier tick. `fresh_motion` was measured at this one.
    `power` is what each source gives the power sensors, blocks and plants, in W.
    """

    irradiances: Mapping[str, Irradiance]
    motions: Mapping[str, Motion | None]
    fresh_motion: Motion | None
    power: Mapping[str, FloatArray] = field(default_factory=dict)


def blend_step(
    state: BlendState,
    model: SiteModel,
    clouds: CloudState,
    measured: Transmittances,
    ground: GroundProducts,
    now: Conditions,
    cameras: Mapping[str, float] | None = None,
) -> tuple[BlendState, dict[str, list[ShadowLayer]]]:
    """Update each source's blend with one tick, and give the layers of the sources that have one.

    `measured` holds the site's cloud transmittances by height. `cameras` holds the transmittance by
    each sky camera's view of the sun.
    """
    time, grid, irradiances = now.time, blending_grid(model), ground.irradiances
    winds = recent_winds(state.winds, time, ground.motions.get("shadow"))
    mapped, motions = time if "shadow" in irradiances else state.mapped, cluster_motions(winds)
    if network := ground.motions.get("network"):
        motions.append(network)

    layers = dict[str, list[ShadowLayer]]()
    observed = dict[str, GroundObservation | None]()
    if time - mapped <= MAP_VALID_FOR:
        layers["shadow"] = [ShadowLayer(0, velocity_of(next(iter(motions), None)))]
        shadows = irradiances.get("shadow")
        observed["shadow"] = observed["fused"] = (
            from_shadow_map(model, shadows, now) if shadows else None
        )
    elif "network" in irradiances and irradiances["network"].dni.ndim == 2:
        observed["fused"] = from_network_map(model, irradiances["network"], now)
    if clouds.is_fresh(time):
        layers["sky"] = sky_layers(model, clouds, measured, now, [])
        observed["sky"] = from_stations(model, now, cameras)
        if "fused" in observed:
            layers["fused"] = sky_layers(model, clouds, measured, now, motions)
    blends = {
        name: update_blend(
            state.blends.get(name, Blend()), time, grid, own, observed[name], name == "fused"
        )
        for name, own in layers.items()
    }
    return BlendState(blends, winds, mapped), layers


def fields_of(
    state: BlendState,
    model: SiteModel,
    source: str,
    layers: list[ShadowLayer],
    statistics: StationStatistics,
) -> list[TransmittanceField]:
    """The transmittance field of each of a source's layers, ready to be advected."""
    periodic = METHODS[model.method].periodic_sky and source == "sky"
    return transmittance_fields(
        state.blends[source],
        blending_grid(model),
        layers,
        statistics.decorrelation_time,
        periodic,
    )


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
    corrections = state.blends[best].corrections.values() if best in state.blends else ()
    if irradiance and (best is None or is_cloudless(corrections, statistics, now)):
        conversion = Conversion(flags, now.decomposed, now.decomposed)
        found["fused"] = MomentForecast(
            smart_persistence(model, irradiance, statistics, now), conversion, False
        )
    elif best is None and model.cameras:
        found["fused"] = replace(climatology(len(leads)), conversion=Conversion(flags))
    elif best and best != "fused":
        found["fused"] = best
    return found

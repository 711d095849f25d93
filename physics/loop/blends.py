"""Keeps a blend for each source of nowcasts: `sky`, `shadow`, and `fused` from all there is."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.library import Transmittances
from ..clouds.layers import match_shadow_motion
from ..clouds.transmittance import mean_transmittance
from ..methods import METHODS
from ..model import SiteModel
from ..nowcast.advection import (
    Anomaly,
    TransmittanceField,
    extend_upwind,
    moments,
    weighted_anomaly,
)
from ..nowcast.blending import Blend, ShadowLayer, update_blend
from ..nowcast.ground_observations import (
    GroundObservation,
    blending_grid,
    from_network_map,
    from_shadow_map,
    from_stations,
    near_stations,
    to_blending_grid,
    within_maps,
)
from ..nowcast.persistence import StationStatistics, variance
from ..nowcast.transmittance_fields import ground_anomaly, transmittance_fields
from ..radiometry.conditions import Conditions
from ..radiometry.sun import sun_slope_rate
from ..results import Irradiance, Motion
from .clouds import CloudState

RECENT = 240
"""The shadow cameras' motion vectors of this many seconds are averaged."""
CARRIED, MAP_VALID_FOR = 1800, 120
"""The seconds for which the last vectors are used, and for which a source outlives its last map."""


_SAME_SPEED, _SAME_SHARE = 0.5, 0.1
"""Two motion vectors belong to one layer if they differ by less than this many m/s plus this share
of the speed.
"""


@dataclass(frozen=True)
class BlendState:
    """Each source's blend, and the shadow cameras' recent `winds` as rows of time, u and v.

    Their last map was at the time `mapped`.
    """

    blends: dict[str, Blend] = field(default_factory=dict)
    winds: FloatArray = field(default_factory=lambda: np.empty((0, 3)))
    mapped: int = 0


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
    winds, mapped = state.winds, time if "shadow" in irradiances else state.mapped
    if motion := ground.motions.get("shadow"):
        winds = np.vstack([winds[winds[:, 0] > time - RECENT], [time, motion.u, motion.v]])
    elif len(winds) and time - winds[-1, 0] > CARRIED:
        winds = winds[:0]
    motions = _cluster_motions(winds)
    if network := ground.motions.get("network"):
        motions.append(network)

    layers = dict[str, list[ShadowLayer]]()
    observed = dict[str, GroundObservation | None]()
    if time - mapped <= MAP_VALID_FOR:
        layers["shadow"] = [ShadowLayer(0, _velocity(motions))]
        shadows = irradiances.get("shadow")
        observed["shadow"] = observed["fused"] = (
            from_shadow_map(model, shadows, now) if shadows else None
        )
    elif "network" in irradiances and irradiances["network"].dni.ndim == 2:
        observed["fused"] = from_network_map(model, irradiances["network"], now)
    if clouds.is_fresh(time):
        layers["sky"] = _sky_layers(model, clouds, measured, now, [])
        observed["sky"] = from_stations(model, now, cameras)
        if "fused" in observed:
            layers["fused"] = _sky_layers(model, clouds, measured, now, motions)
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


def network_field(
    model: SiteModel,
    index: FloatArray,
    statistics: StationStatistics,
    motion: Motion | None,
    now: Conditions,
) -> TransmittanceField:
    """A network's field, ready for advection, from GHI's clear-sky `index` on the maps' grid."""
    grid, velocity = blending_grid(model), _velocity([motion] if motion else [])
    expected = np.array([*statistics.ghi, 0], np.float32)
    weight = within_maps(model)
    if velocity is not None:
        # Upwind of the first station the map has nothing to go by.
        front = (now.stations.position @ velocity).min() - grid.resolution * np.linalg.norm(
            velocity
        )
        weight = weight * (grid.centres() @ velocity >= front)
    seen = near_stations(model)
    found = moments(
        to_blending_grid(model, index, now.sun),
        variance(statistics.ghi) * (1 - seen),
        seen,
    )
    mapped = Anomaly(weighted_anomaly(found, expected, weight), grid)
    wide = extend_upwind(mapped, weight, velocity, statistics.decorrelation_time)
    anomalies = (
        wide,
        ground_anomaly(found, weight, wide.on(grid) + expected, grid),
    )
    return TransmittanceField(anomalies, expected, velocity)


def _velocity(motions: list[Motion]) -> FloatArray | None:
    return np.array([motions[0].u, motions[0].v]) if motions else None


def _cluster_motions(winds: FloatArray) -> list[Motion]:
    """The means of similar vectors, the most frequent first: one for each layer's shadows."""
    found, left = list[Motion](), winds[:, 1:]
    while len(left) and (not found or len(left) >= 3):
        alike = np.linalg.norm(left[:, None] - left, axis=2) < _SAME_SPEED + _SAME_SHARE * np.hypot(
            *left.T
        )
        members = alike[alike.sum(axis=1).argmax()]
        u, v = left[members].mean(axis=0).tolist()
        found.append(Motion(u, v, float(members.sum() / len(winds))))
        left = left[~members]
    return found


def _sky_layers(
    model: SiteModel,
    clouds: CloudState,
    measured: Transmittances,
    now: Conditions,
    shadows: list[Motion],
) -> list[ShadowLayer]:
    """The sky cameras' layers.

    One whose `shadows` are tracked takes their motion and its height.
    """
    sun_flow, found = sun_slope_rate(model.site.site, now.time), []
    corrected = {
        fit[0]: (fit[1], motion)
        for motion in reversed(shadows)
        if (fit := match_shadow_motion(clouds.layers, motion, sun_flow))
    }
    for layer, seen in zip(clouds.layers, clouds.layer_clouds, strict=True):
        own = layer.motion(sun_flow) or next(iter(shadows), None)
        height, motion = corrected.get(layer.number, (layer.height, own))
        slope = np.array(layer.flow or (0, 0)) * (now.time - clouds.time) - now.sun.slope
        velocity = _velocity([motion] if motion else [])
        placed = (
            height,
            slope * height,
            mean_transmittance(measured, height),
        )
        growth = seen.growth.change, seen.growth.smoothing * height
        found.append(ShadowLayer(layer.number, velocity, seen.composite, *placed, *growth))
    return found

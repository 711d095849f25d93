"""Blends a source's cloud layers with what the ground shows, and all cameras into one source."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.library import Transmittances
from ..clouds.layers import match_shadow_motion
from ..clouds.transmittance import mean_transmittance
from ..library import Library
from ..model import SiteModel
from ..network.kriging import has_maps
from ..nowcast.advection import TransmittanceField, extrapolate
from ..nowcast.blending import Blend, ShadowLayer, update_blend
from ..nowcast.ground_observations import GroundObservation, blending_grid, from_network_map
from ..nowcast.irradiance import Conversion
from ..nowcast.transmittance_fields import transmittance_fields
from ..radiometry.conditions import Conditions
from ..radiometry.sun import sun_slope_rate
from ..results import Motion
from .clouds import CloudState, assumed_height_flag
from .interface import Inputs, MomentForecast, Source, SourceProducts, station_statistics


class Priority(IntEnum):
    """The built-in forecasts by how much they know. A plug-in's has 0, and must earn its weight."""

    CLIMATOLOGY = -1
    PERSISTENCE = 1
    SKY = 2
    NETWORK = 3
    SHADOW = 4
    BLEND = 5
    CLOUDLESS = 6


@dataclass(frozen=True)
class Blended:
    """A source's `layers` at one tick, and their `blend` with the `observation` of the ground.

    A source without layers has no forecast. The shadow cameras add the `motions` that they have
    lately tracked, and the sky cameras their `clouds`. A forecast from it carries its `flags`.
    `mapped` are the layers' fields, if a map has already been made of them.
    """

    layers: list[ShadowLayer] = field(default_factory=list)
    blend: Blend = field(default_factory=Blend)
    observation: GroundObservation | None = None
    motions: list[Motion] = field(default_factory=list)
    clouds: CloudState = field(default_factory=CloudState)
    flags: int = 0
    mapped: Sequence[TransmittanceField] = ()

    def update(
        self,
        last: Blend,
        inputs: Inputs,
        layers: list[ShadowLayer],
        observation: GroundObservation | None,
        fused: bool = False,
    ) -> Blended:
        """With these `layers`, and with the `last` blend advanced to this tick."""
        grid = blending_grid(inputs.model)
        blend = update_blend(last, inputs.time, grid, layers, observation, fused)
        return replace(self, layers=layers, blend=blend, observation=observation, mapped=())

    def fields(self, inputs: Inputs, periodic: bool = False) -> list[TransmittanceField]:
        """The transmittance field of each layer, ready to be advected."""
        lasts = station_statistics(inputs.estimates.values()).decorrelation_time
        grid = blending_grid(inputs.model)
        return transmittance_fields(self.blend, grid, self.layers, lasts, periodic)


class BlendedCameras(Source[Blend]):
    """The sky cameras' layers, with the motion and the map that shadow cameras or a network see."""

    needs = "shadow", "sky", "network"
    listed = False
    state_type = Blend

    def start(self, model: SiteModel, library: Library) -> Blend:
        return Blend()

    def is_idle(self, model: SiteModel) -> bool:
        return not model.domes

    def update(self, state: Blend, inputs: Inputs) -> tuple[Blend, SourceProducts | None]:
        model, now, network = inputs.model, inputs.conditions, inputs.estimates["network"]
        if not is_blending(inputs):
            return state, None
        shadow, sky = (blended_by(inputs.estimates[name]) for name in ("shadow", "sky"))
        kriged = network.irradiance if has_maps(model) else None
        if not (sky.layers and (shadow.layers or kriged)):
            return Blend(), None
        observation = shadow.observation
        if kriged and not shadow.layers:
            observation = from_network_map(model, kriged, now)
        motions = [*shadow.motions, *filter(None, [network.motion])]
        layers = sky_layers(model, sky.clouds, inputs.library.transmittances, now, motions)
        blended = Blended(clouds=sky.clouds, flags=shadow.flags if shadow.layers else 0)
        blended = blended.update(state, inputs, layers, observation, fused=True)
        return blended.blend, SourceProducts(details=blended)

    def forecast(self, state: Blend, inputs: Inputs) -> MomentForecast | None:
        if not (blended := blended_by(inputs.estimates[self.name])).layers:
            return None
        moved = extrapolate(blended.fields(inputs), inputs.leads, inputs.grid)
        conversion = Conversion(assumed_height_flag(blended.clouds) | blended.flags)
        return MomentForecast(moved, conversion, priority=Priority.BLEND)


def blended_by(estimate: SourceProducts) -> Blended:
    """The details of a camera source's estimate, which has no layers if it gave none."""
    return estimate.details or Blended()


def is_blending(inputs: Inputs) -> bool:
    """Whether blends are kept at this tick. Nowcasts need them, and so does the sky's map."""
    return inputs.lit and bool(inputs.model.site.nowcasts.horizon or inputs.model.domes)


def velocity_of(motion: Motion | None) -> FloatArray | None:
    return np.array([motion.u, motion.v]) if motion else None


def sky_layers(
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
        velocity = velocity_of(motion)
        placed = (
            height,
            slope * height,
            mean_transmittance(measured, height),
        )
        growth = seen.growth.change, seen.growth.smoothing * height
        found.append(ShadowLayer(layer.number, velocity, seen.composite, *placed, *growth))
    return found

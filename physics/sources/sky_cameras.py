"""The sky cameras as a source: from their frames to cloud layers, a map and a forecast."""

import math
from dataclasses import dataclass, field, replace

import cv2
import numpy as np
import pyarrow as pa

from ...schemas.findings import label, subjects
from ...schemas.flags import CellFlag
from ..clouds.heights import cloud_bases
from ..clouds.stereo import clock_offsets, pair_findings
from ..library import Library
from ..methods import METHODS
from ..model import SiteModel
from ..nowcast.advection import TransmittanceField, extrapolate
from ..nowcast.blending import Blend, layer_transmittance
from ..nowcast.ground_observations import from_stations, onto_terrain
from ..nowcast.irradiance import UNOBSERVED, Conversion
from ..radiometry.conditions import Conditions
from ..results import Irradiance, Motion
from ..sky.decomposition import split_by_cameras
from ..validation.baselines import BASELINES
from ..validation.comparisons import Cadence
from .blends import Blended, Priority, blended_by, is_blending, sky_layers
from .cloud_tables import cloud_rows, motion_rows
from .clouds import CloudState, assign_heights, assumed_height_flag, clouds_step
from .interface import Inputs, MomentForecast, Source, SourceProducts, site_dhi
from .previews import preview_rows
from .sky import SkyProducts, SkyState, is_read, sky_step


@dataclass(frozen=True)
class SkyCamerasState:
    """What the cameras' `frames` have shown, the `clouds`, and the `blend` of their shadows.

    `dhi_index` is the last map's DHI over the clear sky's.
    """

    frames: SkyState = field(default_factory=SkyState)
    clouds: CloudState = field(default_factory=CloudState)
    blend: Blend = field(default_factory=Blend)
    dhi_index: float = 1.0


class SkyCameras(Source[SkyCamerasState]):
    needs = "shadow", "network"
    maps = True
    state_type = SkyCamerasState

    def start(self, model: SiteModel, library: Library) -> SkyCamerasState:
        return SkyCamerasState()

    def restart(
        self, state: SkyCamerasState, model: SiteModel, library: Library
    ) -> SkyCamerasState:
        return SkyCamerasState(state.frames)

    def cadences(self, model: SiteModel) -> dict[str, Cadence]:
        # A camera's few frames would miss most of a minute's passing shadows.
        period = min((model.cameras[name].period for name in model.domes), default=0)
        return dict.fromkeys((self.name, *BASELINES), Cadence(period, instant=True))

    def is_idle(self, model: SiteModel) -> bool:
        return not model.domes

    def update(
        self, state: SkyCamerasState, inputs: Inputs
    ) -> tuple[SkyCamerasState, SourceProducts | None]:
        model, library, now, time = inputs.model, inputs.library, inputs.conditions, inputs.time
        frames = {name: frame for name, frame in inputs.frames.items() if name in model.domes}
        given = frames, inputs.unlit, inputs.screened.at_tick, now, library.cameras
        analysed, sky = sky_step(
            state.frames, model, library.sky, *given, clock_offsets(state.clouds.pairs)
        )
        split = split_by_cameras(model, now, sky.splits)
        made = SourceProducts(
            rows={
                "sky": sky.rows,
                "sky_tiles": sky.tiles,
                "previews": preview_rows(model, time, {}, sky.analyses),
            },
            at_sensors=sky.at_sensors,
            conditions=split,
            turbidity=float(np.mean(sky.turbidity)) if sky.turbidity and now.decomposed else None,
            site_dhi=float(np.mean(sky.dhi)) if sky.dhi and not split.has_dhi else math.nan,
        )
        state = replace(state, frames=analysed)
        if is_blending(inputs):
            state, made = _follow_clouds(state, replace(inputs, conditions=split), sky, made)
        pairs = pair_findings(model, state.clouds.pairs) if sky.analyses else []
        # A camera's failure explains whatever its pairs lack.
        failed = {label("camera", model.cameras[key].name) for key in inputs.failed}
        pairs = [text for text in pairs if failed.isdisjoint(subjects(text))]
        waiting = any(time - state.clouds.time < model.cameras[k].period for k in model.domes)
        made = replace(made, findings=[*sky.findings, *pairs], waiting=waiting)
        # Old clouds are better than a station alone, but not than another source's fresh map.
        others = any(
            one.trusted and (one.waiting or (one.irradiance and one.irradiance.dni.ndim == 2))
            for one in inputs.estimates.values()
        )
        if others and not sky.analyses and all(name in inputs.failed for name in model.domes):
            made = replace(made, details=None, site_dhi=math.nan, trusted=False)
        return state, made

    def forecast(self, state: SkyCamerasState, inputs: Inputs) -> MomentForecast | None:
        if not (blended := blended_by(inputs.estimates[self.name])).layers:
            return None
        method = METHODS[inputs.model.method]
        fields = blended.mapped or blended.fields(inputs, method.periodic_sky)
        moved = method.extrapolate(fields, inputs.leads, inputs.grid)
        conversion = Conversion(assumed_height_flag(state.clouds))
        return MomentForecast(moved, conversion, priority=Priority.SKY)


def _follow_clouds(
    state: SkyCamerasState, inputs: Inputs, sky: SkyProducts, made: SourceProducts
) -> tuple[SkyCamerasState, SourceProducts]:
    """Update the cloud layers and their blend, and add the map and the layers' rows to `made`."""
    model, now, time, upstream = inputs.model, inputs.conditions, inputs.time, inputs.estimates
    clouds = clouds_step(state.clouds, model, time, sky.analyses) if sky.analyses else state.clouds
    measured = (motion for one in upstream.values() for motion in one.motions if motion)
    bases = cloud_bases(model, inputs.readings)
    clouds = assign_heights(clouds, model, time, next(measured, None), bases)
    blended, rows = Blended(clouds=clouds), dict(made.rows)
    if clouds.is_fresh(time):
        at_cameras = {name: frame.transmittance for name, frame in sky.analyses.items()}
        layers = sky_layers(model, clouds, inputs.library.transmittances, now, [])
        blended = blended.update(state.blend, inputs, layers, from_stations(model, now, at_cameras))
    # A camera that repeats a frame now and then leaves no gap: its last clouds move on.
    bridged = not sky.analyses and clouds.is_fresh(time)
    bridged &= bool(inputs.repeating & model.domes.keys() - inputs.failed)
    dhi = site_dhi([*upstream.values(), made], now)
    dhi_index = dhi / max(now.clear.dhi, 1) if sky.analyses else state.dhi_index
    if sky.analyses or inputs.issuing:
        rows["motion"] = motion_rows(clouds, time)
    if sky.analyses or bridged:
        dhi = dhi_index * now.clear.dhi if bridged and not now.has_dhi else dhi
        fields = blended.fields(inputs, METHODS[model.method].periodic_sky)
        mapped, blended = sky_map(model, fields, clouds, dhi, now), replace(blended, mapped=fields)
        if is_read(model, "clouds"):
            rows["clouds"] = layer_rows(blended, now)
        velocity = next((layer.velocity for layer in blended.layers), None)
        motion = None if velocity is None else Motion(float(velocity[0]), float(velocity[1]), 1)
        flags = mapped.flags | np.uint8(CellFlag.INTERPOLATED * bridged)
        made = replace(made, dni=mapped.dni, dhi=mapped.dhi, flags=flags, motion=motion)
    following = SkyCamerasState(state.frames, clouds, blended.blend, dhi_index)
    return following, replace(made, rows=rows, details=blended)


def sky_map(
    model: SiteModel,
    fields: list[TransmittanceField],
    clouds: CloudState,
    dhi: float,
    now: Conditions,
) -> Irradiance:
    """The map under the layers' present `fields`, with the same `dhi` in W/m² everywhere."""
    found = next(extrapolate(fields, [0], model.grid))
    transmittance, _, seen = cv2.split(onto_terrain(found, model.terrain, now.sun))
    transmittance, seen = (cv2.resize(image, model.grid.shape) for image in (transmittance, seen))
    flags = (seen < UNOBSERVED) * np.uint8(CellFlag.INTERPOLATED)
    flags |= np.uint8(assumed_height_flag(clouds))
    dni = np.minimum(transmittance, 1) * now.clear.dni
    return Irradiance(dni, np.full_like(transmittance, dhi), flags)


def layer_rows(blended: Blended, now: Conditions) -> list[pa.RecordBatch]:
    """The rows of `clouds`, with the transmittance that the blend has found for each layer."""
    corrections = blended.blend.corrections
    transmittance = [
        layer_transmittance(layer, corrections[str(layer.number)], clouds.composite.opacity)
        for layer, clouds in zip(blended.layers, blended.clouds.layer_clouds, strict=True)
    ]
    return cloud_rows(blended.clouds, now.time, now.sun, transmittance)

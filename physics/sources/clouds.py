"""Turns sky frames into cloud layers, each with its opacity."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.flags import CellFlag
from ..clouds.block_matching import BlockMatches
from ..clouds.camera_opacity import CameraOpacity, minimum_opacity, rectify_opacity
from ..clouds.composite import (
    CLOUDY,
    Composite,
    add_to_composite,
    advect_opacity,
    clear_gaps,
    split_by_layer,
)
from ..clouds.growth import Growth, estimate_growth
from ..clouds.layers import Layer, lowest_first, match_shadow_motion, track_layers
from ..clouds.rectification import LONGEST_GAP, SKY_GRID, RectifiedFrame
from ..clouds.stereo import StereoPair, clock_offsets
from ..clouds.voxel_carving import carve_voxels
from ..methods import METHODS
from ..model import SiteModel
from ..radiometry.sun import sun_at, sun_slope_rate
from ..results import Motion
from ..sky.analysis import SkyAnalysis
from ..sky.dome import Dome

STALE = 600
"""For this many seconds after the last frame, its clouds are still advected."""
_FAINT = 0.15
"""The opacity of the faintest cloud."""


@dataclass(frozen=True)
class LastFrame:
    """A camera's last rectified frame and opacity, and its `least` recent opacity."""

    rectified: RectifiedFrame
    opacity: FloatArray
    least: FloatArray | None


@dataclass(frozen=True)
class LayerClouds:
    """One layer's composite and its growth. It has clear `gaps` only if there are other layers."""

    composite: Composite
    growth: Growth
    gaps: FloatArray | None


@dataclass(frozen=True)
class CloudState:
    """The cloud layers as of the frames at `time`, in seconds. `layer_clouds` follows `layers`.

    `blocks` are that tick's matches. `cameras` and `pairs` hold what the next tick's matching
    needs.
    """

    time: int = 0
    layers: tuple[Layer, ...] = ()
    layer_clouds: tuple[LayerClouds, ...] = ()
    blocks: BlockMatches | None = None
    cameras: dict[str, LastFrame] = field(default_factory=dict)
    pairs: tuple[StereoPair, ...] = ()

    def is_fresh(self, time: int) -> bool:
        return bool(self.layers) and time - self.time <= STALE


def clouds_step(
    state: CloudState, model: SiteModel, time: int, frames: Mapping[str, SkyAnalysis]
) -> CloudState:
    """Match a tick's sky frames, track the layers, and update each layer's composite and growth."""
    settings, method = model.site.nowcasts, METHODS[model.method]
    sun = sun_at(model.site.site, time)
    cameras, opacities = dict(state.cameras), dict[str, CameraOpacity]()
    # Layers at different heights are told apart by comparing views, which takes a steady opacity.
    by_colour = len(state.layers) > 1 and any(
        one.height_source != "default" for one in state.layers
    )
    for name in model.domes:
        if frame := frames.get(name):
            last, dome = cameras.get(name), frame.dome or model.domes[name]
            gap = time - last.rectified.time if last else 0
            least, opacities[name] = _camera_opacity(
                frame, dome, last.least if last else None, gap, by_colour
            )
            traits = frame.band, frame.history.white or 255
            own = method.rectify(
                dome, frame.observation, frame.sun, last.rectified if last else None, *traits
            )
            cameras[name] = LastFrame(
                own.near_cloud(opacities[name].opacity > _FAINT), opacities[name].opacity, least
            )
    rectified = {name: cameras[name].rectified for name in opacities}
    positions, pairs = {name: dome.pose.position for name, dome in model.domes.items()}, state.pairs
    earlier = {name: state.cameras[name].opacity for name, own in rectified.items() if own.interval}

    if settings.heights == "carving":
        masks = {name: (v.opacity > CLOUDY).astype(np.float32) for name, v in opacities.items()}
        first = next(iter(opacities))
        before = (earlier[first] > CLOUDY).astype(np.float32) if first in earlier else None
        blocks = carve_voxels(masks, before, rectified[first].interval, positions)
    else:
        past = {name: previous.rectified for name, previous in state.cameras.items()}
        blocks, pairs = method.match_stereo(pairs, rectified, past, positions, state.layers)
    layers = track_layers(
        state.layers,
        blocks,
        time,
        settings.default_height,
        state.blocks if method.remembers_clouds else None,
    )

    known = {old.number: p for old, p in zip(state.layers, state.layer_clouds, strict=True)}
    gap = time - state.time
    if not method.remembers_clouds or gap > LONGEST_GAP or len(layers) > len(known):
        known = {}  # A new layer's clouds have been in the others' cover.
    olds = [known.get(layer.number) for layer in layers]
    clear = [
        clear_gaps(old.gaps if old else None, [*opacities.values()], layer, gap)
        for layer, old in zip(layers, olds, strict=True)
        if len(layers) > 1
    ]
    parts = {name: [whole] for name, whole in opacities.items() if not clear} | {
        name: split_by_layer(opacities[name], before, rectified[name].interval, layers, clear)
        for name, before in earlier.items()
        if clear
    }
    offsets = clock_offsets(pairs)
    ages = {name: time - rectified[name].time + offsets.get(name, 0) for name in parts}
    layer_clouds = []
    for k, (layer, old) in enumerate(zip(layers, olds, strict=True)):
        moved = old.composite.advected(layer, gap) if old else None
        at_tick = [advect_opacity(part[k], layer, ages[name]) for name, part in parts.items()]
        composite = add_to_composite(moved, at_tick, layer.height, sun)
        growth = estimate_growth(old.growth if old else Growth(), time, composite, layer)
        layer_clouds.append(LayerClouds(composite, growth, clear[k] if clear else None))
    return CloudState(time, tuple(layers), tuple(layer_clouds), blocks, cameras, pairs)


def _camera_opacity(
    frame: SkyAnalysis, dome: Dome, least: FloatArray | None, gap: float, by_colour: bool
) -> tuple[FloatArray | None, CameraOpacity]:
    """The camera's updated minimum opacity, and the frame's rectified opacity.

    Colour takes haze for thin cloud, so haze is removed from it. The network's opacity needs only
    the correction for the path, and the published binary mask gets neither.
    """
    clouds = frame.mask
    if clouds.by_colour is None:
        return None, rectify_opacity(dome, clouds, None, frame.sun)
    coloured = replace(clouds, opacity=clouds.by_colour)
    least = minimum_opacity(least, coloured, gap)
    if by_colour:
        return least, rectify_opacity(dome, coloured, least, frame.sun)
    return least, rectify_opacity(dome, clouds, np.zeros_like(least), frame.sun)


def assign_heights(
    state: CloudState, model: SiteModel, time: int, shadows: Motion | None, bases: Sequence[float]
) -> CloudState:
    """Update the layers' heights from the speed of `shadows` and ceilometers' cloud `bases`."""
    layers = {layer.number: layer for layer in state.layers}
    layer_clouds = dict(zip(layers, state.layer_clouds, strict=True))
    if shadows and (
        found := match_shadow_motion(state.layers, shadows, sun_slope_rate(model.site.site, time))
    ):
        layers[found[0]] = layers[found[0]].with_height(time, found[1], "shadow-speed")
    middle = (slice(SKY_GRID.cells // 2 - 4, SKY_GRID.cells // 2 + 4),) * 2
    for base in bases if layers else ():
        overhead = max(layer_clouds, key=lambda k: layer_clouds[k].composite.opacity[middle].mean())
        layers[overhead] = layers[overhead].with_height(time, base, "ceilometer")
    ordered = tuple(lowest_first([*layers.values()]))
    return replace(
        state, layers=ordered, layer_clouds=tuple(layer_clouds[one.number] for one in ordered)
    )


def assumed_height_flag(clouds: CloudState) -> int:
    """The flag `ASSUMED_HEIGHT` if no instrument gave the height of some layer, and otherwise 0."""
    unknown = any(layer.height_source == "default" for layer in clouds.layers)
    return CellFlag.ASSUMED_HEIGHT * unknown

"""A tick's sky frames become layers of cloud, each with its height, drift and cover."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...schemas.arrays import FloatArray
from ..model import SiteModel
from ..radiometry.sun import sun_at, sun_drift
from ..results import Motion
from ..sky.dome import Dome
from ..sky.survey import Survey
from .carving import carve
from .cover import CLOUDY, Cover, carried, gaps, gather, split
from .glances import LONGEST_GAP, PLANE, Glance, glance
from .growth import Growth, grow
from .layers import Layer, follow, lowest_first
from .regions import Regions
from .stereo import StereoPair, clock_offsets, match_pairs
from .views import View, clearest, view

STALE = 600
"""Seconds after the last frame, for which its clouds are still moved on."""
_FAINT = 0.15
"""The opacity of the faintest cloud."""


@dataclass(frozen=True)
class Seen:
    """What is kept of a camera's frames: the last one's glance and opacity, and their least."""

    glance: Glance
    opacity: FloatArray
    least: FloatArray | None


@dataclass(frozen=True)
class Picture:
    """What is known of a layer's clouds. It has `gaps` only among other layers."""

    cover: Cover
    growth: Growth
    gaps: FloatArray | None


@dataclass(frozen=True)
class CloudState:
    """As of the frames at `time`. `pictures` follows `layers`."""

    time: int = 0
    layers: tuple[Layer, ...] = ()
    pictures: tuple[Picture, ...] = ()
    regions: Regions | None = None
    cameras: dict[str, Seen] = field(default_factory=dict)
    pairs: tuple[StereoPair, ...] = ()

    def is_fresh(self, time: int) -> bool:
        return bool(self.layers) and time - self.time <= STALE


def look(
    state: CloudState, model: SiteModel, time: int, frames: Mapping[str, Survey]
) -> CloudState:
    """Take in a tick's frames, of which there is at least one."""
    settings, paper, sun = (
        model.site.nowcasts,
        model.method == "paper",
        sun_at(model.site.site, time),
    )
    cameras, views = dict(state.cameras), dict[str, View]()
    # Layers at different heights are told apart by comparing views, which takes a steady opacity.
    by_colour = len(state.layers) > 1 and any(one.origin != "default" for one in state.layers)
    for name in model.domes:
        if frame := frames.get(name):
            last, dome = cameras.get(name), frame.dome or model.domes[name]
            gap = time - last.glance.time if last else 0
            least, views[name] = _view(frame, dome, last.least if last else None, gap, by_colour)
            traits = frame.band, frame.history.white or 255
            own = glance(dome, frame.seen, frame.sun, last.glance if last else None, paper, *traits)
            cameras[name] = Seen(own.near(views[name].opacity > _FAINT), views[name].opacity, least)
    glances = {name: cameras[name].glance for name in views}
    positions, pairs = {name: dome.pose.position for name, dome in model.domes.items()}, state.pairs
    earlier = {name: state.cameras[name].opacity for name, own in glances.items() if own.span}

    if settings.heights == "carving":
        masks = {name: (v.opacity > CLOUDY).astype(np.float32) for name, v in views.items()}
        first = next(iter(views))
        before = (earlier[first] > CLOUDY).astype(np.float32) if first in earlier else None
        regions = carve(masks, before, glances[first].span, positions)
    else:
        past = {name: seen.glance for name, seen in state.cameras.items()}
        regions, pairs = match_pairs(pairs, glances, past, positions, state.layers, paper)
    layers = follow(
        state.layers, regions, time, settings.default_height, None if paper else state.regions
    )

    known = {old.number: p for old, p in zip(state.layers, state.pictures, strict=True)}
    gap = time - state.time
    if paper or gap > LONGEST_GAP or len(layers) > len(known):
        known = {}  # A new layer's clouds have been in the others' cover.
    olds = [known.get(layer.number) for layer in layers]
    clear = [
        gaps(old.gaps if old else None, [*views.values()], layer, gap)
        for layer, old in zip(layers, olds, strict=True)
        if len(layers) > 1
    ]
    parts = {name: [whole] for name, whole in views.items() if not clear} | {
        name: split(views[name], before, glances[name].span, layers, clear)
        for name, before in earlier.items()
        if clear
    }
    offsets = clock_offsets(pairs)
    ages = {name: time - glances[name].time + offsets.get(name, 0) for name in parts}
    pictures = []
    for k, (layer, old) in enumerate(zip(layers, olds, strict=True)):
        moved = old.cover.moved(layer, gap) if old else None
        at_tick = [carried(part[k], layer, ages[name]) for name, part in parts.items()]
        cover = gather(moved, at_tick, layer.height, sun)
        growth = grow(old.growth if old else Growth(), time, cover, layer)
        pictures.append(Picture(cover, growth, clear[k] if clear else None))
    return CloudState(time, tuple(layers), tuple(pictures), regions, cameras, pairs)


def _view(
    frame: Survey, dome: Dome, least: FloatArray | None, gap: float, by_colour: bool
) -> tuple[FloatArray | None, View]:
    """The `least` opacity with this frame taken in, and the frame's view.

    Colour takes haze for thin cloud, and the network does not. The published mask has neither.
    """
    clouds = frame.clouds
    if clouds.by_colour is None:
        return None, view(dome, clouds, None, frame.sun)
    coloured = replace(clouds, opacity=clouds.by_colour)
    least = clearest(least, coloured, gap)
    if by_colour:
        return least, view(dome, coloured, least, frame.sun)
    return least, view(dome, clouds, np.zeros_like(least), frame.sun)


def sound(
    state: CloudState, model: SiteModel, time: int, shadows: Motion | None, bases: Sequence[float]
) -> CloudState:
    """Heights from other instruments: the speed of the `shadows`, and ceilometers' `bases`."""
    layers = {layer.number: layer for layer in state.layers}
    pictures = dict(zip(layers, state.pictures, strict=True))
    if shadows and (found := by_shadows(state.layers, shadows, sun_drift(model.site.site, time))):
        layers[found[0]] = layers[found[0]].sound(time, found[1], "shadow-speed")
    middle = (slice(PLANE.cells // 2 - 4, PLANE.cells // 2 + 4),) * 2
    for base in bases if layers else ():
        overhead = max(pictures, key=lambda k: pictures[k].cover.opacity[middle].mean())
        layers[overhead] = layers[overhead].sound(time, base, "ceilometer")
    ordered = tuple(lowest_first([*layers.values()]))
    return replace(state, layers=ordered, pictures=tuple(pictures[one.number] for one in ordered))


def by_shadows(
    layers: Sequence[Layer], shadows: Motion, sun: FloatArray
) -> tuple[int, float] | None:
    """The number of the layer that casts these shadows, and the height that their speed implies."""
    fits = []
    for layer in layers:
        if height := layer.height_by_shadows(shadows, sun):
            misfit = abs(math.log(height / layer.height))
            if misfit < 0.25 or layer.origin != "stereo":
                fits.append((misfit if layer.origin != "default" else 1, layer.number, height))
    return min(fits)[1:] if fits else None

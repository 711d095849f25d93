"""A tick's sky frames become layers of cloud, each with its height, drift and cover."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...schemas.arrays import FloatArray
from ..model import SiteModel
from ..radiometry.sun import sun_drift
from ..results import Motion
from ..sky.survey import Survey
from .carving import carve
from .cover import CLOUDY, bound, haze, Cover, gather, split, view
from .glances import LONGEST_GAP, PLANE, Glance, glance
from .layers import Layer, follow, lowest_first
from .regions import Regions, match_regions

STALE = 600
"""Seconds after the last frame, for which its clouds are still moved on."""


@dataclass(frozen=True)
class CloudState:
    """As of the frames at `time`. `covers` follows `layers`, and the two dicts go by camera."""

    time: int = 0
    layers: tuple[Layer, ...] = ()
    covers: tuple[Cover, ...] = ()
    regions: Regions | None = None
    glances: dict[str, Glance] = field(default_factory=dict)
    opacities: dict[str, FloatArray] = field(default_factory=dict)
    hazes: dict[str, FloatArray] = field(default_factory=dict)

    def is_fresh(self, time: int) -> bool:
        return bool(self.layers) and time - self.time <= STALE


def look(
    state: CloudState, model: SiteModel, time: int, frames: Mapping[str, Survey]
) -> CloudState:
    """Take in a tick's frames, of which there is at least one."""
    settings, paper, domes = model.site.nowcasts, model.method == "paper", model.domes
    frames = {name: frames[name] for name in domes if name in frames}
    positions = {name: domes[name].pose.position for name in frames}
    hazes = {n: haze(state.hazes.get(n), domes[n], f.clouds, time - state.time) for n, f in frames.items()}
    views = {name: view(domes[name], f.clouds, f.sun, hazes[name]) for name, f in frames.items()}
    glances = {
        name: glance(domes[name], f.seen, f.sun, state.glances.get(name), paper)
        for name, f in frames.items()
    }
    earlier = {name: state.opacities[name] for name, seen in glances.items() if seen.span}
    if settings.heights == "carving":
        masks = {name: (v.opacity > CLOUDY).astype(np.float32) for name, v in views.items()}
        first = next(iter(frames))
        before = (earlier[first] > CLOUDY).astype(np.float32) if first in earlier else None
        regions = carve(masks, before, glances[first].span, positions)
    else:
        regions = match_regions(glances, state.glances, positions, whole_cells=paper)
    layers = follow(state.layers, regions, time, settings.default_height)

    gap = time - state.time
    last = {old.number: cover for old, cover in zip(state.layers, state.covers, strict=True)}
    if paper or gap > LONGEST_GAP or len(layers) > len(last):
        last = {}  # A new layer's clouds have been in the others' cover.
    bounds = [bound(last[l.number].bound if l.number in last else None, [(v, positions[n]) for n, v in views.items()], l, gap) for l in layers]
    parts: list[list[tuple[Cover, FloatArray]]] = [[] for _ in layers]
    for name, whole in views.items():
        if len(layers) == 1:
            parts[0].append((whole, positions[name]))
        elif name in earlier:
            own = split(whole, earlier[name], glances[name].span, layers, bounds, positions[name])
            for part, cover in zip(parts, own, strict=True):
                part.append((cover, positions[name]))
    covers = [
        gather(
            last[layer.number].moved(layer, gap) if layer.number in last else None,
            part,
            layer.height,
            next(iter(frames.values())).sun,
        )
        for layer, part in zip(layers, parts, strict=True)
    ]
    covers = [replace(c, bound=b) for c, b in zip(covers, bounds)]
    opacities = state.opacities | {name: whole.opacity for name, whole in views.items()}
    return CloudState(
        time, tuple(layers), tuple(covers), regions, state.glances | glances, opacities, state.hazes | hazes
    )


def sound(
    state: CloudState, model: SiteModel, time: int, shadows: Motion | None, bases: Sequence[float]
) -> CloudState:
    """Heights from other instruments: the speed of the `shadows`, and ceilometers' `bases`."""
    layers = {layer.number: layer for layer in state.layers}
    covers = dict(zip(layers, state.covers, strict=True))
    if shadows and (found := by_shadows(state.layers, shadows, sun_drift(model.site.site, time))):
        layers[found[0]] = layers[found[0]].sound(time, found[1], "shadow-speed")
    middle = (slice(PLANE.cells // 2 - 4, PLANE.cells // 2 + 4),) * 2
    for base in bases if layers else ():
        overhead = max(covers, key=lambda number: covers[number].opacity[middle].mean())
        layers[overhead] = layers[overhead].sound(time, base, "ceilometer")
    ordered = tuple(lowest_first([*layers.values()]))
    return replace(state, layers=ordered, covers=tuple(covers[layer.number] for layer in ordered))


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

"""Each source's moments by lead, and which of them is `fused`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.flags import CellFlag
from ..clouds.source import CloudState
from ..model import SiteModel
from ..radiometry.clearsky import ineichen
from ..radiometry.conditions import Conditions
from ..results import Light
from .blend import Drifter
from .decks import advect, moments
from .fields import Recipe
from .sources import Ground, SourceState, decks_of, network_deck
from .usual import Usual, clear_sky_index, variance

CLOUDLESS, STEADY = 0.95, 0.015
"""Above this transmittance in all that is seen, and below this spread at the stations."""


@dataclass(frozen=True)
class Guess:
    moments: Iterable[FloatArray]
    recipe: Recipe


def guesses(
    model: SiteModel,
    state: SourceState,
    layers: Mapping[str, list[Drifter]],
    clouds: CloudState,
    usual: Usual,
    ground: Ground,
    now: Conditions,
    flags: int,
) -> dict[str, Guess | str]:
    """By source. `fused` may be the name of the only source that there is to fuse."""
    grid, leads, paper = model.wide_terrain.grid, model.site.nowcasts.leads, model.method == "paper"
    found: dict[str, Guess | str] = {}
    for source, own in layers.items():
        moved = advect(
            decks_of(state, model, source, own, usual), leads, grid, paper and source == "sky"
        )
        found[source] = Guess(moved, Recipe(flags | assumed(clouds) * (source != "shadow")))
    light = ground.lights.get("network")
    if light and light.dni.ndim == 2:
        index, motion = clear_sky_index(model, light, now, True), ground.motions.get("network")
        deck = network_deck(model, index, usual, motion, now)
        found["network"] = Guess(
            advect([deck], leads, grid, False), Recipe(flags, True, not now.has_dhi)
        )

    best = next((name for name in ("fused", "shadow", "network", "sky") if name in found), None)
    if light and (best is None or _cloudless(state, usual, now, best)):
        recipe = Recipe(flags, now.decomposed, now.decomposed)
        found["fused"] = Guess(_persist(model, light, usual, now), recipe)
    elif best is None and model.cameras:
        nothing = moments(np.full((1, 1), 0.6, np.float32), 0.2, 0)
        found["fused"] = Guess([nothing] * len(leads), Recipe(flags))
    elif best and best != "fused":
        found["fused"] = best
    return found


def assumed(clouds: CloudState) -> int:
    unknown = any(layer.origin == "default" for layer in clouds.layers)
    return CellFlag.ASSUMED_HEIGHT * unknown


def _cloudless(state: SourceState, usual: Usual, now: Conditions, best: str) -> bool:
    """Then no camera can tell more than the stations do."""
    mean, square = usual.ghi if now.decomposed else usual.dni
    traces = state.blends[best].traces.values() if best in state.blends else ()
    seen = [t.usual[0] for t in traces] + [
        t.transmittance[t.weight > 0.6].min(initial=1) + 0.1 for t in traces
    ]
    return mean > 0.8 and square - mean**2 < STEADY**2 and min(seen, default=1) > CLOUDLESS


def _persist(model: SiteModel, light: Light, usual: Usual, now: Conditions) -> Iterator[FloatArray]:
    """Smart persistence. Where the light has varied, it fades into the usual."""
    index = clear_sky_index(model, light, now, now.decomposed).reshape(1, -1)
    if model.cameras or light.dni.ndim == 2:
        clear = ineichen(now.sun_then, model.site.site.altitude, now.turbidity.value)
        mean = now.ghi / max(clear.ghi, 1) if now.decomposed else now.dni / max(clear.dni, 1)
        index = np.full((1, 1), mean if math.isfinite(mean) else index.mean(), np.float32)
    past = usual.ghi if now.decomposed else usual.dni
    for lead in model.site.nowcasts.leads:
        kept = math.exp(-lead / max(usual.lasts, 300)) if variance(past) > STEADY**2 else 1
        yield moments(kept * index + (1 - kept) * past[0], variance(past) * (1 - kept**2), 0)

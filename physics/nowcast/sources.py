"""Each source's decks of shadow: `sky`, `shadow`, `network`, and `fused` from all that there is."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.library import Transmittances
from ..clouds.source import CloudState, by_shadows
from ..clouds.transmittance import typical
from ..model import SiteModel
from ..radiometry.conditions import Conditions
from ..radiometry.sun import sun_drift
from ..results import Light, Motion
from . import sights
from .blend import Blend, Drifter, update
from .decks import Deck, Sheet, departure, moments, upwind
from .sheets import correction, decks
from .usual import Usual, variance

RECENT = 240
"""Seconds of the shadow cameras' motion vectors that are averaged."""
CARRIED, MAP_STANDS = 1800, 120
"""Seconds for which the last vectors are used, and for which a source outlives its last map."""


@dataclass(frozen=True)
class SourceState:
    """`winds` has rows of time, u and v of the shadow cameras, whose last map was at `mapped`."""

    blends: dict[str, Blend] = field(default_factory=dict)
    winds: FloatArray = field(default_factory=lambda: np.empty((0, 3)))
    mapped: int = 0


@dataclass(frozen=True)
class Ground:
    """A tick's maps and motion from the ground, by source.

    A network's motion may be carried from earlier. `fresh_motion` was measured at this tick.
    """

    lights: Mapping[str, Light]
    motions: Mapping[str, Motion | None]
    fresh_motion: Motion | None


def advance(
    state: SourceState,
    model: SiteModel,
    clouds: CloudState,
    site: Transmittances,
    ground: Ground,
    now: Conditions,
    cameras: Mapping[str, float] | None = None,
) -> tuple[SourceState, dict[str, list[Drifter]]]:
    """Take in a tick. Gives the layers of each source that has a blend.

    `cameras` holds the transmittance by each sky camera's view of the sun.
    """
    time, near, lights = now.time, sights.near_grid(model), ground.lights
    winds, mapped = state.winds, time if "shadow" in lights else state.mapped
    if motion := ground.motions.get("shadow"):
        winds = np.vstack([winds[winds[:, 0] > time - RECENT], [time, motion.u, motion.v]])
    elif len(winds) and time - winds[-1, 0] > CARRIED:
        winds = winds[:0]
    motions = _gather(winds)
    if network := ground.motions.get("network"):
        motions.append(network)

    layers, seen = dict[str, list[Drifter]](), dict[str, sights.Sight | None]()
    if time - mapped <= MAP_STANDS:
        layers["shadow"] = [Drifter(0, _velocity(motions))]
        shadows = lights.get("shadow")
        seen["shadow"] = seen["fused"] = sights.of_shadows(model, shadows, now) if shadows else None
    elif "network" in lights and lights["network"].dni.ndim == 2:
        seen["fused"] = sights.of_network(model, lights["network"], now)
    if clouds.is_fresh(time):
        layers["sky"] = _in_the_sky(model, clouds, site, now, [])
        seen["sky"] = sights.of_stations(model, now, cameras)
        if "fused" in seen:
            layers["fused"] = _in_the_sky(model, clouds, site, now, motions)
    blends = {
        name: update(state.blends.get(name, Blend()), time, near, own, seen[name], name == "fused")
        for name, own in layers.items()
    }
    return SourceState(blends, winds, mapped), layers


def decks_of(
    state: SourceState, model: SiteModel, source: str, layers: list[Drifter], usual: Usual
) -> list[Deck]:
    repeats = model.method == "paper" and source == "sky"
    return decks(state.blends[source], sights.near_grid(model), layers, usual.lasts, repeats)


def network_deck(
    model: SiteModel, index: FloatArray, usual: Usual, motion: Motion | None, now: Conditions
) -> Deck:
    """`index` is the clear-sky index of GHI on the maps' grid."""
    near, velocity = sights.near_grid(model), _velocity([motion] if motion else [])
    expected, weight = np.array([*usual.ghi, 0], np.float32), sights.within_maps(model)
    if velocity is not None:
        # Upwind of the first station the map has nothing to go by.
        front = (now.stations.position @ velocity).min() - near.resolution * np.linalg.norm(
            velocity
        )
        weight = weight * (near.centres() @ velocity >= front)
    seen = sights.near_stations(model)
    found = moments(sights.from_map(model, index, now.sun), variance(usual.ghi) * (1 - seen), seen)
    guess = upwind(Sheet(departure(found, expected, weight), near), weight, velocity, usual.lasts)
    sheets = guess, correction(found, weight, guess.on(near) + expected, near)
    return Deck(sheets, expected, velocity)


def _velocity(motions: list[Motion]) -> FloatArray | None:
    return np.array([motions[0].u, motions[0].v]) if motions else None


def _gather(winds: FloatArray) -> list[Motion]:
    """Means of like vectors, the most frequent first: the shadows may be of several layers."""
    found, left = list[Motion](), winds[:, 1:]
    while len(left) and (not found or len(left) >= 3):
        alike = np.linalg.norm(left[:, None] - left, axis=2) < 0.5 + 0.1 * np.hypot(*left.T)
        members = alike[alike.sum(axis=1).argmax()]
        u, v = left[members].mean(axis=0).tolist()
        found.append(Motion(u, v, float(members.sum() / len(winds))))
        left = left[~members]
    return found


def _in_the_sky(
    model: SiteModel,
    clouds: CloudState,
    site: Transmittances,
    now: Conditions,
    shadows: list[Motion],
) -> list[Drifter]:
    """A layer whose `shadows` are tracked takes their motion, and the height that it implies."""
    turning, found = sun_drift(model.site.site, now.time), []
    corrected = {
        fit[0]: (fit[1], motion)
        for motion in reversed(shadows)
        if (fit := by_shadows(clouds.layers, motion, turning))
    }
    for layer, seen in zip(clouds.layers, clouds.pictures, strict=True):
        own = layer.motion(turning) or next(iter(shadows), None)
        height, motion = corrected.get(layer.number, (layer.height, own))
        slope = np.array(layer.drift or (0, 0)) * (now.time - clouds.time) - now.sun.slope
        velocity = _velocity([motion] if motion else [])
        placed = height, slope * height, typical(site, height), seen.growth.change
        found.append(
            Drifter(layer.number, velocity, seen.cover, *placed, seen.growth.smoothing * height)
        )
    return found

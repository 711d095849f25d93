"""Regions that move together form a layer, which is followed through the day."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ..results import Motion
from .regions import HEIGHTS, Regions, height_from_speed

MOST_LAYERS, LEAST_REGIONS, LEAST_SHARE = 3, 4, 0.08
LEAST_TO_FOLLOW, LEAST_COARSE = 3, 8
"""Regions that carry a known layer on, and coarse ones that show a new layer. Coarse regions
overlap so much that a few can share one false match."""
_FASTER = 2.0
SAME_DRIFT, SAME_HEIGHT = 0.2, 0.3
"""Shares by which regions of one layer differ. Cumulus is deep, so its parts do."""
_ONE_WITHIN = 1.5
"""How far `apart` two layers must stay, to remain two."""
SLOWEST = 3e-4
"""The drift that matching can tell from none: a third of a cell in 30 s."""
PAIR_ASTRAY = 0.2
"""A pair of cameras whose height is further than this from the others' is left out (§4.2.3)."""
MEMORY = 240.0
"""Seconds over which a layer's measurements are averaged."""
GONE, GONE_ALONE = 600, 3 * 3600
"""Seconds that an unseen layer is carried: while another is seen, and while none is."""
ORIGINS = ("stereo", "shadow-speed", "ceilometer", "default")
"""Of a height, best first. A lesser one steps in once the better has been silent for `GONE`."""


@dataclass(frozen=True)
class Layer:
    """`drift` was last measured at `seen`, and `height` at `sounded`. Both have a `weight`.

    Without a `drift` it stands for clouds that have not been tracked yet.
    """

    number: int
    height: float
    origin: str = "default"
    drift: tuple[float, ...] = ()
    seen: int = 0
    sounded: int = 0
    weight: float = 0.0
    height_weight: float = 0.0
    quality: float = 0.0

    def motion(self, sun_drift: FloatArray | float = 0.0) -> Motion | None:
        """Of its clouds, or with the sun's own drift of their shadows."""
        if not self.drift:
            return None
        u, v = (self.height * (np.array(self.drift) - sun_drift)).tolist()
        return Motion(u, v, self.quality)

    def sound(self, time: int, height: float, origin: str, weight: float = 1.0) -> Layer:
        """Take in a height. The average is of 1 / height, which is what cameras measure."""
        lesser = ORIGINS.index(origin) > ORIGINS.index(self.origin)
        if not HEIGHTS[0] / 4 < height < HEIGHTS[1] or (lesser and time - self.sounded < GONE):
            return self
        past = self.height_weight * math.exp((self.sounded - time) / MEMORY)
        past *= origin == self.origin
        height = float((past + weight) / (past / self.height + weight / height))
        return replace(
            self, height=height, origin=origin, sounded=time, height_weight=past + weight
        )

    def height_by_shadows(self, motion: Motion, sun_drift: FloatArray) -> float | None:
        """Eq. 4.7, if the shadows go this layer's way to within 20°."""
        drift = np.array(self.drift) - sun_drift if self.drift else np.zeros(2)
        pace = float(np.linalg.norm(drift))
        if pace < 2 * SLOWEST or drift @ [motion.u, motion.v] <= 0.94 * pace * motion.speed:
            return None
        return height_from_speed(motion.speed, pace)


def apart(
    drift: FloatArray,
    height: FloatArray | float,
    other: FloatArray,
    other_height: FloatArray | float,
) -> FloatArray:
    """Below 1 for what belongs to one layer. A height that is NaN fits any.

    The base and the tops of one cloud go the same way at different paces. So where no heights tell
    them apart, a difference in pace counts half as much as one in direction.
    """
    own, others = np.linalg.norm(drift, axis=-1), np.linalg.norm(other, axis=-1)
    above = np.abs(np.log(height / other_height)) / SAME_HEIGHT
    square = np.sum((drift - other) ** 2, axis=-1) - 0.75 * np.isnan(above) * (own - others) ** 2
    sideways = np.sqrt(np.maximum(square, 0)) / (SAME_DRIFT * (own + others) / 2 + SLOWEST)
    return np.fmax(sideways, above)


def group(regions: Regions, known: Sequence[Layer] = ()) -> list[BoolArray]:
    """The members of each layer in view, the best attested first.

    It takes fewer regions to follow a `known` layer than to find a new one.
    """
    drift, height, groups = regions.drift, regions.height, list[BoolArray]()
    free = np.isfinite(drift[:, 0])
    least = max(LEAST_REGIONS, LEAST_SHARE * free.sum())
    distance = apart(drift[:, None], height[:, None], drift, height)
    votes = np.nan_to_num(np.exp(-2 * distance**2) * regions.quality)
    while len(groups) < MOST_LAYERS and free.any():
        core = np.argmax((votes @ free) * free * np.where(np.isnan(height), 0.5, 1))
        if (members := free & (distance[core] < 1)).sum() < least:
            break
        groups.append(members)
        free &= distance[core] > 2
    for layer in known:
        if layer.drift and len(groups) < MOST_LAYERS:
            members = free & (apart(drift, height, np.array(layer.drift), _measured(layer)) < 0.7)
            if members.sum() >= LEAST_TO_FOLLOW:
                groups.append(members)
                free &= ~members
    return groups


def with_other_layers(fine: Regions, coarse: Regions, known: Sequence[Layer]) -> Regions:
    """The `fine` regions, and those of the less exact `coarse` ones that show a further layer.

    Only a layer that is much faster than the fine ones can have escaped them.
    """
    new = np.zeros(len(coarse.drift), bool)
    for members in group(coarse):
        new |= members & (members.sum() >= LEAST_COARSE)
    for layer in (layer for layer in known if layer.drift):
        new |= apart(coarse.drift, coarse.height, np.array(layer.drift), _measured(layer)) < 1
    for members in group(fine):
        pace = np.linalg.norm(np.median(fine.drift[members], axis=0))
        new &= np.linalg.norm(coarse.drift, axis=1) > _FASTER * pace
    both = zip(vars(fine).values(), vars(coarse).values(), strict=True)
    return Regions(*(np.concatenate([own, other[new]]) for own, other in both))


def agreed_height(height: FloatArray, pair: FloatArray) -> tuple[float, int]:
    """The median over the pairs that agree, and the number of regions behind it."""
    known = np.isfinite(height)
    medians = {p: np.median(height[known & (pair == p)]) for p in np.unique(pair[known])}
    if not medians:
        return math.nan, 0
    middle = np.median([*medians.values()])
    kept = known & np.isin(
        pair, [p for p, m in medians.items() if abs(m / middle - 1) < PAIR_ASTRAY]
    )
    return (float(np.median(height[kept])), int(kept.sum())) if kept.sum() > 1 else (math.nan, 0)


def follow(
    layers: Sequence[Layer],
    regions: Regions,
    time: int,
    default: float,
    earlier: Regions | None = None,
) -> list[Layer]:
    """The layers after this look at the sky, lowest first. There is always one.

    Neighbouring regions can share a false match. So a further layer must also show in the `earlier`
    look's regions, if those are given.
    """
    unseen, seen = {layer.number: layer for layer in layers}, list[Layer]()
    for members in group(regions, layers):
        drift = np.median(regions.drift[members], axis=0)
        height, count = agreed_height(regions.height[members], regions.pair[members])
        distances = {
            n: float(apart(drift, height, np.array(old.drift), _measured(old))) if old.drift else 2
            for n, old in unseen.items()
        }
        if distances and min(distances.values()) <= 2:
            layer = unseen.pop(min(distances, key=distances.__getitem__))
        elif earlier and not _shows(earlier, drift, height):
            continue
        else:
            taken = {layer.number for layer in (*layers, *seen)}
            layer = Layer(min(set(range(len(taken) + 1)) - taken), default)
        past, weight = layer.weight * math.exp((layer.seen - time) / MEMORY), float(members.sum())
        drift = (weight * drift + past * np.array(layer.drift or drift)) / (past + weight)
        quality = float(regions.quality[members].mean())
        layer = replace(layer, drift=tuple(drift.tolist()), seen=time, weight=past + weight)
        seen.append(replace(layer, quality=quality).sound(time, height, "stereo", count))
    latest = max([layer.seen for layer in (*layers, *seen)], default=0)
    carried = [
        layer
        for layer in unseen.values()
        if latest - layer.seen < GONE * min(layer.weight / 40, 1) or layer.seen == latest
        if not layer.drift or time - layer.seen < GONE_ALONE
    ]
    kept: list[Layer] = []
    for layer in sorted(
        [*seen, *carried], key=lambda one: -one.weight * math.exp((one.seen - time) / MEMORY)
    ):
        if not any(_are_one(layer, other) for other in kept):
            kept.append(layer)
    kept.sort(key=lambda layer: -layer.seen)
    return lowest_first(kept[:MOST_LAYERS] or [Layer(0, default)])


def _shows(regions: Regions, drift: FloatArray, height: float) -> bool:
    tracked = np.isfinite(regions.drift[:, 0])
    alike = apart(regions.drift[tracked], regions.height[tracked], drift, height) < 1
    return not tracked.any() or alike.sum() >= LEAST_TO_FOLLOW


def _are_one(one: Layer, other: Layer) -> bool:
    """Two layers can grow alike, as when they were the base and the tops of the same clouds."""
    if not (one.drift and other.drift):
        return False
    return bool(
        apart(np.array(one.drift), _measured(one), np.array(other.drift), _measured(other))
        < _ONE_WITHIN
    )


def lowest_first(layers: Sequence[Layer]) -> list[Layer]:
    """Of layers with no height of their own, the one that seems faster is taken to be lower."""
    return sorted(layers, key=lambda layer: (layer.height, -math.hypot(*layer.drift)))


def _measured(layer: Layer) -> float:
    return layer.height if layer.origin == "stereo" else math.nan

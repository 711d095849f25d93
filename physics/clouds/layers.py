"""Clusters the matched blocks into cloud layers, and tracks the layers through the day."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ..results import Motion
from .block_matching import HEIGHTS, BlockMatches, height_from_speed

MOST_LAYERS, LEAST_BLOCKS, LEAST_SHARE = 3, 4, 0.08
"""At most so many layers are tracked. A new one needs so many blocks, and this share of them all.
"""
LEAST_TO_FOLLOW, LEAST_COARSE = 3, 8
"""How many blocks carry a known layer on, and how many half-size blocks show a new one.

Those overlap so much that a few can share one false match.
"""
_FASTER = 2.0
"""How many times faster than the others a layer must be to escape the matching at full size."""
SAME_FLOW, SAME_HEIGHT = 0.2, 0.3
"""The shares by which flow and height may differ within a layer. Cumulus is deep, so its parts do.
"""
_ONE_WITHIN = 1.5
"""Two layers are merged once their `layer_distance` is below this."""
SLOWEST = 3e-4
"""The least flow that matching can tell from none, in slope a second: a third of a cell in 30 s."""
PAIR_OUTLIER = 0.2
"""A pair of cameras whose height is off the others' by this share is left out (Nouri, §4.2.3)."""
MEMORY = 240.0
"""Seconds over which a layer's measurements are averaged."""
EXPIRY, EXPIRY_ALONE = 600, 3 * 3600
"""The seconds for which a layer out of sight is kept: while another is seen, and while none is."""
HEIGHT_SOURCES = ("stereo", "shadow-speed", "ceilometer", "default")
"""What can give a height, best first. A lesser one counts once the better is silent for `EXPIRY`.
"""


_SAME_WAY, _SAME_CAST = 0.94, 0.25
"""The cosine of the angle within which shadows go a layer's way, and the log of the ratio within
which their speed must fit a stereo height.
"""
_SPEED_DISCOUNT, _FOLLOWED_WITHIN, _ESTABLISHED = 0.75, 0.7, 40
"""The share of a squared difference in speed that is ignored without heights; the `layer_distance`
within which blocks carry a known layer on; and the weight from which a layer is kept for all of
`EXPIRY`.
"""


@dataclass(frozen=True)
class Layer:
    """A cloud layer, with its `height` in metres and its optical `flow` in slope a second.

    They were last measured at `height_time` and `flow_time`, in seconds, and rest on
    `height_weight` and `weight` recent blocks. `quality` is the blocks' mean correlation. A layer
    without a flow stands for clouds that have not been tracked yet.
    """

    number: int
    height: float
    height_source: str = "default"
    flow: tuple[float, ...] = ()
    flow_time: int = 0
    height_time: int = 0
    weight: float = 0.0
    height_weight: float = 0.0
    quality: float = 0.0

    @property
    def stereo_height(self) -> float:
        """Its height if a pair of cameras has measured it, and otherwise NaN."""
        return self.height if self.height_source == "stereo" else math.nan

    def distance(self, flow: FloatArray, height: FloatArray | float) -> FloatArray:
        """How unlike this layer blocks with these flows and heights are.

        Below 1, they belong to it.
        """
        return layer_distance(flow, height, np.array(self.flow), self.stereo_height)

    def motion(self, sun_flow: FloatArray | float = 0.0) -> Motion | None:
        """The velocity of its clouds, or of their shadows if the sun's own flow is given."""
        if not self.flow:
            return None
        u, v = (self.height * (np.array(self.flow) - sun_flow)).tolist()
        return Motion(u, v, self.quality)

    def with_height(
        self, time: int, height: float, height_source: str, weight: float = 1.0
    ) -> Layer:
        """The layer with a new measurement of its height averaged in.

        The average is of 1 / height, which is what cameras measure.
        """
        lesser = HEIGHT_SOURCES.index(height_source) > HEIGHT_SOURCES.index(self.height_source)
        if not HEIGHTS[0] / 4 < height < HEIGHTS[1] or (
            lesser and time - self.height_time < EXPIRY
        ):
            return self
        past = self.height_weight * math.exp((self.height_time - time) / MEMORY)
        past *= height_source == self.height_source
        height = float((past + weight) / (past / self.height + weight / height))
        return replace(
            self,
            height=height,
            height_source=height_source,
            height_time=time,
            height_weight=past + weight,
        )

    def height_by_shadows(self, motion: Motion, sun_flow: FloatArray) -> float | None:
        """The layer's height in metres from the `motion` of shadows (Nouri, Eq. 4.7).

        It is None unless the shadows go the layer's way to within 20°.
        """
        flow = np.array(self.flow) - sun_flow if self.flow else np.zeros(2)
        speed = float(np.linalg.norm(flow))
        if speed < 2 * SLOWEST or flow @ [motion.u, motion.v] <= _SAME_WAY * speed * motion.speed:
            return None
        return height_from_speed(motion.speed, speed)


def layer_distance(
    flow: FloatArray,
    height: FloatArray | float,
    other: FloatArray,
    other_height: FloatArray | float,
) -> FloatArray:
    """How unlike two flows and heights are. Below 1, they belong to one layer.

    Flows have shape (..., 2), and a height that is NaN fits any other. The base and the tops of one
    cloud go the same way at different speeds. So where no heights tell them apart, a difference in
    speed counts half as much as one in direction.
    """
    (east, north), (other_east, other_north) = np.moveaxis(flow, -1, 0), np.moveaxis(other, -1, 0)
    own, others = np.hypot(east, north), np.hypot(other_east, other_north)
    above = np.abs(np.log(height) - np.log(other_height)) / SAME_HEIGHT
    square = np.square(east - other_east) + np.square(north - other_north)
    square = square - np.square(own - others) * np.isnan(above) * _SPEED_DISCOUNT
    sideways = np.sqrt(np.maximum(square, 0)) / (SAME_FLOW * (own + others) / 2 + SLOWEST)
    return np.fmax(sideways, above)


def cluster_blocks(blocks: BlockMatches, known: Sequence[Layer] = ()) -> list[BoolArray]:
    """A mask over the blocks for each layer in view, the best supported first.

    It takes fewer blocks to carry a `known` layer on than to find a new one.
    """
    flow, height, groups = blocks.flow, blocks.height, list[BoolArray]()
    free = np.isfinite(flow[:, 0])
    least = max(LEAST_BLOCKS, LEAST_SHARE * free.sum())
    rough = flow.astype(np.float32), height.astype(np.float32)  # There is a value for each two.
    distance = layer_distance(rough[0][:, None], rough[1][:, None], *rough)
    votes = cv2.patchNaNs(np.exp(-2 * np.minimum(distance, 6) ** 2), 0) if free.any() else distance
    quality = np.nan_to_num(blocks.quality).astype(np.float32)
    while len(groups) < MOST_LAYERS and free.any():
        core = np.argmax((votes @ (quality * free)) * free * np.where(np.isnan(height), 0.5, 1))
        if (members := free & (distance[core] < 1)).sum() < least:
            break
        groups.append(members)
        free &= distance[core] > 2
    for layer in known:
        if layer.flow and len(groups) < MOST_LAYERS:
            members = free & (layer.distance(flow, height) < _FOLLOWED_WITHIN)
            if members.sum() >= LEAST_TO_FOLLOW:
                groups.append(members)
                free &= ~members
    return groups


def add_fast_layers(
    fine: BlockMatches, coarse: BlockMatches, known: Sequence[Layer]
) -> BlockMatches:
    """The `fine` blocks, and those of the less exact `coarse` ones that show a further layer.

    Only a layer that is much faster than the others can have escaped the fine blocks.
    """
    new = np.zeros(len(coarse.flow), bool)
    for members in cluster_blocks(coarse):
        new |= members & (members.sum() >= LEAST_COARSE)
    for layer in (layer for layer in known if layer.flow):
        new |= layer.distance(coarse.flow, coarse.height) < 1
    for members in cluster_blocks(fine):
        speed = np.linalg.norm(np.median(fine.flow[members], axis=0))
        new &= np.linalg.norm(coarse.flow, axis=1) > _FASTER * speed
    both = zip(vars(fine).values(), vars(coarse).values(), strict=True)
    return BlockMatches(*(np.concatenate([own, other[new]]) for own, other in both))


def agreed_height(height: FloatArray, pair: FloatArray) -> tuple[float, int]:
    """The median of the blocks' heights over the pairs that agree, and how many blocks gave it."""
    known = np.isfinite(height)
    medians = {p: np.median(height[known & (pair == p)]) for p in np.unique(pair[known])}
    if not medians:
        return math.nan, 0
    middle = np.median([*medians.values()])
    kept = known & np.isin(
        pair, [p for p, m in medians.items() if abs(m / middle - 1) < PAIR_OUTLIER]
    )
    return (float(np.median(height[kept])), int(kept.sum())) if kept.sum() > 1 else (math.nan, 0)


def track_layers(
    layers: Sequence[Layer],
    blocks: BlockMatches,
    time: int,
    default: float,
    earlier: BlockMatches | None = None,
) -> list[Layer]:
    """Update the layers with a tick's blocks, and give them lowest first. There is always one.

    A layer whose height is unknown gets the `default`, in metres. Neighbouring blocks can share a
    false match, so a new layer must also show in the `earlier` tick's blocks, if those are given.
    """
    untracked, tracked = {layer.number: layer for layer in layers}, list[Layer]()
    for members in cluster_blocks(blocks, layers):
        flow = np.median(blocks.flow[members], axis=0)
        height, count = agreed_height(blocks.height[members], blocks.pair[members])
        distances = {
            n: float(old.distance(flow, height)) if old.flow else 2 for n, old in untracked.items()
        }
        if distances and min(distances.values()) <= 2:
            layer = untracked.pop(min(distances, key=distances.__getitem__))
        elif earlier and not _shows(earlier, flow, height):
            continue
        else:
            taken = {layer.number for layer in (*layers, *tracked)}
            layer = Layer(min(set(range(len(taken) + 1)) - taken), default)
        past = layer.weight * math.exp((layer.flow_time - time) / MEMORY)
        weight = float(members.sum())
        flow = (weight * flow + past * np.array(layer.flow or flow)) / (past + weight)
        quality = float(blocks.quality[members].mean())
        layer = replace(layer, flow=tuple(flow.tolist()), flow_time=time, weight=past + weight)
        tracked.append(replace(layer, quality=quality).with_height(time, height, "stereo", count))
    latest = max([layer.flow_time for layer in (*layers, *tracked)], default=0)
    carried = [
        layer
        for layer in untracked.values()
        if latest - layer.flow_time < EXPIRY * min(layer.weight / _ESTABLISHED, 1)
        or layer.flow_time == latest
        if not layer.flow or time - layer.flow_time < EXPIRY_ALONE
    ]
    kept: list[Layer] = []
    for layer in sorted(
        [*tracked, *carried],
        key=lambda one: -one.weight * math.exp((one.flow_time - time) / MEMORY),
    ):
        if not any(_are_one(layer, other) for other in kept):
            kept.append(layer)
    kept.sort(key=lambda layer: -layer.flow_time)
    return lowest_first(kept[:MOST_LAYERS] or [Layer(0, default)])


def _shows(blocks: BlockMatches, flow: FloatArray, height: float) -> bool:
    tracked = np.isfinite(blocks.flow[:, 0])
    alike = layer_distance(blocks.flow[tracked], blocks.height[tracked], flow, height) < 1
    return not tracked.any() or alike.sum() >= LEAST_TO_FOLLOW


def _are_one(one: Layer, other: Layer) -> bool:
    """Whether two layers have grown alike, as when they were the base and the tops of one cloud."""
    tracked = one.flow and other.flow
    return bool(tracked and other.distance(np.array(one.flow), one.stereo_height) < _ONE_WITHIN)


def lowest_first(layers: Sequence[Layer]) -> list[Layer]:
    """Sort layers by height. Of two without a measured height, the faster is taken to be lower."""
    return sorted(layers, key=lambda layer: (layer.height, -math.hypot(*layer.flow)))


def match_shadow_motion(
    layers: Sequence[Layer], shadows: Motion, sun: FloatArray
) -> tuple[int, float] | None:
    """The number of the layer that casts the `shadows`, and the height that their speed implies.

    `sun` is the change of the sun's slope in a second. The result is None if no layer fits.
    """
    fits = []
    for layer in layers:
        if height := layer.height_by_shadows(shadows, sun):
            misfit = abs(math.log(height / layer.height))
            if misfit < _SAME_CAST or layer.height_source != "stereo":
                fits.append(
                    (misfit if layer.height_source != "default" else 1, layer.number, height)
                )
    return min(fits)[1:] if fits else None

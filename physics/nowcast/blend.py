"""What the sky cameras expect, corrected by what the ground sees.

The ground sees all layers' shadows at once. Each layer takes a share of the difference, and keeps
it as it moves on. The ground also teaches how dark each layer's clouds are, and how far their
shadows lie from where they were expected. Either kind of instrument may be missing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..clouds.cover import Cover
from ..clouds.glances import PLANE
from ..clouds.transmittance import KNOTS, Curve, Evidence
from ..geometry.grid import Grid
from .sights import Sight

REMEMBERED = 900.0
"""Seconds in which what the ground has seen gives way to the sky cameras' view, or to the usual."""
USUAL_OVER, IN_VIEW_OVER = 1200.0, 30.0
"""Seconds over which the usual transmittance is averaged: on the ground, and in a view of the whole
sky, which is a wide sample at once."""
BIAS_WORTH = 60.0
"""Seconds of comparison at which half of the sky's bias against the ground is taken out."""
HALF_SEEN = 0.015
"""The weight of a cover at which a cell is halfway from the usual to what was seen."""
OFFSET = 80.0
"""Metres that shadows are expected to lie from where the sky cameras put them."""
MIXED, UNSURE, HALF_SHARP = 0.3, 0.03, 0.5
"""See `doubt`: the share of mixed cells at best, the variance at worst, and the weight halfway."""


@dataclass(frozen=True)
class Drifter:
    """A layer at this tick. `velocity` is its shadows', and None if unknown.

    A layer that sky cameras see has a `cover`, whose middle casts its shadow at `middle`, and a
    `typical` transmittance of its clouds. `growth` is Growth's `change`, and `smoothing` its
    `smoothing` in metres for each second of lead.
    """

    number: int
    velocity: FloatArray | None
    cover: Cover | None = None
    height: float = 0.0
    middle: FloatArray = field(default_factory=lambda: np.zeros(2))
    typical: float = 0.0
    growth: FloatArray | None = None
    smoothing: float = 0.0

    @property
    def grid(self) -> Grid:
        return Grid(PLANE.cells, PLANE.resolution * self.height)


@dataclass(frozen=True)
class Trace:
    """What the ground has shown of one layer.

    `transmittance` and its `weight` are on the near grid. `usual` holds two moments, which are
    means over `watched` seconds.
    """

    transmittance: FloatArray
    weight: FloatArray
    usual: FloatArray = field(default_factory=lambda: np.array([1.0, 1.0]))
    watched: float = 0.0
    curve: Curve = field(default_factory=Curve)
    misfit: Evidence = field(default_factory=lambda: Evidence.none(2))

    @property
    def offset(self) -> FloatArray:
        """Metres east and north, from where its shadows were expected to where they are."""
        return self.misfit.solve(np.zeros(2), np.eye(2) / OFFSET**2)


@dataclass(frozen=True)
class Blend:
    """As of `time`, by each layer's number.

    `excess` is the ground's transmittance less the sky's usual one, summed over `compared` seconds.
    """

    time: int = 0
    traces: dict[str, Trace] = field(default_factory=dict)
    excess: float = 0.0
    compared: float = 0.0

    @property
    def bias(self) -> float:
        """How much more of the beam the ground has lately had than the sky's usual cover gives."""
        return self.excess / (self.compared + BIAS_WORTH)


def update(
    last: Blend,
    time: int,
    near: Grid,
    layers: Sequence[Drifter],
    sight: Sight | None,
    aligns: bool = False,
) -> Blend:
    """Move on to `time`, and take in a `sight`. With `aligns`, it is a map that corrects the
    offsets. Without, it is of a few spots, which correct the usual transmittance.
    """
    gap = min(time - last.time, 3 * REMEMBERED) if last.traces else 1
    traces = [_moved(last.traces.get(str(layer.number)), layer, near, gap) for layer in layers]
    traces = [_watch(*pair, sight, gap) for pair in zip(traces, layers, strict=True)]
    excess, compared = (part * math.exp(-gap / USUAL_OVER) for part in (last.excess, last.compared))
    if sight and not aligns and all(layer.cover for layer in layers):
        seen = float(np.average(sight.transmittance, weights=sight.teaching + 1e-9))
        seconds, usual = min(gap, 120), math.prod(float(trace.usual[0]) for trace in traces)
        excess, compared = excess + seconds * (seen - usual), compared + seconds
    if sight:
        views = [_expect(layer, trace, near) for layer, trace in zip(layers, traces, strict=True)]
        expected = [view[0] for view in views]
        before = [
            e + t.weight * (t.transmittance - e) for e, t in zip(expected, traces, strict=True)
        ]
        doubts = [
            (0.03 + 1 - t.weight) * (t.usual[1] - t.usual[0] ** 2 + 0.002).astype(np.float32)
            + 2 * np.square(p - cv2.blur(p, (5, 5)))
            for p, t in zip(before, traces, strict=True)
        ]
        after = _share_out(sight, before, doubts)
        for k, (layer, trace) in enumerate(zip(layers, traces, strict=True)):
            others = math.prod(after[:k] + after[k + 1 :], start=np.ones_like(sight.weight))
            if layer.cover:
                trace = _learn(trace, near, views[k], others, sight, gap, aligns)
            weight = trace.weight + sight.weight * others.clip(0, 1) * (1 - trace.weight)
            kept = trace.transmittance + (after[k] - trace.transmittance) * (
                sight.weight / (sight.weight + trace.weight * (1 - sight.weight) + 1e-6)
            )
            traces[k] = replace(trace, transmittance=kept, weight=weight)
    by_number = {str(layer.number): t for layer, t in zip(layers, traces, strict=True)}
    return Blend(time, by_number, excess, compared)


def transmittance(layer: Drifter, trace: Trace, opacity: FloatArray) -> FloatArray:
    table = np.interp(np.arange(256) / 255, KNOTS, trace.curve.values(layer.typical))
    return cv2.LUT(cv2.convertScaleAbs(opacity, alpha=255), table.astype(np.float32))


def _moved(trace: Trace | None, layer: Drifter, near: Grid, gap: float) -> Trace:
    if trace is None:
        return Trace(*np.zeros((2, *near.shape), np.float32))
    shift = (0, 0) if layer.velocity is None else layer.velocity * gap
    total, weight = (
        near.resample(image, near, shift)
        for image in (trace.transmittance * trace.weight, trace.weight)
    )
    fade = math.exp(-gap / (60 if layer.velocity is None else REMEMBERED))
    return replace(trace, transmittance=total / (weight + 1e-6), weight=weight * fade)


def _watch(trace: Trace, layer: Drifter, sight: Sight | None, gap: float) -> Trace:
    """Follow the usual transmittance: in the sky if it is seen, or else on the ground."""
    squares: FloatArray
    if layer.cover:
        values = transmittance(layer, trace, layer.cover.opacity[::4, ::4])
        weight, memory = layer.cover.weight[::4, ::4], IN_VIEW_OVER
        squares = values**2 + doubt(layer, trace, values, weight)
    elif sight:
        values, weight, memory = sight.transmittance, sight.weight, USUAL_OVER
        squares = values**2
    else:
        return trace
    if (total := float(weight.sum())) < 1e-3:
        return trace
    present = np.array([(weight * values).sum(), (weight * squares).sum()], float) / total
    watched = trace.watched * math.exp(-gap / memory) + gap
    return replace(
        trace, usual=trace.usual + (present - trace.usual) * gap / watched, watched=watched
    )


def _expect(layer: Drifter, trace: Trace, near: Grid) -> tuple[FloatArray, FloatArray, FloatArray]:
    """On the near grid, by the sky alone: transmittance, opacity, and how well they are known."""
    usual = np.full(near.shape, trace.usual[0], np.float32)
    if not layer.cover:
        return usual, 0 * usual, 0 * usual
    opacity, weight = (
        near.resample(image, layer.grid, layer.middle + trace.offset)
        for image in (layer.cover.opacity, layer.cover.weight)
    )
    seen = weight / (weight + HALF_SEEN)
    return usual + seen * (transmittance(layer, trace, opacity) - usual), opacity, seen


def _share_out(
    sight: Sight, before: Sequence[FloatArray], doubts: Sequence[FloatArray]
) -> list[FloatArray]:
    """Each layer's transmittance, so that their product is what was seen.

    A layer takes the more of the difference, the more it is in doubt and the better it shows
    through the others. Higher layers take only its broad part, and the lowest takes the rest.
    """
    seen, after, one = sight.transmittance, list(before), np.ones_like(sight.weight)
    if len(before) == 1:
        return [seen]
    for k in range(1, len(before)):
        for side in (31, 11, 5):
            others = [math.prod(after[:j] + after[j + 1 :], start=one) for j in range(len(after))]
            noise = sum(doubts[j] * others[j] ** 2 for j in range(len(after)) if j != k)
            weight = sight.weight * others[k] / (noise + 1e-4)
            pull, mass = (
                cv2.blur(weight * v, (side, side)) for v in (seen - others[k] * after[k], others[k])
            )
            after[k] = np.clip(after[k] + pull / (mass + 1 / doubts[k]), 0, 1)
        after[k] = np.maximum(after[k], np.minimum(seen, 1) * (sight.weight > 0.3))
    above = math.prod(after[1:], start=one)
    after[0] = np.clip((seen * above + 0.003 * before[0]) / (above**2 + 0.003), 0, 1.02)
    return after


def _learn(
    trace: Trace,
    near: Grid,
    view: tuple[FloatArray, FloatArray, FloatArray],
    others: FloatArray,
    sight: Sight,
    gap: float,
    aligns: bool,
) -> Trace:
    expected, opacity, seen = view
    some = np.flatnonzero(sight.teaching > 0.3)
    some = some[:: len(some) // 1500 * 2 + 1]
    if not some.size:
        return trace

    def at(image: FloatArray) -> FloatArray:
        return image.ravel()[some]

    weight = at(seen) * np.float32(sight.worth * min(gap, 30) / len(some))
    curve = trace.curve.learn(at(opacity), at(others), at(sight.transmittance), weight, gap)
    if not aligns:
        return replace(trace, curve=curve)
    # Shadows that lie a little further on differ from the expected ones by their gradient.
    smooth = cv2.GaussianBlur(expected, (0, 0), 2)
    miss = cv2.GaussianBlur((sight.transmittance - expected * others) * sight.weight, (0, 0), 2)
    east, south = (
        cv2.Sobel(smooth, -1, dx, 1 - dx, scale=1 / 8 / near.resolution) for dx in (1, 0)
    )
    design = np.stack([-at(east), at(south)]) * at(others)
    misfit = trace.misfit.add(design, at(miss) + trace.offset @ design, weight, gap)
    return replace(trace, curve=curve, misfit=misfit)


def doubt(layer: Drifter, trace: Trace, through: FloatArray, weight: FloatArray) -> FloatArray:
    """The variance of a cell of the sky. The worse it is seen, the likelier that what seems a thin
    cloud is a mix of thick ones and gaps.
    """
    darkest = np.float32(trace.curve.values(layer.typical)[-1])
    mixed = MIXED + (1 - MIXED) / (1 + weight / HALF_SHARP)
    return mixed * (1 - through) * np.maximum(through - darkest, 0) + UNSURE / (
        1 + weight / HALF_SHARP
    )

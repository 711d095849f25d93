"""Blends the sky cameras' estimate of each layer's shadows with observations on the ground.

The ground sees all layers' shadows at once. Each layer takes a share of the difference, and keeps
it as it moves on. The ground also shows how dark each layer's clouds are, and how far their shadows
lie from where they were expected. Either kind of instrument may be missing. The method is our own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..clouds.composite import Composite
from ..clouds.rectification import SKY_GRID
from ..clouds.transmittance import KNOTS, TransmittanceCurve
from ..geometry.grid import Grid
from ..numerics.compiled import compiled
from ..numerics.least_squares import NormalEquations
from .ground_observations import GroundObservation

CORRECTION_MEMORY = 900.0
"""The time constant, in seconds, with which a ground observation gives way to the sky's estimate.
"""
GROUND_MEAN_MEMORY, SKY_MEAN_MEMORY = 1200.0, 30.0
"""The seconds over which the mean transmittance is averaged: on the ground, and from the sky
cameras, which see a wide sample at once.
"""
BIAS_PRIOR = 60.0
"""The seconds of comparison after which half of the sky's bias against the ground is corrected."""
HALF_OBSERVED = 0.015
"""The composite's weight at which a cell lies halfway between the mean and what was observed."""
OFFSET_SPREAD = 80.0
"""How many metres shadows are expected to lie from where the sky cameras put them."""
MIXED, WORST_VARIANCE, HALF_SHARP = 0.3, 0.03, 0.5
"""For the variance of a cell of the sky: the share of cells that mix cloud and gaps even when they
are well observed, the variance of one that is not observed at all, and the weight that lies
halfway.
"""


_FADED, _COMPARED, _FITTED = 60, 120, 30
"""Seconds: in which a correction fades if the motion is unknown, and the most that one observation
counts for in the bias and in the regressions.
"""
_FORGOTTEN, _LEAST_VARIANCE, _EDGE_WINDOW = 0.03, 0.002, (5, 5)
"""A layer's error variance: the share that remains where the ground has just seen it, its floor,
and the cells over which an edge adds to it.
"""
_SCALES, _RIDGE, _BRIGHTEST = (31, 11, 5), 0.003, 1.02
"""For dividing a map among layers: the windows in cells in which a higher layer is corrected, the
pull of the lowest layer to its earlier value, and its highest transmittance.
"""
_TRUSTED, _FIT_CELLS = 0.3, 1500
"""The weight above which a cell counts as observed, and about how many such cells a regression
uses.
"""


@dataclass(frozen=True)
class ShadowLayer:
    """A cloud layer at one tick, as the source of shadows that move at `velocity`, in m/s.

    The velocity is None if it is unknown. A layer that sky cameras see also has a `composite` of
    its opacity, a `height` in metres, and the `mean_transmittance` of clouds at that height. The
    composite's middle casts its shadow at `centre`, in metres from the origin. `growth` is the
    expected change of its opacity, and `smoothing` the blur in metres for each second of lead.
    """

    number: int
    velocity: FloatArray | None
    composite: Composite | None = None
    height: float = 0.0
    centre: FloatArray = field(default_factory=lambda: np.zeros(2))
    mean_transmittance: float = 0.0
    growth: FloatArray | None = None
    smoothing: float = 0.0

    @property
    def grid(self) -> Grid:
        """The composite's grid in metres, at the layer's height."""
        return Grid(SKY_GRID.cells, SKY_GRID.resolution * self.height)


@dataclass(frozen=True)
class GroundCorrection:
    """What observations on the ground have shown of one layer.

    `transmittance` and its `weight` are on the blending grid. `moments` holds the layer's mean
    transmittance and mean square, over the last `duration` seconds. `curve` gives its transmittance
    by opacity, and `offset_regression` where its shadows fall.
    """

    transmittance: FloatArray
    weight: FloatArray
    moments: FloatArray = field(default_factory=lambda: np.array([1.0, 1.0]))
    duration: float = 0.0
    curve: TransmittanceCurve = field(default_factory=TransmittanceCurve)
    offset_regression: NormalEquations = field(default_factory=lambda: NormalEquations.none(2))

    @property
    def offset(self) -> FloatArray:
        """The metres east and north from the layer's expected shadows to the observed ones."""
        return self.offset_regression.solve(np.zeros(2), np.eye(2) / OFFSET_SPREAD**2)


@dataclass(frozen=True)
class Blend:
    """Each layer's correction from the ground at `time`, by the layer's number.

    `excess` is the ground's transmittance minus the sky's mean, summed over `compared` seconds.
    """

    time: int = 0
    corrections: dict[str, GroundCorrection] = field(default_factory=dict)
    excess: float = 0.0
    compared: float = 0.0

    @property
    def bias(self) -> float:
        """How much more of the beam the ground has lately had than the sky cameras' mean gives."""
        return self.excess / (self.compared + BIAS_PRIOR)


def update_blend(
    last: Blend,
    time: int,
    grid: Grid,
    layers: Sequence[ShadowLayer],
    observation: GroundObservation | None,
    aligns: bool = False,
) -> Blend:
    """Advect each layer's correction to `time`, and update it with an `observation` on `grid`.

    With `aligns`, the observation is a map, which also corrects where the shadows fall. Otherwise
    it is of a few spots, which correct the bias of the mean transmittance.
    """
    gap = min(time - last.time, 3 * CORRECTION_MEMORY) if last.corrections else 1
    corrections = [
        _advect(last.corrections.get(str(layer.number)), layer, grid, gap) for layer in layers
    ]
    corrections = [
        _update_moments(*pair, observation, gap) for pair in zip(corrections, layers, strict=True)
    ]
    excess, compared = (
        part * math.exp(-gap / GROUND_MEAN_MEMORY) for part in (last.excess, last.compared)
    )
    if observation and not aligns and all(layer.composite for layer in layers):
        seen = float(np.average(observation.transmittance, weights=observation.fit_weight + 1e-9))
        seconds = min(gap, _COMPARED)
        mean = math.prod(float(correction.moments[0]) for correction in corrections)
        excess, compared = excess + seconds * (seen - mean), compared + seconds
    if observation:
        estimates = [
            _sky_estimate(layer, correction, grid)
            for layer, correction in zip(layers, corrections, strict=True)
        ]
        expected = [estimate[0] for estimate in estimates]
        before = [
            e + t.weight * (t.transmittance - e) for e, t in zip(expected, corrections, strict=True)
        ]
        variances = [
            (_FORGOTTEN + 1 - t.weight)
            * (t.moments[1] - t.moments[0] ** 2 + _LEAST_VARIANCE).astype(np.float32)
            + 2 * np.square(p - cv2.blur(p, _EDGE_WINDOW))
            for p, t in zip(before, corrections, strict=True)
        ]
        after = _split_among_layers(observation, before, variances)
        for k, (layer, correction) in enumerate(zip(layers, corrections, strict=True)):
            others = math.prod(after[:k] + after[k + 1 :], start=np.ones_like(observation.weight))
            if layer.composite:
                correction = _fit_to_ground(
                    correction, grid, estimates[k], others, observation, gap, aligns
                )
            weight = correction.weight + observation.weight * others.clip(0, 1) * (
                1 - correction.weight
            )
            kept = correction.transmittance + (after[k] - correction.transmittance) * (
                observation.weight
                / (observation.weight + correction.weight * (1 - observation.weight) + 1e-6)
            )
            corrections[k] = replace(correction, transmittance=kept, weight=weight)
    by_number = {str(layer.number): t for layer, t in zip(layers, corrections, strict=True)}
    return Blend(time, by_number, excess, compared)


def layer_transmittance(
    layer: ShadowLayer, correction: GroundCorrection, opacity: FloatArray
) -> FloatArray:
    """A layer's transmittance from 0 to 1, for each cell of an image of its `opacity`."""
    table = np.interp(
        np.arange(256) / 255, KNOTS, correction.curve.values(layer.mean_transmittance)
    )
    return cv2.LUT(cv2.convertScaleAbs(opacity, alpha=255), table.astype(np.float32))


def _advect(
    correction: GroundCorrection | None, layer: ShadowLayer, grid: Grid, gap: float
) -> GroundCorrection:
    """Advect a correction by `gap` seconds and lower its weight, or begin an empty one."""
    if correction is None:
        return GroundCorrection(*np.zeros((2, *grid.shape), np.float32))
    shift = (0, 0) if layer.velocity is None else layer.velocity * gap
    total, weight = (
        grid.resample(image, grid, shift)
        for image in (correction.transmittance * correction.weight, correction.weight)
    )
    fade = math.exp(-gap / (_FADED if layer.velocity is None else CORRECTION_MEMORY))
    return replace(correction, transmittance=total / (weight + 1e-6), weight=weight * fade)


def _update_moments(
    correction: GroundCorrection,
    layer: ShadowLayer,
    observation: GroundObservation | None,
    gap: float,
) -> GroundCorrection:
    """Update the layer's mean moments from the sky cameras, or else from the ground."""
    squares: FloatArray
    if layer.composite:
        values = layer_transmittance(layer, correction, layer.composite.opacity[::4, ::4])
        weight, memory = layer.composite.weight[::4, ::4], SKY_MEAN_MEMORY
        squares = values**2 + transmittance_variance(layer, correction, values, weight)
    elif observation:
        values, weight, memory = observation.transmittance, observation.weight, GROUND_MEAN_MEMORY
        squares = values**2
    else:
        return correction
    if (total := float(weight.sum())) < 1e-3:
        return correction
    present = np.array([(weight * values).sum(), (weight * squares).sum()], float) / total
    duration = correction.duration * math.exp(-gap / memory) + gap
    return replace(
        correction,
        moments=correction.moments + (present - correction.moments) * gap / duration,
        duration=duration,
    )


def _sky_estimate(
    layer: ShadowLayer, correction: GroundCorrection, grid: Grid
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The sky cameras' transmittance and opacity on the grid, and their weight from 0 to 1."""
    mean = np.full(grid.shape, correction.moments[0], np.float32)
    if not layer.composite:
        return mean, 0 * mean, 0 * mean
    opacity, weight = (
        grid.resample(image, layer.grid, layer.centre + correction.offset)
        for image in (layer.composite.opacity, layer.composite.weight)
    )
    seen = weight / (weight + HALF_OBSERVED)
    return mean + seen * (layer_transmittance(layer, correction, opacity) - mean), opacity, seen


def _split_among_layers(
    observation: GroundObservation, before: Sequence[FloatArray], variances: Sequence[FloatArray]
) -> list[FloatArray]:
    """Divide the observed transmittance among the layers, so that their product gives it.

    A layer takes more of the difference the larger its error variance is, and the better it shows
    through the others. The higher layers take only its broad part, and the lowest takes the rest.
    """
    seen, after, one = observation.transmittance, list(before), np.ones_like(observation.weight)
    if len(before) == 1:
        return [seen]
    for k in range(1, len(before)):
        for side in _SCALES:
            others = [math.prod(after[:j] + after[j + 1 :], start=one) for j in range(len(after))]
            noise = sum(variances[j] * others[j] ** 2 for j in range(len(after)) if j != k)
            weight = observation.weight * others[k] / (noise + 1e-4)
            pull, mass = (
                cv2.blur(weight * v, (side, side)) for v in (seen - others[k] * after[k], others[k])
            )
            after[k] = np.clip(after[k] + pull / (mass + 1 / variances[k]), 0, 1)
        after[k] = np.maximum(after[k], np.minimum(seen, 1) * (observation.weight > _TRUSTED))
    above = math.prod(after[1:], start=one)
    after[0] = np.clip((seen * above + _RIDGE * before[0]) / (above**2 + _RIDGE), 0, _BRIGHTEST)
    return after


def _fit_to_ground(
    correction: GroundCorrection,
    grid: Grid,
    estimate: tuple[FloatArray, FloatArray, FloatArray],
    others: FloatArray,
    observation: GroundObservation,
    gap: float,
    aligns: bool,
) -> GroundCorrection:
    """Fit the layer's transmittance curve to an observation, and with `aligns` its offset."""
    expected, opacity, seen = estimate
    some = np.flatnonzero(observation.fit_weight > _TRUSTED)
    some = some[:: len(some) // _FIT_CELLS * 2 + 1]
    if not some.size:
        return correction

    def at(image: FloatArray) -> FloatArray:
        return image.ravel()[some]

    weight = at(seen) * np.float32(observation.precision * min(gap, _FITTED) / len(some))
    curve = correction.curve.update(
        at(opacity), at(others), at(observation.transmittance), weight, gap
    )
    if not aligns:
        return replace(correction, curve=curve)
    # Shadows that lie a little further on differ from the expected ones by their gradient.
    smooth = cv2.GaussianBlur(expected, (0, 0), 2)
    residual = cv2.GaussianBlur(
        (observation.transmittance - expected * others) * observation.weight, (0, 0), 2
    )
    east, south = (
        cv2.Sobel(smooth, -1, dx, 1 - dx, scale=1 / 8 / grid.resolution) for dx in (1, 0)
    )
    design = np.stack([-at(east), at(south)]) * at(others)
    regression = correction.offset_regression.add(
        design, at(residual) + correction.offset @ design, weight, gap
    )
    return replace(correction, curve=curve, offset_regression=regression)


def transmittance_variance(
    layer: ShadowLayer, correction: GroundCorrection, transmittance: FloatArray, weight: FloatArray
) -> FloatArray:
    """The variance of each cell's transmittance, given the sky cameras' `weight` for it.

    The worse a cell is seen, the likelier it is that what seems thin cloud mixes thick cloud and
    gaps.
    """
    darkest = np.float32(correction.curve.values(layer.mean_transmittance)[-1])
    found = np.empty(transmittance.shape, np.float32)
    _variance(darkest, transmittance.ravel(), weight.ravel().reshape(found.size), found.ravel())
    return found


@compiled
def _variance(
    darkest: np.float32, transmittance: FloatArray, weight: FloatArray, found: FloatArray
) -> None:
    zero, one = np.float32(0), np.float32(1)
    for k in range(len(found)):
        blurred = one / (one + weight[k] * np.float32(1 / HALF_SHARP))
        mixed = np.float32(MIXED) + np.float32(1 - MIXED) * blurred
        between = (one - transmittance[k]) * max(transmittance[k] - darkest, zero)
        found[k] = mixed * between + np.float32(WORST_VARIANCE) * blurred

"""Builds each cloud layer's transmittance field, ready to be advected."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import cv2
import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ..clouds.composite import Composite
from ..clouds.rectification import SKY_GRID
from ..geometry.grid import Grid
from ..numerics.compiled import compiled
from ..numerics.resizing import enlarge, shrink
from .advection import Anomaly, TransmittanceField, extend_upwind, moments, weighted_anomaly
from .blending import (
    HALF_OBSERVED,
    Blend,
    GroundCorrection,
    ShadowLayer,
    layer_transmittance,
    transmittance_variance,
)

SPREADING = 80.0
"""The metres over which a correction from the ground reaches beyond what was observed."""
HAZY_FROM, _RINGS = 3.0, 8
"""Beyond this slope a camera shows where clouds are, but not how many.

There its mean is corrected ring by ring, with so many rings for each unit of slope.
"""


_LEAST_WEIGHT, _SPREAD_PRIOR, _RING_PRIOR, _TAPER = 0.02, 0.15, 5, 0.15
"""The weight below which a ground correction is left out; the weights that pull a spread correction
and a ring's mean towards 0; and the share of the grid's half width over which a correction tapers
off.
"""


def transmittance_fields(
    blend: Blend,
    grid: Grid,
    layers: Sequence[ShadowLayer],
    decorrelation_time: float,
    periodic: bool,
) -> list[TransmittanceField]:
    """Each cloud layer's transmittance field, ready to be advected.

    A field holds the sky cameras' estimate, its correction from ground observations on the blending
    `grid`, and its growth. A layer that no sky camera sees is extended upwind, fading over the
    seconds of `decorrelation_time`. With `periodic`, the pattern in view repeats beyond it, as in
    Nouri's thesis (§4.5).
    """
    found = []
    for layer in layers:
        correction = blend.corrections[str(layer.number)]
        mean_moments = np.append(correction.moments, 0).astype(np.float32)
        seen = moments(correction.transmittance, 0)
        mean_moments[:2] = np.clip(
            mean_moments[:2] + blend.bias / len(layers), 0, mean_moments[:2].clip(1)
        )
        if layer.composite:
            wide = _sky_anomaly(layer, layer.composite, correction, mean_moments, periodic)
        else:
            alone = Anomaly(weighted_anomaly(seen, mean_moments, correction.weight), grid)
            wide = extend_upwind(alone, correction.weight, layer.velocity, decorrelation_time)
        anomalies = [wide]
        if correction.weight.max() > _LEAST_WEIGHT:
            anomalies.append(
                ground_anomaly(seen, correction.weight, wide.on(grid) + mean_moments, grid)
            )
        if layer.growth is not None:
            change = layer.growth * np.float32(
                correction.curve.values(layer.mean_transmittance)[-1] - 1
            )
            growth_grid = Grid(len(change), 2 * layer.grid.half / len(change))
            values = cv2.merge([change, change, 0 * change])
            anomalies.append(Anomaly(values, growth_grid, wide.middle, grows=True))
        found.append(
            TransmittanceField(tuple(anomalies), mean_moments, layer.velocity, layer.smoothing)
        )
    return found


def ground_anomaly(
    observed: FloatArray, weight: FloatArray, expected: FloatArray, grid: Grid
) -> Anomaly:
    """The anomaly that corrects `expected` moments to `observed` ones, and a little beyond."""
    own, sigma = weighted_anomaly(observed, expected, weight), SPREADING / grid.resolution / 4
    total, mass = (cv2.GaussianBlur(shrink(v, 4), (0, 0), sigma) for v in (own, weight))
    around = enlarge(total / (mass + _SPREAD_PRIOR)[..., None], own)
    values = own + cv2.multiply(around, cv2.merge([1 - weight] * 3))
    return Anomaly(values * _fading(grid), grid)


@cache
def _fading(grid: Grid) -> FloatArray:
    """A taper to 0 at the grid's edge, so that a correction leaves no seam there."""
    inside = np.clip((1 - np.abs(grid.axis) / grid.half) / _TAPER, 0, 1)
    return np.dstack([np.outer(inside, inside)] * 3).astype(np.float32)


@cache
def _rings() -> tuple[IntArray, FloatArray]:
    """Each cell's ring around the zenith, and from 0 to 1 how hazy each ring is."""
    ring = (np.linalg.norm(SKY_GRID.centres(), axis=-1) * _RINGS).astype(np.uint8)
    return ring, np.clip(np.arange(256) / _RINGS - HAZY_FROM, 0, 1)


def _sky_anomaly(
    layer: ShadowLayer,
    composite: Composite,
    correction: GroundCorrection,
    mean_moments: FloatArray,
    periodic: bool,
) -> Anomaly:
    """The sky cameras' moments of a layer minus its mean, placed where its shadows fall."""
    transmittance = layer_transmittance(layer, correction, composite.opacity)
    variance = transmittance_variance(layer, correction, transmittance, composite.weight)
    ring, hazy = _rings()
    images = transmittance, variance, composite.weight
    seen, mean, square = (_seen(images[2][::3, ::3]), *(image[::3, ::3] for image in images[:2]))
    some, mass = ring[::3, ::3].ravel(), np.bincount(ring[::3, ::3].ravel(), seen.ravel(), 256)
    usual = [  # A far ring is made as cloudy as the sky usually is.
        own + hazy * np.bincount(some, (seen * (part - own)).ravel(), 256) / (mass + _RING_PRIOR)
        for part, own in zip((mean, mean**2 + square), mean_moments[:2], strict=True)
    ]
    values = np.empty((*ring.shape, 3), np.float32)
    by_cell = (cv2.LUT(ring, one.astype(np.float32)) for one in usual)
    _subtract(*[*(image.reshape(ring.size) for image in (*images, *by_cell)), values.ravel()])
    east, north = (layer.centre + correction.offset).tolist()
    if not periodic:
        return Anomaly(values, layer.grid, (east, north))
    edge = SKY_GRID.cells // 6  # The square within the circle that a camera sees.
    grid = Grid(SKY_GRID.cells - 2 * edge, layer.grid.resolution)
    return Anomaly(values[edge:-edge, edge:-edge], grid, (east, north), border=cv2.BORDER_WRAP)


def _seen(weight: Any) -> Any:
    return weight / (weight + np.float32(HALF_OBSERVED))


@compiled
def _subtract(
    transmittance: FloatArray,
    variance: FloatArray,
    weight: FloatArray,
    usual_mean: FloatArray,
    usual_square: FloatArray,
    values: FloatArray,
) -> None:
    for k in range(len(weight)):
        mean, seen = transmittance[k], _seen(weight[k])
        values[3 * k] = (mean - usual_mean[k]) * seen
        values[3 * k + 1] = (mean * mean + variance[k] - usual_square[k]) * seen
        values[3 * k + 2] = seen

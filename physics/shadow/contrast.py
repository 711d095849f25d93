"""Fits each camera's response curve and veil to the contrast between neighbouring fields.

Two cells that lie close together get the same light, so the ratio of their linear brightness stays
the same whatever the clouds, the exposure and the ground's wetness are. A response curve changes
that ratio when both grow brighter, and a veil flattens it when both fall into shadow. Haze does
that too, but grows with distance. The method is our own, and its constants were chosen on synthetic
scenes.
"""

from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ..numerics.least_squares import NormalEquations
from .gains import log
from .mosaic import Mosaic
from .response import linearise
from .veil import scattered_light, veil_pixels

TERMS = 4
"""Each camera has a curve's two coefficients, its veil, and the haze for each kilometre."""
_COMMON, _OWN = np.array([[0.6, 0.6, 0.1, 0.05], [0.15, 0.15, 0.02, 0.001]])
"""The expected size of each term: of what all cameras share, and of each one's own part."""
OVERNIGHT = np.array([0.1, 0.1, 0.2, 0.05])
"""By how much each term may change from one day to the next."""
_LIMITS = (-0.5, -0.15, -0.3, -0.1), (1.0, 0.8, 0.6, 0.3)
"""The terms' limits. They keep the curve rising, and a steeper one would trade against the veil."""
_ONE_CHANNEL_FULL = 0.5
"""Coloured ground that is brighter than this may have saturated one channel."""
_PAIRS, _APART = 400, 40.0
"""How many pairs of cells each camera has, and the metres between the two."""
_NOISE, _OF_VEIL, _OF_CHANGE, _INDEPENDENT = 0.03, 0.05, 0.1, 0.05
"""The error of a change of log contrast: at least, for each unit of the veil's effect, and for each
unit by which the pair's light has changed. A pair counts for the last.
"""


@dataclass(frozen=True)
class Frames:
    """One tick's `signal` as it was decoded, and the cameras' `thumbnails`."""

    signal: FloatArray
    thumbnails: FloatArray


def contrasting_pairs(mosaic: Mosaic, image: FloatArray) -> IntArray:
    """Each camera's pairs of elements that differ most in an evenly lit `image`, but lie in fields.

    The shape is (3, 2, cameras, pairs): three cells side by side stand for each of the two.
    """
    apart = max(round(_APART / mosaic.grid.resolution), 1)
    side, found = apart // 4, np.zeros((2, len(mosaic.counts), _PAIRS), int)
    for k, part in enumerate(mosaic.slices.values()):
        west = np.arange(part.start + side, part.stop - apart - side, 2 * side + 1)
        pairs = np.array([west, west + apart])[
            :, mosaic.cell[west + apart] - mosaic.cell[west] == apart
        ]
        left, middle, right = log(image[[pairs - side, pairs, pairs + side]])
        contrast = np.abs(np.subtract(*(left + middle + right))) / 3 - np.abs(left - right).sum(0)
        best = np.argsort(-contrast, kind="stable")[: min(_PAIRS, np.isfinite(contrast).sum() // 4)]
        found[:, k, : len(best)] = pairs[:, best]
    return np.array([found - side // 2, found, found + side // 2])


def fit_terms(known: NormalEquations, curved: bool) -> FloatArray:
    """Each camera's terms, with shape (cameras, TERMS). The curves are sRGB's unless `curved`."""
    cameras = len(known.moment) // TERMS
    common, own = np.diag(_COMMON**2), np.diag(_OWN**2)
    covariance = np.kron(np.ones((cameras, cameras)), common) + np.kron(np.eye(cameras), own)
    normal = known.normal + np.linalg.inv(covariance)
    terms = np.linalg.solve(normal, known.moment).reshape(-1, TERMS).clip(*_LIMITS)
    terms[:, :2] *= curved
    # The veils and the haze are fitted again, to the curves as they are now.
    free, flat = np.arange(terms.size) % TERMS >= 2, terms.ravel()
    moment = known.moment[free] - normal[free][:, ~free] @ flat[~free]
    flat[free] = np.linalg.solve(normal[free][:, free], moment)
    return terms.clip(*_LIMITS) + 0.0


def add_contrasts(
    known: NormalEquations,
    mosaic: Mosaic,
    pairs: IntArray,
    frames: tuple[Frames, Frames],
    curved: bool,
    gap: float,
    earlier: NormalEquations | None = None,
) -> NormalEquations:
    """Add two ticks' `frames` on the mosaic, `gap` seconds apart, by one Gauss-Newton step.

    The step starts from the fit to what is `known` and to what `earlier` days have left.
    """
    earlier = earlier or NormalEquations.none(len(known.moment))
    terms, middle = fit_terms(known + earlier, curved), pairs[1, 0]
    # The axes are the tick, the pair's cell, the camera and the pair.
    signal = np.array([one.signal[pairs].mean(axis=0) for one in frames])
    linear = np.stack([linearise(signal[:, :, k], own[:2]) for k, own in enumerate(terms)], axis=2)
    blurred = (scattered_light(one.thumbnails, terms[:, :2]) for one in frames)
    scattered = np.array([one.take(veil_pixels(mosaic)[middle]) for one in blurred])[:, None]
    far = mosaic.distance[middle] / 1000
    stray = (terms[:, 2:3] + terms[:, 3:] * far) * scattered
    usable = (middle != pairs[1, 1]) & (
        (linear - stray > 0.002) & (signal < _ONE_CHANNEL_FULL)
    ).all(axis=(0, 1))
    if usable.sum() < 20:
        return known
    camera, far = np.nonzero(usable)[0], far[usable]
    signal, linear, scattered, stray = (a[..., usable] for a in (signal, linear, scattered, stray))
    logs = np.log(linear - stray)

    def change(values: FloatArray) -> FloatArray:
        return values[1, 0] - values[1, 1] - values[0, 0] + values[0, 1]

    # The slopes are those at an unchanged contrast, or the fit would explain noise by itself.
    light = np.exp(logs.mean(0) + logs.mean(1, keepdims=True) - logs.mean((0, 1)))
    signal, whole = signal * (light + stray) / linear, 1 + stray / light
    of_veil = -change(scattered / light)
    slopes = np.array([change(signal * whole), change(signal**3 * whole), of_veil, of_veil * far])
    target = (terms[camera].T * slopes).sum(axis=0) - change(logs)
    own = camera == np.arange(len(terms))[:, None]
    design, step = (own[:, None] * slopes).reshape(terms.size, -1), (logs[1] - logs[0]).mean(axis=0)
    exposure = np.array([np.median(step[some]) if some.any() else 0 for some in own])
    error = _NOISE + _OF_VEIL * np.abs(of_veil) + _OF_CHANGE * np.abs(step - exposure[camera])
    result = known
    for _ in range(2):
        off = (target - fit_terms(result + earlier, curved).ravel() @ design) / (1.5 * error)
        result = known.add(design, target, _INDEPENDENT / (error * (1 + off**2)) ** 2, gap)
    return result

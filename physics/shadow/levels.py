"""What full sun and full shadow look like at this tick.

Kuhn's Eq. 17 takes exposure as fixed, DHI as even and the air as clear. None is, and the image
shows by how much: its flat, bright parts are in full sun and its flat, dark parts in full shadow.
One small Bayesian fit to those parts and to the radiometers gives the terms of

    brightness / gain = T · beam + sky(x) · DHI(x)
                        + haze · air(x) · (mean T - T) · beam
                        + (1 - T) · sheen(x) · DHI

T is the transmittance, and `beam` the clear sky's direct light on level ground. `sheen` stands in
for a missing shaded reference: ground looks darker against the sun than with it, but not in shade.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.clock import HOUR
from ..compiled import compiled
from ..geometry.grid import Grid
from ..quantiles import quantile
from ..radiometry.conditions import Conditions
from .ground import Ground

BLOCKS = 40
"""The fit runs on this many blocks a side."""
KNOTS = 5
"""The DHI field is bilinear between this many knots a side."""
DHI_LENGTH, DHI_SPREAD = 1100.0, 0.1
"""DHI under broken cloud: its correlation length in metres, and its relative spread."""
JITTER = 0.025
"""One frame's relative exposure error."""
SAME_LEVEL = 0.012
"""Shares of the beam: how closely blocks in the same light agree."""
FLAT_SLOPE = 0.025
"""Shares of the beam per block. The shadow of thin cloud is smooth too, but it slopes."""
INDEPENDENT = 1 / 16
"""Neighbouring blocks share their errors, so each counts as this much of a measurement."""

GLINT = 1.6
"""A cell that seems to get this many times the clear sky's beam is a reflection."""
T_RANGE = (-0.2, 1.2)
"""Of a transmittance with its noise, which must average out."""

_GAIN, _BEAM, _HAZE, _SHEEN, _DHI = 0, 1, 2, slice(3, 5), slice(5, None)
_TERMS = 5 + KNOTS**2


@dataclass(frozen=True)
class Scene:
    """What a fit looks at. `facing` is how much each cell is seen against the sun, -1 to 1."""

    ground: Ground
    facing: FloatArray
    grid: Grid
    now: Conditions
    cameras: int


@dataclass(frozen=True)
class Levels:
    """`beam` is in W/m², `dhi` holds the knots' values, and `sunshine` is the mean T.

    `support` is the share of the flat blocks that the fit explains as full sun or full shadow.
    """

    time: int
    gain: float
    beam: float
    haze: float
    sheen: FloatArray
    dhi: FloatArray
    sunshine: float
    support: float

    def dhi_map(self, cells: int) -> FloatArray:
        weights = _between_knots(cells)
        return weights @ self.dhi.astype(np.float32).reshape(KNOTS, KNOTS) @ weights.T

    def read(
        self, brightness: FloatArray, drift: FloatArray, scene: Scene, dhi: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Each cell's T, which is NaN for a glint, and its brightness over that in full sun.

        `drift` is by how much the ground has brightened since its references.
        """
        terms = self.gain, self.beam, self.haze, self.sunshine, *self.sheen * self.dhi.mean()
        images = brightness, drift, scene.ground.sky, scene.ground.haze, scene.facing, dhi
        through, of_full_sun = np.empty_like(brightness), np.empty_like(brightness)
        flat = tuple(image.ravel() for image in images)
        _read(np.array(terms, np.float32), flat, through.ravel(), of_full_sun.ravel())
        return through, of_full_sun


@compiled
def _read(
    terms: FloatArray, images: tuple[FloatArray, ...], through: FloatArray, of_full_sun: FloatArray
) -> None:
    gain, beam, haze, sunshine, even, against = terms
    brightness, drift, sky, distance, facing, dhi = images
    for k in range(len(through)):
        air = min(haze * beam * distance[k], np.float32(0.5) * beam)
        level = sky[k] * dhi[k] + air * sunshine
        dark = gain * (level + even + against * facing[k])
        bright = max(gain * (level - air + beam), dark + np.float32(0.2) * beam)
        value = brightness[k] / drift[k]
        share = (value - dark) / (bright - dark)
        kept = min(max(share, np.float32(T_RANGE[0])), np.float32(T_RANGE[1]))
        through[k] = kept if share < np.float32(GLINT) else np.float32(np.nan)
        of_full_sun[k] = value / bright


@lru_cache(4)
def _between_knots(cells: int) -> FloatArray:
    """Shape (cells, KNOTS): each knot's share at each cell's centre."""
    place = (np.arange(cells)[:, None] + 0.5) / cells * (KNOTS - 1)
    return np.maximum(1 - np.abs(place - np.arange(KNOTS)), 0).astype(np.float32)


@lru_cache(4)
def _field(size: float, blocks: int) -> tuple[FloatArray, FloatArray]:
    """Each knot's share at each block, and their correlation with each other."""
    knots = np.indices((KNOTS, KNOTS)).reshape(2, -1).T * size / (KNOTS - 1)
    apart = np.linalg.norm(knots[:, None] - knots, axis=2) / DHI_LENGTH
    weights = _between_knots(blocks)
    return np.kron(weights, weights).T.copy(), np.exp(-(apart**2) / 2) + 0.01 * np.eye(KNOTS**2)


def in_blocks(image: FloatArray) -> FloatArray:
    """The blocks' means, flat. NaN for a block with any NaN."""
    side = min(BLOCKS, len(image) // 2)
    return cv2.resize(image, (side, side), interpolation=cv2.INTER_AREA).ravel().astype(float)


@lru_cache(1)
def _ground_blocks(ground: Ground) -> tuple[FloatArray, FloatArray]:
    return in_blocks(ground.sky), in_blocks(ground.haze)


def _slope(blocks: FloatArray) -> FloatArray:
    """The steepest step from each block to a neighbour."""
    image = blocks.reshape(math.isqrt(len(blocks)), -1)
    high, low = np.fmax(image, -1e9), np.fmin(image, 1e9)
    return np.maximum(cv2.dilate(high, None) - cv2.erode(low, None), 0).ravel() / 2


def fit_levels(last: Levels | None, brightness: FloatArray, scene: Scene) -> Levels:
    """`brightness` is the signal over `ground.beam` on the grid, in W/m², with NaN for unseen."""
    value, now = in_blocks(brightness), scene.now
    shares, correlation = _field(2 * scene.grid.half, math.isqrt(len(value)))
    seen, counts_for = np.isfinite(value), INDEPENDENT * BLOCKS**2 / len(value)
    slope = _slope(value)[seen] * math.isqrt(len(value)) / BLOCKS
    value, shares = value[seen], shares.compress(seen, axis=1)
    square, facing = (in_blocks(image)[seen] for image in (brightness * brightness, scene.facing))
    sky, air = (blocks[seen] for blocks in _ground_blocks(scene.ground))
    beam = max(now.clear.dni * now.sun.rise, 5.0)
    rough = np.sqrt(np.maximum(square - value**2, 0)) / beam
    typical = max(quantile(rough, 0.3), 0.01) if rough.size else 1.0
    uneven = np.square(np.square([rough / (2 * typical), slope / (FLAT_SLOPE * beam)]))
    flat = counts_for / (1 + uneven[0]) / (1 + uneven[1])

    prior, precision = _prior(last, scene, beam, value / sky, correlation)
    sensed_design, sensed, sensed_weight = _radiometers(brightness, scene, prior)
    fixed_normal = precision + sensed_design.T * sensed_weight @ sensed_design
    fixed_known = precision @ prior + sensed_design.T @ (sensed_weight * sensed)

    fit, sunshine, support = prior.copy(), 1.0, 0.0
    plateau = (value - prior[_DHI].mean() * sky)[flat > 0.3 * counts_for]
    plateau = plateau[np.abs(plateau - beam) < 3 * precision[_BEAM, _BEAM] ** -0.5]
    if plateau.size > 0.02 * value.size:  # An old turbidity may be far from today's full sun.
        fit[_BEAM] = quantile(plateau, 0.8)
    design = np.empty((_TERMS, len(value)))
    design[_GAIN], design[_DHI] = value, shares * sky
    sheen = np.array([np.ones_like(facing), facing]) * prior[_DHI].mean()
    for width in (4, 2, 1) if value.size else ():
        rough_t = (value * (1 - fit[_GAIN]) - fit[_DHI] @ design[_DHI]) / fit[_BEAM]
        sunshine, sunlit = float(rough_t.clip(0, 1).sum() / len(value)), rough_t > 0.5
        design[_BEAM], design[_HAZE] = sunlit, air * (sunshine - sunlit) * beam
        design[_SHEEN] = sheen * ~sunlit
        miss = (value - fit @ design) / (beam * SAME_LEVEL * width)
        square = miss**2
        support = float(flat @ (square < 4) / flat.sum())
        # Thin cloud can only darken full sun, and only lighten full shadow.
        inward = np.where(sunlit, miss < 0, miss > 0)
        weight = np.where(inward, np.exp(-np.minimum(square, 40)), 1 / (1 + square / 16) ** 2)
        weight *= flat / (beam * SAME_LEVEL * np.where(sunlit, 1.5, 1)) ** 2
        rooted = design * np.sqrt(weight)
        normal = rooted @ rooted.T  # Of an array with itself, BLAS works out only one half.
        fit = np.linalg.solve(fixed_normal + normal, fixed_known + design @ (weight * value))
        fit[_BEAM] = min(max(fit[_BEAM], 0.5 * beam), 1.5 * beam, now.sun.extra)
    return Levels(
        now.time,
        1 / (1 - float(np.clip(fit[_GAIN], -1, 0.6))),
        float(fit[_BEAM]),
        float(np.clip(fit[_HAZE], 0, 0.3)),
        np.clip(fit[_SHEEN], -0.6, 1),
        np.maximum(fit[_DHI], 0),
        sunshine,
        support,
    )


def _prior(
    last: Levels | None, scene: Scene, beam: float, as_diffuse: FloatArray, correlation: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The terms' expected values, and the inverse of their covariance."""
    now = scene.now
    if now.has_dhi:
        dhi, doubt = now.dhi, 0.1
    else:
        # The darkest blocks are in full shadow, unless they are nearly as bright as a clear sky.
        darkest = quantile(as_diffuse, 0.03) if as_diffuse.size else math.inf
        shaded = darkest < now.clear.dhi + 0.35 * beam
        usual = float(last.dhi.mean()) if last else now.clear.dhi
        dhi, doubt = (darkest, 0.15) if shaded else (0.9 * usual + 0.1 * now.clear.dhi, 0.15)
    dhi = max(dhi, 5.0)
    stale = min(now.turbidity.age(now.time) / HOUR, 4)
    mean, spread = np.zeros(_TERMS), np.zeros(_TERMS)
    spread[_GAIN] = JITTER / math.sqrt(scene.cameras)
    mean[_BEAM], spread[_BEAM] = beam, beam * (0.008 + 0.03 * math.sqrt(stale))
    mean[_HAZE], spread[_HAZE] = (last.haze, 0.004) if last else (0.01, 0.02)
    if scene.ground.sky_known:
        spread[_SHEEN] = 1e-3
    else:
        mean[_SHEEN], spread[_SHEEN] = (0.99 * last.sheen, 0.02) if last else (0, 0.15)
    covariance = np.diag(spread**2)
    mean[_DHI], covariance[_DHI, _DHI] = dhi, dhi**2 * (doubt**2 + DHI_SPREAD**2 * correlation)
    return mean, np.linalg.inv(covariance)


@dataclass(frozen=True)
class Witness:
    """A station's GHI beside the brightness of the cells around it, and their likely mismatch."""

    ghi: float
    brightness: float
    error: float
    extra_sky: float
    shares: FloatArray


def _knot_shares(cell: int, grid: Grid) -> FloatArray:
    row, column = divmod(int(cell), grid.cells)
    knots = _between_knots(grid.cells)
    return np.outer(knots[row], knots[column]).ravel()


def witnesses(brightness: FloatArray, scene: Scene) -> list[Witness]:
    stations, found = scene.now.stations, []
    for k in np.flatnonzero((stations.cell >= 0) & np.isfinite(stations.ghi)):
        row, column = divmod(int(stations.cell[k]), scene.grid.cells)
        around = np.s_[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3]
        patch = brightness[around][np.isfinite(brightness[around])]
        if patch.size:
            error = 3 + 0.015 * stations.ghi[k] + stations.unrest[k] + patch.std() / 2
            extra_sky = float(scene.ground.sky[around].mean()) - 1
            shares = _knot_shares(stations.cell[k], scene.grid)
            found.append(Witness(stations.ghi[k], float(patch.mean()), error, extra_sky, shares))
    return found


def _radiometers(
    brightness: FloatArray, scene: Scene, prior: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """What the stations say of the terms: rows of a linear system, their values and weights."""
    stations, rows = scene.now.stations, []
    for k in np.flatnonzero((stations.cell >= 0) & np.isfinite(stations.dhi)):
        shares, dhi = _knot_shares(stations.cell[k], scene.grid), stations.dhi[k]
        rows.append([0, 0, 0, 0, 0, *shares, dhi, 2 + 0.02 * dhi])
    for seen in witnesses(brightness, scene):
        # A cell's brightness is the station's GHI, but for the ground's liking for sky light.
        error = seen.error + (0 if scene.ground.sky_known else 0.15 * prior[_DHI].mean())
        terms = [seen.brightness, 0, 0, 0, 0, *(seen.extra_sky * seen.shares)]
        rows.append([*terms, seen.brightness - seen.ghi, error])
    table = np.array(rows, float).reshape(-1, _TERMS + 2)
    design, values, errors = table[:, :_TERMS], table[:, -2], table[:, -1]
    miss = (values - design @ prior) / (errors + 0.1 * prior[_BEAM])
    return design, values, 1 / errors**2 / (1 + miss**4)

"""Fits the illumination of the ground at one tick: what full sun and full shadow look like.

Eq. 17 of Kuhn et al. 2017 takes the exposure as fixed, DHI as even and the air as clear. None of
that holds, and the image shows by how much: its flat, bright parts are in full sun, and its flat,
dark parts in full shadow. One small Bayesian fit to those parts and to the radiometers gives the
terms of this model, which is our own:

    brightness / gain = T · beam + sky(x) · DHI(x)
    + haze · air(x) · (mean T - T) · beam
    + (1 - T) · sheen(x) · DHI

T is the transmittance, and `beam` the clear sky's direct light on level ground. `sheen` stands in
for a missing shaded reference: ground looks darker against the sun than with it, but not in shade.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.clock import HOUR
from ..geometry.grid import Grid
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from ..numerics.quantiles import quantile
from ..radiometry.conditions import Conditions
from .brdf import Brdf

BLOCKS = 40
"""The fit runs on this many blocks a side."""
KNOTS = 5
"""The DHI field is bilinear between this many knots a side."""
DHI_LENGTH, DHI_SPREAD = 1100.0, 0.1
"""DHI under broken cloud: its correlation length in metres, and its relative spread."""
JITTER = 0.025
"""One frame's relative exposure error."""
SAME_LEVEL = 0.012
"""The share of the beam within which blocks in the same light agree."""
FLAT_SLOPE = 0.025
"""The share of the beam by which a flat block may differ from the next. Thin cloud's shadow slopes.
"""
INDEPENDENT = 1 / 16
"""Neighbouring blocks share their errors, so each counts as this much of a measurement."""

GLINT = 1.6
"""A cell that seems to get this many times the clear sky's beam is a reflection."""
T_RANGE = (-0.2, 1.2)
"""The range of a transmittance with its noise, which must not be clipped before it averages out."""

_GAIN, _BEAM, _HAZE, _SHEEN, _DHI = 0, 1, 2, slice(3, 5), slice(5, None)
_TERMS = 5 + KNOTS**2


_LEAST_LIGHT, _LEAST_CONTRAST, _MOST_HAZE = 5.0, 0.2, 0.3
"""Limits that keep the fit finite: on the beam and DHI in W/m², on full sun minus full shadow as a
share of the beam, and on the haze for each kilometre.
"""
_FLAT_QUANTILE, _PLATEAU, _SUNLIT_ERROR = 0.3, 0.8, 1.5
"""The quantile of the blocks' roughness that flat blocks have, the quantile of the flat and bright
blocks that starts the beam, and how many times noisier a sunlit block is than a shaded one.
"""
_DHI_ERROR, _UNMEASURED_ERROR, _DARKEST, _SHADED = 0.1, 0.15, 0.03, 0.35
"""The relative error of DHI with a sensor and without one.

Without one, this quantile of the blocks gives DHI, if it gets less than this share of the beam.
"""
_BEAM_ERROR, _BEAM_AGEING, _HAZE_STEP, _SHEEN_STEP = 0.008, 0.03, 0.004, 0.02
"""The beam's relative error with a fresh turbidity, and what the root of an hour adds.

The haze and the sheen may change by the last two in a tick.
"""
_FIRST_HAZE, _FIRST_SHEEN, _GHI_ERROR, _SENSOR_ERROR = (0.01, 0.02), (0, 0.15), 0.015, 0.02
"""The mean and spread of the haze and the sheen at a day's first tick, and the relative errors of a
GHI and a DHI sensor.
"""


@dataclass(frozen=True)
class ViewingConditions:
    """What a fit needs besides the image: the ground, the grid, the radiometers and the cameras.

    `facing` is how much each cell is seen against the sun, from -1 to 1. `cameras` counts those at
    work. If the image is `evened`, its albedo was learnt by taking full sun for the clear sky's,
    so it tells nothing of the beam.
    """

    brdf: Brdf
    facing: FloatArray
    grid: Grid
    now: Conditions
    cameras: int
    evened: bool = False


@dataclass(frozen=True)
class Illumination:
    """The fitted terms of the illumination model at `time`.

    `gain` is the cameras' common exposure. `beam` is in W/m², and `dhi` holds DHI at the knots.
    `sunshine` is the mean transmittance. `support` is the share of the flat blocks that the fit
    explains as full sun or as full shadow.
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
        """DHI in W/m² on a grid of so many cells a side."""
        weights = _between_knots(cells)
        return weights @ self.dhi.astype(np.float32).reshape(KNOTS, KNOTS) @ weights.T

    def transmittance(
        self,
        brightness: FloatArray,
        albedo_factor: FloatArray,
        viewing: ViewingConditions,
        dhi: FloatArray,
    ) -> tuple[FloatArray, FloatArray]:
        """Each cell's transmittance, which is NaN for a glint, and its brightness over full sun's.

        `albedo_factor` is how much each cell has brightened since its references were taken.
        """
        terms = self.gain, self.beam, self.haze, self.sunshine, *self.sheen * self.dhi.mean()
        images = (
            brightness,
            albedo_factor,
            viewing.brdf.sky,
            viewing.brdf.haze,
            viewing.facing,
            dhi,
        )
        transmittance, of_full_sun = np.empty_like(brightness), np.empty_like(brightness)
        flat = tuple(image.ravel() for image in images)
        _transmittance(
            np.array(terms, np.float32), flat, transmittance.ravel(), of_full_sun.ravel()
        )
        return transmittance, of_full_sun


@compiled
def _transmittance(
    terms: FloatArray,
    images: tuple[FloatArray, ...],
    transmittance: FloatArray,
    of_full_sun: FloatArray,
) -> None:
    gain, beam, haze, sunshine, even, against = terms
    brightness, albedo_factor, sky, distance, facing, dhi = images
    for k in range(len(transmittance)):
        air = min(haze * beam * distance[k], np.float32(0.5) * beam)
        level = sky[k] * dhi[k] + air * sunshine
        dark = gain * (level + even + against * facing[k])
        bright = max(gain * (level - air + beam), dark + np.float32(_LEAST_CONTRAST) * beam)
        value = brightness[k] / albedo_factor[k]
        share = (value - dark) / (bright - dark)
        kept = min(max(share, np.float32(T_RANGE[0])), np.float32(T_RANGE[1]))
        transmittance[k] = kept if share < np.float32(GLINT) else np.float32(np.nan)
        of_full_sun[k] = value / bright


@site_cache(4)
def _between_knots(cells: int) -> FloatArray:
    """Shape (cells, KNOTS): each knot's share at each cell's centre."""
    position = (np.arange(cells)[:, None] + 0.5) / cells * (KNOTS - 1)
    return np.maximum(1 - np.abs(position - np.arange(KNOTS)), 0).astype(np.float32)


@site_cache(4)
def _field(size: float, blocks: int) -> tuple[FloatArray, FloatArray]:
    """Each knot's share at each block, and their correlation with each other."""
    knots = np.indices((KNOTS, KNOTS)).reshape(2, -1).T * size / (KNOTS - 1)
    apart = np.linalg.norm(knots[:, None] - knots, axis=2) / DHI_LENGTH
    weights = _between_knots(blocks)
    return np.kron(weights, weights).T.copy(), np.exp(-(apart**2) / 2) + 0.01 * np.eye(KNOTS**2)


def in_blocks(image: FloatArray) -> FloatArray:
    """An image's mean in each block of the fit, as a flat array. A block with any NaN is NaN."""
    side = min(BLOCKS, len(image) // 2)
    return cv2.resize(image, (side, side), interpolation=cv2.INTER_AREA).ravel().astype(float)


@site_cache(1)
def _brdf_blocks(brdf: Brdf) -> tuple[FloatArray, FloatArray]:
    return in_blocks(brdf.sky), in_blocks(brdf.haze)


def _slope(blocks: FloatArray) -> FloatArray:
    """The steepest step from each block to a neighbour."""
    image = blocks.reshape(math.isqrt(len(blocks)), -1)
    high, low = np.fmax(image, -1e9), np.fmin(image, 1e9)
    return np.maximum(cv2.dilate(high, None) - cv2.erode(low, None), 0).ravel() / 2


def fit_illumination(
    last: Illumination | None, brightness: FloatArray, viewing: ViewingConditions
) -> Illumination:
    """Fit the illumination model to an orthoimage and the radiometers, by robust least squares.

    The model extends Eq. 17 of Kuhn et al. 2017. `brightness` is the signal over the direct BRDF,
    which is in W/m², with NaN for unseen cells. The `last` tick's fit is the prior for the terms
    that change slowly.
    """
    value, now = in_blocks(brightness), viewing.now
    shares, correlation = _field(2 * viewing.grid.half, math.isqrt(len(value)))
    seen, counts_for = np.isfinite(value), INDEPENDENT * BLOCKS**2 / len(value)
    slope = _slope(value)[seen] * math.isqrt(len(value)) / BLOCKS
    value, shares = value[seen], shares.compress(seen, axis=1)
    square, facing = (in_blocks(image)[seen] for image in (brightness * brightness, viewing.facing))
    sky, air = (blocks[seen] for blocks in _brdf_blocks(viewing.brdf))
    beam = max(now.clear.dni * now.sun.cos_zenith, _LEAST_LIGHT)
    rough = np.sqrt(np.maximum(square - value**2, 0)) / beam
    typical = max(quantile(rough, _FLAT_QUANTILE), 0.01) if rough.size else 1.0
    uneven = np.square(np.square([rough / (2 * typical), slope / (FLAT_SLOPE * beam)]))
    flat = counts_for / (1 + uneven[0]) / (1 + uneven[1])

    prior, precision = _prior(last, viewing, beam, value / sky, correlation)
    sensed_design, sensed, sensed_weight = _radiometers(brightness, viewing, prior)
    fixed_normal = precision + sensed_design.T * sensed_weight @ sensed_design
    fixed_known = precision @ prior + sensed_design.T @ (sensed_weight * sensed)

    fit, sunshine, support = prior.copy(), 1.0, 0.0
    plateau = (value - prior[_DHI].mean() * sky)[flat > 0.3 * counts_for]
    plateau = plateau[np.abs(plateau - beam) < 3 * precision[_BEAM, _BEAM] ** -0.5]
    if plateau.size > 0.02 * value.size:  # An old turbidity may be far from today's full sun.
        fit[_BEAM] = quantile(plateau, _PLATEAU)
    design = np.empty((_TERMS, len(value)))
    design[_GAIN], design[_DHI] = value, shares * sky
    sheen = np.array([np.ones_like(facing), facing]) * prior[_DHI].mean()
    for width in (4, 2, 1) if value.size else ():
        rough_t = (value * (1 - fit[_GAIN]) - fit[_DHI] @ design[_DHI]) / fit[_BEAM]
        sunshine, sunlit = float(rough_t.clip(0, 1).sum() / len(value)), rough_t > 0.5
        design[_BEAM], design[_HAZE] = sunlit, air * (sunshine - sunlit) * beam
        design[_SHEEN] = sheen * ~sunlit
        residual = (value - fit @ design) / (beam * SAME_LEVEL * width)
        square = residual**2
        support = float(flat @ (square < 4) / flat.sum())
        # Thin cloud can only darken full sun, and only lighten full shadow.
        inward = np.where(sunlit, residual < 0, residual > 0)
        weight = np.where(inward, np.exp(-np.minimum(square, 40)), 1 / (1 + square / 16) ** 2)
        weight *= flat / (beam * SAME_LEVEL * np.where(sunlit, _SUNLIT_ERROR, 1)) ** 2
        rooted = design * np.sqrt(weight)
        normal = rooted @ rooted.T  # Of an array with itself, BLAS works out only one half.
        fit = np.linalg.solve(fixed_normal + normal, fixed_known + design @ (weight * value))
        fit[_BEAM] = min(max(fit[_BEAM], 0.5 * beam), 1.5 * beam, now.sun.dni_extra)
    return Illumination(
        now.time,
        1 / (1 - float(np.clip(fit[_GAIN], -1, 0.6))),
        float(fit[_BEAM]),
        float(np.clip(fit[_HAZE], 0, _MOST_HAZE)),
        np.clip(fit[_SHEEN], -0.6, 1),
        np.maximum(fit[_DHI], 0),
        sunshine,
        support,
    )


def _prior(
    last: Illumination | None,
    viewing: ViewingConditions,
    beam: float,
    as_diffuse: FloatArray,
    correlation: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The terms' expected values, and the inverse of their covariance."""
    now = viewing.now
    if now.has_dhi:
        dhi, error = now.dhi, _DHI_ERROR
    else:
        # The darkest blocks are in full shadow, unless they are nearly as bright as a clear sky.
        darkest = quantile(as_diffuse, _DARKEST) if as_diffuse.size else math.inf
        shaded = darkest < now.clear.dhi + _SHADED * beam
        previous = float(last.dhi.mean()) if last else now.clear.dhi
        dhi, error = (
            (darkest, _UNMEASURED_ERROR)
            if shaded
            else (0.9 * previous + 0.1 * now.clear.dhi, _UNMEASURED_ERROR)
        )
    dhi = max(dhi, _LEAST_LIGHT)
    stale = min(now.turbidity.age(now.time) / HOUR, 4)
    mean, spread = np.zeros(_TERMS), np.zeros(_TERMS)
    spread[_GAIN] = JITTER / math.sqrt(viewing.cameras)
    mean[_BEAM], spread[_BEAM] = beam, beam * (_BEAM_ERROR + _BEAM_AGEING * math.sqrt(stale))
    if viewing.evened:
        spread[_GAIN], spread[_BEAM] = JITTER, beam * _BEAM_ERROR / 4
    mean[_HAZE], spread[_HAZE] = (last.haze, _HAZE_STEP) if last else _FIRST_HAZE
    if viewing.brdf.sky_known:
        spread[_SHEEN] = 1e-3
    else:
        mean[_SHEEN], spread[_SHEEN] = (0.99 * last.sheen, _SHEEN_STEP) if last else _FIRST_SHEEN
    covariance = np.diag(spread**2)
    mean[_DHI], covariance[_DHI, _DHI] = dhi, dhi**2 * (error**2 + DHI_SPREAD**2 * correlation)
    return mean, np.linalg.inv(covariance)


@dataclass(frozen=True)
class StationPatch:
    """A station's `ghi` and the `brightness` of the cells around it, with their likely mismatch.

    All three are in W/m². `extra_sky` is how much more those cells respond to diffuse light than to
    direct light, and `shares` holds each knot's share in the DHI there.
    """

    ghi: float
    brightness: float
    error: float
    extra_sky: float
    shares: FloatArray


def _knot_shares(cell: int, grid: Grid) -> FloatArray:
    row, column = divmod(int(cell), grid.cells)
    knots = _between_knots(grid.cells)
    return np.outer(knots[row], knots[column]).ravel()


def station_patches(brightness: FloatArray, viewing: ViewingConditions) -> list[StationPatch]:
    """A patch for each input station that has a GHI reading and lies where a camera looks."""
    stations, found = viewing.now.stations, []
    for k in np.flatnonzero((stations.cell >= 0) & np.isfinite(stations.ghi)):
        row, column = divmod(int(stations.cell[k]), viewing.grid.cells)
        around = np.s_[max(row - 2, 0) : row + 3, max(column - 2, 0) : column + 3]
        patch = brightness[around][np.isfinite(brightness[around])]
        if patch.size:
            error = 3 + _GHI_ERROR * stations.ghi[k] + stations.beam_error[k] + patch.std() / 2
            extra_sky = float(viewing.brdf.sky[around].mean()) - 1
            shares = _knot_shares(stations.cell[k], viewing.grid)
            found.append(
                StationPatch(stations.ghi[k], float(patch.mean()), error, extra_sky, shares)
            )
    return found


def _radiometers(
    brightness: FloatArray, viewing: ViewingConditions, prior: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """What the stations say about the terms, as rows of a linear system with values and weights."""
    stations, rows = viewing.now.stations, []
    for k in np.flatnonzero((stations.cell >= 0) & np.isfinite(stations.dhi)):
        shares, dhi = _knot_shares(stations.cell[k], viewing.grid), stations.dhi[k]
        rows.append([0, 0, 0, 0, 0, *shares, dhi, 2 + _SENSOR_ERROR * dhi])
    for patch in station_patches(brightness, viewing):
        # A cell's brightness is the station's GHI, but for the ground's liking for sky light.
        error = patch.error + (
            0 if viewing.brdf.sky_known else _UNMEASURED_ERROR * prior[_DHI].mean()
        )
        terms = [patch.brightness, 0, 0, 0, 0, *(patch.extra_sky * patch.shares)]
        rows.append([*terms, patch.brightness - patch.ghi, error])
    table = np.array(rows, float).reshape(-1, _TERMS + 2)
    design, values, errors = table[:, :_TERMS], table[:, -2], table[:, -1]
    residual = (values - design @ prior) / (errors + 0.1 * prior[_BEAM])
    return design, values, 1 / errors**2 / (1 + residual**4)

"""Refines the shadow cameras' poses: from where they overlap, and from the moving shadows.

Overlaps show how the cameras are turned against each other, but not a tilt that all cameras of a
tower share. Such a tilt stretches the map on one side and shrinks it on the other, so that shadows
seem to change their speed as they cross it. The method is our own, and its constants were chosen on
synthetic scenes. Turns are in degrees, about the east, north and up axes.
"""

import itertools
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ..numerics.caching import site_cache
from ..numerics.least_squares import NormalEquations
from ..numerics.quantiles import quantile
from ..numerics.resizing import block_means
from ..results import Motion
from .lighting import local_mean
from .motion import MotionState, shift_image
from .padded_mosaic import PaddedMosaic
from .registration import (
    LEAST_MATCH,
    NO_TURN,
    PAIRS,
    SEARCH,
    PointPairs,
    Texture,
    match,
    point_pairs,
    robust_weights,
)

SURVEY_ERROR, _LEAN, _LENS_ERROR = 0.35, 0.1, 0.15
"""The degrees by which a pose may be wrong, and by which a whole tower may lean even if its cameras
agree. Lens errors leave the last share of what the overlaps find.
"""
_ASKEW, _LEANING, _MOVED = 2, 0.12, 0.008
"""The poses are corrected once overlaps show an error of so many times the least turn, or shadows
alone one of so many degrees. A correction is renewed when it changes by the last.
"""
_AGREE = 0.85
"""Overlaps whose textures match this well lie within a cell of each other."""
_INDEPENDENT, _STEEP, _BROAD, _NOISE = 0.15, 0.02, 9, 0.01
"""What a cell of a map counts for, as clouds grow for minutes on end; the least slope of
transmittance that is used; the cells over which thin cloud is smooth; and a transmittance's noise.
"""
_Overlap = tuple[int, int, PointPairs]
"""The numbers of two cameras, and points on the ground that both see."""


@dataclass(frozen=True)
class PoseEstimate:
    """Each camera's turn from its pose in the site file, and the inverse of their covariance.

    `turns` has shape (cameras, 3), and `precision` has a row and a column for each of its elements.
    The `strays` are the numbers of the cameras that are turned too far for that to be found.
    """

    turns: FloatArray
    precision: FloatArray
    strays: tuple[int, ...] = ()


def poses_from_overlaps(padded: PaddedMosaic, image: FloatArray) -> PoseEstimate:
    """The turns that make neighbouring cameras show the same texture in an evenly lit `image`.

    A camera that matches none of its neighbours on one tower, while those match their other
    neighbours, is a stray. It is left out of the fit, so that it cannot drag theirs along.
    """
    overlaps: list[_Overlap] = []
    footprints = enumerate(padded.mosaic.footprints.values())
    for (i, first), (j, second) in itertools.combinations(footprints, 2):
        shared = np.intersect1d(first.cells, second.cells, True, return_indices=True)[1]
        if len(shared) >= PAIRS // 5:
            overlaps.append((i, j, point_pairs(padded, i, shared, 2 * PAIRS)))
    whole, joined = _fit_overlaps(padded, image, overlaps)
    for k in range(len(padded.counts)) if len(joined) < len(padded.counts) else ():
        neighbours = {
            i + j - k
            for i, j, pairs in overlaps
            if k in (i, j) and _one_tower(padded, i, j) and _shows(padded, k, image, pairs)
        }
        if k not in joined and len(neighbours) >= 2:
            others = [one for one in overlaps if k not in one[:2]]
            rest, agreeing = _fit_overlaps(padded, image, others)
            if neighbours <= agreeing:
                return replace(rest, strays=(k,))
    return whole


def _shows(padded: PaddedMosaic, camera: int, image: FloatArray, pairs: PointPairs) -> bool:
    """Whether the `image` has enough of a camera's view of these points to judge it by."""
    texture = Texture.of(padded, camera, image, pairs, np.zeros(3))
    return bool(np.isfinite(texture.value).sum() >= PAIRS // 10)


def _one_tower(padded: PaddedMosaic, i: int, j: int) -> bool:
    return bool(np.linalg.norm(padded.eyes[i] - padded.eyes[j]) < 0.2 * padded.eyes[i, 2])


def _fit_overlaps(
    padded: PaddedMosaic, image: FloatArray, overlaps: list[_Overlap]
) -> tuple[PoseEstimate, set[int]]:
    """The estimate from these overlaps, and the cameras that match a neighbour with it."""
    count = len(padded.counts)
    turns, normal, joined = np.zeros((count, 3)), np.zeros((3 * count,) * 2), set[int]()
    prior = np.eye(3 * count) / SURVEY_ERROR**2
    for step, error in enumerate((0.0, *SEARCH, 0.0, 0.0)):
        normal, moment, joined, matches = 0 * normal, -prior @ turns.ravel(), set(), []
        for i, j, pairs in overlaps:
            one, other = (Texture.of(padded, k, image, pairs, turns[k]) for k in (i, j))
            matches.append(1.0 if error else match(one.value, other.value))
            if matches[-1] < LEAST_MATCH:
                continue
            # Both cameras get the same gradient, or their noise would pass for a common turn.
            slopes = np.zeros((count, 3, len(pairs.step)))
            slopes[i], slopes[j] = one.slopes, -other.slopes
            if _one_tower(padded, i, j):
                slopes[i] = (one.slopes + other.slopes) / 2
                slopes[j] = -slopes[i]
            design = slopes.reshape(3 * count, -1)
            residual = other.value - one.value + 0 * design.sum(axis=0)
            weighted = np.nan_to_num(
                design * robust_weights(residual, np.nan_to_num(one.reach, nan=1), error)
            )
            normal = normal + weighted @ np.nan_to_num(design).T
            moment = moment + weighted @ np.nan_to_num(residual)
            joined |= {i, j}
        turns = turns + np.linalg.solve(normal + prior, moment).reshape(count, 3)
        if not step:  # Cameras that agree at once need no search.
            if min(matches, default=1) > _AGREE and np.abs(turns).max() < NO_TURN:
                break
            turns = 0 * turns
    # Cameras that agree with each other were surveyed well, and so share no large turn either.
    spread = np.full(count, SURVEY_ERROR)
    if len(joined) > 2:
        spread[list(joined)] = np.clip(
            1.2 * np.sqrt(np.mean(turns[list(joined)] ** 2)), _MOVED, None
        )
    turns[[k not in joined for k in range(count)]] = 0
    spread = np.repeat(spread, 3)
    covariance = np.linalg.inv(normal + np.diag(spread**-2)) + np.diag((_LENS_ERROR * spread) ** 2)
    lean = np.kron(np.ones((count, count)), np.diag([_LEAN**2, _LEAN**2, 0]))
    return PoseEstimate(turns, np.linalg.inv(covariance + lean)), joined


@site_cache(2)
def _displacements(padded: PaddedMosaic, side: int) -> FloatArray:
    """How many cells east and south each turn by a degree moves a map of `side` cells a side.

    The shape is (cameras × 3, side, side, 2). Where cameras overlap, each has its share.
    """
    mosaic, grid = padded.mosaic, padded.mosaic.grid
    centres = grid.position(
        (np.indices((side, side))[::-1].transpose(1, 2, 0) + 0.5) * grid.cells / side - 0.5
    )
    points = padded.terrain.lift(centres)
    found = np.zeros((len(padded.eyes), 3, side, side, 2), np.float32)
    for k, eye in enumerate(padded.eyes):
        own = mosaic.by_camera(np.arange(len(padded.eyes)) == k)
        share = cv2.resize(
            np.nan_to_num(mosaic.average(own)), (side, side), interpolation=cv2.INTER_AREA
        )
        ray = points - eye
        for axis in range(3):
            move = np.cross(np.radians(np.eye(3)[axis]), ray)
            move -= ray * move[..., 2:] / np.minimum(ray[..., 2:], -1)
            found[k, axis] = move[..., :2] * [1, -1] * share[..., None] * side / (2 * grid.half)
    return found.reshape(-1, side, side, 2)


def add_shadow_motion(
    known: NormalEquations,
    padded: PaddedMosaic,
    maps: tuple[MotionState, MotionState],
    turns: tuple[FloatArray, FloatArray],
    trusted: FloatArray | None,
    motion: Motion,
    gap: float | None = None,
) -> NormalEquations:
    """Add what two `maps` in a row tell to a regression for the turns. They were made with `turns`.

    Where they are `trusted`, the later map should be the earlier one, shifted as a whole by about
    the `motion`. That shift is fitted too. What is `known` fades by `gap` seconds, which are those
    between the maps by default.
    """
    side, seconds = len(maps[1].image), maps[1].time - maps[0].time
    east, south = np.array([motion.u, -motion.v]) * seconds * side / (2 * padded.mosaic.grid.half)
    used = trusted is None or block_means(trusted, side) > 0.7
    images = (cv2.GaussianBlur(np.where(used, one.image, np.nan), (3, 3), 0.8) for one in maps)
    before, after = (image - local_mean(image, np.isfinite(image), _BROAD) for image in images)
    moved = shift_image(before, east, south, outside=np.nan, how=cv2.INTER_CUBIC)
    slopes = np.dstack([cv2.Sobel(moved + after, -1, d, 1 - d, scale=1 / 16) for d in (1, 0)])
    steep, residual = np.square(slopes).sum(axis=2), after - moved
    row, column = at = np.nonzero((steep > _STEEP**2) & np.isfinite(residual))
    if len(row) < 50:
        return known
    upwind = (row - round(south)).clip(0, side - 1), (column - round(east)).clip(0, side - 1)
    slopes, steep, residual = slopes[at], steep[at], residual[at]
    here, there = (
        (_displacements(padded, side)[:, *cell] * slopes).sum(axis=2) for cell in (at, upwind)
    )
    residual = residual + (turns[1] - turns[0]).ravel() @ there
    variance = _NOISE**2 + steep * 1.48**2 * quantile(residual**2 / steep, 0.5)
    weight, design = _INDEPENDENT / (variance + residual**2 / 4), (here - there).astype(float)
    # Take out what a common shift explains, which is the motion's own error.
    weighted = slopes.T * weight
    design -= (
        slopes @ np.linalg.solve(weighted @ slopes + 1e-6 * np.eye(2), weighted @ design.T)
    ).T
    target = residual + turns[1].ravel() @ design
    return known.add(design, target, weight, seconds if gap is None else gap)


def refined_poses(
    overlaps: PoseEstimate, motion: NormalEquations, last: FloatArray, least: FloatArray
) -> FloatArray:
    """The turns that the overlaps and the shadows' `motion` give, or the `last` if it is near.

    `least` is the smallest turn of each camera that is worth undoing.
    """
    turns = motion.solve(overlaps.turns.ravel(), overlaps.precision).reshape(-1, 3)
    askew = last.any() or (np.abs(overlaps.turns) > _ASKEW * least[:, None]).any()
    if askew:
        return turns if np.abs(turns - last).max() > _MOVED else last
    return (
        turns
        if (np.abs(turns) > np.maximum(_LEANING, 4 * pose_errors(overlaps, motion))).any()
        else last
    )


def pose_errors(overlaps: PoseEstimate, motion: NormalEquations) -> FloatArray:
    """The standard errors of the turns in degrees, with shape (cameras, 3)."""
    return np.sqrt(np.diag(np.linalg.inv(overlaps.precision + motion.normal))).reshape(-1, 3)

"""Optical flow and stereo height for each block of the sky (Nouri, §4.2.2 and §4.2.3).

A block of one camera's difference image is matched with that camera's previous one, which gives its
flow, and with a second camera's, which gives its height. One pair of cameras is the thesis's 2Cam
approach, and a ring of four its 4CamH.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import cv2
import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from .correlation import BLOCK, correlate_blocks
from .rectification import MATCHED_GRID, Frames, RectifiedFrame

STRIDE, SEARCH_RADIUS = 12, 28
"""In rectified cells: the step between blocks, and how far a block may move between two frames.

That is 27 m/s at a height of 1 km, with frames 30 s apart.
"""
HEIGHTS = (200.0, 14000.0)
"""The lowest and the highest cloud that is searched for, in metres."""
LEAST_BASELINE, MOST_PAIRS = 30.0, 4
"""The metres that two cameras must stand apart, and the most pairs that are matched."""
LEAST_CORRELATION, LEAST_TEXTURE = 0.55, 0.3
"""What a match needs: a correlation, and a standard deviation of the block itself."""
_COARSE_STRIDE, _WIDEST = 8, 60
_RING = 3
"""So many pairs make a ring."""
_SOUTH = np.array([1.0, -1.0])
"""This turns east and north into columns and rows, and back."""
_FARTHEST = 1.9
"""The slope of the outermost blocks, which is 62° from the zenith."""

Vector = tuple[float, float]
"""Components towards east and north."""


_WIDEST_PARALLAX, _OFF_BASELINE, _LEAST_CORNER = 64, 1.5, 0.05
"""Cells: the largest parallax that is searched, and how far a match may lie off the baseline.

A correlation peak must be at least this much like a corner, and not a ridge.
"""


Positions = Mapping[str, FloatArray]
"""Each camera's metres east, north and up from the site's origin."""


@dataclass(frozen=True)
class BlockMatches:
    """The n blocks that were matched at one tick. A value that could not be measured is NaN.

    `slope` is each block's position on the rectified plane and `flow` its change in a second, both
    of shape (n, 2) for east and north. `height` is in metres above the site's origin. `quality` is
    the match's correlation, and `pair` numbers the pair of cameras that it comes from.
    """

    slope: FloatArray
    flow: FloatArray
    height: FloatArray
    quality: FloatArray
    pair: FloatArray

    @classmethod
    def of(cls, rows: Sequence[Sequence[float]] | FloatArray) -> BlockMatches:
        """Build them from rows of slope (two numbers), flow (two), height, quality and pair."""
        table = np.array(rows, float).reshape(-1, 7)
        return cls(table[:, :2], table[:, 2:4], *table[:, 4:].T)


@dataclass(frozen=True)
class Alignment:
    """How a pair's second camera differs from what the site file says, relative to the first.

    Its clock is `clock_offset` seconds ahead, and it sees the sky turned by `rotation`, a vector in
    degrees about east, north and up.
    """

    clock_offset: float = 0.0
    rotation: tuple[float, ...] = (0.0, 0.0, 0.0)


def shift_by_rotation(east: Any, north: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """How far a point at this slope moves when its camera is turned a little.

    The result is the shift towards east and the shift towards north, each for a radian of rotation
    about the east, the north and the vertical axis.
    """
    return (-east * north, 1 + east**2, -north), (-1 - north**2, east * north, east)


def lag_between(own: RectifiedFrame, other: RectifiedFrame) -> float:
    """The seconds by which the `other` camera's difference image is later, by their stamps."""
    return other.time - other.interval / 2 - own.time + own.interval / 2


def height_from_speed(speed: float, flow: float) -> float:
    """Cloud height in metres, from its speed in m/s and its optical flow in slope a second.

    This is Nouri's Eq. 4.7, in which the flow is in pixels a second.
    """
    return speed / flow


def metres_per_pixel(height: float, zenith: float, pixels: int) -> float:
    """The width of a rectified pixel at a cloud's `height`, in metres (Nouri, Eq. 4.8).

    The rectified image is so many `pixels` wide, and reaches `zenith` degrees from the zenith.
    """
    return 2 * height * math.tan(math.radians(zenith)) / pixels


def camera_ring(positions: Positions) -> list[tuple[str, str]]:
    """Pair each camera with the next, and the last with the first, if they are far enough apart."""
    names = list(positions)
    pairs = itertools.pairwise([*names, names[0]] if len(names) > 2 else names)
    return [
        (a, b) for a, b in pairs if math.dist(positions[a][:2], positions[b][:2]) >= LEAST_BASELINE
    ][:MOST_PAIRS]


def match_blocks(
    now: Frames,
    before: Frames,
    positions: Positions,
    whole_pixels: bool,
    alignments: Mapping[tuple[str, str], Alignment] | None = None,
    staggered: bool = False,
) -> BlockMatches:
    """Measure the optical flow and the height of every block that has texture.

    `now` holds this tick's rectified frames, and `before` each camera's last frame before it. With
    `whole_pixels`, a match is not refined to a fraction of a pixel. `alignments` corrects the clock
    and the pose of each pair's second camera. A camera without a partner gives flows but no
    heights. If `staggered`, the pairs of a ring take the black and the white blocks of a chessboard
    in turn. Blocks overlap by half or more, so each pair still covers the whole sky.
    """
    rows, latest, pairs = [np.empty((0, 7))], {**before, **now}, pairs_at(now, before, positions)
    for number, (name, partner) in enumerate(pairs):
        own, earlier = now[name], before.get(name)
        assert own.difference is not None
        corners, slope = _textured_blocks(own.difference)
        if staggered and len(pairs) >= _RING:
            taken = (corners // _stride(len(own.difference))).sum(axis=1) % 2 == number % 2
            corners, slope = corners[taken], slope[taken]
        found = np.full((len(corners), 7), np.nan)
        found[:, :2], found[:, 6] = slope, number
        if (
            earlier
            and earlier.difference is not None
            and 0.8 < earlier.interval / own.interval < 1.25
        ):
            box = np.full_like(corners, -SEARCH_RADIUS), np.full_like(corners, SEARCH_RADIUS)
            shift, _, found[:, 5] = _match(
                own.difference, earlier.difference, corners, *box, whole_pixels
            )
            found[:, 2:4] = -shift / ((own.interval + earlier.interval) / 2)
            found, corners = (part[np.isfinite(found[:, 5])] for part in (found, corners))
        if partner:
            apart, slope = positions[partner] - positions[name], found[:, :2]
            other, known = latest[partner], (alignments or {}).get((name, partner), Alignment())
            # The part of the shift that the cameras' lag and their rotation explain.
            moved = np.radians(known.rotation @ np.array(shift_by_rotation(*slope.T))).T
            moved += np.nan_to_num(found[:, 2:4]) * (lag_between(own, other) - known.clock_offset)
            baseline = apart[:2] - slope * apart[2]
            found[:, 4] = _heights(own, other, corners, baseline, moved, whole_pixels)
            found[:, 4] += positions[partner][2]
        rows.append(found)
    return BlockMatches.of(np.concatenate(rows))


def pairs_at(
    now: Frames,
    before: Frames,
    positions: Positions,
) -> Sequence[tuple[str, str | None]]:
    """Each camera of this tick with its partner, or else the first one with None.

    A partner's frame may be of an earlier tick, if its next one is not yet overdue.
    """
    time, latest = max((frame.time for frame in now.values()), default=0), {**before, **now}
    ready = {
        name: position
        for name, position in positions.items()
        if (frame := latest.get(name)) and frame.difference is not None
        if name in now or time - frame.time < 0.9 * frame.interval
    }
    pairs = [pair for pair in camera_ring(ready) if pair[0] in now]
    return pairs or [(name, None) for name in ready if name in now][:1]


def search_widely(
    own: RectifiedFrame, other: RectifiedFrame, slope: Vector, shifts: FloatArray
) -> Vector | None:
    """Find the block at `slope` in the `other` camera, in the box around the possible `shifts`."""
    east, north = search_all_widely(own, other, np.array([slope]), shifts[None])[0].tolist()
    return None if math.isnan(east) else (east, north)


def search_all_widely(
    own: RectifiedFrame, other: RectifiedFrame, slopes: FloatArray, shifts: FloatArray
) -> FloatArray:
    """The shift of the block at each of the `slopes` in the `other` camera, or NaN.

    `shifts` has shape (blocks, n, 2). Each block is searched for in the box around its own.
    """
    assert own.difference is not None and other.difference is not None
    corners = (MATCHED_GRID.half + slopes * _SOUTH) / MATCHED_GRID.resolution - BLOCK / 2
    corners = np.clip(2 * np.round(corners / 2), 0, MATCHED_GRID.cells - BLOCK).astype(int)
    cells = np.clip(shifts * _SOUTH / MATCHED_GRID.resolution, -_WIDEST, _WIDEST)
    box = (cells.min(axis=1) - 4).astype(int), (cells.max(axis=1) + 4).astype(int)
    return _match(own.difference, other.difference, corners, *box, False)[0]


def _cell(cells: int) -> float:
    """The slope that one cell spans, if `MATCHED_GRID`'s extent has so many cells a side."""
    return MATCHED_GRID.resolution * (MATCHED_GRID.cells // cells)


def _stride(cells: int) -> int:
    return STRIDE if cells == MATCHED_GRID.cells else _COARSE_STRIDE


@cache
def _blocks(cells: int) -> tuple[IntArray, FloatArray]:
    """Each block's first column and row, and its middle's slope, in an image of so many cells."""
    corners = np.array([*itertools.product(range(8, cells - BLOCK, _stride(cells)), repeat=2)])
    slopes = (_cell(cells) * (corners + BLOCK / 2) - MATCHED_GRID.half) * _SOUTH
    near = np.hypot(*slopes.T) < _FARTHEST
    return corners[near], slopes[near]


def _textured_blocks(image: FloatArray) -> tuple[IntArray, FloatArray]:
    """The corners and slopes of the blocks that have enough texture to be matched."""
    corners, slopes = _blocks(len(image))
    left, top, right, bottom = *corners.T, *(corners + BLOCK).T
    mean, square = (
        (sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left]) / BLOCK**2
        for sums in cv2.integral2(image)
    )
    textured = square - mean**2 >= LEAST_TEXTURE**2
    return corners[textured], slopes[textured]


def _heights(
    own: RectifiedFrame,
    other: RectifiedFrame,
    corners: IntArray,
    baseline: FloatArray,
    moved: FloatArray,
    whole_pixels: bool,
) -> FloatArray:
    """Each block's height in metres above the `other` camera, or NaN without a plausible match.

    That camera sees it shifted by -baseline / height, and by `moved`, which is not parallax.
    """
    assert own.difference is not None and other.difference is not None
    (east, north), cell = baseline.T, _cell(len(other.difference))
    scale = np.minimum(1 / HEIGHTS[0] / cell, _WIDEST_PARALLAX / np.hypot(east, north))
    far, start = -baseline * _SOUTH * scale[:, None], moved * _SOUTH / cell
    low = np.floor(np.minimum(far, 0) + start).astype(int) - 3
    high = np.ceil(np.maximum(far, 0) + start).astype(int) + 3
    shift, (ee, en, nn), _ = _match(
        own.difference, other.difference, corners, low, high, whole_pixels
    )
    shift, sharp = (shift - moved).T, (ee * east + en * north, en * east + nn * north)
    inverse = -(sharp[0] * shift[0] + sharp[1] * shift[1]) / (sharp[0] * east + sharp[1] * north)
    plausible = (
        np.hypot(shift[0] + east * inverse, shift[1] + north * inverse) <= _OFF_BASELINE * cell
    )
    plausible &= (inverse > 1 / HEIGHTS[1]) & (inverse < 1 / HEIGHTS[0])
    return 1 / np.where(plausible, inverse, np.nan)


def _match(
    own: FloatArray,
    other: FloatArray,
    corners: IntArray,
    low: IntArray,
    high: IntArray,
    whole_pixels: bool,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Find blocks in the `other` image, at shifts from `low` to `high` columns and rows.

    The result is each one's shift as a slope, the curvature of its peak with shape (3, blocks) for
    east, mixed and north, and its correlation. All are NaN for a block that is not found.
    """
    cells, around = correlate_blocks(own, other, corners, low, high)
    shift, best = cells * _SOUTH, around[:, 1, 1]
    found, sharpness = best >= LEAST_CORRELATION, np.array([[1.0], [0], [1]])
    if not whole_pixels:  # The peak is a Gaussian, so its logarithm is a paraboloid.
        nw, n, ne, w, c, e, sw, s, se = np.log(np.maximum(around, 0.05)).reshape(-1, 9).T
        ee, en, nn = sharpness = np.array([2 * c - e - w, (nw + se - ne - sw) / 4, 2 * c - n - s])
        # A straight edge does not tell how far it has moved along itself.
        found &= (determinant := ee * nn - en**2) >= _LEAST_CORNER * (ee + nn) ** 2 + 1e-9
        step = np.array([nn * (e - w) - en * (n - s), ee * (n - s) - en * (e - w)])
        step /= np.where(found, 2 * determinant, 1)
        found, shift = found & (np.abs(step).max(axis=0) <= 1), shift + step.T
    known = np.where(found, 1, np.nan)
    return shift * known[:, None] * _cell(len(own)), sharpness * known, best * known

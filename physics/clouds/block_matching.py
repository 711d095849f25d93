"""Optical flow and stereo height for each block of the sky (Nouri, §4.2.2 and §4.2.3).

A block of one camera's difference image is matched with that camera's previous one, which gives its
flow, and with a second camera's, which gives its height. One pair of cameras is the thesis's 2Cam
approach, and a ring of four its 4CamH.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from .rectification import MATCHED_GRID, Frames, RectifiedFrame

BLOCK, STRIDE, SEARCH_RADIUS = 24, 12, 28
"""In rectified cells: a block's side, the step between blocks, and how far a block may move between
two frames. That is 27 m/s at a height of 1 km, with frames 30 s apart.
"""
HEIGHTS = (200.0, 14000.0)
"""The lowest and the highest cloud that is searched for, in metres."""
LEAST_BASELINE, MOST_PAIRS = 30.0, 4
"""The metres that two cameras must stand apart, and the most pairs that are matched."""
LEAST_CORRELATION, LEAST_TEXTURE = 0.55, 0.3
"""What a match needs: a correlation, and a standard deviation of the block itself."""
_COARSE_STRIDE, _WIDEST = 8, 60
_FARTHEST = 1.9
"""The slope of the outermost blocks, which is 62° from the zenith."""

Vector = tuple[float, float]
"""Components towards east and north. A tick has thousands of these, so they are not arrays."""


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
    def of(cls, rows: Sequence[Sequence[float]]) -> BlockMatches:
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


def shift_by_rotation(east: float, north: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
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
) -> BlockMatches:
    """Measure the optical flow and the height of every block that has texture.

    `now` holds this tick's rectified frames, and `before` each camera's last frame before it. With
    `whole_pixels`, a match is not refined to a fraction of a pixel. `alignments` corrects the clock
    and the pose of each pair's second camera. A camera without a partner gives flows but no
    heights.
    """
    rows, latest = [], {**before, **now}
    for number, (name, partner) in enumerate(pairs_at(now, before, positions)):
        own, earlier = now[name], before.get(name)
        assert own.difference is not None
        for corner, slope in _blocks(len(own.difference)):
            block = own.difference[corner[1] : corner[1] + BLOCK, corner[0] : corner[0] + BLOCK]
            if cv2.meanStdDev(block)[1].item() < LEAST_TEXTURE:
                continue
            flow, height, quality = (math.nan, math.nan), math.nan, math.nan
            if (
                earlier
                and earlier.difference is not None
                and 0.8 < earlier.interval / own.interval < 1.25
            ):
                box = [-SEARCH_RADIUS] * 2, [SEARCH_RADIUS] * 2
                found = _correlate_block(block, corner, earlier.difference, *box, whole_pixels)
                if found is None:
                    continue
                ((east, north), _, quality), interval = found, (own.interval + earlier.interval) / 2
                flow = -east / interval, -north / interval
            if partner:
                east, north, up = (positions[partner] - positions[name]).tolist()
                other, known = latest[partner], (alignments or {}).get((name, partner), Alignment())
                baseline = east - slope[0] * up, north - slope[1] * up
                lag = lag_between(own, other) - known.clock_offset
                moved = _shift_without_parallax(
                    slope, (0, 0) if math.isnan(quality) else flow, lag, known
                )
                height = _height(block, corner, other, baseline, moved, whole_pixels)
                height += positions[partner][2]
            rows.append([*slope, *flow, height, quality, number])
    return BlockMatches.of(rows)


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


def _shift_without_parallax(slope: Vector, flow: Vector, lag: float, known: Alignment) -> Vector:
    """The part of a block's shift between two cameras that their lag and their rotation explain."""
    east, north = (
        math.radians(sum(map(operator.mul, part, known.rotation)))
        for part in shift_by_rotation(*slope)
    )
    return east + flow[0] * lag, north + flow[1] * lag


def search_widely(
    own: RectifiedFrame, other: RectifiedFrame, slope: Vector, shifts: FloatArray
) -> Vector | None:
    """Find the block at `slope` in the `other` camera, in the box around the possible `shifts`."""
    assert own.difference is not None and other.difference is not None
    column, row = (
        round((MATCHED_GRID.half + part) / MATCHED_GRID.resolution - BLOCK / 2)
        for part in (slope[0], -slope[1])
    )
    block, cells = own.difference[row : row + BLOCK, column : column + BLOCK], shifts * [1, -1]
    cells = np.clip(cells / MATCHED_GRID.resolution, -_WIDEST, _WIDEST)
    found = _correlate_block(
        block, (column, row), other.difference, cells.min(0) - 4, cells.max(0) + 4, False
    )
    return found and found[0]


def _cell(cells: int) -> float:
    """The slope that one cell spans, if `MATCHED_GRID`'s extent has so many cells a side."""
    return MATCHED_GRID.resolution * (MATCHED_GRID.cells // cells)


@cache
def _blocks(cells: int) -> list[tuple[tuple[int, int], Vector]]:
    """Each block's first column and row, and its middle's slope, in an image of so many cells."""
    found, stride = [], STRIDE if cells == MATCHED_GRID.cells else _COARSE_STRIDE
    for column, row in itertools.product(range(8, cells - BLOCK, stride), repeat=2):
        east, south = (_cell(cells) * (c + BLOCK / 2) - MATCHED_GRID.half for c in (column, row))
        if math.hypot(east, south) < _FARTHEST:
            found.append(((column, row), (east, -south)))
    return found


def _height(
    block: FloatArray,
    corner: tuple[int, int],
    other: RectifiedFrame,
    baseline: Vector,
    moved: Vector,
    whole_pixels: bool,
) -> float:
    """A block's height in metres above the `other` camera, or NaN if it has no plausible match.

    That camera sees it shifted by -baseline / height, and by `moved`, which is not parallax.
    """
    assert other.difference is not None
    (east, north), cell = baseline, _cell(len(other.difference))
    scale = min(1 / HEIGHTS[0] / cell, _WIDEST_PARALLAX / math.hypot(east, north))
    far = -east * scale, north * scale
    start = moved[0] / cell, -moved[1] / cell
    low = [math.floor(min(v, 0) + s) - 3 for v, s in zip(far, start, strict=True)]
    high = [math.ceil(max(v, 0) + s) + 3 for v, s in zip(far, start, strict=True)]
    found = _correlate_block(block, corner, other.difference, low, high, whole_pixels)
    if found is None:
        return math.nan
    shift, (ee, en, nn) = (found[0][0] - moved[0], found[0][1] - moved[1]), found[1]
    sharp = ee * east + en * north, en * east + nn * north
    inverse = -(sharp[0] * shift[0] + sharp[1] * shift[1]) / (sharp[0] * east + sharp[1] * north)
    residual = math.hypot(shift[0] + east * inverse, shift[1] + north * inverse)
    if residual > _OFF_BASELINE * cell or not 1 / HEIGHTS[1] < inverse < 1 / HEIGHTS[0]:
        return math.nan
    return float(1 / inverse)


def _correlate_block(
    block: FloatArray,
    corner: tuple[int, int],
    image: FloatArray,
    low: Sequence[float],
    high: Sequence[float],
    whole_pixels: bool,
) -> tuple[Vector, tuple[float, float, float], float] | None:
    """Find a block in `image` by normalised cross-correlation, or give None.

    Shifts from `low` to `high` columns and rows are searched. The result is the shift as a slope,
    the curvature of the peak (east, mixed, north), and the correlation.
    """
    left, top = (max(c + int(shift), 0) for c, shift in zip(corner, low, strict=True))
    right, bottom = (c + int(shift) + BLOCK for c, shift in zip(corner, high, strict=True))
    if min(min(right, len(image)) - left, min(bottom, len(image)) - top) < BLOCK + 2:
        return None
    surface = cv2.matchTemplate(image[top:bottom, left:right], block, cv2.TM_CCOEFF_NORMED)
    _, best, _, (x, y) = cv2.minMaxLoc(surface)
    if best < LEAST_CORRELATION or not (
        0 < x < surface.shape[1] - 1 and 0 < y < surface.shape[0] - 1
    ):
        return None
    east = float(left + x - corner[0])
    north = float(corner[1] - top - y)
    sharpness = (1.0, 0.0, 1.0)
    if not whole_pixels:  # The peak is a Gaussian, so its logarithm is a paraboloid.
        (nw, n, ne), (w, c, e), (sw, s, se) = np.log(
            np.maximum(surface[y - 1 : y + 2, x - 1 : x + 2], 0.05)
        ).tolist()
        ee, nn, en = 2 * c - e - w, 2 * c - n - s, (nw + se - ne - sw) / 4
        if (determinant := ee * nn - en**2) < _LEAST_CORNER * (ee + nn) ** 2 + 1e-9:
            return None  # A straight edge does not tell how far it has moved along itself.
        step = (nn * (e - w) - en * (n - s), ee * (n - s) - en * (e - w))
        if max(map(abs, step)) > 2 * determinant:
            return None
        east, north = east + step[0] / 2 / determinant, north + step[1] / 2 / determinant
        sharpness = ee, en, nn
    return (east * _cell(len(image)), north * _cell(len(image))), sharpness, best

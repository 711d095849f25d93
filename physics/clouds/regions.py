"""Drift and height for each region of the sky, by block matching (Nouri, §4.2.2 and §4.2.3).

One pair of cameras is the thesis's 2Cam, and a ring of four its 4CamH.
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
from .glances import MIDDLE, Glance

BLOCK, STRIDE, REACH = 24, 12, 28
"""In cells of the flattened sky. `REACH` is a drift of 27 m/s at 1 km, with frames 30 s apart."""
HEIGHTS = (200.0, 14000.0)
LEAST_BASELINE, MOST_PAIRS = 30.0, 4
LEAST_MATCH, LEAST_TEXTURE = 0.55, 0.3
_COARSE_STRIDE, _WIDEST = 8, 60
_FARTHEST = 1.9
"""The slope of the outermost regions: 62° from the zenith."""

Pair = tuple[float, float]
"""East and north. There are thousands of these in a tick, so they are no arrays."""


@dataclass(frozen=True)
class Regions:
    """`slope` and `drift` have shape (n, 2), east and north. What is unknown is NaN.

    `pair` numbers the cameras that each comes from, and `quality` is a correlation.
    """

    slope: FloatArray
    drift: FloatArray
    height: FloatArray
    quality: FloatArray
    pair: FloatArray

    @classmethod
    def of(cls, rows: Sequence[Sequence[float]]) -> Regions:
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
    """How far a slope moves east, and north, for each radian about east, north and up."""
    return (-east * north, 1 + east**2, -north), (-1 - north**2, east * north, east)


def lag_between(own: Glance, other: Glance) -> float:
    """Seconds by which the other camera's change is later, going by their stamps."""
    return other.time - other.span / 2 - own.time + own.span / 2


def height_from_speed(speed: float, drift: float) -> float:
    """Eq. 4.7, for metres a second and a drift in slope a second."""
    return speed / drift


def metres_per_pixel(height: float, zenith: float, pixels: int) -> float:
    """Eq. 4.8, for a flattened sky so many pixels wide that reaches `zenith` degrees."""
    return 2 * height * math.tan(math.radians(zenith)) / pixels


def ring(positions: Mapping[str, FloatArray]) -> list[tuple[str, str]]:
    """Each camera with the next. Cameras that stand together tell no height."""
    names = list(positions)
    pairs = itertools.pairwise([*names, names[0]] if len(names) > 2 else names)
    return [
        (a, b) for a, b in pairs if math.dist(positions[a][:2], positions[b][:2]) >= LEAST_BASELINE
    ][:MOST_PAIRS]


def match_regions(
    now: Mapping[str, Glance],
    before: Mapping[str, Glance],
    positions: Mapping[str, FloatArray],
    whole_cells: bool,
    alignments: Mapping[tuple[str, str], Alignment] | None = None,
) -> Regions:
    """`now` holds the glances of this tick, and `before` each camera's last one before it.

    Without a pair, heights are NaN.
    """
    rows, latest = [], {**before, **now}
    for number, (name, partner) in enumerate(pairs_at(now, before, positions)):
        own, earlier = now[name], before.get(name)
        assert own.change is not None
        for corner, slope in _blocks(len(own.change)):
            block = own.change[corner[1] : corner[1] + BLOCK, corner[0] : corner[0] + BLOCK]
            if cv2.meanStdDev(block)[1].item() < LEAST_TEXTURE:
                continue
            drift, height, quality = (math.nan, math.nan), math.nan, math.nan
            if earlier and earlier.change is not None and 0.8 < earlier.span / own.span < 1.25:
                found = _find(block, corner, earlier.change, [-REACH] * 2, [REACH] * 2, whole_cells)
                if found is None:
                    continue
                ((east, north), _, quality), span = found, (own.span + earlier.span) / 2
                drift = -east / span, -north / span
            if partner:
                east, north, up = (positions[partner] - positions[name]).tolist()
                other, known = latest[partner], (alignments or {}).get((name, partner), Alignment())
                baseline = east - slope[0] * up, north - slope[1] * up
                lag = lag_between(own, other) - known.clock_offset
                moved = _moved(slope, (0, 0) if math.isnan(quality) else drift, lag, known)
                height = _height(block, corner, other, baseline, moved, whole_cells)
                height += positions[partner][2]
            rows.append([*slope, *drift, height, quality, number])
    return Regions.of(rows)


def pairs_at(
    now: Mapping[str, Glance], before: Mapping[str, Glance], positions: Mapping[str, FloatArray]
) -> Sequence[tuple[str, str | None]]:
    """Each camera of this tick with its partner, or else the first one with None.

    A partner's frame may be of an earlier tick, if its next one is not yet overdue.
    """
    time, latest = max((seen.time for seen in now.values()), default=0), {**before, **now}
    ready = {
        name: position
        for name, position in positions.items()
        if (seen := latest.get(name)) and seen.change is not None
        if name in now or time - seen.time < 0.9 * seen.span
    }
    pairs = [pair for pair in ring(ready) if pair[0] in now]
    return pairs or [(name, None) for name in ready if name in now][:1]


def _moved(slope: Pair, drift: Pair, lag: float, known: Alignment) -> Pair:
    """The shift between a pair's views of a cloud that is no parallax."""
    east, north = (
        math.radians(sum(map(operator.mul, part, known.rotation)))
        for part in shift_by_rotation(*slope)
    )
    return east + drift[0] * lag, north + drift[1] * lag


def search_widely(own: Glance, other: Glance, slope: Pair, shifts: FloatArray) -> Pair | None:
    """The shift of the region at `slope` in another camera, within the box around `shifts`."""
    assert own.change is not None and other.change is not None
    column, row = (
        round((MIDDLE.half + part) / MIDDLE.resolution - BLOCK / 2)
        for part in (slope[0], -slope[1])
    )
    block, cells = own.change[row : row + BLOCK, column : column + BLOCK], shifts * [1, -1]
    cells = np.clip(cells / MIDDLE.resolution, -_WIDEST, _WIDEST)
    found = _find(block, (column, row), other.change, cells.min(0) - 4, cells.max(0) + 4, False)
    return found and found[0]


def _cell(cells: int) -> float:
    """The slope that a cell spans, if so many span `MIDDLE`."""
    return MIDDLE.resolution * (MIDDLE.cells // cells)


@cache
def _blocks(cells: int) -> list[tuple[tuple[int, int], Pair]]:
    """Each block's first column and row, and its middle's slope, in an image of so many cells."""
    found, stride = [], STRIDE if cells == MIDDLE.cells else _COARSE_STRIDE
    for column, row in itertools.product(range(8, cells - BLOCK, stride), repeat=2):
        east, south = (_cell(cells) * (c + BLOCK / 2) - MIDDLE.half for c in (column, row))
        if math.hypot(east, south) < _FARTHEST:
            found.append(((column, row), (east, -south)))
    return found


def _height(
    block: FloatArray,
    corner: tuple[int, int],
    other: Glance,
    baseline: Pair,
    moved: Pair,
    whole_cells: bool,
) -> float:
    """The other camera sees the block shifted by -baseline / height, and by what it has `moved`."""
    assert other.change is not None
    (east, north), cell = baseline, _cell(len(other.change))
    scale = min(1 / HEIGHTS[0] / cell, 64 / math.hypot(east, north))
    far = -east * scale, north * scale
    start = moved[0] / cell, -moved[1] / cell
    low = [math.floor(min(v, 0) + s) - 3 for v, s in zip(far, start, strict=True)]
    high = [math.ceil(max(v, 0) + s) + 3 for v, s in zip(far, start, strict=True)]
    found = _find(block, corner, other.change, low, high, whole_cells)
    if found is None:
        return math.nan
    shift, (ee, en, nn) = (found[0][0] - moved[0], found[0][1] - moved[1]), found[1]
    sharp = ee * east + en * north, en * east + nn * north
    inverse = -(sharp[0] * shift[0] + sharp[1] * shift[1]) / (sharp[0] * east + sharp[1] * north)
    astray = math.hypot(shift[0] + east * inverse, shift[1] + north * inverse)
    if astray > 1.5 * cell or not 1 / HEIGHTS[1] < inverse < 1 / HEIGHTS[0]:
        return math.nan
    return float(1 / inverse)


def _find(
    block: FloatArray,
    corner: tuple[int, int],
    image: FloatArray,
    low: Sequence[float],
    high: Sequence[float],
    whole_cells: bool,
) -> tuple[Pair, tuple[float, float, float], float] | None:
    """Where the block lies in `image`, between shifts of `low` and `high` columns and rows.

    Gives the shift as a slope, the peak's curvature (east, mixed, north), and the correlation.
    """
    left, top = (max(c + int(shift), 0) for c, shift in zip(corner, low, strict=True))
    right, bottom = (c + int(shift) + BLOCK for c, shift in zip(corner, high, strict=True))
    if min(min(right, len(image)) - left, min(bottom, len(image)) - top) < BLOCK + 2:
        return None
    surface = cv2.matchTemplate(image[top:bottom, left:right], block, cv2.TM_CCOEFF_NORMED)
    _, best, _, (x, y) = cv2.minMaxLoc(surface)
    if best < LEAST_MATCH or not (0 < x < surface.shape[1] - 1 and 0 < y < surface.shape[0] - 1):
        return None
    east, north, sharpness = (
        float(left + x - corner[0]),
        float(corner[1] - top - y),
        (1.0, 0.0, 1.0),
    )
    if not whole_cells:  # The peak is a Gaussian, so its logarithm is a paraboloid.
        (nw, n, ne), (w, c, e), (sw, s, se) = np.log(
            np.maximum(surface[y - 1 : y + 2, x - 1 : x + 2], 0.05)
        ).tolist()
        ee, nn, en = 2 * c - e - w, 2 * c - n - s, (nw + se - ne - sw) / 4
        if (determinant := ee * nn - en**2) < 0.05 * (ee + nn) ** 2 + 1e-9:
            return None  # A straight edge does not tell how far it has moved along itself.
        step = (nn * (e - w) - en * (n - s), ee * (n - s) - en * (e - w))
        if max(map(abs, step)) > 2 * determinant:
            return None
        east, north = east + step[0] / 2 / determinant, north + step[1] / 2 / determinant
        sharpness = ee, en, nn
    return (east * _cell(len(image)), north * _cell(len(image))), sharpness, best

"""Stereo matching that keeps each pair of sky cameras aligned in time and in direction.

Parallax shifts a cloud along the pair's baseline, whatever its height. So the part of its shift
that lies off the baseline has other causes: the cloud's motion while one clock is ahead of the
other, and a rotation of one camera. A robust fit over many blocks finds both. A wind along the
baseline hides the clock's offset, and the last one found is then kept. The method is our own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...schemas.arrays import FloatArray
from ..model import SiteModel
from .block_matching import (
    LEAST_BASELINE,
    Alignment,
    BlockMatches,
    Positions,
    camera_ring,
    lag_between,
    match_blocks,
    pairs_at,
    search_all_widely,
    shift_by_rotation,
)
from .layers import Layer, add_fast_layers
from .rectification import MATCHED_GRID, Frames

LONGEST_OFFSET = 90.0
"""Seconds. Over a longer time clouds change too much to be matched."""
LEAST_OFFSET, LEAST_TURN = 2.0, 0.4
"""Seconds and degrees. Less than this can come of the matching's own bias, and is left alone."""
_SEARCHED, _LEAST_MATCHES, _KEPT_MATCHES = 48, 24, 480
"""How many blocks a wide search tries, how many of its results a fit needs, and how many are kept.
"""
_SEARCH_EVERY, _LOWEST_CLOUD = 240.0, 300.0
"""Seconds between wide searches while all is well, and the metres down to which they look."""
_NOISE, _TURN = 0.6 * MATCHED_GRID.resolution, math.radians(1)
"""The error of a shift, as a slope, and the turn that a camera may be expected to have."""
_CORRELATED = 6
"""This many matches count as one, since neighbouring blocks overlap."""
_LEAST_BLOCKS, _LEAST_TICKS, _KEPT_TICKS = 8, 10, 30
"""A tick counts if so many blocks have a flow.

A pair is judged after so many such ticks, by so many.
"""


_WIDTHS, _LEAST_INLIERS, _FEW_HEIGHTS = (3, 2.5, 2, 1.5, 1.5, 1.5), 0.3, 0.25
"""The robust fit's width in each pass, in units of the noise, and the share of blocks that must
fit. A pair is reported if fewer than the last share of its ticks give a height.
"""


@dataclass(frozen=True)
class StereoPair:
    """What is known of two sky cameras that are matched with each other.

    `residuals` has a row for each block that a wide search has found in both: its shift off the
    baseline, and what a second of clock offset and a radian about each axis would add to that. The
    last such search was at `searched`, in seconds. `heights` has a 1 for each recent tick with
    moving clouds that gave a height, and a 0 for each that gave none.
    """

    first: str
    second: str
    alignment: Alignment = field(default_factory=Alignment)
    residuals: FloatArray = field(default_factory=lambda: np.empty((0, 5)))
    searched: float = 0.0
    heights: tuple[int, ...] = ()


Pairs = dict[tuple[str, str], StereoPair]
StereoResult = tuple[BlockMatches, tuple[StereoPair, ...]]


def match_stereo(
    known: Sequence[StereoPair],
    now: Frames,
    before: Frames,
    positions: Positions,
    layers: Sequence[Layer],
) -> StereoResult:
    """Measure each block's optical flow and height, and update the alignment of the `known` pairs.

    `now` holds this tick's rectified frames, and `before` each camera's last frame before it. The
    blocks are matched again at half the size, which finds fast layers. `layers` are those known so
    far.
    """
    pairs, active = list_pairs(known, now, before, positions)
    used, latest = _alignments(pairs), {**before, **now}
    blocks = match_blocks(now, before, positions, False, used, staggered=True)
    for number, key in enumerate(active):
        if key in pairs:
            baseline = positions[key[1]] - positions[key[0]]
            pairs[key] = _aligned(pairs[key], blocks, number, latest, baseline)
    if any(_is_far(used[key], new) for key, new in _alignments(pairs).items()):
        blocks = match_blocks(now, before, positions, False, _alignments(pairs), staggered=True)
    now, before = ({name: f.coarse() for name, f in some.items()} for some in (now, before))
    coarse = match_blocks(now, before, positions, False, _alignments(pairs), staggered=True)
    return count_heights(add_fast_layers(blocks, coarse, layers), pairs, active, positions)


def list_pairs(
    known: Sequence[StereoPair],
    now: Frames,
    before: Frames,
    positions: Positions,
) -> tuple[Pairs, list[tuple[str, str]]]:
    """All pairs of cameras by their names, and the names of those that can be matched at this tick.

    A camera without a partner is listed with an empty name.
    """
    active = [(a, b or "") for a, b in pairs_at(now, before, positions)]
    pairs = {(a, b): StereoPair(a, b) for a, b in [*camera_ring(positions), *active] if b}
    pairs |= {(p.first, p.second): p for p in known if {p.first, p.second} <= positions.keys()}
    return pairs, active


def count_heights(
    blocks: BlockMatches,
    pairs: Pairs,
    active: list[tuple[str, str]],
    positions: Positions,
) -> StereoResult:
    """Note for each pair whether it gave heights at this tick, if it should have."""
    for key, pair in pairs.items():
        own = blocks.pair == (active.index(key) if key in active else 0)
        due = key in active or (key in camera_ring(positions) and active == [(key[0], "")])
        if due and np.isfinite(blocks.flow[own, 0]).sum() >= _LEAST_BLOCKS:
            gave = int(np.isfinite(blocks.height[own]).sum() >= _LEAST_BLOCKS / 2)
            pairs[key] = replace(pair, heights=(*pair.heights, gave)[-_KEPT_TICKS:])
    return blocks, tuple(pairs.values())


def _alignments(pairs: Pairs) -> dict[tuple[str, str], Alignment]:
    return {key: pair.alignment for key, pair in pairs.items()}


def _is_far(one: Alignment, other: Alignment) -> bool:
    later = abs(one.clock_offset - other.clock_offset)
    return later > LEAST_OFFSET or math.dist(one.rotation, other.rotation) > LEAST_TURN


def _aligned(
    pair: StereoPair,
    blocks: BlockMatches,
    number: int,
    frames: Frames,
    baseline: FloatArray,
) -> StereoPair:
    """Refit a pair's alignment from a wide search, if it gives few heights or a search is due."""
    own, other = frames[pair.first], frames[pair.second]
    tracked = np.flatnonzero((blocks.pair == number) & np.isfinite(blocks.flow[:, 0]))
    well = 2 * np.isfinite(blocks.height[tracked]).sum() > len(tracked)
    settled = well and len(pair.residuals) >= 3 * _LEAST_MATCHES
    if not len(tracked) or (settled and own.time - pair.searched < _SEARCH_EVERY):
        return pair
    lag, some = lag_between(own, other), tracked[:: -(-len(tracked) // _SEARCHED)]
    slope, flow = blocks.slope[some], blocks.flow[some]
    along = baseline[:2] - slope * baseline[2]
    advected = np.array([[lag - LONGEST_OFFSET], [lag + LONGEST_OFFSET]]) * flow[:, None]
    corners = np.concatenate([advected, advected - along[:, None] / _LOWEST_CLOUD], axis=1)
    shift = search_all_widely(own, other, slope, corners)
    off = along[:, ::-1] * [-1, 1] / np.linalg.norm(along, axis=1, keepdims=True)
    turned = np.array(shift_by_rotation(*slope.T)).transpose(2, 0, 1)
    terms = np.dstack([shift - flow * lag, -flow, turned])
    rows = (off[..., None] * terms).sum(axis=1)[np.isfinite(shift[:, 0])]
    residuals = np.vstack([pair.residuals, rows])[-_KEPT_MATCHES:]
    alignment = fit_alignment(residuals, pair.alignment)
    return replace(pair, alignment=alignment, residuals=residuals, searched=own.time)


def fit_alignment(residuals: FloatArray, last: Alignment) -> Alignment:
    """Fit a pair's clock offset and rotation to its `residuals`, by robust least squares.

    Each row holds a block's shift off the baseline, and what a second of offset and a radian about
    each axis would add to it. The `last` alignment is kept where the rows tell too little.
    """
    if len(residuals) < _LEAST_MATCHES:
        return last
    shift, design = residuals[:, 0], residuals[:, 1:]
    offsets = np.arange(-LONGEST_OFFSET, LONGEST_OFFSET + 1, 2)
    votes = np.exp(-0.5 * ((shift - np.outer(offsets, design[:, 0])) / (2.5 * _NOISE)) ** 2)
    found = np.array([offsets[votes.sum(axis=1).argmax()], 0, 0, 0])
    prior = np.diag(1 / np.array([LONGEST_OFFSET, _TURN, _TURN, _TURN]) ** 2)
    for width in _WIDTHS:
        fitting = np.exp(-0.5 * ((shift - design @ found) / (width * _NOISE)) ** 2)
        weighted = design.T * fitting / (_CORRELATED * _NOISE**2)
        covariance = np.linalg.inv(weighted @ design + prior)
        found = covariance @ weighted @ shift
    if fitting.sum() < max(_LEAST_MATCHES / 2, _LEAST_INLIERS * len(residuals)):
        return last
    offset, error = float(found[0]), math.sqrt(covariance[0, 0])
    if abs(offset) < max(LEAST_OFFSET, 3 * error):
        offset = last.clock_offset if abs(offset - last.clock_offset) < 3 * error else 0.0
    turn = np.degrees(found[1:])
    certain = found[1:] @ np.linalg.solve(covariance[1:, 1:], found[1:]) > 4**2
    turn *= certain and np.linalg.norm(turn) > LEAST_TURN
    return Alignment(round(offset, 1), tuple(turn.round(2).tolist()))


def clock_offsets(pairs: Sequence[StereoPair]) -> dict[str, float]:
    """The seconds by which a camera's clock is ahead of most others', for each one that is off.

    Of only two cameras, the first is taken to be right.
    """
    found: dict[str, float] = {}
    for pair in pairs:
        start = found.setdefault(pair.first, 0.0)
        found.setdefault(pair.second, start + pair.alignment.clock_offset)
    median = float(np.median([*found.values()])) if len(found) > 2 else 0.0
    return {name: own - median for name, own in found.items() if abs(own - median) >= LEAST_OFFSET}


def pair_findings(model: SiteModel, pairs: Sequence[StereoPair]) -> list[str]:
    """A sentence for the user on each pair that is out of step, is askew, or gives no heights."""
    found = []
    if len(model.domes) > 1 and not pairs and model.site.nowcasts.heights == "matching":
        found.append(
            f"the sky cameras give no heights: they stand under {LEAST_BASELINE:.0f} m apart. "
            "Check their latitudes and longitudes."
        )
    for pair in (p for p in pairs if {p.first, p.second} <= model.cameras.keys()):
        first, second = (model.cameras[key] for key in (pair.first, pair.second))
        both, known = f'cameras "{first.name}" and "{second.name}"', pair.alignment
        if len(pair.heights) >= _LEAST_TICKS and sum(pair.heights) < _FEW_HEIGHTS * len(
            pair.heights
        ):
            found.append(
                f"{both} give no heights: {sum(pair.heights)} of {len(pair.heights)} ticks with "
                "moving clouds had one. Check that both send frames, and their clocks, places and "
                "poses."
            )
        if known.clock_offset:
            found.append(
                f"{both} are out of step: the second's clock is {known.clock_offset:+.0f} s from "
                "the first's, which was allowed for. If the first is right, give the second "
                f"clock_offset = {second.clock_offset + known.clock_offset:.0f}."
            )
        if any(known.rotation):
            found.append(
                f"{both} are askew: their poses or lenses differ by "
                f"{math.hypot(*known.rotation):.1f}° from the site file's, which was allowed for."
            )
    return found

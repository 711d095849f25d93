"""Keeps each pair of sky cameras aligned in time and direction, and tells when it gives no heights.

Parallax shifts a cloud along the pair's baseline, whatever its height. So the part of its shift
that lies off the baseline comes of other causes: of its drift while one clock is ahead of the
other, and of a turn of one camera. A robust fit over many regions finds both. A wind along the
baseline hides the clock's offset, and the last one found then stands. The method is our own.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...schemas.arrays import FloatArray
from ..model import SiteModel
from .glances import MIDDLE, Glance
from .layers import Layer, with_other_layers
from .regions import (
    LEAST_BASELINE,
    Alignment,
    Regions,
    lag_between,
    match_regions,
    pairs_at,
    ring,
    search_widely,
    shift_by_rotation,
)

LONGEST_OFFSET = 90.0
"""Seconds. Over a longer time clouds change too much to be matched."""
LEAST_OFFSET, LEAST_TURN = 2.0, 0.4
"""Seconds and degrees. Less than this can come of the matching's own bias, and is left alone."""
_SEARCHED, _LEAST_MATCHES, _KEPT_MATCHES = 48, 24, 480
_SEARCH_EVERY, _LOWEST_CLOUD = 240.0, 300.0
"""Seconds between wide searches while all is well, and the metres down to which they look."""
_NOISE, _TURN = 0.6 * MIDDLE.resolution, math.radians(1)
"""The error of a shift, as a slope, and the turn that a camera may be expected to have."""
_ALIKE = 6
"""Matches that count as one, since neighbouring regions overlap."""
_LEAST_REGIONS, _LEAST_TICKS, _KEPT_TICKS = 8, 10, 30


@dataclass(frozen=True)
class StereoPair:
    """`matches` has a row for each region that a wide search found in both cameras: its shift off
    the baseline, and what a second of offset and a radian about each axis would add to that.

    `heights` has a 1 for each recent tick with moving clouds that gave a height, and else a 0.
    """

    first: str
    second: str
    alignment: Alignment = field(default_factory=Alignment)
    matches: FloatArray = field(default_factory=lambda: np.empty((0, 5)))
    searched: float = 0.0
    heights: tuple[int, ...] = ()


def match_pairs(
    known: Sequence[StereoPair],
    now: Mapping[str, Glance],
    before: Mapping[str, Glance],
    positions: Mapping[str, FloatArray],
    layers: Sequence[Layer],
    as_published: bool,
) -> tuple[Regions, tuple[StereoPair, ...]]:
    """Each region's drift and height, and the pairs with this tick taken in.

    `now` holds this tick's glances, and `before` each camera's last one before it. `layers` are
    those known so far. The published matching is to whole cells, at one size, and aligns nothing.
    """
    active = [(a, b or "") for a, b in pairs_at(now, before, positions)]
    pairs = {(a, b): StereoPair(a, b) for a, b in [*ring(positions), *active] if b}
    pairs |= {(p.first, p.second): p for p in known if {p.first, p.second} <= positions.keys()}

    def alignments() -> dict[tuple[str, str], Alignment]:
        return {key: pair.alignment for key, pair in pairs.items()}

    used, latest = alignments(), {**before, **now}
    regions = match_regions(now, before, positions, as_published, used)
    for number, key in enumerate(active):
        if key in pairs and not as_published:
            baseline = positions[key[1]] - positions[key[0]]
            pairs[key] = _aligned(pairs[key], regions, number, latest, baseline)
    if any(_is_far(used[key], new) for key, new in alignments().items()):
        regions = match_regions(now, before, positions, as_published, alignments())
    if not as_published:
        now, before = ({name: g.coarse() for name, g in some.items()} for some in (now, before))
        coarse = match_regions(now, before, positions, False, alignments())
        regions = with_other_layers(regions, coarse, layers)
    for key, pair in pairs.items():
        own = regions.pair == (active.index(key) if key in active else 0)
        due = key in active or (key in ring(positions) and active == [(key[0], "")])
        if due and np.isfinite(regions.drift[own, 0]).sum() >= _LEAST_REGIONS:
            gave = int(np.isfinite(regions.height[own]).sum() >= _LEAST_REGIONS / 2)
            pairs[key] = replace(pair, heights=(*pair.heights, gave)[-_KEPT_TICKS:])
    return regions, tuple(pairs.values())


def _is_far(one: Alignment, other: Alignment) -> bool:
    later = abs(one.clock_offset - other.clock_offset)
    return later > LEAST_OFFSET or math.dist(one.rotation, other.rotation) > LEAST_TURN


def _aligned(
    pair: StereoPair,
    regions: Regions,
    number: int,
    glances: Mapping[str, Glance],
    baseline: FloatArray,
) -> StereoPair:
    """Searches widely while the pair gives few heights, and now and then in any case."""
    own, other = glances[pair.first], glances[pair.second]
    tracked = np.flatnonzero((regions.pair == number) & np.isfinite(regions.drift[:, 0]))
    well = 2 * np.isfinite(regions.height[tracked]).sum() > len(tracked)
    settled = well and len(pair.matches) >= 3 * _LEAST_MATCHES
    if not len(tracked) or (settled and own.time - pair.searched < _SEARCH_EVERY):
        return pair
    lag, rows = lag_between(own, other), []
    for k in tracked[:: -(-len(tracked) // _SEARCHED)]:
        slope, drift = regions.slope[k], regions.drift[k]
        along = baseline[:2] - slope * baseline[2]
        drifted = np.outer([lag - LONGEST_OFFSET, lag + LONGEST_OFFSET], drift)
        corners = np.vstack([drifted, drifted - along / _LOWEST_CLOUD])
        if shift := search_widely(own, other, (slope[0], slope[1]), corners):
            off = np.array([-along[1], along[0]]) / np.linalg.norm(along)
            turns = off @ shift_by_rotation(*slope)
            rows.append([off @ (shift - drift * lag), -off @ drift, *turns])
    matches = np.vstack([pair.matches, *rows])[-_KEPT_MATCHES:]
    alignment = fit_alignment(matches, pair.alignment)
    return replace(pair, alignment=alignment, matches=matches, searched=own.time)


def fit_alignment(matches: FloatArray, last: Alignment) -> Alignment:
    """From rows as in `StereoPair.matches`. The `last` one stands where they tell too little."""
    if len(matches) < _LEAST_MATCHES:
        return last
    shift, design = matches[:, 0], matches[:, 1:]
    offsets = np.arange(-LONGEST_OFFSET, LONGEST_OFFSET + 1, 2)
    votes = np.exp(-0.5 * ((shift - np.outer(offsets, design[:, 0])) / (2.5 * _NOISE)) ** 2)
    found = np.array([offsets[votes.sum(axis=1).argmax()], 0, 0, 0])
    prior = np.diag(1 / np.array([LONGEST_OFFSET, _TURN, _TURN, _TURN]) ** 2)
    for width in (3, 2.5, 2, 1.5, 1.5, 1.5):
        fitting = np.exp(-0.5 * ((shift - design @ found) / (width * _NOISE)) ** 2)
        weighted = design.T * fitting / (_ALIKE * _NOISE**2)
        covariance = np.linalg.inv(weighted @ design + prior)
        found = covariance @ weighted @ shift
    if fitting.sum() < max(_LEAST_MATCHES / 2, 0.3 * len(matches)):
        return last
    offset, error = float(found[0]), math.sqrt(covariance[0, 0])
    if abs(offset) < max(LEAST_OFFSET, 3 * error):
        offset = last.clock_offset if abs(offset - last.clock_offset) < 3 * error else 0.0
    turn = np.degrees(found[1:])
    certain = found[1:] @ np.linalg.solve(covariance[1:, 1:], found[1:]) > 4**2
    turn *= certain and np.linalg.norm(turn) > LEAST_TURN
    return Alignment(round(offset, 1), tuple(turn.round(2).tolist()))


def clock_offsets(pairs: Sequence[StereoPair]) -> dict[str, float]:
    """Seconds by which cameras' clocks are ahead of most others', for those that are.

    Of two cameras, the first is taken to be right.
    """
    found: dict[str, float] = {}
    for pair in pairs:
        start = found.setdefault(pair.first, 0.0)
        found.setdefault(pair.second, start + pair.alignment.clock_offset)
    usual = float(np.median([*found.values()])) if len(found) > 2 else 0.0
    return {name: own - usual for name, own in found.items() if abs(own - usual) >= LEAST_OFFSET}


def pair_findings(model: SiteModel, pairs: Sequence[StereoPair]) -> list[str]:
    """Sentences on the pairs that are out of step, askew, or without heights."""
    found = []
    if len(model.domes) > 1 and not pairs and model.site.nowcasts.heights == "matching":
        found.append(
            f"the sky cameras give no heights: they stand under {LEAST_BASELINE:.0f} m apart. "
            "Check their latitudes and longitudes."
        )
    for pair in (p for p in pairs if {p.first, p.second} <= model.cameras.keys()):
        first, second = (model.cameras[key] for key in (pair.first, pair.second))
        both, known = f'cameras "{first.name}" and "{second.name}"', pair.alignment
        if len(pair.heights) >= _LEAST_TICKS and sum(pair.heights) < 0.25 * len(pair.heights):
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

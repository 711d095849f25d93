"""Refines sky cameras' poses and lenses together, from the clouds that pairs of them see.

A high cloud's parallax is a degree or two, which is no more than the error of a pose from the sun
alone. But parallax lies along the baseline. So this bundle adjustment makes the matched blocks'
shifts off the baseline vanish, while each camera keeps to the sun's track. The method is our own.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from ...schemas.arrays import FloatArray
from ..geometry.lenses import Lens
from ..geometry.pose import Pose
from ..geometry.sun_track import Adjustment, independent_share
from ..sky.dome import Dome
from .block_matching import LEAST_BASELINE, lag_between, match_blocks, search_all_widely
from .rectification import MATCHED_GRID, RectifiedFrame
from .stereo import LONGEST_OFFSET

_BLOCKS = 80
"""As many of one frame's blocks are searched for in the other camera."""
_EVERYWHERE = np.array([[-9.0, -9.0], [9.0, 9.0]])
"""Slopes that reach beyond the widest search."""
_NOISE = 0.3 * MATCHED_GRID.resolution
"""The error of a match, as a slope."""
_WIDTHS = (6, 4, 3, 2, 2, 2)
"""The robust fit's width in each pass, in units of the noise."""
_CORRELATED = 6
"""This many matches count as one, since neighbouring blocks overlap."""
_LEAST_MATCHES, _LEAST_SHARE = 100, 0.3
"""So many of a pair's matches must fit, and this share. Unrelated skies leave under a tenth."""
_PLACE_ERROR = 3.0
"""The metres by which a camera's stated position may be off."""
_COMMON = 0.2
"""How far the cameras' mean adjustment may go, in degrees or in a lens's usual errors.

Clouds show how two cameras differ. What they seem to show of both comes mostly from false matches.
"""
_RISE = 0.03
"""The slope that a baseline may have, where the cameras' positions are not known."""


@dataclass(frozen=True)
class PairMatches:
    """The blocks that a `first` camera has found in a `second` one.

    `pixels` has shape (2, 3, n, 2). In each one's lens it holds the blocks' pixels, and those of a
    step east and a step north on the plane where they were matched. `flow` is each block's change
    of slope in a second, and the second camera's frame was stamped `lag` seconds later.
    """

    first: str
    second: str
    pixels: FloatArray
    flow: FloatArray
    lag: FloatArray


@dataclass(frozen=True)
class Sighting:
    """A camera as its own track has given it, and the track's `pixels` and true `directions`."""

    lens: Lens
    pose: Pose
    pixels: FloatArray
    directions: FloatArray


@dataclass(frozen=True)
class JointFit:
    """Each refined camera's pose and lens, and for each pair that was used its fitting matches."""

    cameras: dict[str, tuple[Pose, Lens]]
    matches: dict[tuple[str, str], int]


def match_pair(
    domes: Mapping[str, Dome],
    moments: Sequence[tuple[RectifiedFrame, RectifiedFrame, RectifiedFrame]],
) -> PairMatches:
    """Match the first of two `domes` with the second, without knowing the baseline or the clocks.

    Each moment has two consecutive frames of the first, and the second's frame nearest the latter.
    """
    (first, one), (second, other) = domes.items()
    rows = [np.empty((0, 7))]
    for before, now, partner in moments:
        blocks = match_blocks({first: now}, {first: before}, {first: np.zeros(3)}, False)
        some = np.flatnonzero(np.isfinite(blocks.flow[:, 0]))
        if len(some) and partner.difference is not None:
            some = some[:: -(-len(some) // _BLOCKS)]
            slope, lag = blocks.slope[some], np.full(len(some), lag_between(now, partner))
            shift = search_all_widely(now, partner, slope, np.tile(_EVERYWHERE, (len(some), 1, 1)))
            rows.append(np.column_stack([slope, slope + shift, blocks.flow[some], lag]))
    table = np.concatenate(rows)
    table = table[np.isfinite(table).all(axis=1)]
    steps = _NOISE * np.array([[[0, 0, 0]], [[1, 0, 0]], [[0, 1, 0]]])
    pixels = [
        dome.lens.project(
            (np.column_stack([slope, np.ones(len(table))]) + steps) @ dome.pose.axes.T
        )
        for dome, slope in ((one, table[:, :2]), (other, table[:, 2:4]))
    ]
    return PairMatches(first, second, np.array(pixels), table[:, 4:6], table[:, 6])


def _off_baseline(
    pair: PairMatches, cameras: Mapping[str, tuple[Pose, Lens]], unknowns: FloatArray
) -> FloatArray:
    """Each match's shift across the baseline, as a slope on the plane where it was matched.

    That is Sampson's error. On the new plane, any change that shrinks the plane would seem better.
    The `unknowns` are the baseline's angle from east in radians, its rise, and the clocks' offset.
    Further axes of theirs come first in the result.
    """
    slopes, steps = [], []
    for name, pixels in zip((pair.first, pair.second), pair.pixels, strict=True):
        pose, lens = cameras[name]
        rays = lens.unproject(pixels) @ pose.axes
        slope = (rays[..., 0] + 1j * rays[..., 1]) / rays[..., 2]
        slopes.append(slope[0])
        steps.append((slope[1:] - slope[0]) / _NOISE)
    angle, rise, offset = unknowns[..., None]
    shift = slopes[1] - slopes[0] - (pair.flow.T * steps[0]).sum(axis=0) * (pair.lag - offset)
    along = (np.exp(1j * angle) - slopes[0] * rise).conj()
    stretch = np.sqrt(sum((step * along).imag ** 2 for own in steps for step in own) / 2)
    return np.nan_to_num((shift * along).imag / stretch, nan=1)


def _start(
    pair: PairMatches, cameras: Mapping[str, tuple[Pose, Lens]]
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A pair's unknowns by a vote of its matches, their expected values, and their spreads."""
    east, north, up = cameras[pair.second][0].position - cameras[pair.first][0].position
    if (length := math.hypot(east, north)) >= LEAST_BASELINE:
        expected = np.array([math.atan2(north, east), up / length, 0])
        angles, spreads = expected[:1], [_PLACE_ERROR / length] * 2
    else:
        expected, angles, spreads = np.zeros(3), np.radians(np.arange(0, 180, 4)), [1e3, _RISE]
    offsets = np.arange(-LONGEST_OFFSET, LONGEST_OFFSET + 1, 3)
    trials = np.array(np.meshgrid(angles, expected[1], offsets)).reshape(3, -1)
    votes = np.exp(-0.5 * (_off_baseline(pair, cameras, trials) / (_WIDTHS[0] * _NOISE)) ** 2)
    return trials[:, votes.sum(axis=1).argmax()], expected, np.array([*spreads, LONGEST_OFFSET])


def fit_together(
    sightings: Mapping[str, Sighting], pairs: Sequence[PairMatches], keep_lens: bool = False
) -> JointFit:
    """Refine the cameras of the `pairs`. A pair whose clouds do not match is left out.

    Cameras that stand at one position are taken to stand apart in an unknown direction.
    """
    pairs = [pair for pair in pairs if len(pair.lag) >= _LEAST_MATCHES]
    if not pairs:
        return JointFit({}, {})
    own = {name: sightings[name] for pair in pairs for name in (pair.first, pair.second)}
    free = {name: Adjustment(one.pose, one.lens, not keep_lens) for name, one in own.items()}
    size = len(own) * next(iter(free.values())).size
    first = {name: (one.pose, one.lens) for name, one in own.items()}
    start, expected, spreads = np.array([_start(pair, first) for pair in pairs]).swapaxes(0, 1)

    def parts(x: FloatArray) -> dict[str, FloatArray]:
        return dict(zip(own, np.split(x[:size], len(own)), strict=True))

    def adjusted(x: FloatArray) -> dict[str, tuple[Pose, Lens]]:
        return {name: free[name].apply(part) for name, part in parts(x).items()}

    def misses(x: FloatArray) -> list[FloatArray]:
        """Each pair's shifts off its baseline, and then each camera's degrees from the sun."""
        cameras, unknowns = adjusted(x), x[size:].reshape(-1, 3)
        found = [
            _off_baseline(p, cameras, u)[:, None] for p, u in zip(pairs, unknowns, strict=True)
        ]
        for name, (pose, lens) in cameras.items():
            seen = np.nan_to_num(lens.unproject(own[name].pixels)) @ pose.axes
            found.append(np.degrees(seen - own[name].directions))
        return found

    def errors(x: FloatArray, weights: Sequence[FloatArray]) -> FloatArray:
        weighted = [(m * w[:, None]).ravel() for m, w in zip(misses(x), weights, strict=True)]
        priors = [free[name].priors(part) for name, part in parts(x).items()]
        common = np.mean([*parts(x).values()], axis=0) / _COMMON
        return np.concatenate(
            [*weighted, *priors, common, (x[size:] - expected.ravel()) / spreads.ravel()]
        )

    x = np.append(np.zeros(size), start)
    sizes = [np.linalg.norm(miss, axis=1) for miss in misses(x)]
    at_sun = [
        np.full(len(miss), math.sqrt(independent_share(one.directions)) / max(np.median(miss), 0.1))
        for one, miss in zip(own.values(), sizes[len(pairs) :], strict=True)
    ]
    for width in _WIDTHS:
        fitting = [np.exp(-0.25 * (miss / (width * _NOISE)) ** 2) for miss in sizes[: len(pairs)]]
        weights = [share / (_NOISE * math.sqrt(_CORRELATED)) for share in fitting] + at_sun
        x = least_squares(errors, x, args=(weights,), x_scale="jac", xtol=1e-4, ftol=1e-4).x
        sizes = [np.linalg.norm(miss, axis=1) for miss in misses(x)]
    counts = [int((miss < _WIDTHS[-1] * _NOISE).sum()) for miss in sizes[: len(pairs)]]
    sound = [
        pair
        for pair, count in zip(pairs, counts, strict=True)
        if count >= max(_LEAST_MATCHES, _LEAST_SHARE * len(pair.lag))
    ]
    if len(sound) < len(pairs):
        return fit_together(sightings, sound, keep_lens)
    return JointFit(
        adjusted(x), {(p.first, p.second): n for p, n in zip(pairs, counts, strict=True)}
    )

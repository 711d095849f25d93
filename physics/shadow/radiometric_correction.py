"""Takes each camera's gain, and whatever has changed on the ground, out of one tick's frames.

It also measures the veil and the level of full shadow. The method is our own, and its constants
were chosen on synthetic scenes. Gains are logarithms.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ..numerics.quantiles import mode
from ..radiometry.conditions import Conditions
from .clocks import MOST_TICKS
from .gains import common_gain, joint_gains, log, own_steps, sample_of, seams_of, station_hints
from .lighting import LightingHistory, add_lighting, coarse, coarse_cells, find_lighting
from .mosaic import Mosaic
from .response import STEADY_WITHIN
from .static_pattern import StaticPattern
from .veil import ShadedCells

WIDESPREAD = 0.006
"""The albedo is learnt once this share of the ground has changed, or a sixth of it behind
a veil.
"""
_THIN_CLOUD = (0.25, 0.9)
"""While the radiometers get such a share of the clear sky's DNI, constant light is not full sun."""
_STEP_ERROR, _NEAR_SUN, _FULL_SUN_WEIGHT = 0.004, 0.15, 30
"""The error of a change of gain if all ground was steady, how near to full sun known ground must be
to correct a gain, and the weight of a camera that is all such ground.
"""


@dataclass(frozen=True)
class RadiometricState:
    """Each camera's gain, and the ground's `pattern` of changes once there is one.

    `seams` holds the corrected log brightness in the overlaps, for the latest ticks and the newest
    first. `constant` tells which elements were in constant light at the last tick.
    """

    gains: FloatArray
    pattern: StaticPattern | None = None
    history: LightingHistory = field(default_factory=LightingHistory)
    seams: FloatArray | None = None
    constant: BoolArray | None = None


@dataclass(frozen=True)
class Exposures:
    """One tick's frames on the `mosaic`, and what is known of them.

    `over_sun` is their brightness and `shade` that of full shadow, both over that of full sun,
    which has `ghi` and `dhi` in W/m². `ratio` is their brightness over the last tick's, if shadows
    have moved since. `lags` are the ticks by which each camera's clock is ahead.
    """

    mosaic: Mosaic
    over_sun: FloatArray
    shade: FloatArray
    ghi: float
    dhi: float
    ratio: FloatArray | None
    lags: FloatArray
    automatic: bool

    @cached_property
    def pair_lags(self) -> FloatArray:
        """The ticks by which the first camera of each overlap is ahead of the second."""
        lags = np.subtract(*self.lags[self.mosaic.overlaps[0].T])
        return lags.clip(-MOST_TICKS, MOST_TICKS).astype(int)

    def in_step(self, ratios: FloatArray) -> FloatArray:
        """Ratios at the seams, with NaN where two cameras do not show the same moment."""
        return np.where(self.pair_lags[:, None], np.nan, ratios)

    def merged(self, values: Array, gains: FloatArray, lag: float = 0) -> FloatArray:
        """The map of those cameras' `values` that have this `lag`, without their `gains`."""
        weights = (
            self.mosaic.pixels * self.mosaic.by_camera(self.lags == lag)
            if self.lags.any()
            else None
        )
        return self.mosaic.average(values, weights, np.exp(gains))


def _without(pattern: StaticPattern | None, over_sun: FloatArray) -> FloatArray:
    return over_sun / pattern.factor if pattern else over_sun


def find_gains(
    state: RadiometricState, frames: Exposures, now: Conditions
) -> tuple[FloatArray, FloatArray]:
    """Each camera's gain, and its change since the last tick. Fixed exposures keep a mean of 0."""
    mosaic, plain, right = frames.mosaic, _without(state.pattern, frames.over_sun), frames.lags == 0
    some, seams, cameras = sample_of(mosaic), seams_of(mosaic), mosaic.overlaps[0].T
    steps, weight, lit, hints = 0 * state.gains, 0 * state.gains, None, []
    if frames.ratio is not None:
        change = log(frames.ratio[some])
        steps, weight = own_steps(
            change, log(plain[some] / frames.shade[some]) - state.gains[:, None]
        )
        lit = (
            log(plain[seams] / frames.shade[seams]) - (state.gains + steps)[cameras, None]
            > np.log(2)
        ).all(0)
        ratios = frames.in_step(np.subtract(*log(frames.ratio[seams])))
        steps = joint_gains(mosaic, ratios, steps, weight, lit, STEADY_WITHIN / 2)
        steady = np.mean(np.abs(change - steps[:, None])[right] < STEADY_WITHIN / 2)
        hints.append((0.0, _STEP_ERROR / max(steady, 0.05) ** 1.5))
    gains, levels = (state.gains + steps) * frames.automatic, log(plain[seams])
    ratios = frames.in_step(np.subtract(*(levels - gains[cameras, None])))
    gains += joint_gains(
        mosaic, ratios, 0 * gains, weight * (frames.automatic and bool(state.pattern)), lit
    )

    over_sun = log(plain[some]) - gains[:, None]
    if frames.automatic and (seen := np.isfinite(over_sun) & right[:, None]).sum() > 50:
        known = np.full(mosaic.grid.shape, state.history.ticks > 3)
        if state.pattern:
            known = mosaic.average(state.pattern.weight) > 0
        hints += station_hints(frames.merged(plain, gains) * frames.ghi, now.stations, known)
        gains += right * common_gain(
            over_sun[seen], (over_sun - log(frames.shade[some]))[seen], hints
        )
    if frames.pair_lags.any() and state.seams is not None:
        # A camera whose clock is off is held against what its neighbours showed at the same moment.
        past, lags = (
            np.concatenate([[levels - gains[cameras, None]], state.seams]),
            frames.pair_lags,
        )
        each = np.arange(len(lags))
        ratios = past[np.maximum(-lags, 0), 0, each] - past[np.maximum(lags, 0), 1, each]
        more = joint_gains(mosaic, np.where(lags[:, None], ratios, 0), 0 * gains)
        gains += (more - more[right].mean()) * ~right
    return gains, steps


def correct_radiometry(
    state: RadiometricState, frames: Exposures, now: Conditions, moving: bool, veiled: bool
) -> tuple[RadiometricState, FloatArray, BoolArray]:
    """The new state, the corrected brightness over full sun's, and what is in deep shadow.

    The last two are on the mosaic. The ground is learnt only while shadows are `moving`. A `veiled`
    camera is likely to have spots.
    """
    mosaic, pattern, history = frames.mosaic, state.pattern, state.history
    (gains, steps), plain = find_gains(state, frames, now), _without(pattern, frames.over_sun)
    (even, constant), light = np.zeros((2, mosaic.size), bool), np.ones(mosaic.size, np.float32)
    for lag in sorted(set(frames.lags.tolist())) if moving else ():
        if frames.ratio is None:
            break
        level = coarse(frames.merged(plain, gains, lag))
        known = coarse(frames.merged(pattern.weight > 0, 0 * gains, lag)) if pattern else 0 * level
        ratio = coarse(frames.merged(frames.ratio, steps, lag))
        found = find_lighting(level, ratio, np.nan_to_num(known), frames.dhi / frames.ghi)
        history = history if lag else add_lighting(history, found)
        for part, own in zip(mosaic.slices.values(), frames.lags, strict=True):
            if own == lag:
                at = coarse_cells(mosaic)[part]
                even[part], constant[part] = found.even.take(at), found.constant.take(at)
                light[part] = (np.exp(found.transmittance) * ~found.shaded).take(at)
    lasting = (constant & (light > 0)) & (False if state.constant is None else state.constant)
    if not _THIN_CLOUD[0] < now.dni / now.clear.dni < _THIN_CLOUD[1]:
        light[light > 0 if history.is_clear else lasting] = 1

    if not pattern and history.changed > WIDESPREAD / (6 if veiled else 1):
        pattern = StaticPattern.none(mosaic.size)
    if pattern:
        some = sample_of(mosaic)
        over_sun = log(plain[some]) - gains[:, None]
        sure = lasting[some] & (pattern.weight[some] > 0) & (np.abs(over_sun) < _NEAR_SUN)
        if sure.mean() > 0.03:  # Known ground in full sun keeps the gains from drifting.
            own, share = mode(np.where(sure, over_sun, np.nan), STEADY_WITHIN)
            alike = frames.in_step(np.zeros(seams_of(mosaic).shape[1:]))
            gains += joint_gains(mosaic, alike, own, _FULL_SUN_WEIGHT * share * sure.mean(axis=1))
    corrected = frames.over_sun / mosaic.by_camera(np.exp(gains))
    if pattern and even.any():
        pattern = pattern.updated(corrected, frames.shade, light, even)
    if pattern:
        corrected = np.where(pattern.spotted, np.nan, corrected / pattern.factor)
    levels = log(corrected[seams_of(mosaic)])[None]
    earlier = np.repeat(levels + np.nan, MOST_TICKS, 0) if state.seams is None else state.seams
    seams = np.concatenate([levels, earlier[:-1]])
    return (
        RadiometricState(gains, pattern, history, seams, constant),
        corrected,
        even & (light == 0),
    )


def shaded_cells(
    state: RadiometricState,
    frames: Exposures,
    corrected: FloatArray,
    in_shadow: BoolArray,
    scattered: FloatArray,
    veils: FloatArray,
    level: float,
) -> ShadedCells:
    """The sample's cells in deep shadow whose albedo is known, for fitting the veils.

    `scattered` is the blurred frames' light at the sample, over that of full sun. The `veils` have
    been taken out of the `corrected` brightness, and full shadow has been scaled by `level`.
    """
    some, pattern = sample_of(frames.mosaic), state.pattern
    shade = frames.shade[some] / level
    scattered = scattered / (
        shade * np.exp(state.gains)[:, None] * (pattern.factor[some] if pattern else 1)
    )
    brightness = corrected[some] / shade + veils[:, None] * scattered
    chosen = in_shadow[some] & (brightness > 0) & (scattered > 0)
    chosen &= pattern.weight[some] > 0 if pattern else True
    haze = frames.mosaic.distance[some] / 1000 * scattered * frames.dhi / frames.ghi
    return ShadedCells(np.nonzero(chosen)[0], brightness[chosen], scattered[chosen], haze[chosen])

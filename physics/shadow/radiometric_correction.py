"""Takes each camera's gain, and whatever has changed on the ground, out of one tick's frames.

The method is our own, and its constants were chosen on synthetic scenes. Gains are logarithms.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ..numerics.quantiles import mode
from ..radiometry.conditions import Conditions
from .clocks import MOST_TICKS
from .gains import common_gain, joint_gains, log, own_steps, sample_of, seams_of, station_hints
from .lighting import LightingHistory, add_lighting, find_lighting
from .mosaic import Mosaic
from .response import STEADY_WITHIN
from .static_pattern import KNOWN, LEARNT, StaticPattern

WIDESPREAD = 0.006
"""The albedo is learnt once this share of the ground has changed."""
_THIN_CLOUD = (0.25, 0.9)
"""While the radiometers get such a share of the clear sky's DNI, constant light is not full sun."""
_STEP_ERROR, _NEAR_SUN, _FULL_SUN_WEIGHT = 0.004, 0.2, 30
"""The error of a change of gain if all ground was steady, how near to full sun known ground must be
to correct a gain, and the weight of a camera that is all such ground.
"""
_HEADER_ERROR = 0.01
"""The error of a change of gain that headers tell. A tenth of the change is added to it."""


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
    have moved since. `lags` are the ticks by which each camera's clock is ahead. `told` is
    the change of each camera's gain that its frames' headers tell, or NaN.
    """

    mosaic: Mosaic
    over_sun: FloatArray
    shade: FloatArray
    ghi: float
    dhi: float
    ratio: FloatArray | None
    lags: FloatArray
    automatic: bool
    told: FloatArray

    @cached_property
    def pair_lags(self) -> FloatArray:
        """The ticks by which the first camera of each overlap is ahead of the second."""
        lags = np.subtract(*self.lags[self.mosaic.overlaps[0].T])
        return lags.clip(-MOST_TICKS, MOST_TICKS).astype(int)

    def in_step(self, ratios: FloatArray) -> FloatArray:
        """Ratios at the seams, with NaN where two cameras do not show the same moment."""
        return np.where(self.pair_lags[:, None], np.nan, ratios)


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
        if (told := (frames.told - steps)[right & np.isfinite(frames.told)]).size:
            # All ground may dim alike under thin cloud, so a header overrules what seems steady.
            error = _HEADER_ERROR * (1 + 10 * float(np.nanmax(np.abs(frames.told))))
            hints = [(float(np.median(told)), error)]
    gains, levels = (state.gains + steps) * frames.automatic, log(plain[seams])
    ratios = frames.in_step(np.subtract(*(levels - gains[cameras, None])))
    gains += joint_gains(
        mosaic, ratios, 0 * gains, weight * (frames.automatic and bool(state.pattern)), lit
    )

    over_sun = log(plain[some]) - gains[:, None]
    if frames.automatic and (seen := np.isfinite(over_sun) & right[:, None]).sum() > 50:
        known = np.full(mosaic.grid.shape, state.history.ticks > 3)
        if state.pattern:
            known = mosaic.average(state.pattern.weight) > LEARNT
        in_step = np.where(right, np.exp(gains), np.nan)
        maps = mosaic.average(plain, gains=in_step), mosaic.average(frames.shade)
        hints += station_hints(*maps, frames.ghi, frames.dhi, now.stations, known)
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

    The last two are on the mosaic. The ground is learnt only while shadows are `moving`. It is
    learnt at once if a camera is `veiled` or its exposure automatic, as its references then never
    fit well.
    """
    mosaic, pattern, history = frames.mosaic, state.pattern, state.history
    (gains, steps), plain = find_gains(state, frames, now), _without(pattern, frames.over_sun)
    (constant, in_shadow), lightings = np.zeros((2, mosaic.size), bool), []
    for lag in sorted(set(frames.lags.tolist())) if moving else ():
        if frames.ratio is None:
            break
        cameras = frames.lags == lag
        level = mosaic.coarse(plain, cameras, np.exp(gains))
        ratio = mosaic.coarse(frames.ratio, cameras, np.exp(steps))
        lightings.append((cameras, found := find_lighting(level, ratio, frames.dhi / frames.ghi)))
        history = history if lag else add_lighting(history, found)
        for part in itertools.compress(mosaic.slices.values(), cameras):
            constant[part] = found.constant.take(mosaic.coarse_cell[part])
            in_shadow[part] = (found.even & found.shaded).take(mosaic.coarse_cell[part])
    lasting = constant & (False if state.constant is None else state.constant)

    if not pattern and lightings and (history.changed > WIDESPREAD or veiled or frames.automatic):
        pattern = StaticPattern.none(mosaic.size)
    if pattern:
        gains += _gains_in_full_sun(frames, pattern, plain, gains, lasting)
    corrected = frames.over_sun / mosaic.by_camera(np.exp(gains))
    if pattern:
        hazy = _THIN_CLOUD[0] < now.dni / now.clear.dni < _THIN_CLOUD[1]
        for cameras, found in lightings:
            if abs(frames.lags[cameras][0]) >= history.ticks:
                continue  # No moment that both it and its neighbours have shown has told its gain.
            sunlit = found.constant & (not hazy)
            if not history.is_clear:
                sunlit = mosaic.coarse(lasting, cameras) > 0.5
            pattern = pattern.updated(
                mosaic, cameras, corrected, frames.shade, found, sunlit, history.is_clear
            )
        pattern = pattern.with_spots(corrected, frames.shade, in_shadow)
        corrected = np.where(pattern.spotted, np.nan, corrected / pattern.factor)
    levels = log(corrected[seams_of(mosaic)])[None]
    earlier = np.repeat(levels + np.nan, MOST_TICKS, 0) if state.seams is None else state.seams
    seams = np.concatenate([levels, earlier[:-1]])
    return RadiometricState(gains, pattern, history, seams, constant), corrected, in_shadow


def _gains_in_full_sun(
    frames: Exposures,
    pattern: StaticPattern,
    plain: FloatArray,
    gains: FloatArray,
    lasting: BoolArray,
) -> FloatArray:
    """What known ground in `lasting` sunshine adds to the `gains`. It keeps them from drifting."""
    some = sample_of(frames.mosaic)
    over_sun = log(plain[some]) - gains[:, None]
    sure = lasting[some] & (pattern.weight[some] >= KNOWN) & (np.abs(over_sun) < _NEAR_SUN)
    if sure.mean() <= 0.03:
        return 0 * gains
    own, share = mode(np.where(sure, over_sun, np.nan), STEADY_WITHIN)
    alike = frames.in_step(np.zeros(seams_of(frames.mosaic).shape[1:]))
    return joint_gains(frames.mosaic, alike, own, _FULL_SUN_WEIGHT * share * sure.mean(axis=1))


def shadow_depths(
    state: RadiometricState, frames: Exposures, corrected: FloatArray, in_shadow: BoolArray
) -> FloatArray:
    """The `corrected` brightness over full shadow's, at the sample's known cells `in_shadow`."""
    some = sample_of(frames.mosaic)
    some = some[in_shadow[some] & (corrected[some] > 0)]
    some = some[state.pattern.weight[some] >= KNOWN] if state.pattern else some[:0]
    return corrected[some] / frames.shade[some]

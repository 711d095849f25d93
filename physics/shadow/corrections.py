"""Corrects the shadow cameras' frames for the flaws of their installation, before they are mapped.

In order, a frame is registered with its references, moved to its camera's refined pose, made
linear, freed of its veil, its gain and the ground's changes, and advected if its clock is off. Each
flaw is watched for, and is corrected only once it shows, so a sound camera's frames pass unchanged.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ..numerics.least_squares import NormalEquations
from ..numerics.quantiles import mode
from ..observation import Observation, margins_of
from ..radiometry.conditions import Conditions
from ..results import Motion
from .aligned_references import AlignedReferences, corrected_references, exposures_differ
from .clocks import ClockState, bring_up_to_date, update_clocks
from .estimator import FORGET_AFTER, EstimatorState
from .gains import SAMPLE, log, sample_of
from .mosaic import Mosaic
from .padded_mosaic import PaddedMosaic
from .pose_refinement import PoseEstimate, add_shadow_motion, refined_poses
from .radiometric_correction import Exposures, RadiometricState, correct_radiometry, shaded_cells
from .references import References
from .registration import LEAST_MATCH, least_turns, register, unless_tiny
from .response import STEADY_WITHIN, add_exposure_change, fit_curves, linearise, linearise_cameras
from .veil import add_shaded_cells, fit_veils, scattered_light, veil_pixels

_FIRST_TICKS, _REFIT_EVERY, _REGISTER_EVERY, _WATCH_EVERY = 12, 8, 4, 16
"""At a day's first ticks everything is done. After them, the corrections are refitted, a camera
that has not turned is registered, and sound cameras' ground and shadows are watched, every so many
ticks.
"""
_JUMP, _JUMPED, _JUMPS, _TELLS_CURVE = 0.2, 0.4, 2, 0.08
"""An exposure is automatic once the log brightness of this share of a frame has twice jumped by so
much with no such change of GHI. A step of the last size tells of the response curve.
"""
_FADES = 0.8
"""A match is at least this share of the last, as shadows' edges may hide the texture for a
while.
"""
_LEAST_WIND = 2.0
"""Shadows that are slower than this many m/s cannot be told from changes of the ground."""


@dataclass(frozen=True)
class Corrections:
    """What the day's first `ticks`, up to `time`, have shown of the shadow cameras.

    Arrays have a row for each camera. `turns` are its turns since its references, in degrees, with
    whose texture it has these `matches`. `poses` are the references' turns from the site
    file's poses, `mapped_poses` those of the last map, and `motion` is what the moving shadows tell
    of them. `curves` and `veils` are the fits to the regressions `responses` and `shade`.
    `shade_level` scales the shaded references if the exposure is `automatic`, which `jumps` counts
    towards. The last tick leaves its `ghi`, its `sample`, and if the next one needs it its
    `registered` signal on the padded mosaic.
    """

    turns: FloatArray
    matches: FloatArray
    poses: FloatArray
    mapped_poses: FloatArray
    motion: NormalEquations
    curves: FloatArray
    responses: tuple[NormalEquations, ...]
    veils: FloatArray
    shade: NormalEquations
    radiometry: RadiometricState
    sample: FloatArray
    registered: FloatArray | None = None
    clocks: ClockState | None = None
    shade_level: float = 1.0
    automatic: bool = False
    jumps: int = 0
    ghi: float = math.nan
    time: int = 0
    ticks: int = 0

    @classmethod
    def none(cls, cameras: int) -> Corrections:
        """The state of cameras that have shown no flaw yet."""
        turns, each = np.zeros((cameras, 3)), np.zeros(cameras)
        poses = turns, turns, NormalEquations.none(3 * cameras)
        curves = np.zeros((cameras, 2)), (NormalEquations.none(2),) * cameras
        veils = each, NormalEquations.none(cameras + 2)
        sample = np.full((cameras, SAMPLE), np.nan, np.float32)
        return cls(turns, each + np.nan, *poses, *curves, *veils, RadiometricState(each), sample)

    @property
    def clock_offsets(self) -> FloatArray:
        """The seconds by which each camera's clock is ahead."""
        return self.clocks.offsets if self.clocks else 0 * self.veils

    @property
    def rescales(self) -> bool:
        """Whether the frames' gains, the ground's changes or the clocks are being corrected."""
        return bool(self.automatic or self.radiometry.pattern or self.clock_offsets.any())

    def watches(self, tick: int) -> bool:
        """Whether the frames' radiometry is worked out at the day's `tick`, counted from 1."""
        flawed = self.rescales or bool(self.veils.any())
        return flawed or tick <= _FIRST_TICKS or not tick % _WATCH_EVERY


@dataclass(frozen=True)
class CorrectedFrames:
    """A tick's `signal` and its `references`, on the mosaic, as flawless cameras would give them.

    If they are `evened`, the cameras' gains are equal. `stale` marks the cells of the grid that
    were advected from a camera whose clock is off.
    """

    signal: FloatArray
    references: References
    evened: bool = False
    stale: BoolArray | None = None


def correct_frames(
    last: Corrections | None,
    library: AlignedReferences,
    frames: Mapping[str, Observation],
    now: Conditions,
    wind: Motion | None,
) -> tuple[Corrections, CorrectedFrames]:
    """Correct one tick's `frames`, by camera. `wind` is the shadows' last known motion."""
    padded, mosaic = library.padded, library.padded.mosaic
    last = last or Corrections.none(len(mosaic.counts))
    wide = padded.join({name: frame.signal for name, frame in frames.items()}, margins_of(frames))
    state = _register(
        replace(last, time=now.time, ticks=last.ticks + 1), library, wide, mosaic.numbers(frames)
    )
    if state.ticks <= _FIRST_TICKS or not state.ticks % _REFIT_EVERY:
        state = _refit(state, padded, library.poses)
    wide = padded.turned_back(wide, unless_tiny(padded, state.turns))
    signal = padded.on_true_ground(wide, state.poses)

    follows = now.time - last.time <= FORGET_AFTER
    state = _watch_exposure(state, signal[sample_of(mosaic)], now.ghi, follows)
    state = replace(
        state,
        clocks=update_clocks(state.clocks, mosaic, now.time, signal),
        automatic=state.jumps >= _JUMPS
        or state.automatic
        or exposures_differ(padded, library.at(now.time)),
    )
    level = state.shade_level if state.automatic else None
    references = corrected_references(
        padded, library.at(now.time), state.poses, state.curves, level
    )
    corrected = CorrectedFrames(linearise_cameras(mosaic, signal, state.curves), references)
    if state.watches(state.ticks):
        ratio = None
        if follows and last.registered is not None:
            before = linearise_cameras(
                mosaic, padded.on_true_ground(last.registered, state.poses), state.curves
            )
            ratio = corrected.signal / np.where(before > 0, before, np.nan)
        gap = now.time - last.time if follows else 0
        state, corrected = _rescale(state, mosaic, corrected, frames, ratio, now, wind, gap)
    return replace(state, registered=wide if state.watches(state.ticks + 1) else None), corrected


def _register(
    state: Corrections, library: AlignedReferences, wide: FloatArray, working: list[int]
) -> Corrections:
    """Find each working camera's turn. One that does not match its references keeps its last."""
    turns, matches = state.turns.copy(), state.matches.copy()
    still = ~unless_tiny(library.padded, turns).any(axis=1) & (matches >= LEAST_MATCH / _FADES**2)
    for k in working:
        due = not still[k] or state.ticks <= _FIRST_TICKS or not (state.ticks + k) % _REGISTER_EVERY
        if due and (texture := library.textures[k]):
            start = turns[k] if matches[k] >= LEAST_MATCH else None
            turn, alike = register(library.padded, k, wide, texture, start)
            matches[k] = np.fmax(alike, _FADES * matches[k])
            if alike >= LEAST_MATCH:
                turns[k] = turn
    return replace(state, turns=turns, matches=matches)


def _refit(state: Corrections, padded: PaddedMosaic, overlaps: PoseEstimate) -> Corrections:
    """Take up the regressions' latest poses, veils and response curves."""
    poses = refined_poses(overlaps, state.motion, state.poses, least_turns(padded))
    radiometry = state.radiometry
    if radiometry.pattern and poses is not state.poses:
        moved = radiometry.pattern.taken(
            padded.size + 1, padded.inner, padded.sources(poses - state.poses)
        )
        radiometry = replace(radiometry, pattern=moved)
    veils, level = fit_veils(state.shade, bool(state.automatic and radiometry.pattern))
    state = replace(state, poses=poses, radiometry=radiometry, veils=veils)
    if state.automatic:
        return replace(state, curves=fit_curves(state.responses), shade_level=level)
    return state


def _watch_exposure(
    state: Corrections, sample: FloatArray, ghi: float, follows: bool
) -> Corrections:
    """Count the jumps of exposure since the last tick, and learn the response curves from them."""
    if not follows:
        return replace(state, sample=sample, ghi=ghi)
    before, after = (
        np.array(list(map(linearise, rows, state.curves))) for rows in (state.sample, sample)
    )
    steps, share = mode(log(after) - log(before), STEADY_WITHIN)
    of_light = math.log(ghi / state.ghi) if ghi > 0 < state.ghi else 0.0
    jumped = (np.minimum(np.abs(steps), np.abs(steps - of_light)) > _JUMP) & (share > _JUMPED)
    responses = tuple(
        add_exposure_change(known, state.sample[k], sample[k])
        if state.automatic and abs(steps[k]) > _TELLS_CURVE
        else known
        for k, known in enumerate(state.responses)
    )
    return replace(
        state, sample=sample, ghi=ghi, responses=responses, jumps=state.jumps + int(jumped.any())
    )


@lru_cache(1)
def _levels(references: References) -> tuple[FloatArray, FloatArray]:
    """The sunny reference's signal where it has any, and the shaded one's over it."""
    sunny = np.where(references.sunny.signal > 0, references.sunny.signal, np.nan)
    return sunny, np.nan_to_num(references.shaded.signal / sunny, nan=1).clip(0.2, 5)


def _rescale(
    state: Corrections,
    mosaic: Mosaic,
    linear: CorrectedFrames,
    frames: Mapping[str, Observation],
    ratio: FloatArray | None,
    now: Conditions,
    wind: Motion | None,
    gap: float,
) -> tuple[Corrections, CorrectedFrames]:
    """Take out the veils, the gains and the ground's changes, and advect late frames."""
    signal, references, some = linear.signal, linear.references, sample_of(mosaic)
    thumbnails = [frames[name].thumbnail if name in frames else None for name in mosaic.slices]
    scattered = np.stack(list(map(scattered_light, thumbnails, state.curves)))
    if state.veils.any():
        veil = (scattered * state.veils.astype(np.float32)[:, None, None]).take(veil_pixels(mosaic))
        signal = (signal - veil) / mosaic.by_camera(1 - state.veils)
    (sunny, sky), dhi = _levels(references), max(now.dhi if now.has_dhi else now.clear.dhi, 5)
    ghi, offsets = now.clear.dni * now.sun.cos_zenith + dhi, state.clock_offsets
    full_sun, shade = sunny * np.float32(ghi), sky * np.float32(dhi / ghi)
    lags = (offsets / max(gap, 1)).round() if gap else np.sign(offsets)
    exposures = Exposures(mosaic, signal / full_sun, shade, ghi, dhi, ratio, lags, state.automatic)
    whole = all(references.sunny.whole[k] for k in mosaic.numbers(frames))
    moving = whole and (wind is None or wind.speed > _LEAST_WIND)
    radiometry, over_sun, in_shadow = correct_radiometry(
        state.radiometry, exposures, now, moving, bool(state.veils.any())
    )

    scattered = (
        scattered.take(veil_pixels(mosaic)[some]) / (1 - state.veils)[:, None] / full_sun[some]
    )
    cells = shaded_cells(
        radiometry, exposures, over_sun, in_shadow, scattered, state.veils, state.shade_level
    )
    if radiometry.pattern and not state.radiometry.pattern and state.ticks < _FIRST_TICKS:
        # The maps so far showed the changes as shadows that stood still.
        state = replace(state, motion=NormalEquations.none(state.poses.size))
    state, stale = (
        replace(state, radiometry=radiometry, shade=add_shaded_cells(state.shade, cells, gap)),
        None,
    )
    if not state.rescales:
        return state, CorrectedFrames(signal, references)
    if offsets.any():
        over_sun, stale = bring_up_to_date(mosaic, over_sun, offsets, wind)
    # Without a reference, a cell still tells the bounds of its BRDF.
    unreferenced = signal / mosaic.by_camera(np.where(offsets, np.nan, np.exp(radiometry.gains)))
    signal = np.where(np.isnan(sunny), unreferenced, over_sun * full_sun)
    return state, CorrectedFrames(signal, references, bool(radiometry.pattern), stale)


def add_map(
    state: Corrections,
    library: AlignedReferences,
    frames: CorrectedFrames,
    before: EstimatorState | None,
    after: EstimatorState,
    motion: Motion | None,
) -> Corrections:
    """Learn the cameras' poses from how the shadows moved between the maps `before` and `after`."""
    mosaic, known, pattern = library.padded.mosaic, state.motion, state.radiometry.pattern
    if before and motion and (state.poses.any() or not state.ticks % _WATCH_EVERY):
        trusted = np.ones(mosaic.grid.shape, np.float32)
        if pattern:
            trusted = mosaic.average((pattern.weight > 0) | (pattern.peak == 0))
        if frames.stale is not None:
            trusted[frames.stale] = 0
        maps, poses = (before.tracker, after.tracker), (state.mapped_poses, state.poses)
        known = add_shadow_motion(known, library.padded, maps, poses, trusted, motion)
    return replace(state, motion=known, mapped_poses=state.poses)

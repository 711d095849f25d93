"""Corrects the shadow cameras' frames for the flaws of their installation, before they are mapped.

In order, a frame is registered with its references, moved to its camera's refined pose, made
linear, freed of its veil, its gain and the ground's changes, and advected if its clock is off. Each
flaw is watched for, and is corrected only once it shows, so a sound camera's frames pass unchanged.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ..numerics.caching import site_cache
from ..numerics.least_squares import NormalEquations
from ..numerics.quantiles import mode
from ..observation import Observation, margins_of
from ..radiometry.conditions import Conditions
from ..results import Motion
from .aligned_references import AlignedReferences, corrected_references, exposures_differ
from .clocks import ClockState, update_clocks
from .contrast import TERMS, Frames, add_contrasts, contrasting_pairs, fit_terms
from .daily_calibration import EarlierDays
from .estimator import FORGET_AFTER, EstimatorState
from .gains import SAMPLE, log, sample_of
from .mosaic import Mosaic
from .padded_mosaic import PaddedMosaic
from .pose_refinement import PoseEstimate, add_shadow_motion, refined_poses
from .radiometric_correction import Exposures, RadiometricState, correct_radiometry, shadow_depths
from .references import References
from .registration import LEAST_MATCH, least_turns, register, unless_tiny
from .response import STEADY_WITHIN, linearise_cameras
from .static_pattern import LEARNT
from .synchronisation import Synchronisation, synchronise
from .veil import scattered_light, shown_veils, thumbnails_of, veil_pixels

_FIRST_TICKS, _REFIT_EVERY, _REGISTER_EVERY, _WATCH_EVERY = 12, 8, 4, 16
"""At a day's first ticks everything is done. After them, the corrections are refitted, a camera
that has not turned is registered, and sound cameras' ground and shadows are watched, every so many
ticks.
"""
_JUMP, _JUMPED, _JUMPS, _TOLD_JUMP = 0.2, 0.4, 2, 0.05
"""An exposure is automatic once the log brightness of this share of a frame has twice jumped by so
much with no such change of GHI, or once a header tells of a change by the last.
"""
_DEPTH_SCATTER, _DEPTH_PRIOR = 0.24, 100
"""The scatter of full shadow's level, and how many cells its reference's level counts for."""
_FADES = 0.8
"""A match is at least this share of the last, as shadows' edges may hide the texture for a
while.
"""
LOST = 0.25
"""A camera whose texture matches less than this no longer shows its references' ground."""
_UNRELATED = 0.15
"""Textures of different ground match about this well by chance."""
_LEAST_WIND = 2.0
"""Shadows that are slower than this many m/s cannot be told from changes of the ground."""


@dataclass(frozen=True)
class Corrections:
    """What the day's first `ticks`, up to `time`, have shown of the shadow cameras.

    Arrays have a row for each camera. `turns` are its turns since its references, in degrees, with
    whose texture it has these `matches`. `poses` are the references' turns from the site
    file's poses, `mapped_poses` those of the last map, and `motion` is what the moving shadows tell
    of them. `curves` and `veils` are fitted to the regression `contrast`. If the exposure is
    `automatic`, which `jumps` counts towards, the shaded references are scaled by `shade_level`,
    which is fitted to `depth`. `earlier` is what the library knows. The last tick leaves its `ghi`,
    its `sample` and the `exposures` in its headers, and if the next one needs them its `registered`
    signal on the padded mosaic and its `thumbnails`.
    """

    turns: FloatArray
    matches: FloatArray
    poses: FloatArray
    mapped_poses: FloatArray
    motion: NormalEquations
    curves: FloatArray
    veils: FloatArray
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
    synchronisation: Synchronisation | None = None
    contrast: NormalEquations | None = None
    depth: NormalEquations = field(default_factory=lambda: NormalEquations.none(1))
    thumbnails: FloatArray | None = None
    exposures: FloatArray | None = None
    earlier: EarlierDays | None = None
    shifts: FloatArray | None = None
    """The size of each camera's turn at the last rows of `health`."""
    DROPPED: ClassVar = ("responses", "shade")

    @classmethod
    def none(cls, cameras: int, earlier: EarlierDays | None = None) -> Corrections:
        """The state of cameras that have shown no flaw yet today."""
        turns, each = np.zeros((cameras, 3)), np.zeros(cameras)
        poses = turns, turns, NormalEquations.none(3 * cameras)
        radiometry = np.zeros((cameras, 2)), each, RadiometricState(each)
        sample = np.full((cameras, SAMPLE), np.nan, np.float32)
        return cls(turns, each + np.nan, *poses, *radiometry, sample, earlier=earlier)

    @property
    def clock_offsets(self) -> FloatArray:
        """The seconds by which each camera's clock is ahead."""
        if self.earlier and not (self.clocks and self.clocks.found):
            return self.earlier.clock_offsets
        return self.clocks.offsets if self.clocks else 0 * self.veils

    @property
    def all_motion(self) -> NormalEquations:
        """What the moving shadows have told of the poses, today and on earlier days."""
        return self.motion + self.earlier.motion if self.earlier else self.motion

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
    left_out: tuple[str, ...] = ()
    """The cameras that do not show the ground which they should, and whose signal is NaN."""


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
    left_out = _misplaced(state, library, frames)
    frames = {name: frame for name, frame in frames.items() if name not in left_out}
    for name in left_out:
        wide[padded.slices[name]] = np.nan
    wide = padded.turned_back(wide, unless_tiny(padded, state.turns))
    signal = padded.on_true_ground(wide, state.poses)

    follows = now.time - last.time <= FORGET_AFTER
    state, told = _watch_exposure(state, mosaic, signal, frames, now.ghi, follows)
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
    thumbnails = thumbnails_of(mosaic, frames)
    if state.watches(state.ticks):
        change, gap = None, now.time - last.time
        if follows and last.registered is not None:
            before = padded.on_true_ground(last.registered, state.poses)
            linear = linearise_cameras(mosaic, before, state.curves)
            change = _Change(corrected.signal / np.where(linear > 0, linear, np.nan), told, gap)
            if last.thumbnails is not None:
                both = Frames(before, last.thumbnails), Frames(signal, thumbnails)
                state = _add_contrasts(state, mosaic, references, both, gap)
        state, corrected = _rescale(
            state, mosaic, corrected, thumbnails, change, now, wind, last.veils
        )
    corrected = replace(corrected, left_out=left_out)
    if state.watches(state.ticks + 1):
        return replace(state, registered=wide, thumbnails=thumbnails), corrected
    return replace(state, registered=None, thumbnails=None), corrected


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
            # One that seems lost is looked at again at the very next tick.
            most = LEAST_MATCH / _FADES**2 if alike < _UNRELATED else 1
            matches[k] = np.fmax(alike, _FADES * np.minimum(matches[k], most))
            if alike >= LEAST_MATCH:
                turns[k] = turn
    return replace(state, turns=turns, matches=matches)


def _misplaced(
    state: Corrections, library: AlignedReferences, frames: Mapping[str, Observation]
) -> tuple[str, ...]:
    """The cameras that do not match their references or their neighbours, while others do.

    If none matches, it is the ground that has changed, as under snow, and all are kept.
    """
    names, working = list(library.padded.slices), library.padded.mosaic.numbers(frames)
    lost = [k for k in working if state.matches[k] < LOST or k in library.poses.strays]
    sound = [k for k in working if k not in lost and state.matches[k] >= LEAST_MATCH]
    return tuple(names[k] for k in lost) if len(sound) >= len(lost) else ()


def _refit(state: Corrections, padded: PaddedMosaic, overlaps: PoseEstimate) -> Corrections:
    """Take up the regressions' latest poses, veils and response curves."""
    poses = refined_poses(overlaps, state.all_motion, state.poses, least_turns(padded))
    radiometry = state.radiometry
    if radiometry.pattern and poses is not state.poses:
        moved = radiometry.pattern.taken(
            padded.size + 1, padded.inner, padded.sources(poses - state.poses)
        )
        radiometry = replace(radiometry, pattern=moved)
    state, contrast = replace(state, poses=poses, radiometry=radiometry), state.contrast
    if state.earlier:
        contrast = contrast + state.earlier.contrast if contrast else state.earlier.contrast
    if contrast is None:
        return state
    terms = fit_terms(contrast, state.automatic)
    (level,) = state.depth.solve(np.ones(1), np.full((1, 1), _DEPTH_PRIOR)).clip(0.3, 2.5).tolist()
    veils = shown_veils(terms[:, 2], bool(state.veils.any() or state.automatic))
    return replace(state, curves=terms[:, :2].copy(), veils=veils, shade_level=level)


def _watch_exposure(
    state: Corrections,
    mosaic: Mosaic,
    signal: FloatArray,
    frames: Mapping[str, Observation],
    ghi: float,
    follows: bool,
) -> tuple[Corrections, FloatArray]:
    """Count the jumps of exposure since the last tick, and give the changes that headers tell."""
    settings = [frames[name].exposure.setting if name in frames else None for name in mosaic.slices]
    sample, exposures = signal[sample_of(mosaic)], np.log(np.array(settings, float))
    told, jumps = exposures - (np.nan if state.exposures is None else state.exposures), state.jumps
    if (np.abs(told) > _TOLD_JUMP).any():
        jumps = _JUMPS
    elif follows and not state.automatic:
        steps, share = mode(log(sample) - log(state.sample), STEADY_WITHIN)
        of_light = math.log(ghi / state.ghi) if ghi > 0 < state.ghi else 0.0
        jumped = (np.minimum(np.abs(steps), np.abs(steps - of_light)) > _JUMP) & (share > _JUMPED)
        jumps += int(jumped.any())
    return replace(state, sample=sample, ghi=ghi, exposures=exposures, jumps=jumps), told


@site_cache(1)
def _levels(mosaic: Mosaic, references: References) -> tuple[FloatArray, FloatArray, IntArray]:
    """The sunny reference's signal where it has any, the shaded one's over it, and its pairs."""
    sunny = np.where(references.sunny.signal > 0, references.sunny.signal, np.nan)
    sky = np.nan_to_num(references.shaded.signal / sunny, nan=1).clip(0.2, 5)
    return sunny, sky, contrasting_pairs(mosaic, sunny)


def _add_contrasts(
    state: Corrections,
    mosaic: Mosaic,
    references: References,
    frames: tuple[Frames, Frames],
    gap: float,
) -> Corrections:
    known = state.contrast or NormalEquations.none(TERMS * len(state.veils))
    pairs = _levels(mosaic, references)[2]
    earlier = state.earlier.contrast if state.earlier else None
    return replace(
        state, contrast=add_contrasts(known, mosaic, pairs, frames, state.automatic, gap, earlier)
    )


@dataclass(frozen=True)
class _Change:
    """The frames' `ratio` to those of `gap` seconds before, and the `told` change of gain."""

    ratio: FloatArray
    told: FloatArray
    gap: float


def _rescale(
    state: Corrections,
    mosaic: Mosaic,
    linear: CorrectedFrames,
    thumbnails: FloatArray,
    change: _Change | None,
    now: Conditions,
    wind: Motion | None,
    last_veils: FloatArray,
) -> tuple[Corrections, CorrectedFrames]:
    """Take out the veils, the gains and the ground's changes, and synchronise the frames."""
    signal, references, radiometry = linear.signal, linear.references, state.radiometry
    (sunny, sky, _), offsets = _levels(mosaic, references), state.clock_offsets
    dhi = max(now.dhi if now.has_dhi else now.clear.dhi, 5)
    ghi = now.clear.dni * now.sun.cos_zenith + dhi
    full_sun, shade = sunny * np.float32(ghi), sky * np.float32(dhi / ghi)
    if veiled := bool(state.veils.any()):
        scattered = scattered_light(thumbnails, state.curves).take(veil_pixels(mosaic))
        signal = signal + (signal - scattered) * mosaic.by_camera(state.veils / (1 - state.veils))
        if radiometry.pattern and (state.veils != last_veils).any():
            step = mosaic.by_camera((state.veils - last_veils) / (1 - state.veils))
            scattered /= full_sun * mosaic.by_camera(np.exp(radiometry.gains))
            radiometry = replace(radiometry, pattern=radiometry.pattern.with_veil(step, scattered))
    ratio, told, gap = vars(change).values() if change else (None, offsets + np.nan, 0)
    lags = (offsets / gap).round() if gap else np.sign(offsets)
    frames = Exposures(
        mosaic, signal / full_sun, shade, ghi, dhi, ratio, lags, state.automatic, told
    )
    working = np.flatnonzero(thumbnails.any(axis=(1, 2)))
    moving = all(references.sunny.whole[k] for k in working)
    moving &= wind is None or wind.speed > _LEAST_WIND
    radiometry, over_sun, in_shadow = correct_radiometry(radiometry, frames, now, moving, veiled)

    if radiometry.pattern and not state.radiometry.pattern and state.ticks < _FIRST_TICKS:
        # The maps so far showed the changes as shadows that stood still.
        state = replace(state, motion=NormalEquations.none(state.poses.size))
    state, stale = replace(state, radiometry=radiometry), None
    if state.automatic and (found := shadow_depths(radiometry, frames, over_sun, in_shadow)).size:
        weight = 1 / (1 + ((found - np.median(found)) / _DEPTH_SCATTER) ** 2) ** 2
        depth = state.depth.add(np.ones((1, found.size)), found * state.shade_level, weight, gap)
        state = replace(state, depth=depth)
    if not state.rescales:
        return state, CorrectedFrames(signal, references)
    kept = None
    if offsets.any():
        kept, over_sun, stale = synchronise(
            state.synchronisation, mosaic, now.time, over_sun, shade, offsets, wind
        )
    # Without a reference, a cell still tells the bounds of its BRDF.
    unreferenced = signal / mosaic.by_camera(np.where(offsets, np.nan, np.exp(radiometry.gains)))
    signal = np.where(np.isnan(sunny), unreferenced, over_sun * full_sun)
    corrected = CorrectedFrames(signal, references, bool(radiometry.pattern), stale)
    return replace(state, synchronisation=kept), corrected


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
            trusted = mosaic.average((pattern.weight > LEARNT / 2).astype(np.float32))
        if frames.stale is not None:
            trusted[frames.stale] = 0
        maps, poses = (before.tracker, after.tracker), (state.mapped_poses, state.poses)
        known = add_shadow_motion(known, library.padded, maps, poses, trusted, motion)
    return replace(state, motion=known, mapped_poses=state.poses)

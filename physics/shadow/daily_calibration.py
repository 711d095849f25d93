"""Learns what a day's own frames show of the shadow cameras, for later days to start from.

The harvest reads a few minutes of frames in a row each hour. They need no reference image: clocks,
response curves and the tower's tilt all show in how the frames change from tick to tick.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.clock import HOUR
from ...schemas.library import ShadowCalibration
from ..numerics.least_squares import NormalEquations
from ..numerics.quantiles import mode
from .aligned_references import AlignedReferences
from .clocks import ClockState, update_clocks
from .contrast import OVERNIGHT, TERMS, Frames, add_contrasts, contrasting_pairs
from .gains import joint_gains, log, sample_of, seams_of
from .motion import MotionState, track_shadows
from .padded_mosaic import PaddedMosaic
from .pose_refinement import (
    SURVEY_ERROR,
    PoseEstimate,
    add_shadow_motion,
    poses_from_overlaps,
    refined_poses,
)
from .registration import LEAST_MATCH, Texture, least_turns, register, template
from .response import STEADY_WITHIN

_RUN_TICKS, _DAYS = 12, 5
"""So many ticks in a row are read each hour, and so many of the latest days are pooled."""
_SAG = 0.05
"""The degrees by which a camera may turn within a day."""


@dataclass(frozen=True)
class CalibrationState:
    """The day's regressions so far, and the run of ticks that began at `start` and lasts to `end`.

    `contrast` is for the response curves, and `motion` for the poses. With the `overlaps` it gives
    the `poses` by which the last change was mapped. The last tick, at `time`, leaves its `frames`
    on the padded mosaic. `brightness` sums the run's changes as a map, which `tracker` follows.
    Cameras that are askew leave their packed `textures`, which show how they stood on this day.
    """

    start: int
    end: int
    contrast: NormalEquations
    motion: NormalEquations
    poses: FloatArray
    overlaps: PoseEstimate | None = None
    clocks: ClockState | None = None
    time: int = 0
    frames: Frames | None = None
    brightness: FloatArray | None = None
    tracker: MotionState | None = None
    textures: tuple[FloatArray, ...] = ()

    def summary(self, cameras: Sequence[str]) -> ShadowCalibration:
        """What the library keeps of it. `cameras` are the keys of their geometry and clocks."""
        offsets = self.clocks.offsets.tolist() if self.clocks and self.clocks.found else ()
        regressions = self.contrast.packed(), self.motion.packed()
        return ShadowCalibration(tuple(cameras), tuple(offsets), *regressions, self.textures)


def add_frames(
    last: CalibrationState | None, padded: PaddedMosaic, time: int, period: int, frames: Frames
) -> CalibrationState:
    """Add a tick's `frames`, on the padded mosaic, if they belong to a run or one is due."""
    mosaic, count, end = padded.mosaic, len(padded.counts), time + _RUN_TICKS * period
    if last is None:
        empty = NormalEquations.none(TERMS * count), NormalEquations.none(3 * count)
        state = CalibrationState(time, end, *empty, np.zeros((count, 3)))
    elif time - last.start >= HOUR:
        state = replace(last, start=time, end=end)
    elif time < last.end:
        state = last
    else:
        return replace(last, frames=None, brightness=None, tracker=None)
    after = replace(frames, signal=padded.on_true_ground(frames.signal, state.poses))
    clocks = update_clocks(state.clocks, mosaic, time, after.signal)
    if state.clocks and (clocks.offsets != state.clocks.offsets).any():
        state = replace(state, motion=NormalEquations.none(3 * count), frames=None)
    state = replace(state, clocks=clocks)
    if state.frames is None or time - state.time != period:
        return replace(state, time=time, frames=frames, brightness=None, tracker=None)
    before = replace(state.frames, signal=padded.on_true_ground(state.frames.signal, state.poses))
    pairs = contrasting_pairs(mosaic, np.maximum(before.signal, after.signal))
    contrast = add_contrasts(state.contrast, mosaic, pairs, (before, after), True, 0)
    state = _add_motion(state, padded, time, state.frames.signal, frames.signal)
    return replace(state, time=time, frames=frames, contrast=contrast)


def _add_motion(
    state: CalibrationState, padded: PaddedMosaic, time: int, earlier: FloatArray, later: FloatArray
) -> CalibrationState:
    """Add the change of log brightness between two signals, which moves as the shadows do."""
    mosaic, overlaps = padded.mosaic, state.overlaps or poses_from_overlaps(padded, later)
    poses = refined_poses(overlaps, state.motion, state.poses, least_turns(padded))
    change = padded.on_true_ground(log(later) - log(earlier), poses)
    own, share = mode(change[sample_of(mosaic)], STEADY_WITHIN)
    steps = joint_gains(mosaic, np.subtract(*change[seams_of(mosaic)]), own, share**3)
    if state.clocks:
        steps[state.clocks.offsets != 0] = np.nan
    brightness = mosaic.average(change - mosaic.by_camera(steps)).clip(-2, 2) / 2
    if state.brightness is not None:
        brightness += np.nan_to_num(state.brightness)
    before, known = state.tracker, state.motion
    after, motion = track_shadows(before, time, brightness, mosaic.grid.resolution)
    if motion and before and before.difference is not None and after.difference is not None:
        maps = MotionState(before.time, before.difference), MotionState(time, after.difference)
        known = add_shadow_motion(known, padded, maps, (state.poses, poses), None, motion, 0)
    if poses.any() and not state.textures:
        found = [template(padded, k, later, 2) for k in range(len(poses))]
        if all(found):
            state = replace(state, textures=tuple(one.packed() for one in found if one))
    state = replace(state, motion=known, poses=poses, overlaps=overlaps)
    return replace(state, brightness=brightness, tracker=after)


@dataclass(frozen=True)
class EarlierDays:
    """The regressions that a day starts from, and the seconds that each clock was last ahead."""

    contrast: NormalEquations
    motion: NormalEquations
    clock_offsets: FloatArray


def pool_calibrations(
    days: Sequence[ShadowCalibration], cameras: Sequence[str], library: AlignedReferences
) -> EarlierDays | None:
    """Pool the latest `days`, oldest first, on which these `cameras` stood as they do now.

    The poses are then those of the `library`'s anchor.
    """
    if not (days := [day for day in days if day.cameras == tuple(cameras)][-_DAYS:]):
        return None
    count = len(cameras)
    contrast, motion = NormalEquations.none(TERMS * count), NormalEquations.none(3 * count)
    for day in days:
        contrast += NormalEquations.unpacked(day.contrast).blurred(np.tile(OVERNIGHT, count))
        motion += _at_the_anchor(day, library)
    offsets = [(0.0,) * count, *(day.clock_offsets for day in days if day.clock_offsets)][-1]
    return EarlierDays(contrast, motion, np.array(offsets))


def _at_the_anchor(day: ShadowCalibration, library: AlignedReferences) -> NormalEquations:
    """A day's regression for the poses, moved by how each camera stood in the anchor instead."""
    known = NormalEquations.unpacked(day.motion)
    if not day.textures:
        return NormalEquations.none(len(known.moment))
    turns, matches = zip(
        *(
            register(library.padded, k, library.anchor, Texture.unpacked(packed), None)
            for k, packed in enumerate(day.textures)
        ),
        strict=True,
    )
    found = np.repeat(np.array(matches) >= LEAST_MATCH, 3)
    moved = replace(known, moment=known.moment + known.normal @ (np.ravel(turns) * found))
    moved = moved.blurred(np.where(found, _SAG, SURVEY_ERROR))
    # The overlaps know better how the cameras differ, so only what all share is kept.
    shared, given = np.tile(np.eye(3), len(turns)), library.poses.turns.ravel()
    normal, mean = shared @ moved.normal @ shared.T, shared / len(turns)
    moment = shared @ (moved.moment - moved.normal @ given) + normal @ mean @ given
    return NormalEquations(mean.T @ normal @ mean, mean.T @ moment)

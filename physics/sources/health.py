"""The shadow cameras' health: its rows, its findings, and when a map is not to be trusted."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from scipy.spatial.transform import Rotation

from ...schemas.clock import MICRO
from ...schemas.site import Camera
from ...schemas.tables import rows
from ..geometry.pose import Pose
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..shadow.aligned_references import AlignedReferences
from ..shadow.corrections import LOST as LOST
from ..shadow.corrections import Corrections
from ..shadow.gains import sample_of
from ..shadow.pose_refinement import pose_errors
from ..shadow.registration import LEAST_MATCH
from ..shadow.static_pattern import LEARNT
from ..shadow.veil import LEAST_VEIL
from ..validation.directions import angle_difference

HEALTH_EVERY = 60
"""The seconds between a camera's rows."""
TURNED, _TURNED_PIXELS, MUCH_CHANGED = 0.15, 0.8, 0.1
"""A finding tells of a turn by so many degrees and pixels, and of a change in this share of a
camera's ground.
"""
MOST_TURN, MOST_VEIL, MOST_DISPLACEMENT, MOST_UNLEARNT = 1.2, 0.15, 0.03, 0.15
"""Beyond these a map is flagged: a turn in degrees, the share of scattered light, the standard
error of where the map's edge lies as a share of its distance, and the share of changed ground that
is not yet learnt. They were chosen on synthetic scenes.
"""
_CELL_SHARE = 0.15
"""A turn that moves a camera's typical cell by less than this share of it cannot be measured.

Sound synthetic cameras seem turned by up to half of that, on grids of 5 to 40 m.
"""
_UNMATCHED = (
    "does not match its references: it has turned by degrees, its view is blocked, or snow has "
    "fallen. Look at its frames. If it was moved, give it a new `start`."
)
_STRAY = (
    "does not match its neighbours: it is degrees off its pose. It is left out. Turn it back, or "
    "run `sunfield calibrate pose` and give it a new `start`."
)
_ANGLES = ("azimuth", "elevation", "roll")

Health = dict[str, float]
"""One camera's values, by the columns of `health`."""


@site_cache(32)
def _pose(model: SiteModel, camera: str) -> Pose:
    return model.pose(model.cameras[camera])


def camera_health(
    model: SiteModel, state: Corrections, working: Iterable[str]
) -> dict[str, Health]:
    """The health of each `working` shadow camera, by its id."""
    found, pattern = {}, state.radiometry.pattern
    for k in model.mosaic.numbers(set(working)):
        camera, some = list(model.mosaic.slices)[k], sample_of(model.mosaic)[k]
        given, turn = _pose(model, camera), state.poses[k] + state.turns[k]
        true = Pose.from_axes(
            given.position, Rotation.from_rotvec(turn, degrees=True).apply(given.axes)
        )
        registered = state.matches[k] >= LEAST_MATCH
        found[camera] = {
            "shift": float(np.linalg.norm(state.turns[k])) if registered else math.nan,
            "match": float(state.matches[k]),
            **{
                f"{name}_error": float(angle_difference(getattr(true, name), getattr(given, name)))
                for name in _ANGLES
            },
            "gain": math.exp(state.radiometry.gains[k]),
            "clock_offset": float(state.clock_offsets[k]),
            "soiling": float(state.veils[k]),
            "changed_fraction": pattern.changed(some) if pattern else 0.0,
        }
    return found


def health_rows(model: SiteModel, time: int, health: dict[str, Health]) -> list[pa.RecordBatch]:
    """A row of `health` for each of these cameras."""
    columns = {name: [own[name] for own in health.values()] for name in next(iter(health.values()))}
    names = [model.cameras[camera].name for camera in health]
    return [rows("health", time=[time * MICRO] * len(names), camera=names, **columns)]


def health_findings(
    model: SiteModel, state: Corrections, health: dict[str, Health]
) -> Iterator[str]:
    """A sentence on each flaw that the cameras have shown, with what to do about it."""
    if state.automatic:
        yield (
            "the shadow cameras' exposure is automatic: their gains and response curves are "
            "estimated. A fixed exposure gives better maps under thin cloud."
        )
    for camera, own in health.items():
        settings, (k,) = model.cameras[camera], model.mosaic.numbers({camera})
        if state.shifts is None or state.shifts[k] <= _least_turn(model, camera):
            own = own | {"shift": 0.0}  # A shadow's edge may mislead one registration.
        flaws = _flaws(settings, own, _least_turn(model, camera), np.abs(state.poses[k]).max())
        yield from (f'camera "{settings.name}" {text}' for text in flaws)


def left_out_findings(
    model: SiteModel, state: Corrections | None, cameras: Iterable[str]
) -> list[str]:
    """The finding on each camera that is left out, because it shows other ground than it should."""
    found = []
    for camera in cameras if state else ():
        (k,) = model.mosaic.numbers({camera})
        text = _UNMATCHED if state and state.matches[k] < LOST else _STRAY
        found.append(f'camera "{model.cameras[camera].name}" {text}')
    return found


def frozen_findings(model: SiteModel, cameras: Iterable[str]) -> list[str]:
    """The finding on each of these cameras, whose pictures stand still."""
    return [
        f'camera "{model.cameras[camera].name}" is frozen: its neighbours see shadows that it does '
        "not. Its frames repeat one picture, and are left out. Restart the camera."
        for camera in cameras
    ]


def contradiction_findings(model: SiteModel, cameras: Iterable[str], stations: int) -> list[str]:
    """The finding on each camera of a map that so many `stations` contradict."""
    return [
        f'camera "{model.cameras[camera].name}" is contradicted by the radiometers: at {stations} '
        "stations. The shadow maps are flagged, and left out of the nowcasts. Look at the frames, "
        "and check the cameras' and the loggers' clocks."
        for camera in cameras
    ]


@site_cache(32)
def _least_turn(model: SiteModel, camera: str) -> float:
    """The smallest turn in degrees that both the camera's pixels and the maps' cells can show."""
    (k,), distance = model.mosaic.numbers({camera}), model.mosaic.footprints[camera].distance
    cell = math.degrees(model.grid.resolution / np.median(distance)) if distance.size else 0
    return float(max(TURNED, model.padded.pixel_angles[k] * _TURNED_PIXELS, cell * _CELL_SHARE))


def _flaws(camera: Camera, own: Health, least_turn: float, askew: float) -> Iterator[str]:
    """`askew` is the degrees by which the camera is off its pose in its references."""
    if own["match"] < LOST:
        yield _UNMATCHED
        return
    if own["shift"] > least_turn:
        yield (
            f"has turned since its references: by {own['shift']:.2f}°. That was allowed for. "
            "Check its mount."
        )
    errors = {name: own[f"{name}_error"] for name in _ANGLES}
    if min(askew, max(map(abs, errors.values()))) > least_turn:
        pose = ", ".join(f"{k} = {getattr(camera, k) + error:.2f}" for k, error in errors.items())
        yield (
            f"is askew: about {pose}. That was allowed for. "
            "`sunfield calibrate pose` mends it for good."
        )
    if own["clock_offset"]:
        yield (
            f"is out of step: its clock is {own['clock_offset']:+.0f} s from its neighbours'. "
            "That was allowed for. Add that to its clock_offset, or set its clock."
        )
    if own["soiling"] > LEAST_VEIL:
        yield (
            f"is soiled: by {own['soiling']:.0%}. Dust scatters that share of its light, which was "
            "allowed for. Clean its glass."
        )
    if own["changed_fraction"] > MUCH_CHANGED:
        yield (
            f"sees changed ground: {own['changed_fraction']:.0%} of it. It is not as in its "
            "references, as after rain. That is learnt as shadows pass."
        )


def untrusted(library: AlignedReferences, state: Corrections, working: Sequence[int]) -> list[str]:
    """Why the corrections may not be enough at this tick, as words for `fallbacks`."""
    mosaic, radiometry = library.padded.mosaic, state.radiometry
    displacement, unlearnt, changed = 0.0, 0.0, 0.0
    if state.poses.any():
        tilt = np.radians(pose_errors(library.poses, state.all_motion)[working, :2].max(axis=1))
        displacement = float(
            np.max(tilt * mosaic.grid.half / np.maximum(library.padded.eyes[working, 2], 1))
        )
    if radiometry.pattern:
        some = sample_of(mosaic)[working]
        unlearnt = float(np.mean(radiometry.pattern.weight[some] < LEARNT))
        changed = radiometry.pattern.changed(some)
    flawed = changed > MUCH_CHANGED or state.automatic or state.clock_offsets.any()
    reasons = {
        "camera-unregistered": (state.matches[working] < LOST).any(),
        "camera-turned-far": (
            np.linalg.norm((state.poses + state.turns)[working], axis=1) > MOST_TURN
        ).any(),
        "pose-uncertain": displacement > MOST_DISPLACEMENT,
        "camera-soiled": (state.veils[working] > MOST_VEIL).any(),
        "albedo-unlearnt": changed > MUCH_CHANGED and unlearnt > MOST_UNLEARNT,
        "corrected-under-thin-cloud": flawed
        and radiometry.history.ticks
        and not radiometry.history.is_clear,
    }
    return [reason for reason, so in reasons.items() if so]

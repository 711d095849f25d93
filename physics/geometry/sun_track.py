"""Fits a sky camera's pose and lens to where the sun or the moon was in its frames."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ...schemas.arrays import BoolArray, FloatArray
from .lenses import Lens, PolynomialLens
from .pose import Pose

LEAST_DETECTIONS, SHORTEST = 6, 3.0
"""A fit needs this many detections, over this many degrees."""
LONG_ENOUGH = 25.0
"""A track that is shorter than this many degrees cannot tell the lens from the pose."""
WORST_RMS = 4.0
"""Detections with a larger residual, in degrees, are not of one body."""
_SHARP = 1.0
"""Degrees of residual. Detections with more are glows, whose errors would bend a lens."""
_TILT_SPREAD, _MIRRORED_BY = 2.5, 15.0
"""Degrees by which sky cameras lean, and by which a flipped track must stand more upright."""
_INDEPENDENT = 4.0
"""Detections within this many degrees of track share their errors, as of one cloud or one flare."""
_T = Polynomial([0, 2 / math.pi])
_CENTRE_ERROR = 0.02
_RADIUS_ERRORS = (
    0.05 * _T,
    0.12 * _T * (1 - _T),
    0.08 * _T * (1 - _T) * (1 - 2 * _T),
    0.08 * _T * (1 - _T) * (1 - 2 * _T) ** 2,
)
"""How far a guessed lens may be off, as shares of its radius at 90°.

The second spans the difference between an equidistant and an equisolid lens.
"""


_LEAST_ERRORS, _BETTER_LENS = (3, 1, 0.3, 0.1, 0.03, 0.03), 1.25
"""The floor of the assumed error in degrees, in each pass of the robust fit, and the factor by
which a new lens must lower the residual.
"""


class MirroredTrack(ValueError):
    """The track fits an upright camera only when it is flipped."""


@dataclass(frozen=True)
class TrackFit:
    """A fitted pose and lens, with each detection's residual in degrees.

    `used` leaves out the detections that were of something else. `standard_error` is that of the
    pose about its least certain axis, in degrees, and allows for a lens that was a guess.
    `standard_error_with_lens` is the same if the lens is known to be right.
    """

    pose: Pose
    lens: Lens
    residuals: FloatArray
    used: BoolArray
    standard_error: float
    standard_error_with_lens: float = math.nan

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.residuals[self.used] ** 2)))


class Adjustment:
    """A small change of a camera as a vector of `size` numbers, for a fit to vary.

    They are a rotation in degrees and, with a `free` lens, its centre's and its curve's errors as
    multiples of what is usual.
    """

    def __init__(self, pose: Pose, lens: Lens, free: bool) -> None:
        self._position, self._axes, self._lens = pose.position, pose.axes, lens
        self._radius = _as_polynomial(lens) if free else None
        self.size = 3 + (2 + len(_RADIUS_ERRORS)) * free

    def _turned(self, x: FloatArray) -> FloatArray:
        return Rotation.from_rotvec(x[:3], degrees=True).apply(self._axes)

    def apply(self, x: FloatArray) -> tuple[Pose, Lens]:
        pose, lens = Pose.from_axes(self._position, self._turned(x)), self._lens
        if self._radius is None:
            return pose, lens
        rim = self._radius(math.pi / 2)
        cx, cy = (lens.centre + x[3:5] * _CENTRE_ERROR * rim).tolist()
        change = sum(k * shape for k, shape in zip(x[5:], _RADIUS_ERRORS, strict=True))
        terms = tuple((self._radius + rim * change).coef[1:].tolist())
        return pose, PolynomialLens(lens.width, lens.height, (cx, cy), terms)

    def priors(self, x: FloatArray) -> FloatArray:
        """Errors that keep the lens as it was and the camera upright, where nothing else tells."""
        tilt = np.degrees(self._turned(x)[2, :2]) / _TILT_SPREAD
        # Its pull fades for a camera that plainly leans.
        return np.concatenate([tilt / (1 + tilt @ tilt / 4) ** 0.4, x[3:]])


def _apart(one: FloatArray, other: FloatArray) -> FloatArray:
    return np.nan_to_num(np.degrees(np.arccos(np.clip(np.sum(one * other, -1), -1, 1))), nan=180)


def _span(directions: FloatArray) -> float:
    end = directions[_apart(directions, directions[0]).argmax()]
    return float(_apart(directions, end).max())


def independent_share(directions: FloatArray) -> float:
    """How much each of a track's detections counts, since neighbours share their errors."""
    return min((2 + _span(directions) / _INDEPENDENT) / len(directions), 1)


def fit_track(
    pixels: FloatArray, directions: FloatArray, lens: Lens, keep_lens: bool, guessed: bool = False
) -> TrackFit:
    """Fit a pose to pixels of shape (n, 2) and their true unit directions of shape (n, 3).

    It needs no first guess. Unless `keep_lens`, the lens is fitted too if the track is long and
    another lens fits it better, or if it was only `guessed` and the detections are sharp. Raises
    ValueError if they are too few or lie on no track, and MirroredTrack if the image is flipped.
    """
    if len(pixels) < LEAST_DETECTIONS or _span(directions) < SHORTEST:
        raise ValueError(
            f"it takes {LEAST_DETECTIONS} detections over a quarter of an hour or more"
        )
    found = _fit(pixels, directions, lens, free=not keep_lens)
    if found.pose.elevation < 90 - _MIRRORED_BY or found.rms > 1:
        flipped = _fit([2 * lens.centre[0], 0] + pixels * [-1, 1], directions, lens, not keep_lens)
        upright = flipped.pose.elevation > max(found.pose.elevation + _MIRRORED_BY, 70)
        if upright and flipped.rms < 1.5 * found.rms + 0.1:
            raise MirroredTrack("its track is a mirror image")
    if found.rms > WORST_RMS or found.used.sum() < LEAST_DETECTIONS:
        raise ValueError(f"they lie on no track, but miss the best one by {found.rms:.1f}°")
    if keep_lens or (guessed and found.rms < _SHARP):
        return found
    kept = _fit(pixels[found.used], directions[found.used], lens, free=False)
    residuals = _apart(lens.unproject(pixels) @ kept.pose.axes, directions)
    kept = TrackFit(
        kept.pose, lens, residuals, found.used, found.standard_error, kept.standard_error
    )
    if _span(directions[found.used]) > LONG_ENOUGH and kept.rms > _BETTER_LENS * found.rms + 0.01:
        return found
    apart = kept.pose.degrees_from(found.pose)
    standard_error = max(math.hypot(found.standard_error, apart), kept.standard_error_with_lens)
    return TrackFit(
        kept.pose, lens, residuals, found.used, standard_error, kept.standard_error_with_lens
    )


def _first_turn(rays: FloatArray, directions: FloatArray) -> Rotation:
    """The rotation, of those that pairs of detections give, with the least median residual."""
    pairs = np.random.default_rng(0).integers(len(rays), size=(200, 2))
    with warnings.catch_warnings(action="ignore"):  # Of pairs that are one point.
        turns = [Rotation.align_vectors(directions[pair], rays[pair])[0] for pair in pairs]
    return min(turns, key=lambda turn: float(np.median(_apart(turn.apply(rays), directions))))


def _fit(pixels: FloatArray, directions: FloatArray, lens: Lens, free: bool) -> TrackFit:
    """Robust least squares, with a `free` lens or not. No detection is judged before the fit.

    The lens stays as it was, and the camera upright, where the track does not say otherwise.
    """
    turn = _first_turn(np.nan_to_num(lens.unproject(pixels), nan=0.5), directions)
    adjustment = Adjustment(Pose.from_axes(np.zeros(3), turn.as_matrix().T), lens, free)

    def seen(x: FloatArray) -> FloatArray:
        pose, optics = adjustment.apply(x)
        return np.nan_to_num(optics.unproject(pixels)) @ pose.axes

    def offsets(x: FloatArray) -> FloatArray:
        return np.degrees(seen(x) - directions)

    def errors(x: FloatArray, weights: FloatArray) -> FloatArray:
        return np.concatenate([(offsets(x) * weights[:, None]).ravel(), adjustment.priors(x)])

    x = np.zeros(adjustment.size)
    independent = independent_share(directions)
    for least in _LEAST_ERRORS:
        residuals = np.linalg.norm(offsets(x), axis=1)
        error = max(float(np.median(residuals)), least)
        weights = math.sqrt(independent) / error / (1 + (residuals / (4 * error)) ** 2)
        found = least_squares(errors, x, args=(weights,), xtol=1e-4, ftol=1e-4)
        x = found.x
    (pose, optics), residuals = adjustment.apply(x), _apart(seen(x), directions)
    spread = np.linalg.pinv(found.jac.T @ found.jac)[:3, :3]
    standard_error = math.sqrt(np.linalg.eigvalsh(spread)[-1])
    used = residuals < 4 * np.median(residuals) + 0.3
    return TrackFit(
        pose, optics, residuals, used, standard_error, math.nan if free else standard_error
    )


def _as_polynomial(lens: Lens) -> Polynomial:
    """The radius in pixels by the angle off the axis, to the fourth power."""
    angle = np.radians(np.arange(1, 86))
    pixels = lens.project(np.column_stack([np.sin(angle), 0 * angle, np.cos(angle)]))
    radius = np.linalg.norm(pixels - lens.centre, axis=1)
    powers = angle[np.isfinite(radius), None] ** np.arange(1, 5)
    return Polynomial([0, *np.linalg.lstsq(powers, radius[np.isfinite(radius)])[0]])

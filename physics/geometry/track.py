"""A sky camera's pose and lens, from where the sun or the moon was in its frames."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ...schemas.arrays import BoolArray, FloatArray
from .lenses import Lens, PolynomialLens
from .pose import Pose

LEAST_SIGHTINGS, SHORTEST = 6, 3.0
LONG_ENOUGH = 60.0
"""Degrees from end to end. A shorter track cannot tell the lens from the pose."""


@dataclass(frozen=True)
class TrackFit:
    """`misses` are in degrees. `used` leaves out the sightings that were of something else.

    `doubt` is the standard error of the pose, in degrees, about its least certain axis.
    """

    pose: Pose
    lens: Lens
    misses: FloatArray
    used: BoolArray
    doubt: float

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.misses[self.used] ** 2)))


def _apart(one: FloatArray, other: FloatArray) -> FloatArray:
    return np.nan_to_num(np.degrees(np.arccos(np.clip(np.sum(one * other, -1), -1, 1))), nan=180)


def _span(directions: FloatArray) -> float:
    end = directions[_apart(directions, directions[0]).argmax()]
    return float(_apart(directions, end).max())


def fit_track(pixels: FloatArray, directions: FloatArray, lens: Lens, keep_lens: bool) -> TrackFit:
    """From pixels (n, 2) and the true unit directions (n, 3). Raises ValueError if too few.

    It needs no guess at the pose. A long track refits `lens` too, unless `keep_lens`.
    """
    if len(pixels) < LEAST_SIGHTINGS or _span(directions) < SHORTEST:
        raise ValueError(f"it takes {LEAST_SIGHTINGS} sightings over a quarter of an hour or more")
    rays = np.nan_to_num(lens.unproject(pixels), nan=0.5)
    pairs = np.random.default_rng(0).integers(len(rays), size=(200, 2))
    with warnings.catch_warnings(action="ignore"):  # Of pairs that are one point.
        turns = [Rotation.align_vectors(directions[pair], rays[pair])[0] for pair in pairs]
    turn = min(turns, key=lambda turn: float(np.median(_apart(turn.apply(rays), directions))))
    misses = _apart(turn.apply(rays), directions)
    used = misses < 4 * np.median(misses) + 0.3
    free = not keep_lens and _span(directions[used]) > LONG_ENOUGH
    usual = _as_polynomial(lens) if free else np.empty(0)

    def unpack(x: FloatArray) -> tuple[Rotation, Lens]:
        if not free:
            return Rotation.from_rotvec(x) * turn, lens
        cx, cy, *terms = (usual + usual[2] * x[3:]).tolist()
        optics = PolynomialLens(lens.width, lens.height, (cx, cy), tuple(terms))
        return Rotation.from_rotvec(x[:3]) * turn, optics

    def seen(x: FloatArray) -> FloatArray:
        rotation, optics = unpack(x)
        return rotation.apply(np.nan_to_num(optics.unproject(pixels)))

    def errors(x: FloatArray, used: BoolArray) -> FloatArray:
        # The lens stays as it was where the track does not say otherwise.
        return np.concatenate([np.degrees(seen(x) - directions)[used].ravel(), 3 * x[3:]])

    x = np.zeros(3 + usual.size)
    for _ in range(3):
        found = least_squares(errors, x, loss="soft_l1", f_scale=0.2, args=(used,))
        x, misses = found.x, _apart(seen(found.x), directions)
        used = misses < 4 * np.median(misses) + 0.3
    rotation, optics = unpack(x)
    spread = np.linalg.pinv(found.jac.T @ found.jac)[:3, :3] * np.mean(misses[used] ** 2) / 2
    doubt = float(np.degrees(np.sqrt(np.linalg.eigvalsh(spread)[-1])))
    return TrackFit(
        Pose.from_axes(np.zeros(3), rotation.as_matrix().T), optics, misses, used, doubt
    )


def _as_polynomial(lens: Lens) -> FloatArray:
    """The centre, and four coefficients."""
    angle = np.radians(np.arange(1, 86))
    pixels = lens.project(np.column_stack([np.sin(angle), 0 * angle, np.cos(angle)]))
    radius = np.linalg.norm(pixels - lens.centre, axis=1)
    powers = angle[np.isfinite(radius), None] ** np.arange(1, 5)
    return np.array([*lens.centre, *np.linalg.lstsq(powers, radius[np.isfinite(radius)])[0]])

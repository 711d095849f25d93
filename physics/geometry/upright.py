"""How well the sun's detections suit a sky camera that stands about upright.

A clock that is an hour wrong looks like a turn of 15° about the earth's axis, which any pose can
take up. But the camera would then lean by 15° times the cosine of the latitude, and sky cameras do
not. So this misfit tells time zones apart, and a mirrored picture from a plain one. The method is
our own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ...schemas.arrays import FloatArray
from .pose import Pose, unit_vector
from .sun_track import independent_share

SURE = 6.0
"""A misfit that is smaller by this much is 20 times as likely."""
_SPREADS = np.array([180, 2.7, 2.7, 0.05, 0.12])
"""What is expected of the turn about the vertical, of the lean and the centre's error together in
degrees each way, and of the shares by which a guessed lens's radius and curve are off.
"""
_DETECTION_ERROR = 1.5
"""Degrees. The sun's glow among thin clouds is this far from it."""
_PASSES = 8
"""Of the robust fit, after which its weights no longer change."""


@dataclass(frozen=True)
class UprightFit:
    """A level `pose`, and the degrees by which each detection misses the fit.

    `misfit` is twice the negative log posterior, so that differences read as those of a χ².
    """

    pose: Pose
    residuals: FloatArray
    misfit: float


def _on_plane(vectors: FloatArray) -> FloatArray:
    """Unit vectors as complex numbers, whose size is their degrees from the third axis."""
    angle = np.degrees(np.arccos(np.clip(vectors[:, 2], -1, 1)))
    return angle * np.exp(1j * np.arctan2(vectors[:, 1], vectors[:, 0]))


def _loss(residuals: FloatArray) -> FloatArray:
    """A loss with a Cauchy distribution's tails, since some detections are of bright cloud."""
    return 3 * np.log1p((residuals / _DETECTION_ERROR) ** 2 / 3)


def fit_upright(rays: FloatArray, directions: FloatArray) -> UprightFit:
    """Fit the camera's `rays` to the sun's true `directions`, both of shape (n, 3)."""
    seen, true = _on_plane(rays), _on_plane(directions)
    turns = np.exp(1j * np.radians(np.arange(0, 360, 2)))
    turn = turns[np.log1p(np.abs(seen / turns[:, None] - true) / 5).sum(axis=1).argmin()]
    miss, one = seen / turn - true, np.ones(len(true))
    design = np.column_stack(
        [1j * np.radians(1) * true, one, 1j * one, true, true * (1 - np.abs(true) / 90)]
    )
    share, x, residuals = independent_share(rays), np.zeros(len(_SPREADS)), np.abs(miss)
    for _ in range(_PASSES):
        weighted = design.conj().T * share / (_DETECTION_ERROR**2 + residuals**2 / 3)
        normal = (weighted @ design).real + np.diag(_SPREADS**-2.0)
        x = np.linalg.solve(normal, (weighted @ miss).real)
        residuals = np.abs(miss - design @ x)
    misfit = share * _loss(residuals).sum() + np.sum((x / _SPREADS) ** 2)
    azimuth = float(np.degrees(np.angle(turn)) + x[0]) % 360
    return UprightFit(Pose(0, 0, 0, azimuth, 90, 0), residuals, float(misfit))


def misfit_at_rest(rays: FloatArray) -> float:
    """The misfit if the detections are of a thing that stands still, such as a lamp or a glint."""
    seen = _on_plane(rays)
    return float(independent_share(rays) * _loss(np.abs(seen - seen[:, None])).sum(axis=1).min())


def hours_ahead(rays: FloatArray, directions: FloatArray, latitude: float) -> int:
    """The whole hours by which a camera's clock is surely ahead if it stands upright, or else 0."""
    pole, misfits = unit_vector(0, latitude), {}
    for hours in range(-12, 12):
        earlier = Rotation.from_rotvec(15 * hours * pole, degrees=True).apply(directions)
        misfits[hours] = fit_upright(rays, earlier).misfit + SURE * bool(hours)
    return min(misfits, key=misfits.__getitem__)

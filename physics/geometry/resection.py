"""A camera's pose from ground control points."""

import itertools

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from ...schemas.arrays import FloatArray
from .pose import Pose


def resect(
    rays: FloatArray, points: FloatArray, position: FloatArray | None = None
) -> tuple[Pose, FloatArray]:
    """The pose that best aims unit `rays` (n, 3) at `points` (n, 3), and each miss in degrees.

    For a given position the best rotation has a closed form (Kabsch), so only the position is
    searched, from many starts above the points. Angles, unlike pixels on an image plane, stay
    meaningful at the rim of a fisheye. Raises ValueError if the points cannot fix the pose.
    """
    needed = 4 if position is None else 2
    if len(np.unique(points, axis=0)) < needed:
        raise ValueError(
            "a pose needs at least 4 different control points, or 2 and the camera's position"
        )
    spread = np.linalg.svd(points - (points.mean(0) if position is None else position))[1]
    if spread[1] < 0.01 * spread[0]:
        raise ValueError("the control points lie on one line; add one to the side")

    def turn(eye: FloatArray) -> tuple[FloatArray, FloatArray]:
        directions = (points - eye) / np.linalg.norm(points - eye, axis=1, keepdims=True)
        axes = Rotation.align_vectors(rays, directions)[0].as_matrix()
        return axes, directions @ axes.T - rays

    if position is None:
        size = spread[0] / np.sqrt(len(points))
        starts = itertools.product((-3, 0, 3), (-3, 0, 3), (0.3, 2))
        fits = [
            least_squares(lambda eye: turn(eye)[1].ravel(), points.mean(0) + size * np.array(start))
            for start in starts
        ]
        position = min(fits, key=lambda fit: fit.cost).x
    axes, chords = turn(position)
    residuals = np.degrees(2 * np.arcsin(np.linalg.norm(chords, axis=1) / 2))
    return Pose.from_axes(position, axes), residuals

"""Where a camera stands and where it looks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ...schemas.arrays import FloatArray


def unit_vector(azimuth: float | FloatArray, elevation: float | FloatArray) -> FloatArray:
    """The unit vector (east, north, up) of an azimuth from north and an elevation, in degrees."""
    az, el = np.radians(azimuth), np.radians(elevation)
    return np.array([np.sin(az) * np.cos(el), np.cos(az) * np.cos(el), np.sin(el)])


@dataclass(frozen=True)
class Pose:
    """A camera's position in metres from the site's origin, and its axis and roll in degrees."""

    east: float
    north: float
    up: float
    azimuth: float
    elevation: float
    roll: float

    @property
    def position(self) -> FloatArray:
        return np.array([self.east, self.north, self.up])

    @property
    def axes(self) -> FloatArray:
        """The image's right, down and forward directions, as rows of (east, north, up)."""
        forward = unit_vector(self.azimuth, self.elevation)
        level = unit_vector(self.azimuth + 90, 0)
        below = np.cross(forward, level)
        cos, sin = np.cos(np.radians(self.roll)), np.sin(np.radians(self.roll))
        return np.array([level * cos + below * sin, below * cos - level * sin, forward])

    @classmethod
    def from_axes(cls, position: FloatArray, axes: FloatArray) -> Pose:
        """The pose of a camera whose right, down and forward directions are the rows of `axes`."""
        right, _, forward = axes
        azimuth = np.degrees(np.arctan2(forward[0], forward[1])) % 360
        elevation = np.degrees(np.arctan2(forward[2], np.hypot(forward[0], forward[1])))
        level = unit_vector(azimuth + 90, 0)
        roll = np.degrees(np.arctan2(right @ np.cross(forward, level), right @ level))
        return cls(*(float(value) for value in (*position, azimuth, elevation, roll)))

    def degrees_from(self, other: Pose) -> float:
        """The angle of the rotation that turns the `other` camera's axes into this one's."""
        return float(np.degrees(Rotation.from_matrix(self.axes @ other.axes.T).magnitude()))

    def rays_to(self, points: FloatArray) -> FloatArray:
        """The camera's rays, not normalised, to points of shape (..., 3)."""
        return (points - self.position) @ self.axes.T

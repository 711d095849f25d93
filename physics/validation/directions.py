"""Arithmetic on directions in degrees, which wrap around at 360."""

import numpy as np

from ...schemas.arrays import FloatArray


def angle_difference(direction: FloatArray | float, reference: FloatArray | float) -> FloatArray:
    """A direction minus the reference, from -180 to 180 degrees."""
    return (np.subtract(direction, reference) + 180) % 360 - 180


def circular_median(directions: FloatArray) -> float:
    """The median of directions, on the circle cut opposite the one nearest to all others."""
    middle = directions[
        np.abs(angle_difference(directions[:, None], directions)).sum(axis=1).argmin()
    ]
    return float((middle + np.median(angle_difference(directions, middle))) % 360)

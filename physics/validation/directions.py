"""Directions in degrees, which go round."""

from __future__ import annotations

import numpy as np

from ...schemas.arrays import FloatArray


def turn(direction: FloatArray | float, reference: FloatArray | float) -> FloatArray:
    """From -180 to 180."""
    return (np.subtract(direction, reference) + 180) % 360 - 180


def circular_median(directions: FloatArray) -> float:
    """The plain median, on the circle cut opposite the direction that is nearest to all others."""
    middle = directions[np.abs(turn(directions[:, None], directions)).sum(axis=1).argmin()]
    return float((middle + np.median(turn(directions, middle))) % 360)

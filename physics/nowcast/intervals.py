"""Prediction intervals of 68.3 %, fitted to a source's own recent errors by lead and variability.

A forecast's spread is the standard deviation that its method expects, as a share of the clear sky's
DNI. It is large at a shadow's edge and small under an even sky. What is fitted is the factor from
the spread to the half width that held 68.3 % of the errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...schemas.arrays import FloatArray, IntArray

LEVEL = 0.683
SPREADS = np.array([0.03, 0.1, 0.2, 0.32, 0.46])
"""The middle of each class of spread."""
PRIOR_FACTORS = np.array([0.35, 0.3, 0.45, 0.85, 1.1])
"""Each class's factor before any error is known.

Errors are far from normal: under scattered cloud most are small, and a few are a whole shadow.
"""
PRIOR_AREA_FACTOR, PRIOR_COUNT = 0.8, 1.5
"""The first factor from an area's cells' half widths to its own, and how many nowcasts a first
factor counts as.
"""
LEAST_SPREAD = 0.01
RADIOMETER_ERROR = 0.007
"""The share of DNI by which the radiometers may be off, which no comparison with them shows."""
MEMORY = 3600.0
"""The time constant, in seconds, with which errors are forgotten."""
_RATIOS = np.geomspace(0.01, 30, 81)
_FIRST_FACTORS = np.append(PRIOR_FACTORS, PRIOR_AREA_FACTOR)[:, None]
_PRIOR_BELOW = PRIOR_COUNT / (1 + (1 / LEVEL - 1) * (_FIRST_FACTORS / _RATIOS) ** 2)
"""A logistic distribution of the log of the ratio, which reaches LEVEL at the first factor."""


_NEIGHBOURS, _ERROR_LENGTH = 0.3, 500
"""The weight of a neighbouring lead's errors, and the metres over which errors are alike
at lead 0.
"""
_DHI_ERROR, _DHI_ERROR_GROWTH = 0.04, 3e-05
"""The relative error of DHI at lead 0, and what each second of lead adds."""


@dataclass(frozen=True)
class ErrorHistogram:
    """How often a source's error has been so many times its spread, up to `time`.

    `counts` has shape (leads, classes, ratios). The last class is that of areas.
    """

    time: int
    counts: FloatArray

    @classmethod
    def none(cls, time: int, leads: int) -> ErrorHistogram:
        return cls(time, np.zeros((leads, len(SPREADS) + 1, len(_RATIOS)), np.float32))

    def at(self, time: int) -> ErrorHistogram:
        """A copy at a later time, in which the counts have faded."""
        return ErrorHistogram(time, self.counts * np.float32(math.exp((self.time - time) / MEMORY)))

    def count(
        self, lead: int | IntArray, classes: IntArray, ratios: FloatArray, weights: FloatArray
    ) -> None:
        """Add errors, as ratios to their spread, to the counts in place. A NaN is left out.

        The arguments are broadcast against each other.
        """
        known = np.isfinite(ratios)
        bins = _RATIOS[:-1].searchsorted(np.abs(ratios))
        places = (lead * self.counts.shape[1] + classes) * len(_RATIOS) + bins
        np.add.at(self.counts.ravel(), places[known], (weights * known)[known].astype(np.float32))

    def factors(self) -> FloatArray:
        """The 68.3 % quantile of the ratios, with shape (leads, classes).

        Each lead also takes a little from its neighbours.
        """
        counts = self.counts.astype(float)
        counts[2:] += _NEIGHBOURS * self.counts[1:-1]
        counts[1:-1] += _NEIGHBOURS * self.counts[2:]
        below = counts.cumsum(axis=2) + _PRIOR_BELOW
        return _RATIOS[np.argmax(below >= LEVEL * below[..., -1:], axis=2)]


def independence(period: int, lead: Any) -> Any:
    """The share of an independent sample that one nowcast's errors are, with one each `period`.

    The errors at a long lead are much like those of the nowcast before.
    """
    return period / (period + lead / 3)


def class_of(spread: FloatArray) -> IntArray:
    """The index of the class that each spread falls into."""
    return np.searchsorted((SPREADS[1:] + SPREADS[:-1]) / 2, spread)


def half_width(spread: FloatArray, factors: FloatArray) -> FloatArray:
    """The interval's half width for each spread and one lead's factors, in the spread's unit."""
    return np.maximum(spread, LEAST_SPREAD) * np.interp(spread, SPREADS, factors[:-1])


def diffuse_error(leads: IntArray) -> FloatArray:
    """The relative error of DHI at each lead.

    It is that of the synthetic scenes, and is not fitted.
    """
    return _DHI_ERROR + _DHI_ERROR_GROWTH * leads


def area_error_share(width: FloatArray, leads: IntArray) -> FloatArray:
    """The share of its cells' error that is left in the mean of an area so many metres wide.

    The result has shape (leads, areas).
    """
    return 1 / np.sqrt(1 + (width / (_ERROR_LENGTH + 2 * leads[:, None])) ** 2)

"""68.3 % intervals, learnt from a source's own recent errors by lead and by variability.

A forecast's *spread* is the standard deviation that its method expects, as a share of the clear
sky's DNI. It is large at a shadow's edge and small under an even sky. What is learnt is the factor
from the spread to the half width that held 68.3 % of the errors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray, IntArray

LEVEL = 0.683
SPREADS = np.array([0.03, 0.1, 0.2, 0.32, 0.46])
"""The middle of each class of variability."""
AT_FIRST = np.array([0.35, 0.3, 0.45, 0.85, 1.1])
"""Each class's factor before any error is known. Errors are far from normal: under scattered cloud
most are small, and a few are a whole shadow."""
AREA_AT_FIRST, FIRST_WORTH = 0.8, 1.5
"""An area's factor upon its cells' half widths, and how many nowcasts a first factor is worth."""
LEAST_SPREAD = 0.01
INSTRUMENTS = 0.007
"""The share of DNI by which the radiometers may be off, which no comparison with them shows."""
MEMORY = 3600.0
_RATIOS = np.geomspace(0.01, 30, 81)


@dataclass(frozen=True)
class Errors:
    """`counts` has shape (leads, classes, ratios): how often an error was so many spreads.

    The last class is that of areas.
    """

    time: int
    counts: FloatArray

    @classmethod
    def none(cls, time: int, leads: int) -> Errors:
        return cls(time, np.zeros((leads, len(SPREADS) + 1, len(_RATIOS)), np.float32))

    def at(self, time: int) -> Errors:
        """A copy, in which the past has faded."""
        return Errors(time, self.counts * np.float32(math.exp((self.time - time) / MEMORY)))

    def count(self, lead: int, classes: IntArray, ratios: FloatArray, weights: FloatArray) -> None:
        """Add to these counts, in place. A ratio that is NaN is left out."""
        known = np.isfinite(ratios)
        bins = np.searchsorted(_RATIOS[:-1], np.abs(ratios[known]))
        np.add.at(self.counts[lead], (classes[known], bins), weights[known])

    def factors(self) -> FloatArray:
        """Shape (leads, classes). A lead also learns a little from its neighbours."""
        counts = self.counts.astype(float)
        counts[2:] += 0.3 * self.counts[1:-1]
        counts[1:-1] += 0.3 * self.counts[2:]
        first = np.log(np.append(AT_FIRST, AREA_AT_FIRST))[:, None]
        # A logistic distribution of the log of the ratio, which reaches LEVEL at the first factor.
        before = 1 / (1 + (1 / LEVEL - 1) * np.exp(2 * (first - np.log(_RATIOS))))
        below = counts.cumsum(axis=2) + FIRST_WORTH * before
        return _RATIOS[np.argmax(below >= LEVEL * below[..., -1:], axis=2)]


def independence(period: int, lead: int) -> float:
    """What one nowcast's errors count: those of far leads are much like the last one's."""
    return period / (period + lead / 3)


def class_of(spread: FloatArray) -> IntArray:
    return np.searchsorted((SPREADS[1:] + SPREADS[:-1]) / 2, spread)


def half_width(spread: FloatArray, factors: FloatArray) -> FloatArray:
    """For one lead's factors, and in the spread's unit."""
    return np.maximum(spread, LEAST_SPREAD) * np.interp(spread, SPREADS, factors[:-1])


def diffuse_error(leads: IntArray) -> FloatArray:
    """As a share of DHI. It is about that of the synthetic scenes, and is not learnt."""
    return 0.04 + 3e-5 * leads


def evened_out(width: FloatArray, leads: IntArray) -> FloatArray:
    """By lead, the share of its cells' error in the mean of an area so many metres wide."""
    return 1 / np.sqrt(1 + (width / (500 + 2 * leads[:, None])) ** 2)

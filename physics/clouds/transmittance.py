"""How much of the beam a cloud lets through (Nouri, §5.4), and what the site has measured of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.library import Transmittances

BY_HEIGHT, BIN = (0.06, 0.15, 0.36, 0.52, 0.68), 2500.0
"""Mean transmittance at the Plataforma Solar de Almería, in bins of so many metres (§5.3)."""
PRIOR_WORTH = 20
"""Measurements of the site's own that count as much as the thesis's mean."""
KNOTS = np.linspace(0, 1, 6)
"""Of opacity. A layer's transmittance is linear between them."""
_SHADING = np.array([0, 0.1, 0.45, 0.8, 0.97, 1])
"""At each knot, the share of a cloud's full shadow, before anything is measured."""
_SPREAD = np.array([0.03, 0.15, 0.2, 0.15, 0.1, 0.1])
_STIFFNESS = np.linalg.inv(
    np.outer(_SPREAD, _SPREAD) * np.exp(-np.abs(KNOTS[:, None] - KNOTS) / 0.5)
    + 0.3**2 * np.outer(_SHADING, _SHADING)
)
"""Of the prior: the knots are in doubt each a little, and all together by the shadow's depth."""
MEMORY = 1200.0
"""Seconds for which a measurement is recent."""


def _bin(height: float) -> int:
    return min(int(height // BIN), len(BY_HEIGHT) - 1)


def tally(known: Transmittances, height: float, measured: float) -> Transmittances:
    counts, totals = list(known.counts), list(known.totals)
    counts[_bin(height)] += 1
    totals[_bin(height)] += measured
    return Transmittances(tuple(counts), tuple(totals))


def typical(site: Transmittances, height: float) -> float:
    k = _bin(height)
    return (PRIOR_WORTH * BY_HEIGHT[k] + site.totals[k]) / (PRIOR_WORTH + site.counts[k])


@dataclass(frozen=True)
class Evidence:
    """The normal equations of a least-squares fit that forgets."""

    normal: FloatArray
    moment: FloatArray

    @classmethod
    def none(cls, unknowns: int) -> Evidence:
        return cls(np.zeros((unknowns, unknowns)), np.zeros(unknowns))

    def add(
        self, design: FloatArray, target: FloatArray, weight: FloatArray, gap: float
    ) -> Evidence:
        """`design` has shape (unknowns, n), and `gap` is the seconds since the last time."""
        kept, weighted = math.exp(-gap / MEMORY), design * weight
        return Evidence(
            kept * self.normal + weighted @ design.T, kept * self.moment + weighted @ target
        )

    def solve(self, prior: FloatArray, stiffness: FloatArray) -> FloatArray:
        return np.linalg.solve(self.normal + stiffness, self.moment + stiffness @ prior)


@dataclass(frozen=True)
class Curve:
    """Transmittance by opacity. With a binary mask it is the thesis's one value for a layer."""

    evidence: Evidence = field(default_factory=lambda: Evidence.none(len(KNOTS)))

    def values(self, typical: float) -> FloatArray:
        """At the knots, for a layer whose clouds have this `typical` transmittance."""
        fitted = self.evidence.solve(1 - (1 - typical) * _SHADING, _STIFFNESS)
        return np.minimum.accumulate(np.clip(fitted, 0, 1))

    def learn(
        self,
        opacity: FloatArray,
        others: FloatArray,
        seen: FloatArray,
        weight: FloatArray,
        gap: float,
    ) -> Curve:
        """From transmittances `seen` behind this layer and the `others` together."""
        near = np.maximum(1 - np.abs(opacity - KNOTS[:, None]) / KNOTS[1], 0)
        return Curve(self.evidence.add(near * others, seen, weight, gap))

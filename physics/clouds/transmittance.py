"""Cloud transmittance: the share of the beam that a cloud lets through (Nouri, §5.3 and §5.4)."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.library import Transmittances
from ..numerics.least_squares import NormalEquations

BY_HEIGHT, BIN = (0.06, 0.15, 0.36, 0.52, 0.68), 2500.0
"""Mean transmittance at the Plataforma Solar de Almería, in bins of so many metres (§5.3)."""
PRIOR_COUNT = 20
"""This many of the site's own measurements count as much as the thesis's mean."""
KNOTS = np.linspace(0, 1, 6)
"""The opacities between which a layer's transmittance is linear."""
_SHADING = np.array([0, 0.1, 0.45, 0.8, 0.97, 1])
"""The share of a cloud's full shadow at each knot, before anything is measured."""
_SPREAD = np.array([0.03, 0.15, 0.2, 0.15, 0.1, 0.1])
_PRIOR_PRECISION = np.linalg.inv(
    np.outer(_SPREAD, _SPREAD) * np.exp(-np.abs(KNOTS[:, None] - KNOTS) / 0.5)
    + 0.3**2 * np.outer(_SHADING, _SHADING)
)
"""Each knot is uncertain a little on its own, and all together by the depth of the shadow."""


def _bin(height: float) -> int:
    return min(int(height // BIN), len(BY_HEIGHT) - 1)


def add_transmittance(known: Transmittances, height: float, measured: float) -> Transmittances:
    """Add one `measured` transmittance, of a cloud at this height in metres, to the site's sums."""
    counts, totals = list(known.counts), list(known.totals)
    counts[_bin(height)] += 1
    totals[_bin(height)] += measured
    return Transmittances(tuple(counts), tuple(totals))


def mean_transmittance(site: Transmittances, height: float) -> float:
    """The mean transmittance of clouds at this height: the thesis's, updated with the site's."""
    k = _bin(height)
    return (PRIOR_COUNT * BY_HEIGHT[k] + site.totals[k]) / (PRIOR_COUNT + site.counts[k])


@dataclass(frozen=True)
class TransmittanceCurve:
    """A layer's transmittance as a function of its opacity, fitted to measurements on the ground.

    With a binary cloud mask it is the thesis's single value for a layer.
    """

    regression: NormalEquations = field(default_factory=lambda: NormalEquations.none(len(KNOTS)))

    def values(self, mean: float) -> FloatArray:
        """The transmittance at `KNOTS`, for a layer whose clouds have this `mean` transmittance."""
        fitted = self.regression.solve(1 - (1 - mean) * _SHADING, _PRIOR_PRECISION)
        return np.minimum.accumulate(np.clip(fitted, 0, 1))

    def update(
        self,
        opacity: FloatArray,
        others: FloatArray,
        observed: FloatArray,
        weight: FloatArray,
        gap: float,
    ) -> TransmittanceCurve:
        """Add transmittances that were `observed` behind this layer, `gap` seconds after the last.

        All arrays have shape (n,). `others` is the transmittance of all other layers together.
        """
        near = np.maximum(1 - np.abs(opacity - KNOTS[:, None]) / KNOTS[1], 0)
        return TransmittanceCurve(self.regression.add(near * others, observed, weight, gap))

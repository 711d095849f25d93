"""Recursive least squares with exponential forgetting."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray

MEMORY = 1200.0
"""The time constant, in seconds, with which earlier measurements are forgotten."""


@dataclass(frozen=True)
class NormalEquations:
    """A linear regression so far: the matrix XᵀWX as `normal`, and XᵀWy as `moment`."""

    normal: FloatArray
    moment: FloatArray

    @classmethod
    def none(cls, unknowns: int) -> NormalEquations:
        """A regression without any measurement."""
        return cls(np.zeros((unknowns, unknowns)), np.zeros(unknowns))

    def add(
        self, design: FloatArray, target: FloatArray, weight: FloatArray, gap: float
    ) -> NormalEquations:
        """Add n measurements, `gap` seconds after the last ones.

        `design` has shape (unknowns, n).
        """
        kept, weighted = math.exp(-gap / MEMORY), design * weight
        return NormalEquations(
            kept * self.normal + weighted @ design.T, kept * self.moment + weighted @ target
        )

    def __add__(self, other: NormalEquations) -> NormalEquations:
        return NormalEquations(self.normal + other.normal, self.moment + other.moment)

    def blurred(self, spread: FloatArray) -> NormalEquations:
        """What it still tells once each unknown may have changed by its `spread`."""
        widened = np.eye(len(spread)) + self.normal * spread**2
        return NormalEquations.unpacked(np.linalg.solve(widened, self.packed()))

    def packed(self) -> FloatArray:
        """The matrix, with the moment as its last column."""
        return np.column_stack([self.normal, self.moment])

    @classmethod
    def unpacked(cls, packed: FloatArray) -> NormalEquations:
        return cls(packed[:, :-1].copy(), packed[:, -1].copy())

    def solve(self, prior: FloatArray, precision: FloatArray) -> FloatArray:
        """The unknowns, under a Gaussian prior with this mean and this precision matrix."""
        return np.linalg.solve(self.normal + precision, self.moment + precision @ prior)

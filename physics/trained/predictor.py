"""Predicts the clear-sky index of one band, and its quantiles, from the features.

The value is a ridge regression for each lead, plus boosted trees on what that leaves. It is then
averaged with the untrained product's. Further trees give the size of its error, and the quantiles
are those of the errors on days left out, in units of that size. They are averaged with the
untrained product's, which adapt to a season that the model has not seen.
"""

from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from .features import FIRST_GUESS, INDEX
from .trees import evaluate


@dataclass(frozen=True)
class Predictor:
    """What was learnt of the sensors of one `band` and `role`. Its arrays begin with the `leads`.

    Of its group of leads, it has only those at which it won. `features` names its inputs, and those
    that are `required` at a lead were hardly ever missing in training. `weights` are its share
    beside the untrained product. Without `own_quantiles`, a lead keeps the untrained product's.

    `errors` has shape (leads, classes, classes, LEVELS), by the class of the value and of the
    error's size. `edges` has shape (leads, 2, classes - 1), and parts the classes of those two.
    `stretch` widens the untrained product's quantiles before they are averaged with its own.
    """

    band: str
    role: str
    leads: IntArray
    features: tuple[str, ...]
    required: BoolArray
    coefficients: FloatArray
    trees: bytes
    weights: FloatArray
    own_quantiles: BoolArray
    error_trees: bytes
    edges: FloatArray
    errors: FloatArray
    stretch: FloatArray | None = None

    def applies(self, features: FloatArray, lead: IntArray) -> BoolArray:
        """Which rows of features have all that is required. `lead` is an index into `leads`."""
        return (np.isnan(features) & self.required[lead]).sum(axis=1) == 0

    def predict(
        self, features: FloatArray, lead: IntArray, untrained: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Each row's expected clear-sky index, and its quantiles with shape (rows, LEVELS)."""
        guess, terms = linear_terms(features, self.features)
        own = guess + (terms * self.coefficients[lead]).sum(axis=1) + evaluate(self.trees, features)
        value = untrained + self.weights[lead] * (np.maximum(own, 0) - untrained)
        size = evaluate(self.error_trees, with_value(features, value))
        return value, quantiles_of(value, size, self.edges[lead], self.errors, lead)


def averaged(
    own: FloatArray, value: FloatArray, departures: FloatArray, stretch: FloatArray
) -> FloatArray:
    """The mean of a model's `own` quantiles and of the untrained product's around its `value`.

    `departures` are those quantiles minus their own value, or NaN. Rows are along the first axis.
    """
    theirs = np.maximum(value[:, None] + stretch[:, None] * departures, 0)
    return np.where(np.isnan(theirs), own, (own + theirs) / 2)


def linear_terms(features: FloatArray, names: tuple[str, ...]) -> tuple[FloatArray, FloatArray]:
    """The first guess, and the regression's terms: 1, that guess, and each other one minus it."""
    guess = features[:, names.index(FIRST_GUESS)]
    others = features[:, [name.startswith(INDEX) for name in names]] - guess[:, None]
    return guess, np.column_stack([np.ones_like(guess), guess, np.nan_to_num(others)])


def with_value(features: FloatArray, value: FloatArray) -> FloatArray:
    """The features of the error's size."""
    return np.column_stack([features, value.astype(np.float32)])


def classes_of(value: FloatArray, size: FloatArray, edges: FloatArray) -> IntArray:
    """The classes of each value and of its error's size, with shape (2, rows)."""
    return (np.column_stack([value, size])[..., None] > edges).sum(axis=2).T


def quantiles_of(
    value: FloatArray, size: FloatArray, edges: FloatArray, errors: FloatArray, lead: IntArray
) -> FloatArray:
    """The quantiles around each value, from the `errors` of its lead and its classes."""
    own = errors[lead, *classes_of(value, size, edges)]
    return np.maximum(value[:, None] + size[:, None] * own, 0)

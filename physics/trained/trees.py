"""Gradient-boosted trees, by LightGBM (Ke et al. 2017). It is loaded only when it is needed."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ...schemas.errors import SunfieldError
from ..numerics.caching import site_cache

_SETTINGS = {
    "learning_rate": 0.1,
    "num_leaves": 16,
    "feature_fraction": 0.5,
    "extra_trees": True,
    "max_bin": 63,
    "lambda_l2": 10,
    "deterministic": True,
    "force_row_wise": True,
    "num_threads": 1,
    "verbose": -1,
}
"""Small trees with random thresholds, since a few days hold few independent clouds."""
_MOST_TREES = 300
"""Bounds the time that a tick spends on them."""
_PATIENCE = 25
"""Boosting ends after so many trees that did not help on the days left out."""
_LEAST_IN_LEAF = 20
_LEAST_SHARE_IN_LEAF = 0.002
"""Neighbouring examples are alike, so a leaf of a large set needs more than LightGBM's usual 20."""


@dataclass(frozen=True)
class Fold:
    """Which examples are `left_out`, and the `target` of all, which may depend on that."""

    left_out: BoolArray
    target: FloatArray


def boost(
    features: FloatArray,
    target: FloatArray,
    weight: FloatArray,
    folds: Sequence[Fold],
    objective: str,
) -> tuple[bytes, FloatArray]:
    """Trees fitted to all examples, and each example's value by trees that have not seen its fold.

    There are as many trees as do best on the folds. They are LightGBM's text, compressed.
    """
    lightgbm = _lightgbm()
    least = max(_LEAST_IN_LEAF, round(_LEAST_SHARE_IN_LEAF * len(target)))
    settings = _SETTINGS | {"objective": objective, "min_data_in_leaf": least}
    whole = lightgbm.Dataset(features, target, weight=weight, params=settings).construct()
    boosters = []
    for fold in folds:
        known, unknown = (
            whole.subset(np.flatnonzero(which)).construct().set_label(fold.target[which])
            for which in (~fold.left_out, fold.left_out)
        )
        boosters.append(lightgbm.Booster(settings, known).add_valid(unknown, "left out"))
    shares, losses = [weight[fold.left_out].sum() for fold in folds], list[float]()
    while len(losses) < min(_MOST_TREES, int(np.argmin([*losses, np.inf])) + _PATIENCE):
        for booster in boosters:
            booster.update()
        losses.append(np.dot(shares, [booster.eval_valid()[0][2] for booster in boosters]))
    count, unseen = int(np.argmin(losses)) + 1, np.empty(len(target))
    for fold, booster in zip(folds, boosters, strict=True):
        unseen[fold.left_out] = booster.predict(features[fold.left_out], 0, count, num_threads=1)
    text = lightgbm.train(settings, whole, count).model_to_string()
    return zlib.compress(text.encode()), unseen


def evaluate(trees: bytes, features: FloatArray) -> FloatArray:
    """The trees' value for each row of features."""
    return np.asarray(booster_of(trees).predict(features, num_threads=1))


@site_cache(512)
def booster_of(trees: bytes) -> Any:
    return _lightgbm().Booster(model_str=zlib.decompress(trees).decode())


def _lightgbm() -> Any:
    try:
        import lightgbm
    except OSError as error:
        raise SunfieldError(
            f"a trained model needs LightGBM, which cannot be loaded: {error}. "
            "Install OpenMP: the package libgomp1 on Debian, or libomp on macOS."
        ) from error
    return lightgbm

"""Fills the gaps in an image, and averages images that have gaps."""

import cv2
import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from .compiled import compiled


def fill_nearest(image: FloatArray, seen: BoolArray) -> FloatArray:
    """Give each cell that was not `seen` the value of the nearest that was.

    This is how Kuhn et al. 2017 (Fig. 3) fill their maps.
    """
    _, label = cv2.distanceTransformWithLabels(
        (~seen).astype(np.uint8), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )
    return image[seen][label - 1]


def fill_smoothly(image: FloatArray, seen: BoolArray) -> FloatArray:
    """Interpolate an image smoothly into the cells that were not `seen`, by an image pyramid."""

    def pull(total: FloatArray, weight: FloatArray) -> FloatArray:
        if len(total) <= 2 or weight.min() > 0.99:
            return total + (1 - weight) * (total.sum() / max(weight.sum(), np.float32(1e-20)))
        coarse, coarse_weight = cv2.pyrDown(total), cv2.pyrDown(weight)
        _boost(coarse.ravel(), coarse_weight.ravel())
        around = cv2.pyrUp(pull(coarse, coarse_weight), dstsize=total.shape[::-1])
        _fill(total.ravel(), weight.ravel(), around.ravel())
        return total

    total = cv2.copyTo(image.astype(np.float32, copy=False), seen.view(np.uint8))
    return pull(total, seen.astype(np.float32))


@compiled
def _boost(total: FloatArray, weight: FloatArray) -> None:
    """Normalise a pyramid's level in place. A cell that is a third known counts as known."""
    for k in range(len(total)):
        share = max(weight[k], np.float32(1 / 3))
        total[k] /= share
        weight[k] /= share


@compiled
def _fill(total: FloatArray, weight: FloatArray, around: FloatArray) -> None:
    for k in range(len(total)):
        total[k] += (np.float32(1) - weight[k]) * around[k]


def weighted_mean(stack: FloatArray, weights: FloatArray | np.generic) -> FloatArray:
    """The weighted mean of each column's finite values in `stack`, or NaN if none has weight."""
    weights = np.broadcast_to(np.asarray(weights, np.float32), stack.shape)
    total, mass = np.zeros((2, stack.shape[1]), np.float32)
    for values, own in zip(stack.astype(np.float32, copy=False), weights, strict=True):
        _add_known(values, np.array(own), total, mass)
    mass[mass <= 0] = np.nan
    return total / mass


@compiled
def _add_known(
    values: FloatArray, weights: FloatArray, total: FloatArray, mass: FloatArray
) -> None:
    for k in range(len(values)):
        known = np.isfinite(values[k])
        total[k] += values[k] * weights[k] if known else np.float32(0)
        mass[k] += weights[k] if known else np.float32(0)

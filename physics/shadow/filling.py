"""Values for the cells that no camera saw."""

from __future__ import annotations

import cv2
import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ..compiled import compiled


def fill_nearest(image: FloatArray, seen: BoolArray) -> FloatArray:
    """Each unseen cell takes its nearest seen cell's value (Kuhn et al. 2017, Fig. 3)."""
    _, label = cv2.distanceTransformWithLabels(
        (~seen).astype(np.uint8), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )
    return image[seen][label - 1]


def spread(image: FloatArray, seen: BoolArray) -> FloatArray:
    """Carry an image smoothly from its seen cells into the others."""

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
    """A cell that is a third known counts as known."""
    for k in range(len(total)):
        share = max(weight[k], np.float32(1 / 3))
        total[k] /= share
        weight[k] /= share


@compiled
def _fill(total: FloatArray, weight: FloatArray, around: FloatArray) -> None:
    for k in range(len(total)):
        total[k] += (np.float32(1) - weight[k]) * around[k]

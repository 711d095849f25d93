"""Values for the cells that no camera saw."""

from __future__ import annotations

import cv2
import numpy as np

from ...schemas.arrays import BoolArray, FloatArray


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
        coarse_weight = cv2.pyrDown(weight)
        boost = 1 / np.maximum(coarse_weight, np.float32(1 / 3))
        coarse = pull(cv2.pyrDown(total) * boost, coarse_weight * boost)
        return total + (1 - weight) * cv2.pyrUp(coarse, dstsize=total.shape[::-1])

    return pull(np.where(seen, image, np.float32(0)), seen.astype(np.float32))

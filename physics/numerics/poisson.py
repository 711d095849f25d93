"""Integrates an image from its differences, by a weighted and screened Poisson equation."""

from collections.abc import Sequence

import numpy as np

from ...schemas.arrays import FloatArray
from .compiled import compiled

_MOST_STEPS, _SETTLED = 80, 1e-6
"""Conjugate gradients end after so many steps, or at this share of the first squared residual."""


def integrate(
    links: Sequence[FloatArray],
    steps: Sequence[FloatArray],
    weight: FloatArray,
    values: FloatArray,
) -> FloatArray:
    """The image with these `steps` between neighbours and these `values`, by least squares.

    The steps are down and to the right, as `np.diff` gives them along each axis, and `links` are
    their weights. `weight` is that of each cell's value, and must be positive.
    """
    down, right, diagonal, known = np.zeros((4, len(values) + 2, values.shape[1] + 1), np.float32)
    down[1:-2, :-1], right[1:-1, :-2] = links
    diagonal[:], known[1:-1, :-1] = 1, weight * values
    diagonal[1:-1, :-1] = weight
    for axis, (link, step) in enumerate(zip(links, steps, strict=True)):
        for total, one, other in ((diagonal, link, link), (known, -link * step, link * step)):
            inner = total[1:-1, :-1].swapaxes(0, axis)
            inner[:-1] += one.swapaxes(0, axis)
            inner[1:] += other.swapaxes(0, axis)
    found = np.zeros_like(known)
    _conjugate_gradients(
        down.ravel(), right.ravel(), diagonal.ravel(), known.ravel(), found.ravel(), known.shape[1]
    )
    return found[1:-1, :-1]


@compiled
def _conjugate_gradients(
    down: FloatArray,
    right: FloatArray,
    diagonal: FloatArray,
    residual: FloatArray,
    found: FloatArray,
    width: int,
) -> None:
    direction, product = residual / diagonal, np.zeros_like(found)
    first = size = np.dot(residual, direction)
    for _ in range(_MOST_STEPS):
        if size <= _SETTLED * first:
            break
        above, left, here = direction[: -2 * width], direction[width - 1 :], direction[width:]
        beside, below, to_left = direction[width + 1 :], direction[2 * width :], right[width - 1 :]
        own, to_right, to_below, result = (
            diagonal[width:],
            right[width:],
            down[width:],
            product[width:],
        )
        for k in range(len(above)):
            around = down[k] * above[k] + to_below[k] * below[k]
            result[k] = own[k] * here[k] - around - to_left[k] * left[k] - to_right[k] * beside[k]
        length = size / np.dot(direction, product)
        for k in range(len(found)):
            found[k] += length * direction[k]
            residual[k] -= length * product[k]
            product[k] = residual[k] / diagonal[k]
        last, size = size, np.dot(residual, product)
        for k in range(len(found)):
            direction[k] = product[k] + size / last * direction[k]

"""Registers a shadow camera's frame with a reference image, by the texture of the ground.

The texture is the logarithm of the brightness ratio between two neighbouring points. Exposure and
the inside of a shadow leave it unchanged, and a shadow's edge is an outlier. The camera's turn is
fitted to it by Lucas and Kanade's method. It runs from coarse to fine: near ground, which a turn
hardly moves, comes first. The method is our own, and its constants were chosen on synthetic scenes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ..numerics.quantiles import quantile
from .padded_mosaic import PaddedMosaic

SEARCH = (1.5, 1.0, 0.6, 0.6, 0.35, 0.2, 0.2, 0.1, 0.05)
"""The degrees by which the turn may still be wrong, at each step of a search from afar."""
PAIRS = 500
"""How many pairs of points are matched for each camera, or for each overlap."""
LEAST_MATCH = 0.35
"""Textures that match less than this do not show the same ground. Unrelated ones reach
about 0.15.
"""
NO_TURN, _NO_SHIFT = 0.02, 0.2
"""A turn of under so many degrees, or so many pixels, is left alone. Resampling would do
more harm.
"""
_SEPARATION, _WIDEST, _COARSE = 1.2, 8, 4
"""A pair's points lie this many pixels from its middle, but from one to so many cells.

Every third pair is so many times as wide.
"""
_CONTRAST = 0.1
"""The share by which dust or a response curve may change a texture's contrast. It is fitted too."""
_LEAST_SCATTER, _SETTLED, _FINE_STEPS = 0.01, 0.01, 4
"""The least scatter of a texture, the step in degrees that ends a fit, and its most steps."""


@dataclass(frozen=True)
class PointPairs:
    """Pairs of `points` on the ground, of shape (2, n, 3), each `step` cells from their middle."""

    points: FloatArray
    step: FloatArray

    def __getitem__(self, some: IntArray) -> PointPairs:
        return PointPairs(self.points[:, some], self.step[some])


def point_pairs(padded: PaddedMosaic, camera: int, among: IntArray, count: int) -> PointPairs:
    """Up to `count` pairs around some of a camera's cells, spread about evenly over its frame."""
    footprint, grid = list(padded.mosaic.footprints.values())[camera], padded.mosaic.grid
    mass = np.cumsum(np.sqrt(footprint.area[among].clip(0.1, 400)))
    some = among[np.unique(np.searchsorted(mass, np.arange(count) / count * mass[-1]))]
    middle = grid.position(np.column_stack(np.divmod(footprint.cells[some], grid.cells)[::-1]))
    away, number = middle - footprint.eye[:2], np.arange(len(some))
    angle = np.arctan2(away[:, 1], away[:, 0]) + np.pi / 2 * (number % 2)
    direction = np.column_stack([np.cos(angle), np.sin(angle)])
    pixels = np.linalg.norm(np.einsum("ni,nij->nj", direction, footprint.sides[some]), axis=1)
    step = np.clip(_SEPARATION / (pixels + 1e-9), 1, _WIDEST) * np.where(number % 3, 1, _COARSE)
    half = direction * step[:, None] * grid.resolution
    points = padded.terrain.lift(np.stack([middle + half, middle - half]))
    return PointPairs(points.astype(np.float32), step)


def _log_ratio(padded: PaddedMosaic, camera: int, image: FloatArray, at: FloatArray) -> FloatArray:
    one, other = np.log(np.maximum(padded.read(camera, image, at), 1e-9)).reshape(2, -1)
    return one - other


@dataclass(frozen=True)
class Texture:
    """An image's texture at some `pairs`, and its `slopes` by the camera's turn, of shape (3, n).

    `reach` is the turn in degrees that moves each pair by its own width. Beyond that, its slopes
    tell nothing. All is NaN for a pair that the camera does not see.
    """

    pairs: PointPairs
    value: FloatArray
    slopes: FloatArray
    reach: FloatArray

    @classmethod
    def of(
        cls,
        padded: PaddedMosaic,
        camera: int,
        image: FloatArray,
        pairs: PointPairs,
        turn: FloatArray,
    ) -> Texture:
        """The texture in an `image` on the padded mosaic, if its camera had this `turn`."""
        points, step = pairs.points.reshape(-1, 3), np.tile(pairs.step, 2)[:, None]
        at = padded.locate(camera, points, turn)
        moves = np.stack([padded.locate(camera, points, turn + d / 20) - at for d in np.eye(3)])
        moves = 20 * moves.reshape(3, 2, -1, 2).mean(axis=1)
        gradient = [
            _log_ratio(padded, camera, image, at + d * step / 2)
            - _log_ratio(padded, camera, image, at - d * step / 2)
            for d in np.eye(2)
        ]
        slopes = np.einsum("anx,xn->an", moves, np.array(gradient) / pairs.step)
        reach = pairs.step / np.sqrt(np.square(moves).sum(axis=(0, 2)) + 1e-9)
        return cls(pairs, _log_ratio(padded, camera, image, at), slopes, reach)

    def packed(self) -> FloatArray:
        """All of it in one array of shape (12, n)."""
        points = self.pairs.points.swapaxes(1, 2).reshape(6, -1)
        parts = points, self.pairs.step, self.value, self.slopes, self.reach
        return np.vstack(parts).astype(np.float32)

    @classmethod
    def unpacked(cls, packed: FloatArray) -> Texture:
        pairs = PointPairs(packed[:6].reshape(2, 3, -1).swapaxes(1, 2), packed[6])
        return cls(pairs, packed[7], packed[8:11], packed[11])

    @property
    def strength(self) -> FloatArray:
        """How much each pair's texture changes when it is moved by its own width."""
        return np.nan_to_num(np.linalg.norm(self.slopes, axis=0) * self.reach + 0 * self.value)


def template(
    padded: PaddedMosaic, camera: int, reference: FloatArray, tried: int = 4
) -> Texture | None:
    """The strongest texture of a reference, or None if the camera sees too little of it.

    It tries `tried` times as many pairs as it keeps.
    """
    if (cells := padded.mosaic.counts[camera]) < PAIRS // 5:
        return None
    pairs = point_pairs(padded, camera, np.arange(cells), tried * PAIRS)
    found = Texture.of(padded, camera, reference, pairs, np.zeros(3))
    strength = found.strength
    best = np.argsort(-strength, kind="stable")[: min(PAIRS, np.count_nonzero(strength))]
    if len(best) < PAIRS // 10:
        return None
    best.sort()
    return Texture(pairs[best], found.value[best], found.slopes[:, best], found.reach[best])


def robust_weights(residual: FloatArray, reach: FloatArray, error: float) -> FloatArray:
    """The inverse variance of each residual, while the turn may be wrong by `error` degrees."""
    weight = np.isfinite(residual) / (1 + (error / reach) ** 4)
    size = np.abs(np.nan_to_num(residual))
    used = size[weight > 0.5 * weight.max()]
    scatter = max(2.6 * quantile(used, 0.3), _LEAST_SCATTER) if used.size else 1.0
    return weight / (scatter + size**2 / (6 * scatter)) ** 2


def match(reference: FloatArray, other: FloatArray) -> float:
    """The share of a `reference` texture's stronger half that the `other` has too, to
    within half.
    """
    known = np.isfinite(reference + other)
    if known.sum() < PAIRS // 20:
        return 0.0
    size, error = np.abs(reference[known]), np.abs(reference - other)[known]
    return float(np.mean((error < size / 2)[size >= quantile(size, 0.5)]))


def register(
    padded: PaddedMosaic, camera: int, image: FloatArray, texture: Texture, last: FloatArray | None
) -> tuple[FloatArray, float]:
    """By how much a camera has turned since its reference, and how well the textures match.

    The fit starts at the `last` turn. If there is none, or it no longer fits, it searches from
    afar.
    """
    points, turn = texture.pairs.points.reshape(-1, 3), np.zeros(3) if last is None else last
    design, contrast = np.vstack([texture.slopes, texture.value]), 1.0
    for error in (*(SEARCH if last is None else ()), *(0.0,) * _FINE_STEPS):
        seen = _log_ratio(padded, camera, image, padded.locate(camera, points, turn))
        residual = contrast * texture.value - seen
        weighted = design * robust_weights(residual, texture.reach, error)
        damping = np.diag(
            [*[max(error, SEARCH[-1]) ** -2] * 3, _CONTRAST**-2 * (1e6 if error else 1)]
        )
        step = np.linalg.solve(weighted @ design.T + damping, weighted @ np.nan_to_num(residual))
        turn, contrast = turn + step[:3], contrast - step[3]
        if not error and np.abs(step[:3]).max() < _SETTLED:
            break
    alike = match(texture.value, seen)
    if alike < LEAST_MATCH and last is not None:
        return register(padded, camera, image, texture, None)
    return turn, alike


def least_turns(padded: PaddedMosaic) -> FloatArray:
    """The smallest turn of each camera that is worth undoing, in degrees."""
    return np.maximum(NO_TURN, _NO_SHIFT * padded.pixel_angles)


def unless_tiny(padded: PaddedMosaic, turns: FloatArray) -> FloatArray:
    """The `turns` of shape (cameras, 3), with 0 for those that are not worth undoing."""
    return turns * (np.linalg.norm(turns, axis=1) > least_turns(padded))[:, None]


def turns_since(
    padded: PaddedMosaic,
    image: FloatArray,
    textures: Sequence[Texture | None],
    start: FloatArray | None,
) -> FloatArray:
    """Each camera's turn since its texture was taken, or 0 if it is tiny or cannot be found."""
    turns = np.zeros((len(textures), 3))
    for k, texture in enumerate(textures):
        if texture:
            turn, alike = register(padded, k, image, texture, start)
            turns[k] = turn * (alike >= LEAST_MATCH)
    return unless_tiny(padded, turns)

"""Tests on a decoded frame that need no geometry: whether it shows a scene, and whether it is new.

Both cut the frame into 16 by 12 tiles, and read a lattice of single pixels in each.
"""

import cv2
import numpy as np

from ..schemas.arrays import Array, FloatArray
from .numerics.compiled import compiled

_COLUMNS = 16
_ROWS = 12
_SIDE = 10
"""So many pixels a side are read in each tile."""
_FLAT = 2
"""Codes. A tile whose pixels span no more is black, white or masked, and repeats in any camera."""
_FEWEST_TILES = 20
"""A frame with fewer tiles that are not flat is not compared."""
_REPEATED = 0.6
"""A frame is a repeat if this share of its tiles is unchanged.

A printed clock leaves about 0.9 unchanged. The sound frames of five real cameras leave up to 0.16.
"""
_NOISE_RANGE = 1.5 * 2.56
"""The first to the ninth decile of a normal distribution, in standard deviations, with a margin."""
_FAINTEST_SCENE = 1.5
"""The codes by which the tiles of a scene differ at least, beyond what their noise explains."""
_DARK = 80
"""The code below which a frame is dark. It is a twelfth of the light that saturates."""
_SMOOTH = 3
"""The codes of scatter that JPEG and a sensor's noise leave on an even, bright surface."""
_FACTORS = np.random.RandomState(0).randint(1, 2**31, _SIDE**2).astype(np.uint32) * 2 + 1
"""Odd factors for a tile's checksum. NumPy keeps RandomState's numbers the same for good."""


def tile_pixels(image: Array) -> Array:
    """Some codes of an 8-bit image's first channel, with shape (tiles, pixels)."""
    size = _COLUMNS * _SIDE, _ROWS * _SIDE
    spots = np.atleast_3d(cv2.resize(image, size, interpolation=cv2.INTER_NEAREST))[..., 0]
    return spots.reshape(_ROWS, _SIDE, _COLUMNS, _SIDE).swapaxes(1, 2).reshape(-1, _SIDE**2)


def shows_no_scene(tiles: Array) -> bool:
    """Whether the tiles' means differ no more than the scatter within the tiles explains.

    That holds for a sensor's noise and for a covered lens, under any text. A bright frame with much
    scatter passes, since it may be of evenly rough ground.
    """
    _describe(np.ascontiguousarray(tiles), found := np.empty((2, len(tiles)), np.float32))
    found.sort()
    means, scatter, tenth = found[0], found[1, len(tiles) // 2], len(tiles) // 10
    if means[len(tiles) // 2] > _DARK and scatter > _SMOOTH:
        return False
    return bool(means[-tenth] - means[tenth] < _NOISE_RANGE * scatter / _SIDE + _FAINTEST_SCENE)


@compiled
def _describe(tiles: Array, found: FloatArray) -> None:
    """Give each tile's mean and its standard deviation."""
    count = tiles.shape[1]
    for tile in range(len(tiles)):
        codes, total, square = tiles[tile], np.int64(0), np.int64(0)
        for k in range(count):
            total += np.int64(codes[k])
            square += np.int64(codes[k]) * np.int64(codes[k])
        found[0, tile], found[1, tile] = total / count, np.sqrt(count * square - total**2) / count


def tile_checksums(tiles: Array) -> bytes:
    """Four bytes for each tile, which are 0 for a flat one."""
    sums = np.empty(len(tiles), np.uint32)
    _checksums(np.ascontiguousarray(tiles).reshape(len(tiles), len(_FACTORS)), sums)
    return sums.tobytes()


@compiled
def _checksums(tiles: Array, sums: Array) -> None:
    for tile in range(len(tiles)):
        codes, total = tiles[tile], np.uint32(0)
        least = most = codes[0]
        for k in range(len(codes)):
            total = np.uint32(total + codes[k] * _FACTORS[k])
            least, most = min(least, codes[k]), max(most, codes[k])
        sums[tile] = total if most - least > _FLAT else 0


def unchanged_share(checksums: bytes, earlier: bytes) -> float:
    """The share of a frame's tiles that are exactly those of an `earlier` one, flat ones aside."""
    now, before = (np.frombuffer(one, np.uint32) for one in (checksums, earlier))
    if len(now) != len(before) or np.count_nonzero(now) < _FEWEST_TILES:
        return 0.0
    return float(np.mean((now == before)[now > 0]))


def is_repeat(checksums: bytes, earlier: bytes) -> bool:
    """Whether a frame is an `earlier` one, but for text that is printed anywhere on it."""
    return unchanged_share(checksums, earlier) >= _REPEATED

"""A camera's mask, as paint programs, labelling tools and GIS programs save it."""

from pathlib import Path

import cv2
import numpy as np

from ...physics.geometry.lenses import Lens
from ...physics.images import read_pixels
from ...schemas.arrays import Array, BoolArray
from ...schemas.errors import UsageError
from ..text import read_bytes
from .camera_files import read_rgb, require_shape

_PAINT = "Paint what is usable white, and the rest black."
_SOME, _FLAT = 0.01, 0.8
"""The share of the pixels that a colour needs to count, and that four colours have in a mask."""


def read_mask(path: Path, lens: Lens) -> Array:
    """Read a camera's mask, which is True where its frames are usable. Raises UsageError.

    White is usable, at any bit depth, and paint of any colour and erased parts are not. Without
    white, one colour on black is usable, and so is the clear part of a layer with black paint.
    """
    image = require_shape(path, _pixels(path), lens)
    if image.dtype == np.uint8 and image.shape[2] == 1 and ((image == 0) | (image == 255)).all():
        return image[..., 0] > 0
    image = np.nan_to_num(image.astype(np.float32))
    colours, opaque = image[..., :3], np.ones(image.shape[:2], bool)
    if image.shape[2] == 4 and image[..., 3].any():
        opaque = image[..., 3] > image[..., 3].max() / 2
    brightest = colours.max(axis=2)
    top = brightest[opaque].max()
    if not opaque.all() and top <= 0.15 * image[..., 3].max():
        return ~opaque
    if top <= 0:  # It switches the camera off, which `check` does not let pass.
        return np.zeros_like(opaque)
    levels = np.round(colours[opaque].clip(0) / top * 7) @ 8 ** np.arange(colours.shape[2])
    shares = np.sort(np.bincount(levels.astype(int))) / opaque.sum()
    if shares[-4:].sum() < _FLAT:
        raise UsageError(f"{path} has the many shades of a photo, and not a mask's two. {_PAINT}")
    if top < 16 and (shares > _SOME).sum() > 2:
        raise UsageError(f"{path} has several labels, and any may be the usable one. {_PAINT}")
    bright = opaque & (brightest > top / 2)
    white = bright & (np.ptp(colours, axis=2) < top / 4)
    return white if white.sum() > _SOME * bright.sum() else _label(path, colours, bright, opaque)


def _pixels(path: Path) -> Array:
    """Shape (rows, columns, 1, 3 or 4), with the numbers as they are stored."""
    data = read_bytes(path)
    try:
        image = read_pixels(data) if data and not data.startswith(b"\xff\xd8") else None
    except (ValueError, cv2.error):
        image = None
    image = read_rgb(path) if image is None else image
    return image.reshape(*image.shape[:2], -1)


def _label(path: Path, colours: Array, bright: BoolArray, opaque: BoolArray) -> BoolArray:
    """In a mask without white: its one colour, if the rest is black."""
    own = colours[bright] / colours[bright].max(axis=1, keepdims=True)
    others = np.abs(own - np.median(own, axis=0)).max(axis=1) > 0.4
    if others.mean() > 5 * _SOME or not (opaque & ~bright).any():
        kind = "colour" if opaque.all() else "colour and transparency"
        raise UsageError(f"{path} has {kind} but no white, so what is usable is unclear. {_PAINT}")
    return bright

"""Segments clouds in an image that comes without a time, a lens or a pose."""

import cv2
import numpy as np

from ...schemas.arrays import Array, FloatArray
from ..geometry.lenses import PolynomialLens
from ..geometry.pose import Pose
from ..images import to_pixels
from ..numerics.filling import fill_nearest
from .cloud_mask import mask_single_image
from .dome import SIDE, Dome
from .own_segmentation import with_own_segmentation

_PATCH = np.radians(30)
"""Half the field of view that an image without a fisheye's dark corners is taken to have."""
_SATURATED = 0.96
"""A pixel is saturated above this share of the image's highest codes, whatever its white is."""


def guess_dome(image: Array) -> Dome:
    """The geometry of an equidistant lens that looks straight up, out to the lit disc's rim."""
    height, width = image.shape[:2]
    scale = min(256 / max(width, height), 1)
    size = max(round(width * scale), 1), max(round(height * scale), 1)
    small = cv2.resize(image, size, interpolation=cv2.INTER_AREA).max(axis=2)
    lit = (small > 0.25 * np.quantile(small, 0.9)).astype(np.uint8)
    lit = cv2.morphologyEx(lit, cv2.MORPH_OPEN, np.ones((5, 5), np.uint8))
    outlines = cv2.findContours(lit, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)[0]
    centre, focal = (width / 2 - 0.5, height / 2 - 0.5), max(width, height) / 2 / _PATCH
    if outlines and lit[np.ix_([0, -1], [0, -1])].sum() < 2:
        (x, y), radius = cv2.minEnclosingCircle(max(outlines, key=cv2.contourArea))
        centre = (x + 0.5) / scale - 0.5, (y + 0.5) / scale - 0.5
        focal = max(radius, 8) / scale / (np.pi / 2)
    return Dome(PolynomialLens(width, height, centre, (focal,)), Pose(0, 0, 0, 0, 90, 0))


def guess_sun(image: Array, dome: Dome) -> FloatArray:
    """The direction of the widest saturated patch, or else of the brightest part of the sky."""
    dimmest = image.min(axis=2) * dome.open
    depth = cv2.distanceTransform(
        (dimmest >= _SATURATED * np.quantile(dimmest, 0.9995)).astype(np.uint8), cv2.DIST_L2, 3
    )
    glow = cv2.GaussianBlur(image[..., 2].astype(np.float32) * dome.open, (0, 0), SIDE / 30)
    row, column = np.unravel_index(np.argmax(glow + 4 * np.minimum(depth, SIDE)), glow.shape)
    return dome.rays[:, row, column]


def segment_uncalibrated(image: Array, segmentation: bytes | None = None) -> Array:
    """A `Cloud` class for each pixel of an RGB image of any size.

    Floats go from 0 to 1. A mast takes the class of the sky beside it. `segmentation` is the
    content of an ONNX file, whose network then decides where cloud is.
    """
    if (image := to_pixels(image)).dtype == np.uint16:
        image = (image >> 8).astype(np.uint8)
    dome, (height, width) = guess_dome(image), image.shape[:2]
    by = dome.reduction(width)
    resized = dome.resize(cv2.resize(image, None, None, 1 / by, 1 / by, cv2.INTER_AREA), 1 / by)
    if dome.is_blank(resized):
        return np.zeros((height, width), np.uint8)
    mask = mask_single_image(resized, dome, dome.angles_to(guess_sun(resized, dome)))
    classes = (with_own_segmentation(mask, resized, segmentation) if segmentation else mask).classes
    disc = cv2.dilate(dome.open.view(np.uint8), np.ones((5, 5), np.uint8))  # Its rim is dim.
    classes = fill_nearest(classes, classes > 0) * disc if classes.any() else classes
    (x, y), (next_x, _) = dome.from_lens_pixels(np.array([[0.0, 0.0], [1.0, 0.0]]))
    matrix = np.array([[next_x - x, 0, x], [0, next_x - x, y]])
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(
        classes, matrix, (width, height), flags=flags, borderMode=cv2.BORDER_REPLICATE
    )

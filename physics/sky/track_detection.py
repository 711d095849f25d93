"""Finds the sun or the moon in many frames of a camera whose pose is not known."""

from collections.abc import Callable, Iterable

import cv2
import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ..geometry.lenses import Lens
from ..geometry.sun_track import LEAST_DETECTIONS
from .shadow_band import find_glint
from .sun_detection import find_disc, find_glow


def hemisphere(lens: Lens, size: tuple[int, int]) -> BoolArray:
    """Which pixels of an image of this (width, height) lie within 90° of the lens's axis."""
    coarse = lens.from_image(np.moveaxis(np.indices((256, 256), float)[::-1], 0, -1), 256, 256)
    return cv2.resize((lens.unproject(coarse)[..., 2] > 0).view(np.uint8), size) > 0


def detect_track(
    images: Iterable[Array],
    lens: Lens,
    usable: Callable[[tuple[int, int]], BoolArray],
    band: float = 0,
    moon: bool = False,
) -> tuple[IntArray, FloatArray]:
    """The numbers of the RGB images that show the body, and its (column, row) in the lens's pixels.

    `usable` gives the pixels to search in an image of a (width, height). `band` is the width of a
    shadow band. Round discs are by far the best. Glows among clouds serve where those are too few.
    """
    plain, glows = dict[int, FloatArray](), dict[int, FloatArray]()
    for number, image in enumerate(images):
        size = image.shape[1], image.shape[0]

        def to_rays(pixels: FloatArray, size: tuple[int, int] = size) -> FloatArray:
            return lens.unproject(lens.from_image(pixels, *size))

        if band:
            centre, scale = lens.to_image(np.array(lens.centre), *size), size[0] / lens.width
            pixel = find_glint(image, usable(size), centre, band * scale)
            ray = None if pixel is None else to_rays(pixel)
        else:
            sky = cv2.copyTo(image, usable(size).view(np.uint8))
            ray = find_disc(sky, to_rays, moon)
            if (glow := ray if moon or ray is not None else find_glow(sky, to_rays)) is not None:
                glows[number] = glow
        if ray is not None:
            plain[number] = ray
    enough = len(plain) >= min(max(len(glows) / 3, LEAST_DETECTIONS), 3 * LEAST_DETECTIONS)
    found = plain if enough or not glows else glows
    return np.array([*found], int), lens.project(np.reshape([*found.values()], (-1, 3)))

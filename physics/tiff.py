"""Reads with GDAL the TIFFs that OpenCV scrambles or does not know."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import cv2
import numpy as np
from PIL import ExifTags

from ..schemas.arrays import Array


def misread_by_opencv(tags: Mapping[int, Any]) -> bool:
    """Whether it has a plane for each colour, colours that it calls grey, or 0 for white."""
    names = ExifTags.Base
    samples, meaning = tags.get(names.SamplesPerPixel, 1), tags.get(names.PhotometricInterpretation)
    if meaning == 0 and tags.get(names.BitsPerSample) in (16, (16,)):
        return True
    planar = samples != 1 and tags.get(names.PlanarConfiguration) == 2
    return planar or (meaning == 1 and samples in (3, 4))


@contextlib.contextmanager
def open_tiff(data: bytes) -> Iterator[Any]:
    """A file's bytes as a rasterio dataset. What goes wrong while it is read is a ValueError."""
    import rasterio

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.MemoryFile(data) as file,
            file.open(driver="GTiff") as tiff,
        ):
            yield tiff
    except rasterio.errors.RasterioError:
        raise ValueError("not a whole TIFF") from None


def read_tiff(data: bytes, mode: int, most_pixels: int) -> Array:
    """The image that OpenCV should give in this `mode`. Raises ValueError."""
    with open_tiff(data) as tiff:
        inverted = tiff.tags(ns="IMAGE_STRUCTURE").get("MINISWHITE") == "YES"
        if tiff.width * tiff.height > most_pixels:
            raise ValueError(f"it has over {most_pixels:,} pixels")
        if tiff.colorinterp[0].name == "palette" and not inverted:
            raise ValueError("it has a palette, and is not whole or not in a usual layout")
        bands = [1] * 3 if tiff.count < 3 else [3, 2, 1]
        if mode == cv2.IMREAD_UNCHANGED and tiff.count in (2, 4):
            bands.append(tiff.count)
        image = np.ascontiguousarray(np.moveaxis(tiff.read(bands), 0, -1))
        bits = int(tiff.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 8 * image.itemsize))
    if image.dtype not in (np.uint8, np.uint16):
        return image
    image <<= 8 * image.itemsize - bits
    image = ~image if inverted else image
    return image if mode & cv2.IMREAD_COLOR else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)

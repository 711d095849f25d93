"""`sunfield clouds`: masks for images that come with no time and no calibration."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ...connectors.site.camera_files import read_rgb
from ...connectors.site.onnx_files import read_segmentation
from ...physics.sky.response import is_grey
from ...physics.sky.uncalibrated import segment_uncalibrated
from ...products.pictures import save_grey
from ...schemas.errors import UsageError
from ...schemas.flags import Cloud

SHADES = {False: (0, 0, 255, 255), True: (0, 85, 170, 255)}
"""For each Cloud: in a plain mask, and in one of classes."""


def mask_images(
    images: Sequence[Path],
    out: str | Path,
    classes: bool = False,
    warn: Callable[[str], None] = warnings.warn,
    segmentation: str | Path | None = None,
) -> Iterator[tuple[Path, float | UsageError]]:
    """Writes `out/<stem>.png`. Gives each image's share of cloudy pixels, or why it has no mask.

    `segmentation` is an ONNX file, whose network then decides where cloud is.
    """
    network = read_segmentation(Path(segmentation)) if segmentation else None
    images = list(dict.fromkeys(images))
    for stem, count in Counter(path.stem for path in images).items():
        if count > 1:
            raise UsageError(f"{count} images would have the mask {stem}.png. Run them apart.")
    targets = [f"{out}/{path.stem}.png" for path in images]
    if {Path(target).resolve() for target in targets} & {path.resolve() for path in images}:
        raise UsageError("--out holds the images themselves, and their masks would replace them")
    for path, target in zip(images, targets, strict=True):
        try:
            found = segment_uncalibrated(image := read_rgb(path), network)
            if not found.any():
                raise UsageError(f"{path} is all black or all white")
        except UsageError as error:
            yield path, error
        else:
            if not network and is_grey(image, found > 0):
                warn(f"{path} has no colour, so its mask is less sure")
            save_grey(np.array(SHADES[classes], np.uint8)[found], target)
            yield path, float((found >= Cloud.THIN).sum() / np.count_nonzero(found))

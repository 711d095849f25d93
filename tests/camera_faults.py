"""Makes the simulated site's cameras fail on the cloudy day."""

from datetime import datetime

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from sites import CLOUDY


def frames(site, cameras="cam*", after=0, day=CLOUDY):
    """For each camera, its frames from so many seconds into the stretch."""
    for folder in sorted(site.parent.glob(f"{cameras}/{day}")):
        paths = sorted(folder.glob("*.jpg"))
        times = [datetime.strptime(path.stem, "%H%M%S") for path in paths]
        yield [p for p, t in zip(paths, times, strict=True) if (t - times[0]).seconds >= after]


def with_clock(image, path):
    """The file's name is printed across the middle, where no camera is expected to print."""
    where = image.shape[1] // 4, image.shape[0] // 2
    return cv2.putText(image.copy(), path.stem, where, 0, image.shape[1] / 500, (255,) * 3, 2)


def dark_noise(paths):
    rng = np.random.default_rng(0)
    for path in paths:
        noise = rng.normal(14, 5, cv2.imread(str(path)).shape).clip(0, 255).astype(np.uint8)
        cv2.imwrite(str(path), with_clock(noise, path))


def freeze(paths, noise=0):
    rng, picture = np.random.default_rng(0), cv2.imread(str(paths[0]))
    for path in paths:
        noisy = (picture + rng.normal(0, noise, picture.shape)).clip(0, 255).astype(np.uint8)
        cv2.imwrite(str(path), with_clock(noisy, path))


def freeze_under_noise(paths):
    freeze(paths, 2)


def kill(paths):
    for path in paths:
        path.unlink()


def junk(paths):
    for k, path in enumerate(paths):
        if k % 5 < 4:
            path.write_bytes(path.read_bytes()[: 300 * (k % 5)])


def turn(paths, lens, degrees):
    pixels = np.dstack(np.meshgrid(np.arange(lens.width), np.arange(lens.height)))
    matrix = Rotation.from_rotvec((0, degrees, 0), degrees=True).as_matrix()
    seen = np.float32(lens.project(lens.unproject(pixels.astype(float)) @ matrix.T))
    for path in paths:
        image = cv2.imread(str(path))
        cv2.imwrite(str(path), cv2.remap(image, seen, None, 2, None, cv2.BORDER_REPLICATE))

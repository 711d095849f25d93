"""Pictures with their truth, to train and test the segmentation network on."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np

from ...physics.sky.segmentation import NETWORK_SIDE, halved, lost_blue
from ...schemas.arrays import Array, FloatArray
from .cameras import Shot, photograph, random_lens, shrunk
from .skies import random_sky

_CAMERAS = 3
"""For each sky, since a sky takes several times as long to draw."""


@dataclass(frozen=True)
class Example:
    """A simulated frame with its truth.

    `cloud` is each pixel's cloudy share, `opacity` the share of light that cloud stops, and `up`
    the cosine of its zenith angle, all from 0 to 255. `transmittance` is at the sun.
    """

    shot: Shot
    lost: FloatArray
    up: Array
    cloud: Array
    opacity: Array
    transmittance: float


def examples(seed: int) -> Iterator[Example]:
    """One random sky, through a few random cameras."""
    rng = np.random.default_rng(seed)
    fine = random_lens(rng, 3 * NETWORK_SIDE // 2)
    sky, lens = random_sky(rng, fine.rays), fine.shrunk(NETWORK_SIDE)
    truth = shrunk(np.stack([fine.up.clip(0), sky.cloud, 1 - np.exp(-sky.depth)]), NETWORK_SIDE)
    up, cloud, opacity = (255 * truth + 0.5).astype(np.uint8)
    sky = replace(sky, radiance=shrunk(sky.radiance.astype(np.float32), NETWORK_SIDE))
    rays = np.stack([cv2.resize(part, None, fx=2, fy=2) for part in (*lens.rays[:2], lens.up)])
    cosine = cv2.resize(np.tensordot(sky.sun, lens.rays, 1), None, fx=2, fy=2)
    spa = np.arccos(cosine.clip(-1, 1))
    for _ in range(_CAMERAS):
        shot = photograph(rng, lens, sky)
        lost = lost_blue(shot.picture, shot.open.repeat(2, 0).repeat(2, 1), rays, spa)[0]
        shot, lost = replace(shot, picture=halved(shot.picture)), halved(lost).astype(np.float16)
        yield Example(shot, lost, up, cloud, opacity, sky.transmittance)


def is_typical(example: Example) -> bool:
    """Whether its clear sky is plainly blue and its cloud about grey, as in most real frames."""
    red, _, blue = np.log(example.shot.picture[::3, ::3].transpose(2, 0, 1) + 1.0)
    high, cloud = (example.shot.is_sky & (example.up > 60))[::3, ::3], example.cloud[::3, ::3]
    clear, thick = ((blue - red)[high & part] for part in (cloud < 30, cloud > 225))
    blue_sky = clear.size < 50 or np.median(clear) > 0.2
    return bool(blue_sky and (thick.size < 50 or -0.1 < np.median(thick) < 0.3))

"""The ground's BRDF: how bright it looks under a unit of direct light, and of diffuse light.

These are the two reflectance functions of Kuhn et al. 2017 (Eq. 9 and 12).
"""

from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray
from ..numerics.caching import site_cache
from ..numerics.filling import fill_smoothly
from .mosaic import Mosaic
from .references import References

FIXED_SHADOW = 0.35
"""A building or a tree shades a cell whose direct BRDF is below this share of its diffuse one."""
TOO_DARK = 0.04
"""A cell below this share of the median is water, or lies outside the lens's circle of light."""


_KNOWN_SHARE = 0.3
"""The share of the mosaic that a partial shaded reference must cover to be used."""


@dataclass(frozen=True, eq=False)
class Brdf:
    """The ground's response to light, as the shadow cameras see it.

    `beam` is the signal per W/m² of direct light on level ground, on the mosaic and NaN where it is
    unusable. The other arrays are on the grid. `sky` is the response to diffuse light over that to
    direct light, and is taken as 1 unless `sky_known`. `haze` is in proportion to the share of a
    cell's signal that comes from the air before it, and `noise` to its relative noise.
    """

    beam: FloatArray
    sky: FloatArray
    haze: FloatArray
    noise: FloatArray
    sky_known: bool


@site_cache(1)
def brdf_from_references(mosaic: Mosaic, references: References) -> Brdf:
    """Solve the sunny and the shaded reference for both BRDFs (Kuhn et al. 2017, Eq. 9 and 12)."""
    sunny, shaded = references.sunny, references.shaded
    diffuse = shaded.signal
    ratio = diffuse / np.where(sunny.signal > 0, sunny.signal, np.nan)
    if shaded.best and not shaded.best.measured and np.isfinite(ratio).any():
        ratio = ratio / np.nanmedian(ratio[::7])  # Its DHI is unknown; most ground is matt.
    beam = sunny.signal * (1 - sunny.diffuse_share * np.nan_to_num(ratio, nan=1))
    beam /= 1 - sunny.diffuse_share
    beam[~(beam > FIXED_SHADOW * sunny.signal * np.nan_to_num(ratio, nan=0))] = np.nan
    known = all(shaded.whole) or np.isfinite(ratio).sum() > _KNOWN_SHARE * ratio.size
    return brdf_on_grid(mosaic, beam, ratio * sunny.signal / beam if known else None)


def brdf_on_grid(mosaic: Mosaic, beam: FloatArray, sky: FloatArray | None) -> Brdf:
    """Complete a direct BRDF and a ratio of diffuse to direct, both on the mosaic, to a `Brdf`."""

    def on_grid(values: FloatArray, otherwise: float) -> FloatArray:
        image = mosaic.average(values)
        seen = np.isfinite(image)
        if not seen.any():
            return np.full(image.shape, otherwise, np.float32)
        return fill_smoothly(image, seen)

    known = beam[::7][np.isfinite(beam[::7])]
    relative = beam / (np.median(known) if known.size else np.float32(1))
    beam, relative = (np.where(relative > TOO_DARK, values, np.nan) for values in (beam, relative))
    pixels = mosaic.add_up(np.where(np.isfinite(beam), mosaic.pixels, 0))
    darkness = on_grid(1 / relative, 1)
    return Brdf(
        beam,
        np.ones_like(pixels) if sky is None else on_grid(sky, 1),
        on_grid(mosaic.distance / 1000 / relative, 0),
        np.sqrt(darkness / np.sqrt(np.maximum(pixels, 0.5))),
        sky is not None,
    )

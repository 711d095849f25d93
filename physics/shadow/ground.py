"""How bright the ground is under a unit of direct and of diffuse light.

These are the two BRDFs of Kuhn et al. 2017 (Eq. 9 and 12).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...schemas.arrays import FloatArray
from .filling import spread
from .references import References
from .views import Views

FIXED_SHADOW = 0.35
"""A view is shaded by a building or a tree if the beam lights it less than this, against sky."""
TOO_DARK = 0.04
"""Of the median view. Darker ones are water, or lie outside the lens's circle of light."""


@dataclass(frozen=True, eq=False)
class Ground:
    """`beam` is signal per W/m² of direct light on level ground, by view, and NaN if unusable.

    The others are on the grid. `sky` is the response to diffuse light over that to direct light.
    `haze` is in proportion to the share of a cell's signal that comes from the air before it, and
    `noise` to its relative noise. `sky_known` is false where `sky` is only taken to be 1.
    """

    beam: FloatArray
    sky: FloatArray
    haze: FloatArray
    noise: FloatArray
    sky_known: bool


@lru_cache(1)
def ground_from(views: Views, references: References) -> Ground:
    sunny, shaded = references.sunny, references.shaded
    diffuse = shaded.signal
    ratio = diffuse / np.where(sunny.signal > 0, sunny.signal, np.nan)
    if shaded.best and not shaded.best.measured and np.isfinite(ratio).any():
        ratio = ratio / np.nanmedian(ratio[::7])  # Its DHI is unknown; most ground is matt.
    beam = sunny.signal * (1 - sunny.diffuse_share * np.nan_to_num(ratio, nan=1))
    beam /= 1 - sunny.diffuse_share
    beam[~(beam > FIXED_SHADOW * sunny.signal * np.nan_to_num(ratio, nan=0))] = np.nan
    known = all(shaded.whole) or np.isfinite(ratio).mean() > 0.3
    return describe(views, beam, ratio * sunny.signal / beam if known else None)


def describe(views: Views, beam: FloatArray, sky: FloatArray | None) -> Ground:
    def on_grid(values: FloatArray, otherwise: float) -> FloatArray:
        image = views.average(values)
        seen = np.isfinite(image)
        if not seen.any():
            return np.full(image.shape, otherwise, np.float32)
        return spread(image, seen)

    known = beam[::7][np.isfinite(beam[::7])]
    relative = beam / (np.median(known) if known.size else np.float32(1))
    beam, relative = (np.where(relative > TOO_DARK, values, np.nan) for values in (beam, relative))
    pixels = views.add_up(np.where(np.isfinite(beam), views.pixels, 0))
    darkness = on_grid(1 / relative, 1)
    return Ground(
        beam,
        np.ones_like(pixels) if sky is None else on_grid(sky, 1),
        on_grid(views.distance / 1000 / relative, 0),
        np.sqrt(darkness / np.sqrt(np.maximum(pixels, 0.5))),
        sky is not None,
    )

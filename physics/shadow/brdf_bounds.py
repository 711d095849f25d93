"""Estimates the ground's BRDF from the day's own frames, for a site without a sunny reference.

As shadows pass, each cell shows itself both in the sun and in the shade, and the two bound how
bright its ground is. The method is our own.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray
from .illumination import GLINT
from .references import BlendedReference, References

BOUNDS_RELAX = 0.1 / 3600
"""The share by which the bounds loosen in a second, since the ground's look changes with the sun.
"""
BEAM_ERROR = 0.12
"""How far a clear-sky DNI from the climatology is taken to be off, at most."""


_NOISE, _GAIN, _SUNSHINE_MEMORY = 0.06, 0.15, 600
"""A reading within this share of the lower bound moves it by this gain.

The sunshine and the contrast are averaged over this many seconds.
"""
_MET_POWER, _PASSING, _PASSING_PRIOR, _PASSING_GAIN = 0.55, 0.01, 0.6, 0.3
"""Two bounds have met if their ratio is under this power of the contrast.

Once this share has met, shadows are passing, and a cell is sunlit with this prior, which the
radiometers move by this gain.
"""


@dataclass(frozen=True)
class BrdfBounds:
    """Bounds on the signal per W/m², on the mosaic, as of `time`.

    `lower` takes a cell's brightest moment as sunlit, and `upper` takes its darkest as shaded.
    """

    time: int
    lower: FloatArray
    upper: FloatArray
    sunshine: float
    """The share of the recent past that the radiometers spent in the sun."""
    contrast: float
    """Full sun over full shadow, which is the ratio of the bounds of a cell that has not changed.
    """


def update_bounds(
    last: BrdfBounds | None, time: int, signal: FloatArray, beam: float, dhi: float, sunshine: float
) -> BrdfBounds:
    """Narrow the bounds with one tick's signal. `beam` and `dhi` fall on sunlit ground, in W/m²."""
    signal = np.where(signal > 0, signal, np.nan)
    lower, upper = signal / np.float32(beam + dhi), signal / np.float32(dhi)
    if last is None:
        return BrdfBounds(time, lower, upper, sunshine, 1 + beam / dhi)
    relax = np.float32(math.exp(BOUNDS_RELAX * (time - last.time)))
    known = last.lower / relax
    # Near the bound a reading is averaged in, or noise alone would push the bound ever higher.
    near = np.abs(lower - known) < _NOISE * known
    lower = np.where(near, known + np.float32(_GAIN) * (lower - known), np.fmax(known, lower))
    upper = np.fmin(last.upper * relax, upper)
    lower = np.fmin(lower, GLINT * upper)  # Brighter than that is a glint.
    gain = 1 - math.exp((last.time - time) / _SUNSHINE_MEMORY)
    sunshine = last.sunshine + gain * (sunshine - last.sunshine)
    return BrdfBounds(
        time, lower, upper, sunshine, last.contrast + gain * (1 + beam / dhi - last.contrast)
    )


def _beam_correction(bounds: BrdfBounds, pieces: BlendedReference) -> np.float32:
    """The factor that corrects the bounds for the error of the modelled beam that they rest on.

    It comes from the cells that were sunlit both today and in a measured, pieced reference.
    """
    ratio = pieces.signal[::7] / bounds.lower[::7]
    alike = ratio[np.abs(ratio - 1) < BEAM_ERROR]
    if pieces.best is None or not pieces.best.measured or alike.size < 0.1 * ratio.size:
        return np.float32(1)
    return np.median(alike)


def brdf_from_bounds(bounds: BrdfBounds, references: References) -> FloatArray:
    """The most likely direct BRDF on the mosaic, from its bounds and any pieced references.

    Where the bounds are far apart, a cell has been in the sun all along, or in the shade. Each
    bound is then weighted by how much it looks like the ground that is known.
    """
    lower = np.fmax(
        bounds.lower * _beam_correction(bounds, references.sunny), references.sunny.signal
    )
    measured = references.shaded.best is not None and references.shaded.best.measured
    shaded = (references.shaded.signal > 0) & measured
    upper = np.where(shaded, references.shaded.signal, bounds.upper)
    met = upper < np.float32(bounds.contrast**_MET_POWER) * lower

    bins = [
        np.clip(np.nan_to_num(np.log(b * 1e3) * 5 + 40), 0, 63).astype(np.uint8)
        for b in (lower, upper)
    ]
    counts = np.bincount(bins[0][met], minlength=64)
    likely = np.convolve(counts, [1, 2, 1], "same") / 4 + 0.002 * len(lower)
    prior = min(max(bounds.sunshine, 0.002), 0.998)
    if (
        met.mean() > _PASSING
    ):  # Shadows are passing, so the radiometers speak for their own cell only.
        prior = _PASSING_PRIOR + _PASSING_GAIN * (prior - 0.5)
    odds = (prior * likely[:, None] / ((1 - prior) * likely)).astype(np.float32)
    sunlit = np.where(shaded, np.float32(0), (odds / (1 + odds))[bins[0], bins[1]])
    between = 1 / (sunlit / lower + (1 - sunlit) / upper)
    return np.where(met, lower, between)

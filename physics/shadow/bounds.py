"""A stand-in for the sunny reference, from the day's own frames so far.

A new site has no references. But as shadows pass, each cell shows itself both in the sun and in
the shade, and the two pin down how bright its ground is.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray
from .references import Choice, References

BOUNDS_RELAX = 0.1 / 3600
"""Per second. The ground's look changes as the sun moves, so old bounds loosen."""
BEAM_DOUBT = 0.12
"""How far a clear-sky DNI from the climatology is taken to be off, at most."""


@dataclass(frozen=True)
class Bounds:
    """A view's response lies between its brightest taken as sunlit and its darkest as shaded."""

    time: int
    lower: FloatArray
    upper: FloatArray
    sunshine: float
    """The share of the recent past that the radiometers spent in the sun."""
    contrast: float
    """Full sun over full shadow, which is how far apart the bounds of an unchanged view are."""


def narrow(
    last: Bounds | None, time: int, signal: FloatArray, beam: float, dhi: float, sunshine: float
) -> Bounds:
    """Take in one tick's signal, under `beam` and `dhi` in W/m² where the sun shines."""
    signal = np.where(signal > 0, signal, np.nan)
    lower, upper = signal / np.float32(beam + dhi), signal / np.float32(dhi)
    if last is None:
        return Bounds(time, lower, upper, sunshine, 1 + beam / dhi)
    relax = np.float32(math.exp(BOUNDS_RELAX * (time - last.time)))
    known = last.lower / relax
    # Near the bound a reading is averaged in, or noise alone would push the bound ever higher.
    near = np.abs(lower - known) < 0.06 * known
    lower = np.where(near, known + np.float32(0.15) * (lower - known), np.fmax(known, lower))
    upper = np.fmin(last.upper * relax, upper)
    lower = np.fmin(lower, 1.6 * upper)  # Brighter than that is a glint.
    pace = 1 - math.exp((last.time - time) / 600)
    sunshine = last.sunshine + pace * (sunshine - last.sunshine)
    return Bounds(
        time, lower, upper, sunshine, last.contrast + pace * (1 + beam / dhi - last.contrast)
    )


def _calibration(bounds: Bounds, pieces: Choice) -> np.float32:
    """The bounds rest on a modelled beam, which is off until a turbidity has been measured.

    Where a cell was sunlit both today and in a measured piece, the two tell by how much.
    """
    ratio = pieces.signal[::7] / bounds.lower[::7]
    alike = ratio[np.abs(ratio - 1) < BEAM_DOUBT]
    if pieces.best is None or not pieces.best.measured or alike.size < 0.1 * ratio.size:
        return np.float32(1)
    return np.median(alike)


def best_guess(bounds: Bounds, references: References) -> FloatArray:
    """Each view's response from its bounds and the library's pieces.

    Where the bounds are far apart, a cell has been in the sun all along, or in the shade. It is
    weighed which bound looks more like the ground that is known.
    """
    lower = np.fmax(bounds.lower * _calibration(bounds, references.sunny), references.sunny.signal)
    measured = references.shaded.best is not None and references.shaded.best.measured
    shaded = (references.shaded.signal > 0) & measured
    upper = np.where(shaded, references.shaded.signal, bounds.upper)
    met = upper < np.float32(bounds.contrast**0.55) * lower

    bins = [
        np.clip(np.nan_to_num(np.log(b * 1e3) * 5 + 40), 0, 63).astype(np.uint8)
        for b in (lower, upper)
    ]
    counts = np.bincount(bins[0][met], minlength=64)
    likely = np.convolve(counts, [1, 2, 1], "same") / 4 + 0.002 * len(lower)
    prior = min(max(bounds.sunshine, 0.002), 0.998)
    if met.mean() > 0.01:  # Shadows are passing, so the radiometers speak for their own cell only.
        prior = 0.6 + 0.3 * (prior - 0.5)
    odds = (prior * likely[:, None] / ((1 - prior) * likely)).astype(np.float32)
    sunlit = np.where(shaded, np.float32(0), (odds / (1 + odds))[bins[0], bins[1]])
    between = 1 / (sunlit / lower + (1 - sunlit) / upper)
    return np.where(met, lower, between)

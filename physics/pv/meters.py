"""Turns measured power into the GHI that would give it, so that a plant is a sensor network."""

import math
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import Array, FloatArray, IntArray
from ...schemas.site import Transposition
from ..radiometry.clearsky import ClearSky
from ..radiometry.sun import Sun
from ..radiometry.transposition import split_ghi
from .plants import Plants

CLIPPING = 0.99
"""From this share of its AC rating on, an inverter no longer tells how bright it is."""
_INDICES = np.linspace(0, 1.6, 49)
"""The clear-sky indices at which power is modelled."""
_POSSIBLE = (-0.02, 1.5)
"""The shares of its rating between which a reading must lie."""
_IMPOSSIBLE_GHI = 1e4
_STEADY_FROM = 0.97
"""From this share of its AC rating on, one value for hours is clipping. A meter behind a
transformer reads up to 3 % less than its inverters give.
"""
_CLIPPING_SUN = 0.1
"""The cosine of the zenith angle below which nothing clips."""
_RATED_LIGHT = 1000
"""The W/m² under which modules give their rating."""
_DECIMAL_STEPS = 10.0 ** np.arange(7)
_COARSEST_STEP = 20
"""Thousandths of the rating. A value that is rounder than this is so by chance."""


@dataclass(frozen=True)
class Metered:
    """What the quality control needs to know of the readings of power at the indices `rows`.

    `level` is the power in thousandths of the rating, which is about its W/m², and is 0 where a
    steady value is natural. `step` is the last decimal place of its W that is not 0, on that scale.
    `light` is the share of the rating that a clear sky would give. `flags` tell of limits.
    """

    rows: IntArray
    level: FloatArray
    step: FloatArray
    light: FloatArray
    flags: Array


def describe_readings(
    plants: Plants, meter: IntArray, power: FloatArray, ghi: FloatArray, cos_zenith: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The `level`, `step` and `light` of Metered, from readings in W and their equivalent `ghi`."""
    rating, count = plants.rating[meter], len(plants.meters)
    share, ceiling = np.maximum(power / rating, 0), np.ones(count)
    for k in plants.combiners:  # Its inverter clips at this share of its modules' rating.
        block = plants.blocks[plants.behind[k]]
        ceiling[k] = block.ac / block.dc
    clips = (share >= _STEADY_FROM * ceiling[meter]) & (cos_zenith > _CLIPPING_SUN)
    step = np.where(np.round(power)[:, None] % _DECIMAL_STEPS == 0, _DECIMAL_STEPS, 1).max(axis=1)
    step = np.minimum(step / rating * _RATED_LIGHT, _COARSEST_STEP)
    clear = _RATED_LIGHT * np.maximum(cos_zenith, 0) ** 1.1  # As the test for stuck sensors has it.
    light = share * clear / np.maximum(ghi, 1)
    return np.where(clips, 0, share * _RATED_LIGHT), np.where(share > 0, step, np.nan), light


def equivalent_ghi(
    plants: Plants,
    meter: IntArray,
    power: FloatArray,
    sun: Sun,
    clear: ClearSky,
    dhi: float,
    temperatures: FloatArray,
    transposition: Transposition,
) -> FloatArray:
    """The GHI in W/m² of the even sky under which each reading's `meter` gives its `power` in W.

    GHI is split by the site's measured `dhi`, or if that is NaN by a decomposition model. An
    inverter that clips is taken to be under the clear sky, unless it needs more light to clip.
    A reading that no plant could give becomes a GHI that no sky could.
    """
    levels = _INDICES * clear.ghi
    dni = split_ghi(levels, sun, clear, dhi if math.isfinite(dhi) else None)
    curves = plants.under_even_skies(
        sun, dni, levels - dni * sun.cos_zenith, temperatures, transposition
    )
    curves, found = np.maximum.accumulate(np.nan_to_num(curves)), np.empty_like(power)
    for k in np.unique(meter).tolist():
        own, curve = meter == k, curves[:, k]
        most = CLIPPING * plants.rating[k] if plants.metered[k] != k else math.inf
        ghi = np.interp(np.minimum(power[own], most), curve, levels)
        ghi = np.where(power[own] >= most, np.maximum(ghi, clear.ghi), ghi)
        found[own] = np.where(power[own] <= 0, 0, ghi)
    share = power / plants.rating[meter]
    return np.where((share < _POSSIBLE[0]) | (share > _POSSIBLE[1]), _IMPOSSIBLE_GHI, found)

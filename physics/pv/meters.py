"""Turns measured power into the GHI that would give it, so that a plant is a sensor network."""

import math

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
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

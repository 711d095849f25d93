"""The extrapolation of Nouri's thesis as published, for `--method paper`."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...schemas.arrays import FloatArray
from ..geometry.grid import Grid
from .advection import TransmittanceField, advect_and_smooth

SMOOTHING = (100, 300, 500, 700, 700, 1000, 1000, 1500)
"""The width of the smoothing in metres, for each minute of lead (Table 6.1). The last one stays."""


def nouri_extrapolate(
    fields: Sequence[TransmittanceField], leads: Sequence[int], grid: Grid
) -> Iterator[FloatArray]:
    """Yield the moments of transmittance under all layers, at each lead in seconds.

    The layers are advected without fading, and smoothed by the thesis's Table 6.1.
    """

    def smoothing(_: TransmittanceField, lead: float) -> float:
        return float(np.interp(lead / 60, range(len(SMOOTHING)), SMOOTHING))

    return advect_and_smooth(fields, leads, grid, smoothing, math.inf)

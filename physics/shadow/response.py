"""The response curve that a camera has in place of sRGB's. `contrast.py` fits it."""

import numpy as np

from ...schemas.arrays import FloatArray
from .mosaic import Mosaic

STEADY_WITHIN = 0.025
"""Ground whose log brightness changes by less than this, beyond the exposure's change, is
steady.
"""
_SHADE, _SUN = 0.06, 0.35
"""Exposure changes do not show a curve's overall contrast.

That between these two levels is kept.
"""


def _terms(signal: FloatArray) -> FloatArray:
    return np.stack([signal, signal * signal * signal])


def linearise(signal: FloatArray, curve: FloatArray) -> FloatArray:
    """The light that a `signal` from 0 to 1 stands for, which was decoded as sRGB.

    With the `curve`'s coefficients a and b, its logarithm is in proportion to log(s) + a s + b s³.
    """
    if not curve.any():
        return signal
    low, high = curve @ _terms(np.array([_SHADE, _SUN]))
    a, b, high, power = np.array(
        [*curve, high, 1 / (1 + (high - low) / np.log(_SUN / _SHADE))], np.float32
    )
    signal = np.maximum(signal, np.float32(1e-6))
    logs = np.log(signal / np.float32(_SUN)) + signal * (a + b * signal * signal) - high
    return np.float32(_SUN) * np.exp(power * logs)


def linearise_cameras(mosaic: Mosaic, signal: FloatArray, curves: FloatArray) -> FloatArray:
    """The light that a `signal` on the mosaic stands for, by each camera's response curve."""
    if not curves.any():
        return signal
    return np.concatenate(
        list(map(linearise, (signal[part] for part in mosaic.slices.values()), curves))
    )

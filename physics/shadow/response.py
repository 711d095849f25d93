"""Fits the response curve that a camera has in place of sRGB's, from its changes of exposure.

Most ground stays in full sun or in full shadow from one tick to the next, so the commonest change
of log brightness is that of the exposure. If dark and bright ground change by different amounts,
the difference shows the response curve. The constants were chosen on synthetic scenes.
"""

from collections.abc import Sequence

import numpy as np

from ...schemas.arrays import FloatArray
from ..numerics.least_squares import NormalEquations
from ..numerics.quantiles import mode
from .mosaic import Mosaic

STEADY_WITHIN = 0.025
"""Ground whose log brightness changes by less than this, beyond the exposure's change, is
steady.
"""
_SHADE, _SUN = 0.06, 0.35
"""Exposure changes do not show a curve's overall contrast.

That between these two levels is kept.
"""
_CURVE_SPREAD, _INDEPENDENT, _ALIKE = (1.0, 1.0), 0.05, 0.05
"""How large the curve's coefficients are expected to be, what one cell counts for, and what another
camera's cells count for against a camera's own.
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


def _fit_curve(known: NormalEquations) -> FloatArray:
    """The coefficients of the response curve. They keep it rising."""
    return known.solve(np.zeros(2), np.diag(np.array(_CURVE_SPREAD) ** -2)).clip((-0.5, -0.15), 4)


def add_exposure_change(
    known: NormalEquations, before: FloatArray, after: FloatArray
) -> NormalEquations:
    """Add one camera's signals from two ticks in a row to the regression for its response curve."""
    usable = (before > 0.005) & (after > 0.005)
    before, after = before[usable].astype(float), after[usable].astype(float)
    change, middle, result = np.log(after / before), np.sqrt(before * after), known
    # The terms follow from the common change, or the fit would explain each cell's noise by itself.
    half = np.exp(mode(change[None], 2 * STEADY_WITHIN)[0] / 2)
    design = _terms(middle / half) - _terms(middle * half)
    for width in (2 * STEADY_WITHIN, STEADY_WITHIN, STEADY_WITHIN) if usable.sum() > 50 else ():
        residual = change - _fit_curve(result) @ design
        residual -= mode(residual[None], width)[0]
        weight = 1 / (1 + (residual / width) ** 2) ** 2
        centred = design - (design @ weight / weight.sum())[:, None]
        target = change - change @ weight / weight.sum()
        result = known.add(centred, target, weight * _INDEPENDENT / STEADY_WITHIN**2, 0)
    return result


def fit_curves(known: Sequence[NormalEquations]) -> FloatArray:
    """Each camera's response curve, with shape (cameras, 2). A site's cameras are often alike."""
    normal, moment = (
        _ALIKE * sum(part) for part in zip(*(vars(one).values() for one in known), strict=True)
    )
    return np.array(
        [_fit_curve(NormalEquations(one.normal + normal, one.moment + moment)) for one in known]
    )


def linearise_cameras(mosaic: Mosaic, signal: FloatArray, curves: FloatArray) -> FloatArray:
    """The light that a `signal` on the mosaic stands for, by each camera's response curve."""
    if not curves.any():
        return signal
    return np.concatenate(
        list(map(linearise, (signal[part] for part in mosaic.slices.values()), curves))
    )

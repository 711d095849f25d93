"""Fits a model of the clear sky's radiance to a frame's clear pixels (Chauvin et al. 2015).

Angles are in radians. The fit is to linear light, whereas the paper takes its camera's codes to be
linear.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.site import ClearSkyFormula
from ..images import LINEAR, to_codes
from .dome import Dome

Coefficients = tuple[float, ...]
"""The model's coefficients ln K, a1, a2, b1, b2, b3 and b4."""

LEAST_CELLS = 40
"""A fit needs this many cells of the intensity map."""
WORST_FIT = 0.2
"""A mean relative error beyond which what was fitted was no clear sky."""
_NEAREST = np.radians(1.0)


CIE_CLEAR_SKY = (0, -1, -0.32, 10, -3, 0.45, 0)
"""The coefficients of Perez's formula that give about the CIE's standard clear sky."""
_STRIDE = 6
"""Only every so many pixels are used, each way."""
_CONVERGED = 3e-3
"""A fit ends when a further step promises less than this share of the squared error."""
_FIRST_DAMPING = 1e-4
"""Marquardt's damping after a step has failed, as a share of each coefficient's own curvature."""


def gradation(c: Coefficients, cos_zenith: FloatArray) -> FloatArray:
    """The factor by which a clear sky brightens towards the horizon (Eq. 4)."""
    return 1 + c[1] * np.exp(c[2] / cos_zenith)


def perez_scattering(c: Coefficients, spa: FloatArray) -> FloatArray:
    """The factor by which a clear sky brightens towards the sun, in Perez's formula (Eq. 5)."""
    return 1 + c[3] * np.exp(c[4] * spa) + c[5] * np.cos(spa) ** 2


def chauvin_scattering(c: Coefficients, spa: FloatArray) -> FloatArray:
    """The factor by which a clear sky brightens towards the sun, in Chauvin's formula (Eq. 16)."""
    return 1 + c[3] * spa ** c[4] + c[5] * np.cos(spa + c[6]) ** 2


def _perez_slopes(c: Coefficients, spa: FloatArray) -> list[FloatArray]:
    halo = np.exp(c[4] * spa)
    return [halo, c[3] * spa * halo, np.cos(spa) ** 2, 0 * spa]


def _chauvin_slopes(c: Coefficients, spa: FloatArray) -> list[FloatArray]:
    halo, turned = spa ** c[4], spa + c[6]
    return [halo, c[3] * halo * np.log(spa), np.cos(turned) ** 2, -c[5] * np.sin(2 * turned)]


@dataclass(frozen=True)
class _Formula:
    """A scattering function with its derivatives. The `prior` is about the CIE's clear sky."""

    scattering: Callable[[Coefficients, FloatArray], FloatArray]
    slopes: Callable[[Coefficients, FloatArray], list[FloatArray]]
    prior: Coefficients
    spread: Coefficients


_FORMULAS = {
    "chauvin": _Formula(
        chauvin_scattering,
        _chauvin_slopes,
        (0, -1, -0.32, 1, -1.2, 0.5, 0),
        (1e3, 0.3, 0.3, 3, 0.5, 1, 0.5),
    ),
    "perez": _Formula(
        perez_scattering,
        _perez_slopes,
        CIE_CLEAR_SKY,
        (1e3, 0.3, 0.3, 30, 3, 1, 0.5),
    ),
}


def clear_radiance(
    formula: ClearSkyFormula, c: Coefficients, cos_zenith: FloatArray, spa: FloatArray
) -> FloatArray:
    """The clear sky's radiance by Eq. 14 or 17, in linear light for each steradian."""
    scattering = _FORMULAS[formula].scattering(c, np.maximum(spa, float(_NEAREST)))
    return float(np.exp(c[0])) * gradation(c, np.maximum(cos_zenith, 0.02)) * scattering


def intensity_map(cos_zenith: FloatArray, spa: FloatArray, *values: FloatArray) -> FloatArray:
    """Average the pixels in cells of 1° of zenith angle by 1° of angle from the sun (§5.1).

    The result has a row of means for `cos_zenith`, one for `spa`, and one for each of `values`.
    """
    cell = np.degrees(np.arccos(cos_zenith)).astype(int) * 181 + np.degrees(spa).astype(int)
    count = np.bincount(cell)
    there = np.flatnonzero(count)
    return (
        np.array([np.bincount(cell, v)[there] for v in (cos_zenith, spa, *values)]) / count[there]
    )


def fit_clear_sky(
    formula: ClearSkyFormula,
    cos_zenith: FloatArray,
    spa: FloatArray,
    radiance: FloatArray,
    last: Coefficients | None = None,
) -> Coefficients | None:
    """Fit the coefficients to one channel's radiance, by least squares of the relative error.

    The fit is Levenberg and Marquardt's. It starts from the `last` frame's coefficients, and gives
    None if it fails.
    """
    if radiance.size < LEAST_CELLS:
        return None
    model, observed = _FORMULAS[formula], np.log(radiance + 1e-9).astype(np.float32)
    cos_zenith, spa = cos_zenith.astype(np.float32), np.maximum(spa, _NEAREST).astype(np.float32)
    precision = np.square(0.1 / np.array(model.spread))

    def misfit(c: Coefficients) -> tuple[FloatArray, FloatArray, FloatArray]:
        both = gradation(c, cos_zenith), model.scattering(c, spa)
        up, around = (np.minimum(np.maximum(part, 1e-4), 1e9) for part in both)
        return np.log(up * around) + (c[0] - observed), up, around

    def cost(found: FloatArray, residuals: FloatArray) -> float:
        return float(residuals @ residuals + precision @ np.square(found - model.prior))

    def linearised(c: Coefficients, parts: tuple[FloatArray, ...]) -> tuple[FloatArray, FloatArray]:
        """Half of the cost's curvature, and half of its gradient."""
        residuals, up, around = parts
        lift = np.exp(c[2] / cos_zenith) / up
        slopes = lift, c[1] * lift / cos_zenith, *(s / around for s in model.slopes(c, spa))
        rows = np.array([np.ones_like(lift), *slopes, residuals], float)
        products, pull = rows @ rows.T, precision * np.subtract(c, model.prior)
        return products[:-1, :-1] + np.diag(precision), products[-1, :-1] + pull

    with np.errstate(all="ignore"):
        found, damping = np.array(last or model.prior, float), 0.0
        residuals, *factors = misfit(tuple(found.tolist()))
        found[0] -= (exposure := residuals.mean())  # It may have changed.
        parts, system = (residuals - exposure, *factors), None
        for _ in range(5 if last else 30):
            normal, gradient = system = system or linearised(tuple(found.tolist()), parts)
            least = cost(found, parts[0])
            step = -np.linalg.solve(normal + np.diag(damping * normal.diagonal()), gradient)
            if not -step @ (2 * gradient + normal @ step) > _CONVERGED * least:
                break
            tried = misfit(tuple((found + step).tolist()))
            if cost(found + step, tried[0]) < least:
                found, parts, system, damping = found + step, tried, None, damping / 10
            else:
                damping = max(10 * damping, _FIRST_DAMPING)
        error = np.abs(parts[0]).mean()
    return tuple(found.tolist()) if error < WORST_FIT and found[2] < 0 else None


@dataclass(frozen=True)
class ClearSkyImage:
    """The red and the blue channel's coefficients, and their mean `error` in codes."""

    red: Coefficients
    blue: Coefficients
    error: float


def fit_clear_sky_image(
    image: Array,
    dome: Dome,
    spa: FloatArray,
    clear: BoolArray,
    formula: ClearSkyFormula,
    last: ClearSkyImage | None = None,
    stride: int = _STRIDE,
) -> ClearSkyImage | None:
    """Fit the red and the blue of an image's `clear` pixels, or give None if either fit fails.

    Each pixel's light is first divided by its solid angle (Eq. 12). The fit's error is the mean
    absolute one, in codes (Eq. 20).
    """
    some = np.s_[::stride, ::stride]
    chosen = clear[some] & dome.high[some]
    codes = image[some][chosen].T[::2]
    where, size = (dome.rays[2][some][chosen], spa[some][chosen]), dome.solid_angle[some][chosen]
    cos_zenith, angle, *channels = intensity_map(*where, *LINEAR[codes] / size)
    starts = (last.red, last.blue) if last else (None, None)
    red, blue = (
        fit_clear_sky(formula, cos_zenith, angle, *pair)
        for pair in zip(channels, starts, strict=True)
    )
    if not (red and blue):
        return None
    fitted = np.array([to_codes(clear_radiance(formula, c, *where) * size) for c in (red, blue)])
    return ClearSkyImage(red, blue, float(np.abs(fitted - codes).mean()))

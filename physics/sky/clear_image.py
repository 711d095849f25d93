"""The clear-sky image (Chauvin et al. 2015). Angles are in radians.

It is fitted to linear light, where the paper takes its camera's codes to be linear.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import leastsq

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.site import ClearSkyFormula

Coefficients = tuple[float, ...]
"""ln K, a1, a2, b1, b2, b3 and b4."""

LEAST_CELLS = 40
WORST_FIT = 0.2
"""A mean relative error beyond which what was fitted was no clear sky."""
_NEAREST = np.radians(1.0)


def gradation(c: Coefficients, cos_zenith: FloatArray) -> FloatArray:
    return 1 + c[1] * np.exp(c[2] / cos_zenith)


def perez(c: Coefficients, spa: FloatArray) -> FloatArray:
    """The scattering function of Eq. 14."""
    return 1 + c[3] * np.exp(c[4] * spa) + c[5] * np.cos(spa) ** 2


def chauvin(c: Coefficients, spa: FloatArray) -> FloatArray:
    """The scattering function of Eq. 17."""
    return 1 + c[3] * spa ** c[4] + c[5] * np.cos(spa + c[6]) ** 2


def _perez_slopes(c: Coefficients, spa: FloatArray) -> list[FloatArray]:
    halo = np.exp(c[4] * spa)
    return [halo, c[3] * spa * halo, np.cos(spa) ** 2, 0 * spa]


def _chauvin_slopes(c: Coefficients, spa: FloatArray) -> list[FloatArray]:
    halo, turned = spa ** c[4], spa + c[6]
    return [halo, c[3] * halo * np.log(spa), np.cos(turned) ** 2, -c[5] * np.sin(2 * turned)]


@dataclass(frozen=True)
class _Formula:
    """`usual` is about the CIE's clear sky. A fit leans on it where the clear pixels say little."""

    scattering: Callable[[Coefficients, FloatArray], FloatArray]
    slopes: Callable[[Coefficients, FloatArray], list[FloatArray]]
    usual: Coefficients
    spread: Coefficients


_FORMULAS = {
    "chauvin": _Formula(
        chauvin, _chauvin_slopes, (0, -1, -0.32, 1, -1.2, 0.5, 0), (1e3, 0.3, 0.3, 3, 0.5, 1, 0.5)
    ),
    "perez": _Formula(
        perez, _perez_slopes, (0, -1, -0.32, 10, -3, 0.45, 0), (1e3, 0.3, 0.3, 30, 3, 1, 0.5)
    ),
}


def clear_radiance(
    formula: ClearSkyFormula, c: Coefficients, cos_zenith: FloatArray, spa: FloatArray
) -> FloatArray:
    """Eq. 14 or 17 without the pixel's solid angle."""
    scattering = _FORMULAS[formula].scattering(c, np.maximum(spa, float(_NEAREST)))
    return float(np.exp(c[0])) * gradation(c, np.maximum(cos_zenith, 0.02)) * scattering


def table_3(picture: Array) -> BoolArray:
    """The pixels that the paper takes for clear, by their RGB codes."""
    red, blue = picture[..., 0].astype(np.float32), picture[..., 2]
    exposed = (picture.max(axis=-1) <= 240) & (picture.min(axis=-1) >= 20)
    return exposed & (red - blue <= -0.2 * (red + blue))


def intensity_map(cos_zenith: FloatArray, spa: FloatArray, *values: FloatArray) -> FloatArray:
    """The means of all these in each cell of 1° by 1° of (PZA, SPA), one to a row (§5.1)."""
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
    """Least squares of the relative error, from the `last` coefficients. None if it fails."""
    if radiance.size < LEAST_CELLS:
        return None
    model, spa, observed = _FORMULAS[formula], np.maximum(spa, _NEAREST), np.log(radiance + 1e-9)
    stiffness = 0.1 / np.array(model.spread)

    def parts(c: Coefficients) -> tuple[FloatArray, FloatArray]:
        both = gradation(c, cos_zenith), model.scattering(c, spa)
        return np.clip(both[0], 1e-4, 1e9), np.clip(both[1], 1e-4, 1e9)

    def misses(c: Coefficients) -> FloatArray:
        prior = stiffness * np.subtract(c, model.usual)
        return np.concatenate([c[0] + np.log(np.multiply(*parts(c))) - observed, prior])

    def slopes(c: Coefficients) -> FloatArray:
        up, around = parts(c)
        lift = np.exp(c[2] / cos_zenith) / up
        own = [np.ones_like(up), lift, c[1] * lift / cos_zenith]
        return np.hstack([[*own, *(s / around for s in model.slopes(c, spa))], np.diag(stiffness)])

    with np.errstate(all="ignore"):
        start = list(last or model.usual)
        start[0] -= misses(tuple(start))[:-7].mean()  # The exposure may have changed.
        steps = 6 if last else 30
        found = leastsq(misses, start, (), slopes, True, True, ftol=3e-3, maxfev=steps)[0]
        error = np.abs(misses(found)[:-7]).mean()
    return tuple(found.tolist()) if error < WORST_FIT and found[2] < 0 else None

"""DHI, DNI and the planes' irradiance from one frame and one GHI reading."""

from __future__ import annotations

import math

import numpy as np

from ...schemas.flags import SkyFlag
from ...schemas.site import Plane
from ..model import SiteModel
from ..radiometry.clearsky import ClearSky
from ..radiometry.sun import Sun
from ..radiometry.transposition import decompose, global_tilted, incidence
from .calibration import Calibration
from .radiance import PAPER_GLARE, blum_diffuse, projected_diffuse
from .survey import Survey

LOWEST_SUN = 5.0
"""Degrees. Below it Eq. 14 divides by too little."""


def irradiance(
    model: SiteModel, frame: Survey, known: Calibration, clear: ClearSky
) -> tuple[dict[str, float], SkyFlag]:
    """By the columns of `sky`, in W/m². What cannot be known is NaN, or is left out."""
    sums, sun, planes, paper = frame.sums, frame.sun, model.site.planes, model.method == "paper"
    ghi = frame.ghi if frame.beside else math.nan
    flags = SkyFlag(0) if math.isfinite(ghi) else SkyFlag.NO_GHI
    cosines = np.array([sun.rise, *(incidence(plane, sun) for plane in planes)])

    def beam(dhi: float) -> float:
        """Eq. 14."""
        return float(np.clip((ghi - dhi) / max(sun.rise, 0.02), 0, sun.extra))

    if known.k_sens is None:
        flags |= SkyFlag.NO_SENSITIVITY | SkyFlag.NO_GLARE
        shape = projected_diffuse(sums, 1e9, 0, cosines)  # Saturation has no scale to go by.
        if math.isnan(ghi) or shape[0] <= 0:
            return {"ghi": ghi}, flags
        diffuse = _diffuse_by_the_sun(frame, clear) * shape / shape[0]
    else:
        k_glare = known.k_glare
        if k_glare is None:
            k_glare, flags = PAPER_GLARE * paper, flags | SkyFlag.NO_GLARE
        dni = beam(known.k_sens * (sums.far[0] + sums.near[0]))
        if math.isnan(dni):
            dni = clear.dni * np.nan_to_num(frame.transmittance, nan=not frame.sun_hidden)
        if paper:
            diffuse = blum_diffuse(sums, known.k_sens, k_glare, dni)
        else:
            diffuse = projected_diffuse(sums, known.k_sens, k_glare, dni * cosines)
            exact = frame.beside and frame.prompt
            if exact and diffuse[0] > 0 and (frame.sun_hidden or diffuse[0] > ghi):
                diffuse *= ghi / diffuse[0]  # With no beam, the sensor measures DHI itself.
    dni = beam(diffuse[0]) if sun.elevation >= LOWEST_SUN else math.nan
    values = {"dhi": float(diffuse[0]), "dni": dni, "ghi": ghi}
    for plane, sky in zip(planes, diffuse[1:].tolist(), strict=True):
        values[plane.diffuse_band] = sky
        values[plane.band] = total(dni, ghi, sky, plane, sun, model.site.site.albedo)
    return values, flags


def _diffuse_by_the_sun(frame: Survey, clear: ClearSky) -> float:
    """DHI from GHI, where the picture's radiance has no scale.

    A hidden sun has no beam, and a plain one the clear sky's. In between, the view of the sun and
    a decomposition model count half each. A reading that is a mean over time is only decomposed.
    """
    ghi, sun, through = frame.ghi, frame.sun, frame.transmittance
    if frame.sun_hidden and (frame.prompt or frame.overcast):
        return ghi
    if frame.sunny:
        return ghi * clear.dhi / max(clear.ghi, 1)
    modelled = float(decompose(np.array([ghi]), sun, clear)[1][0])
    if math.isnan(through) or not frame.prompt:
        return modelled
    seen = max(ghi - through * clear.dni * sun.rise, min(clear.dhi, ghi))
    return seen + 2 * through * (1 - through) * (modelled - seen)


def total(dni: float, ghi: float, sky: float, plane: Plane, sun: Sun, albedo: float) -> float:
    """Eq. 19 and 20."""
    return float(global_tilted(np.array(dni), np.array(ghi), np.array(sky), plane, sun, albedo))

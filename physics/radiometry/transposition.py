"""Irradiance on horizontal and tilted planes, and the split of GHI into DNI and DHI."""

from __future__ import annotations

import math

import numpy as np
import pvlib

from ...schemas.arrays import FloatArray
from ...schemas.site import Plane, Transposition
from ..geometry.pose import unit_vector
from .clearsky import ClearSky
from .sun import Sun

_LOWEST_RISE = math.sin(math.radians(5))


def global_horizontal(dni: FloatArray, dhi: FloatArray, sun: Sun) -> FloatArray:
    """GHI in W/m² (Kuhn et al. 2017, Eq. 18)."""
    return dni * sun.rise + dhi


def incidence(plane: Plane, sun: Sun) -> float:
    """The cosine of the angle of incidence, and 0 with the sun behind the plane."""
    return max(float(unit_vector(plane.azimuth, 90 - plane.tilt) @ sun.vector), 0.0)


def skartveit_olseth(dni: FloatArray, dhi: FloatArray, plane: Plane, sun: Sun) -> FloatArray:
    """Sky diffuse irradiance on a plane under a free horizon (Skartveit and Olseth 1986).

    A share A = DNI / I₀ of DHI comes from the sun's direction, Z = max(0.3 - 2A, 0) from the
    zenith, and the rest from the whole sky. The sun counts as at least 5° high.
    """
    cos_tilt = math.cos(math.radians(plane.tilt))
    solar = np.clip(dni / sun.extra, 0, 1)
    zenith = np.maximum(0.3 - 2 * solar, 0)
    return dhi * (
        solar * incidence(plane, sun) / max(sun.rise, _LOWEST_RISE)
        + zenith * max(cos_tilt, 0)
        + (1 - solar - zenith) * (1 + cos_tilt) / 2
    )


def ma_iqbal(dni: FloatArray, dhi: FloatArray, plane: Plane, sun: Sun) -> FloatArray:
    """Sky diffuse irradiance on a plane (Ma and Iqbal 1983).

    A share of DHI that equals the clearness index comes from the sun's direction, and the rest
    from the whole sky. The sun counts as at least 5° high.
    """
    rise = max(sun.rise, _LOWEST_RISE)
    solar = np.clip(global_horizontal(dni, dhi, sun) / (sun.extra * rise), 0, 1)
    even = (1 + math.cos(math.radians(plane.tilt))) / 2
    return dhi * (solar * incidence(plane, sun) / rise + (1 - solar) * even)


def sky_diffuse(
    dni: FloatArray, dhi: FloatArray, plane: Plane, sun: Sun, model: Transposition
) -> FloatArray:
    """Sky diffuse irradiance on a plane in W/m², by a model's name."""
    if model == "skartveit-olseth":
        return skartveit_olseth(dni, dhi, plane, sun)
    dhi = np.maximum(dhi, 1e-3)
    return pvlib.irradiance.get_sky_diffuse(
        plane.tilt,
        plane.azimuth,
        min(90 - sun.elevation, 89.9),
        sun.azimuth,
        dni,
        global_horizontal(dni, dhi, sun),
        dhi,
        dni_extra=sun.extra,
        model=model,
    )


def global_tilted(
    dni: FloatArray, ghi: FloatArray, sky: FloatArray, plane: Plane, sun: Sun, albedo: float
) -> FloatArray:
    """GTI in W/m²: the beam, the `sky` diffuse part, and light from level ground."""
    ground = albedo * (1 - math.cos(math.radians(plane.tilt))) / 2
    return dni * incidence(plane, sun) + sky + ghi * ground


def decompose(ghi: FloatArray, sun: Sun, clear: ClearSky) -> tuple[FloatArray, FloatArray]:
    """DNI and DHI from GHI alone, by Erbs et al. 1982, which needs no later reading.

    Erbs is a fit to hours, and would turn the brief light from cloud edges into a beam stronger
    than the clear sky's. So DNI stops at 110 % of that, and the rest is diffuse.
    """
    ghi = np.maximum(ghi, 0)
    # pvlib asks for a day, only to look up the irradiance above the atmosphere.
    scale = float(pvlib.irradiance.get_extra_radiation(1)) / sun.extra
    dni = pvlib.irradiance.erbs(ghi * scale, 90 - sun.elevation, 1)["dni"] / scale
    dni = np.minimum(dni, 1.1 * clear.dni)
    return dni, ghi - dni * sun.rise

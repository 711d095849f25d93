"""DHI, DNI and GTI from one sky frame and one GHI reading, after Blum et al. 2022."""

import math

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.site import Plane
from ..radiometry.clearsky import ClearSky
from ..radiometry.sun import Sun
from ..radiometry.transposition import LEAST_COS_ZENITH, decompose, global_tilted
from .analysis import SkyAnalysis
from .radiance import projected_diffuse

LOWEST_SUN = 5.0
"""Below this many degrees of elevation, GHI minus DHI gives no usable DNI."""


def dni_from_closure(ghi: float, dhi: float, sun: Sun) -> float:
    """DNI in W/m² from GHI and DHI (Blum et al. 2022, Eq. 14)."""
    return float(np.clip((ghi - dhi) / max(sun.cos_zenith, LEAST_COS_ZENITH), 0, sun.dni_extra))


def diffuse_from_image(
    frame: SkyAnalysis, k_sens: float, k_glare: float | None, dni: float, cosines: FloatArray
) -> FloatArray:
    """The diffuse irradiance in W/m² on the horizontal and each plane, under a beam of `dni`.

    `cosines` holds the beam's projection on each. Unlike in the paper, the result is scaled to the
    GHI sensor whenever there is no beam.
    """
    diffuse = projected_diffuse(frame.sums, k_sens, k_glare or 0, dni * cosines)
    exact = frame.collocated and frame.simultaneous
    if exact and diffuse[0] > 0 and (frame.sun_hidden or diffuse[0] > frame.ghi):
        diffuse *= frame.ghi / diffuse[0]  # With no beam, the sensor measures DHI itself.
    return diffuse


def dhi_from_transmittance(frame: SkyAnalysis, clear: ClearSky) -> float:
    """DHI in W/m² from the GHI beside a camera whose radiance has no scale yet.

    A hidden sun has no beam, and a clear one has the clear sky's. In between, the camera's view of
    the sun and a decomposition model count up to half each. A mean over time is only decomposed.
    """
    ghi, sun, transmittance = frame.ghi, frame.sun, frame.transmittance
    if frame.sun_hidden and (frame.simultaneous or frame.overcast):
        return ghi
    if frame.sunny:
        return ghi * clear.dhi / max(clear.ghi, 1)
    modelled = float(decompose(np.array([ghi]), sun, clear)[1][0])
    if math.isnan(transmittance) or not frame.simultaneous:
        return modelled
    by_camera = max(ghi - transmittance * clear.dni * sun.cos_zenith, min(clear.dhi, ghi))
    return by_camera + 2 * transmittance * (1 - transmittance) * (modelled - by_camera)


def plane_irradiance(
    dni: float, ghi: float, sky: float, plane: Plane, sun: Sun, albedo: float
) -> float:
    """GTI in W/m², by Eq. 19 and 20 of Blum et al. 2022.

    It is the sum of the beam, the `sky`'s diffuse part and the ground's reflection.
    """
    return float(global_tilted(np.array(dni), np.array(ghi), np.array(sky), plane, sun, albedo))

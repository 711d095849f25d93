"""Takes one sky frame through the chosen methods, to its cloud mask and its irradiance."""

import math

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO
from ...schemas.flags import Cloud, SkyFlag
from ..methods import METHODS
from ..model import SiteModel
from ..observation import Observation
from ..radiometry.clearsky import ClearSky
from ..radiometry.sun import sun_at
from ..radiometry.transposition import aoi_projection, facing
from ..sky.analysis import (
    CLEAR_AROUND,
    CLEAR_BELOW,
    COLLOCATED,
    NO_BEAM_BELOW,
    SkyAnalysis,
    distances,
)
from ..sky.clear_sky_image import ClearSkyImage
from ..sky.cloud_detection import CameraHistory
from ..sky.cloud_diffuse import dhi_by_cloud_mask
from ..sky.dome import rotated, sun_pixel_angles
from ..sky.irradiance import LOWEST_SUN, dhi_from_transmittance, dni_from_closure, plane_irradiance
from ..sky.own_segmentation import with_own_segmentation
from ..sky.radiance import integrate_radiance, projected_diffuse
from ..sky.sensitivity import Sensitivity
from ..sky.shadow_band import band_mask, without_band

_AT_SUN = math.radians(5)


_HIDDEN, _PLAIN = 0.02, 0.8
"""The transmittance, by the camera's view of the sun, of no beam and of a clear sun."""


_COVERED, _FREE, _FAST_LOGGER = 0.9, 0.01, 15
"""The cloud fractions around a hidden sun and around a clear one, and the longest period in seconds
of a logger whose reading belongs to one frame.
"""


def analyse_frame(
    model: SiteModel,
    observation: Observation,
    readings: FloatArray,
    last: ClearSkyImage | None,
    history: CameraHistory | None = None,
    rotation: tuple[float, ...] = (),
    fit: bool = True,
) -> SkyAnalysis:
    """Detect the clouds in a sky frame, integrate its radiance, and find the GHI beside it.

    `readings` holds each sensor's value at the tick, and `last` is the previous frame's clear-sky
    image. `history` is what the camera's earlier frames have shown, and `rotation` corrects its
    pose, in degrees about east, north and up. Without `fit`, a clear-sky image is fitted only if
    the cloud mask needs it.
    """
    site = model.site
    sensors = model.sensors
    dome = rotated(model.domes[observation.camera], rotation)
    sun = sun_at(site.site, observation.time / MICRO)
    width = model.cameras[observation.camera].shadow_band
    spa, band = sun_pixel_angles(dome, sun), band_mask(dome, sun.vector, width) if width else None
    history, image, mask, transmittance = METHODS[model.method].detect_clouds(
        history or CameraHistory(), observation, dome, sun, spa, band, site.sky.clear_sky, last, fit
    )
    if segmentation := model.segmentations.get(observation.camera):
        mask = with_own_segmentation(mask, observation.signal, segmentation)
    whole = observation.signal if band is None else without_band(observation.signal, dome, band)
    planes = [facing(plane, sun) for plane in site.planes]
    sums = integrate_radiance(whole, dome, spa, observation.exposure, planes, history.white or 255)
    fraction = mask.fraction(dome)
    if band is None:
        hidden = (
            sums.all_saturated < NO_BEAM_BELOW
            and mask.fraction(dome, within=spa < _AT_SUN) > _COVERED
        )
        hidden &= not transmittance > _HIDDEN
    else:
        hidden = transmittance < _HIDDEN
    sunny = fraction < CLEAR_BELOW and mask.fraction(dome, Cloud.THIN, spa < CLEAR_AROUND) < _FREE
    sunny &= not transmittance < _PLAIN

    ghi, collocated, simultaneous = math.nan, False, False
    usable = sensors.is_input & (sensors.quantity == "ghi") & np.isfinite(readings)
    if usable.any():
        far = np.where(usable, distances(model, observation.camera), np.inf)
        k = far.argmin()
        ghi = float(readings[k])
        collocated = bool(far[k] < COLLOCATED)
        simultaneous = sensors.period[k] <= _FAST_LOGGER
    found = observation, sun, mask, sums, fraction, hidden, sunny, ghi, collocated
    return SkyAnalysis(*found, bool(simultaneous), dome, image, band, transmittance, history)


def sky_irradiance(
    model: SiteModel,
    frame: SkyAnalysis,
    sensitivity: Sensitivity,
    clear: ClearSky,
    by_blue_sky: float = math.nan,
) -> tuple[dict[str, float], SkyFlag]:
    """A frame's irradiance in W/m² by the columns of `sky`, and the flags for what it lacked.

    `by_blue_sky` is DHI by the brightness of the clear sky between the clouds, for a camera without
    a `sensitivity`. Such a camera without a GHI sensor gives DHI by its cloud mask. What cannot be
    known is NaN, or is left out.
    """
    sums, sun, planes, k_sens = frame.sums, frame.sun, model.site.planes, sensitivity.k_sens
    ghi = frame.ghi if frame.collocated else math.nan
    flags = SkyFlag(0) if math.isfinite(ghi) else SkyFlag.NO_GHI
    cosines = np.array([sun.cos_zenith, *(aoi_projection(plane, sun) for plane in planes)])
    if k_sens is None:
        flags |= SkyFlag.NO_SENSITIVITY | SkyFlag.NO_GLARE
        shape = projected_diffuse(sums, 1e9, 0, cosines)  # Saturation has no scale to go by.
        if shape[0] <= 0 or (math.isnan(ghi) and not METHODS[model.method].sky_feedback):
            return {"ghi": ghi}, flags
        broken = math.isfinite(by_blue_sky) and not (frame.sunny or frame.sun_hidden)
        if math.isnan(ghi):
            dhi = dhi_by_cloud_mask(frame, clear)
        else:
            dhi = min(by_blue_sky, ghi) if broken else dhi_from_transmittance(frame, clear)
        diffuse = dhi * shape / shape[0]
    else:
        flags |= SkyFlag.NO_GLARE * (sensitivity.k_glare is None)
        dni = dni_from_closure(ghi, k_sens * (sums.far[0] + sums.near[0]), sun)
        if math.isnan(dni):
            dni = clear.dni * np.nan_to_num(frame.transmittance, nan=not frame.sun_hidden)
        method = METHODS[model.method]
        diffuse = method.diffuse_from_image(frame, k_sens, sensitivity.k_glare, dni, cosines)
    dni = dni_from_closure(ghi, diffuse[0], sun) if sun.elevation >= LOWEST_SUN else math.nan
    values = {"dhi": float(diffuse[0]), "dni": dni, "ghi": ghi}
    for plane, sky in zip(planes, diffuse[1:].tolist(), strict=True):
        values[plane.diffuse_band] = sky
        values[plane.band] = plane_irradiance(dni, ghi, sky, plane, sun, model.site.site.albedo)
    return values, flags

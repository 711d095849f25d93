"""DHI from a sky camera whose exposure is automatic and untold, with the blue sky as its standard.

The clear sky between the clouds is about as bright as on a cloudless day, whatever the exposure.
The whole sky's light over that of such a sky is therefore DHI over the clear sky's. A GHI sensor
corrects the scale whenever the sun is hidden. The method is our own, and was chosen on synthetic
scenes.
"""

import math

import numpy as np

from ...schemas.arrays import Array, FloatArray
from ...schemas.flags import LOW_SUN_BELOW, Cloud
from ..images import LINEAR
from ..radiometry.clearsky import ClearSky
from .analysis import SkyAnalysis
from .clear_sky_image import CIE_CLEAR_SKY, clear_radiance
from .cloud_mask import CloudMask
from .dome import Dome, sun_pixel_angles
from .radiance import BETA, SUN_DISC

_STRIDE, _AUREOLE, _CLEAR_OPACITY, _LEAST_BLUE = 3, math.radians(29), 0.1, 0.05
"""Every so many pixels are read. Blue sky is this far from the sun and less opaque than this, and
must make up this share of the sky.
"""
_NO_BEAM, _AGREE, _KEPT_FOR = 1.8, 1.05, 3600
"""GHI may have no beam if it is within the first factor of the image's DHI. Such ratios agree
within the second, and are kept for so many seconds.
"""
Ratios = tuple[tuple[float, ...], ...]
"""Times in seconds, each with the measured GHI over the image's DHI."""


def diffuse_index(image: Array, mask: CloudMask, dome: Dome, spa: FloatArray) -> float:
    """DHI over that of a cloudless sky, by an RGB image alone, or NaN if too little sky is blue."""
    some = np.s_[::_STRIDE, ::_STRIDE]
    sky = dome.high[some] & (spa[some] > SUN_DISC) & (mask.classes[some] > 0)
    up, angle, size = (part[some][sky] for part in (dome.rays[2], spa, dome.solid_angle))
    blue = (mask.classes[some][sky] == Cloud.CLEAR) & (angle > _AUREOLE)
    blue &= mask.opacity[some][sky] < _CLEAR_OPACITY
    if blue.sum() <= _LEAST_BLUE * blue.size:
        return math.nan
    light, clear = (
        LINEAR[image[some][sky]] @ BETA,
        clear_radiance("perez", CIE_CLEAR_SKY, up, angle) * size,
    )
    level = float(np.median(light[blue] / clear[blue]))
    return float(light @ up / (level * clear @ up)) if level > 0 else math.nan


def add_ratio(known: Ratios, time: int, ratio: float) -> Ratios:
    """Keep a `ratio` of GHI to the image's DHI, if the sun may have been hidden."""
    recent = tuple(sample for sample in known if time - sample[0] < _KEPT_FOR)
    return (*recent, (time, ratio)) if 1 / _NO_BEAM < ratio < _NO_BEAM else recent


def diffuse_scale(known: Ratios) -> float:
    """The factor that corrects the image's DHI.

    Any beam only raises a ratio, so the lowest count, and one above 1 only as far as others agree.
    """
    ratios = np.sort([ratio for _, ratio in known] or [1.0])[len(known) // 10 :]
    lowest = ratios[ratios < _AGREE * ratios[0]]
    excess = float(np.median(lowest)) - 1
    return 1 + min(excess, excess * (1 - 1 / len(lowest)))


def dhi_by_blue_sky(
    known: Ratios, frame: SkyAnalysis, clear: ClearSky, time: int
) -> tuple[Ratios, float]:
    """Update the `known` ratios, and give the frame's DHI in W/m² by the blue sky, or else NaN."""
    if frame.dome is None or frame.history.grey or frame.sun.elevation < LOW_SUN_BELOW:
        return known, math.nan
    spa = sun_pixel_angles(frame.dome, frame.sun)
    dhi = clear.dhi * diffuse_index(frame.observation.signal, frame.mask, frame.dome, spa)
    if frame.simultaneous:
        known = add_ratio(known, time, frame.ghi / dhi)
    return known, dhi * diffuse_scale(known)

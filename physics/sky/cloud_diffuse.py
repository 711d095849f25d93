"""DHI under cloud from a sky camera alone, by where the light goes that the clouds intercept.

The model needs no radiometer and no exposure, only the cloud mask and the transmittance at the sun.
It is our own, between the two limits of a cloud that scatters without absorbing.
"""

import math

import numpy as np

from ...schemas.flags import Cloud
from ..radiometry.clearsky import ClearSky
from .analysis import SkyAnalysis
from .cloud_mask import CloudMask
from .dome import Dome

ASYMMETRY = 0.85
"""The asymmetry factor g of water droplets: the mean cosine of the angle by which they scatter."""
THIN_SHARE = (1 + ASYMMETRY) / 2
"""The share of the light that a thin cloud scatters which goes on towards the ground."""
THICK_DEPTH = 16.0
"""The optical depth that is taken for a cloud that hides the sun, as automatic exposure hides the
true one. It is usual for stratocumulus, and was chosen on four days of a PV array's power."""
THICK_SHARE = 1 / (1 + 0.75 * (1 - ASYMMETRY) * THICK_DEPTH)
"""The share of the light that such a cloud lets through, by Eddington's approximation."""
_STRIDE = 4
"""Every so many pixels are read, which is enough for a mean over the sky."""


def dhi_by_cloud_mask(frame: SkyAnalysis, clear: ClearSky) -> float:
    """A frame's DHI in W/m² under this `clear` sky, or NaN if it shows no sky."""
    if frame.dome is None:
        return math.nan
    return dhi_under_cloud(clear, *cloud_cover(frame.mask, frame.dome), frame.transmittance)


def cloud_cover(mask: CloudMask, dome: Dome) -> tuple[float, float]:
    """The sky's cloud fraction and its mean opacity, each as a level surface sees it, or NaN."""
    some = np.s_[::_STRIDE, ::_STRIDE]
    classes = mask.classes[some]
    weight = dome.solid_angle[some] * dome.rays[2][some] * (dome.high[some] & (classes > 0))
    if not (total := float(weight.sum())):
        return math.nan, math.nan
    cloudy = weight * (classes >= Cloud.THIN)
    return float(cloudy.sum()) / total, float((cloudy * mask.opacity[some]).sum()) / total


def dhi_under_cloud(clear: ClearSky, cover: float, opacity: float, transmittance: float) -> float:
    """DHI in W/m², from the sky's cloud `cover` and mean `opacity` and the sun's `transmittance`.

    All three run from 0 to 1, and the last may be NaN. The cloud before the sun stands for the
    whole cover, so the clouds intercept the share cover × (1 − transmittance) of the clear sky's
    light, or their opacity if that is more. Of that, `THICK_SHARE` arrives as diffuse light. Of
    the part that the sun shines through, up to `THIN_SHARE` does. The share passes from the one to
    the other with the root of the transmittance, which was chosen together with `THICK_DEPTH`.
    """
    transmittance = 1.0 if math.isnan(transmittance) else transmittance
    by_sun = cover * (1 - transmittance)
    intercepted = max(by_sun, opacity)
    forward = (THIN_SHARE - THICK_SHARE) * math.sqrt(transmittance) * by_sun
    return clear.dhi * (1 - intercepted) + clear.ghi * (THICK_SHARE * intercepted + forward)

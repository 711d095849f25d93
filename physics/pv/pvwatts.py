"""From irradiance to power by PVWatts (Dobos 2014), as pvlib's `ModelChain` chains its parts."""

import math

import numpy as np
import pvlib

from ...schemas.arrays import FloatArray
from ...schemas.site import Plane
from ..numerics.caching import site_cache
from ..radiometry.sun import Sun
from ..radiometry.transposition import aoi_projection

INVERTER_EFFICIENCY = 0.96
"""PVWatts' nominal efficiency."""
_MOUNT = pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"]["open_rack_glass_polymer"]


@site_cache(256)
def reflected_beam(plane: Plane, sun: Sun) -> float:
    """The share of DNI that falls on a plane and is lost to its glass, by `pvlib.iam.physical`."""
    cosine = min(aoi_projection(plane, sun), 1)
    return cosine * (1 - float(pvlib.iam.physical(math.degrees(math.acos(cosine)))))


def dc_share(
    gti: FloatArray, reflected: FloatArray, air: FloatArray, module: FloatArray, gamma: FloatArray
) -> FloatArray:
    """DC power over its rating, from GTI and its `reflected` part in W/m².

    The cells' temperature follows by the SAPM from that of the `module` in °C, or where that is NaN
    from that of still `air`. `gamma` is the change of power for each kelvin.
    """
    modelled = pvlib.temperature.sapm_module(gti, air, 0, _MOUNT["a"], _MOUNT["b"])
    back = np.where(np.isnan(module), modelled, module)
    cell = pvlib.temperature.sapm_cell_from_module(back, gti, _MOUNT["deltaT"])
    return pvlib.pvsystem.pvwatts_dc(np.maximum(gti - reflected, 0), cell, 1, gamma)


def ac_power(dc: FloatArray, rating: FloatArray) -> FloatArray:
    """The output in W of inverters with this AC `rating`, for their `dc` input in W."""
    return (
        pvlib.inverter.pvwatts(dc / rating * INVERTER_EFFICIENCY, 1) / INVERTER_EFFICIENCY * rating
    )

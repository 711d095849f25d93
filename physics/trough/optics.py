"""How much of the beam a tracking trough brings to its receiver."""

import numpy as np
import pandas as pd
import pvlib

from ...schemas.arrays import Array, FloatArray
from ...schemas.site import Place
from ...schemas.trough import COLLECTOR_GAP, Trough


def effective_share(trough: Trough, zenith: FloatArray, azimuth: FloatArray) -> FloatArray:
    """The effective irradiance on a collector's aperture, as a share of DNI. It is 0 at night.

    It is the product of the cosine of the angle of incidence, its modifier, and what the end loss
    and the next row's shadow leave. As in SAM (Wagner and Gilman 2011), light that passes a
    collector's end is caught by the next in its row, and every row is shaded alike. The sun's
    apparent `zenith` and `azimuth` are in degrees.
    """
    collector, axis = trough.collector, trough.axis_azimuth
    tracker = pvlib.tracking.singleaxis(zenith, azimuth, 0, axis, max_angle=90, backtrack=False)
    theta, rotation = (np.radians(np.asarray(tracker[k])) for k in ("aoi", "tracker_theta"))
    a, b = collector.iam
    modified = np.clip(np.cos(theta) + a * theta + b * theta**2, 0, np.cos(theta))
    passed = collector.focal_length * np.tan(theta)
    caught = np.maximum(passed - COLLECTOR_GAP, 0) * (1 - 2 / trough.collectors_per_loop)
    end = np.clip(1 - (passed - caught) / collector.length, 0, 1)
    row = np.minimum(np.cos(rotation) * trough.row_spacing / collector.aperture_width, 1)
    return np.nan_to_num(modified * end * row)


def sun_angles(place: Place, seconds: Array) -> tuple[FloatArray, FloatArray]:
    """The sun's apparent zenith and azimuth in degrees, at these seconds since 1970."""
    times = pd.to_datetime(seconds, unit="s", utc=True)
    sun = pvlib.solarposition.get_solarposition(
        times, place.latitude, place.longitude, place.altitude
    )
    return sun.apparent_zenith.to_numpy(), sun.azimuth.to_numpy()

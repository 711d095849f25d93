"""Seven classes of the variability of DNI over a field, in space and time together.

The thesis has seven such classes too. These are our own, from the rules of the table `areas`.
"""

import numpy as np

from ...schemas.arrays import Array, FloatArray
from ...schemas.flags import SHADED_BELOW
from ..nowcast.variability import VARIABLE, WINDOW, spatial_classes

CLASSES = "sunny", "sunny-variable", "veiled", "veiled-variable", "scattered", "broken", "dark"


def variability_classes(times: Array, transmittance: FloatArray) -> Array:
    """Each map's class, from that map and those of the last 15 minutes.

    `times` are in seconds, and `transmittance` has shape (times, collectors). An even field is
    variable if its mean has changed by `VARIABLE` or more in a minute, as a root mean square.
    """
    mean, shaded = transmittance.mean(axis=1), (transmittance < SHADED_BELOW).mean(axis=1)
    spatial = spatial_classes(mean, shaded, transmittance.var(axis=1))
    squares = np.append(0, np.square(mean - np.interp(times - 60, times, mean)).cumsum())
    first, last = times.searchsorted(times - WINDOW, "right"), np.arange(1, len(times) + 1)
    variable = (squares[last] - squares[first]) / (last - first) >= VARIABLE**2
    marked = variable & np.isin(spatial, ("sunny", "veiled"))
    return np.where(marked, np.char.add(spatial, "-variable"), spatial)

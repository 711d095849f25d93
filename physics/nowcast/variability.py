"""Classes of an area's variability in time and in space, for a plant's controller.

The classes are our own. docs/tables.md lists their rules.
"""

import numpy as np

from ...schemas.arrays import Array, FloatArray
from .ramps import MEMBERS

WINDOW = 900
"""The seconds of transmittance from which a temporal class is made."""


BRIGHT, DARK = 0.9, 0.1
"""The shares of the clear sky's DNI, and of an area, that count as nearly all and nearly none."""


VARIABLE, HIGHLY_VARIABLE, EVEN = 0.03, 0.12, 0.1
"""Standard deviations of transmittance: two limits on its change in a minute, and one over an area.
"""


def temporal_classes(past: FloatArray, members: FloatArray, step: int) -> Array:
    """Each area's class over the `WINDOW` that ends at each lead, with shape (leads, areas).

    Both inputs hold transmittances `step` seconds apart. `past` has shape (times, areas), and the
    ensemble's `members` have shape (leads, members, areas).
    """
    series = np.concatenate([np.repeat(past[:, None], MEMBERS, axis=1), members])
    levels = series.mean(axis=1)
    changes = np.square(np.diff(series, axis=0, prepend=series[:1])).mean(axis=1) * 60 / step
    windows = [slice(max(k - WINDOW // step, 0), k + 1) for k in range(len(past), len(series))]
    level, change = (np.array([v[w].mean(axis=0) for w in windows]) for v in (levels, changes))
    return temporal_class(level, change)


def temporal_class(level: FloatArray, change: FloatArray) -> Array:
    """The class of a mean transmittance, and of the mean square of its change in a minute."""
    rules = {
        "highly-variable": change >= HIGHLY_VARIABLE**2,
        "variable": change >= VARIABLE**2,
        "clear": level >= BRIGHT,
        "overcast": level <= DARK,
    }
    return np.select([*rules.values()], [*rules], "veiled")


def spatial_classes(transmittance: FloatArray, shaded: FloatArray, variance: FloatArray) -> Array:
    """Each area's class, from its mean transmittance, shaded fraction and cells' variance."""
    rules = {
        "sunny": shaded <= DARK,
        "dark": transmittance <= DARK,
        "veiled": variance < EVEN**2,
        "scattered": shaded < 0.5,
    }
    return np.select([*rules.values()], [*rules], "broken")

"""What a day's readings leave in the library for the nowcasts: their errors' shape, and their mean.

A day's part of the library may depend on no other day, and must cost little. So the shape is learnt
from damped persistence at the input sensors, whose errors over their scale are like any nowcast's.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ...schemas.arrays import FloatArray
from .calibration import Calibration, ExpectedIndex
from .outcomes import Schedule
from .recent_readings import RecentIndex

SCHEDULE = Schedule(60, range(0, 121, 60))
_DAMPING, _HALF_LIFE = 400.0, 10
"""The seconds in which persistence fades into the mean, and the days in which a day's weight does
by half.
"""
_LEAST_MINUTES = 180
"""Fewer minutes of readings than this show one sky, and no climate."""


def add_index(sums: FloatArray | None, recent: RecentIndex) -> FloatArray:
    """Add the sensors' mean clear-sky index at one minute to a day's sum and count."""
    index = float(recent.over_sensors(recent.now))
    return (0 if sums is None else sums) + np.array([index, 1] if np.isfinite(index) else [0.0, 0])


def pool_climates(days: Sequence[Mapping[str, FloatArray]]) -> dict[str, float]:
    """The mean clear-sky index by band, from these days' sums of `add_index`, oldest first."""
    bands = sorted({band for day in days for band in day})
    sums = {band: pool_histograms([day[band] for day in days if band in day]) for band in bands}
    return {band: float(own[0] / own[1]) for band, own in sums.items() if own[1] >= _LEAST_MINUTES}


def add_outcomes(
    known: Calibration | None, total: FloatArray | None, time: int, recent: RecentIndex
) -> tuple[Calibration, FloatArray]:
    """Verify and issue damped persistence on a full minute. `total` is the day's histogram."""
    before = known or Calibration.none(len(SCHEDULE.leads))
    known = before.learn(SCHEDULE, time, recent.outcome)
    added = known.shape - before.faded_shape(known.time)
    kept = np.exp(-np.array(SCHEDULE.leads)[:, None] / _DAMPING)
    mean = kept * recent.now + (1 - kept) * recent.means[4]
    half_width = np.sqrt(recent.variances[4] * (1 - kept**2))
    expected = ExpectedIndex(
        mean, half_width, np.ones_like(mean), recent.variability(), recent.climate
    )
    known, _ = known.issue(SCHEDULE, time, expected, len(recent.now))
    return known, added[1:].sum(axis=0) + (0 if total is None else total)


def pool_histograms(days: Sequence[FloatArray]) -> FloatArray:
    """One histogram from those of several days, oldest first, in which the latest count most."""
    weights = 0.5 ** (np.arange(len(days))[::-1] / _HALF_LIFE)
    return np.tensordot(weights, np.array(days, float), 1)

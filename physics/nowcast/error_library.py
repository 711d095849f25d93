"""What a day's readings leave in the library for the nowcasts: the shape of their errors.

A day's part of the library may depend on no other day, and must cost little. So it is learnt from
damped persistence at the input sensors, whose errors over their scale are much like any nowcast's.
"""

from collections.abc import Sequence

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

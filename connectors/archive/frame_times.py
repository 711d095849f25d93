"""How many frames' time lies between a video's first frame and each later one, by their stamps."""

from collections.abc import Sequence

import numpy as np

from ...schemas.arrays import FloatArray, IntArray

_STATED_WITHIN = 0.1
"""The share by which a frame rate that a video states may miss its stamps' and be believed."""
_ROUND_WITHIN = 0.005
"""The same for a usual frame rate that it does not state."""
_NTSC_RATES = (24000 / 1001, 30000 / 1001, 60000 / 1001)


def frame_places(stamps: IntArray, time_base: float, rate: float | None) -> FloatArray:
    """Each frame's distance from the first, in frames. A dropped frame leaves its place out.

    `stamps` are in order, in units of `time_base` seconds, and `rate` is the frames a second that
    the video states, if any. Places are whole numbers unless two frames would then share one.
    """
    steps = np.diff(stamps)
    if not steps.size or np.ptp(steps) <= (steps.min() > 2):  # Even, but for their rounding.
        return np.arange(len(stamps), dtype=float)
    places = (stamps - stamps[0]) / _step(steps, time_base, rate)
    return np.round(places) if np.diff(np.round(places)).all() else places


def _step(steps: IntArray, time_base: float, rate: float | None) -> float:
    """The stamps' units from one frame to the next. Gaps are left out of its mean."""
    median = np.quantile(steps, 0.5, method="lower")
    usual = steps[steps <= max(1.5 * median, 2 * median - steps.min())]
    found = 1 / (usual.mean() * time_base)
    if not rate or abs(rate / found - 1) > _STATED_WITHIN:
        rate = min((max(round(found), 1), *_NTSC_RATES), key=lambda own: abs(own - found))
        if abs(rate / found - 1) > _ROUND_WITHIN + usual.std() / usual.sum():
            rate = found
    return 1 / (rate * time_base)


def numbers_at(places: FloatArray) -> Sequence[int]:
    """A number for each frame, no two alike: its place, or else the next one that is free."""
    order = np.arange(len(places))
    return (np.maximum.accumulate(np.round(places).astype(int) - order) + order).tolist()

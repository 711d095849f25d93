"""A tick's edges become rows of `motion`, with a correction of App. A if one is asked for.

An edge that lies askew by δ seems slower by cos δ. The paper finds that the corrections which need
no second instrument make matters worse. Its windows are centred; ours end at the present.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.site import SpeedSensor
from ..model import SiteModel
from ..results import Motion, motion_row
from ..validation.directions import circular_median, turn
from .fit import Edge

WINDOW = 240
"""Seconds: the paper's ±2 minutes."""
MEAN_ASKEW = {"lsq": 12.4, "lad": 12.4, "lts": 17.8, "lms": 17.8}
"""Degrees, as found at Almería for LSQ and LTS (Eq. A.3)."""
MOST_ASKEW = 52.8
"""Degrees: the standard deviation of δ, beyond which a speed is left as it is (§A.2.2)."""


@dataclass(frozen=True)
class CssState:
    """Rows of time, speed and direction within `WINDOW`: each sensor's, and the shadow cameras'."""

    edges: dict[str, FloatArray] = field(default_factory=dict)
    shadows: FloatArray = field(default_factory=lambda: np.empty((0, 3)))


def css_step(
    state: CssState, model: SiteModel, time: int, edges: Sequence[Edge], shadows: Motion | None
) -> tuple[CssState, list[pa.RecordBatch]]:
    if not model.site.speed_sensors:
        return state, []

    def extend(past: FloatArray, motion: Motion | None) -> FloatArray:
        new = [[time, motion.speed, motion.direction]] if motion else []
        return np.vstack([past[past[:, 0] > time - WINDOW], *new])

    past, reference, made = dict(state.edges), extend(state.shadows, shadows), []
    for edge in sorted(edges, key=lambda edge: (edge.sensor, edge.time)):
        sensor, motion = model.recorders[edge.sensor], edge.motion
        assert isinstance(sensor, SpeedSensor)
        past[sensor.id] = own = extend(past.get(sensor.id, np.empty((0, 3))), motion)
        made.append(motion_row(time, "css", motion and correct(sensor, motion, own, reference)))
    return CssState(past, reference), made


def correct(sensor: SpeedSensor, motion: Motion, own: FloatArray, shadows: FloatArray) -> Motion:
    """`own` and `shadows` are as in CssState. `own` ends with this `motion`."""
    speed, direction = motion.speed, motion.direction
    if sensor.correction == "offset":
        speed /= math.cos(math.radians(MEAN_ASKEW[sensor.fit]))
    elif sensor.correction == "maximum":
        speed = float(own[:, 1].max())
    elif len(guide := {"direction": own, "reference": shadows}.get(sensor.correction, own[:0])):
        true = circular_median(guide[:, 2])
        if (askew := abs(float(turn(direction, true)))) <= MOST_ASKEW:
            speed, direction = speed / math.cos(math.radians(askew)), true  # Eq. A.1
    angle = math.radians(direction)
    return Motion(speed * math.sin(angle), speed * math.cos(angle), motion.quality)

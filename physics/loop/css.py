"""The shadow speed sensors' part of the step."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.site import SpeedSensor
from ..css.corrections import correct_speed
from ..css.cosine_fit import Edge
from ..model import SiteModel
from ..results import Motion, motion_row

WINDOW = 240
"""The seconds of past vectors that a correction uses. The paper's window is ±2 minutes."""


@dataclass(frozen=True)
class CssState:
    """Recent rows of time, speed and direction: each sensor's, and the shadow cameras'."""

    edges: dict[str, FloatArray] = field(default_factory=dict)
    shadows: FloatArray = field(default_factory=lambda: np.empty((0, 3)))


def css_step(
    state: CssState, model: SiteModel, time: int, edges: Sequence[Edge], shadows: Motion | None
) -> tuple[CssState, list[pa.RecordBatch]]:
    """The new state and a row of `motion` for each burst.

    `shadows` is the shadow cameras' motion.
    """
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
        made.append(
            motion_row(time, "css", motion and correct_speed(sensor, motion, own, reference))
        )
    return CssState(past, reference), made

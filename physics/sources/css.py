"""The shadow speed sensors as a source, which gives motion alone."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.site import SpeedSensor
from ..css.corrections import correct_speed
from ..css.cosine_fit import Edge
from ..library import Library
from ..model import SiteModel
from ..results import Motion
from .interface import Inputs, Source, SourceProducts

WINDOW = 240
"""The seconds of past vectors that a correction uses. The paper's window is ±2 minutes."""


@dataclass(frozen=True)
class CssState:
    """Recent rows of time, speed and direction: each sensor's, and the shadow cameras'."""

    edges: dict[str, FloatArray] = field(default_factory=dict)
    shadows: FloatArray = field(default_factory=lambda: np.empty((0, 3)))


class SpeedSensors(Source[CssState]):
    needs = ("shadow",)
    state_type = CssState

    def start(self, model: SiteModel, library: Library) -> CssState:
        return CssState()

    def restart(self, state: CssState, model: SiteModel, library: Library) -> CssState:
        return state

    def is_idle(self, model: SiteModel) -> bool:
        return not model.site.speed_sensors

    def update(self, state: CssState, inputs: Inputs) -> tuple[CssState, SourceProducts]:
        shadows = inputs.estimates["shadow"].motion
        state, motions = correct_edges(state, inputs.model, inputs.time, inputs.edges, shadows)
        return state, SourceProducts(motions=motions)


def correct_edges(
    state: CssState, model: SiteModel, time: int, edges: Sequence[Edge], shadows: Motion | None
) -> tuple[CssState, list[Motion | None]]:
    """The new state and each burst's motion. `shadows` is the shadow cameras' motion."""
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
        made.append(motion and correct_speed(sensor, motion, own, reference))
    return CssState(past, reference), made

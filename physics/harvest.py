"""harvest: what a day adds to the library, from that day's input alone."""

from __future__ import annotations

import statistics
from dataclasses import dataclass, field, replace

from .model import SiteModel
from .radiometry.clearsky import Turbidity
from .radiometry.conditions import RadiometryState, measure
from .shadow.looks import LOOK_EVERY, SLOT, Look, Reference, harvest_slot
from .tick import CameraState, Tick, take_frames

HARVEST_VERSION = 1


@dataclass(frozen=True)
class HarvestState:
    """`looks` are those of the open slot. `turbidities` holds one measured value for each slot."""

    radiometry: RadiometryState
    cameras: dict[str, CameraState] = field(default_factory=dict)
    looks: tuple[Look, ...] = ()
    turbidities: dict[str, float] = field(default_factory=dict)

    @classmethod
    def fresh(cls, model: SiteModel, time: int) -> HarvestState:
        return cls(RadiometryState.fresh(model.site, time))

    def wants_frames(self, time: int) -> bool:
        """Most ticks' frames are not looked at, and need not be decoded."""
        return not self.looks or time // LOOK_EVERY > self.looks[-1].time // LOOK_EVERY

    @property
    def turbidity(self) -> Turbidity | None:
        """The day's median. Its last value is from a low sun, where the model is at its worst."""
        if not self.turbidities:
            return None
        value = statistics.median(self.turbidities.values())
        return Turbidity(value, self.radiometry.turbidity.measured)


def harvest(
    model: SiteModel, state: HarvestState, tick: Tick
) -> tuple[HarvestState, list[Reference]]:
    """Take in a tick. Gives the references of a slot that it closes."""
    time, found = tick.time, []
    radiometry, _, now = measure(state.radiometry, model.site, model.sensors, time, tick.readings)
    state = replace(state, radiometry=radiometry)
    if now.turbidity.measured == time:
        latest = {str(time // SLOT): now.turbidity.value}
        state = replace(state, turbidities=state.turbidities | latest)
    if state.looks and time // SLOT > state.looks[0].time // SLOT:
        found, state = close_slot(model, state), replace(state, looks=())
    if state.wants_frames(time):
        intake = take_frames(state.cameras, model, tick)
        state = replace(state, cameras=intake.cameras)
        if intake.signals:
            state = replace(
                state, looks=(*state.looks, Look.of(model.views.join(intake.signals), now))
            )
    return state, found


def close_slot(model: SiteModel, state: HarvestState) -> list[Reference]:
    """The open slot's references. Call it after a day's last tick."""
    return harvest_slot(model.views, state.looks, model.method == "paper") if state.looks else []

"""harvest: what a day adds to the library, from that day's input alone."""

from __future__ import annotations

import math
import statistics
from dataclasses import dataclass, field, replace

from ..schemas.arrays import FloatArray
from ..schemas.flags import LOW_SUN_BELOW, SHADED_BELOW
from ..schemas.library import SkyEvidence, Transmittances
from .clouds.glances import LONGEST_GAP, Glance, glance
from .clouds.soundings import cloud_bases, height_at_sun
from .clouds.transmittance import tally
from .model import SiteModel
from .radiometry.clearsky import Turbidity
from .radiometry.conditions import Conditions, RadiometryState, measure
from .shadow.looks import LOOK_EVERY, SLOT, Look, Reference, harvest_slot
from .sky.history import History
from .sky.survey import learn, survey
from .tick import CameraState, Intake, Tick, take_frames

HARVEST_VERSION = 2
_SKY_STANDS = 60
"""Seconds for which a look at the sky speaks for a look at the ground."""


@dataclass(frozen=True)
class HarvestState:
    """`looks` are those of the open slot. `turbidities` holds one measured value for each slot.

    The sky was last looked at at `sky_time`, and gave `sky_sunshine`, as Look takes it. If a
    cloud hid the sun then, `glances` wait for the next frames, which tell its height.
    """

    radiometry: RadiometryState
    cameras: dict[str, CameraState] = field(default_factory=dict)
    looks: tuple[Look, ...] = ()
    turbidities: dict[str, float] = field(default_factory=dict)
    sky: dict[str, SkyEvidence] = field(default_factory=dict)
    sky_time: int = 0
    sky_sunshine: float | None = None
    glances: dict[str, Glance] = field(default_factory=dict)
    transmittances: Transmittances = field(default_factory=Transmittances)
    histories: dict[str, History] = field(default_factory=dict)

    @classmethod
    def fresh(cls, model: SiteModel, time: int) -> HarvestState:
        return cls(RadiometryState.fresh(model.site, time))

    def wants_frames(self, time: int, kind: str) -> bool:
        """Most ticks' frames are not looked at, and need not be decoded."""
        if kind == "sky" and self.glances and time - self.sky_time <= LONGEST_GAP:
            return True
        if kind == "css":
            return False
        last = self.sky_time if kind == "sky" else self.looks[-1].time if self.looks else 0
        return time // LOOK_EVERY > last // LOOK_EVERY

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
    radiometry, read, now = measure(
        state.radiometry, model.site, model.sensors, time, tick.readings
    )
    state = replace(state, radiometry=radiometry)
    if now.turbidity.measured == time:
        latest = {str(time // SLOT): now.turbidity.value}
        state = replace(state, turbidities=state.turbidities | latest)
    if state.looks and time // SLOT > state.looks[0].time // SLOT:
        found, state = close_slot(model, state), replace(state, looks=())
    wanted = [
        o for o in tick.observations if state.wants_frames(time, model.cameras[o.camera].kind)
    ]
    intake = take_frames(state.cameras, model, replace(tick, observations=tuple(wanted)))
    state = replace(state, cameras=intake.cameras)
    if intake.sky:
        state = _sound(model, state, intake, cloud_bases(model, tick.readings), now)
    if intake.sky and time // LOOK_EVERY > state.sky_time // LOOK_EVERY:
        state = _look_up(model, state, intake, read.at_tick, now)
    if intake.signals:
        sky = state.sky_sunshine if time - state.sky_time <= _SKY_STANDS else None
        look = Look.of(model.views.join(intake.signals), now, sky, model.method == "paper")
        state = replace(state, looks=(*state.looks, look))
    return state, found


def _sound(
    model: SiteModel, state: HarvestState, intake: Intake, bases: list[float], now: Conditions
) -> HarvestState:
    """The transmittance of a cloud before the sun, by its height (Nouri, §5.3)."""
    through = float(min(filter(math.isfinite, now.stations.dni), default=math.inf))
    if now.sun.elevation < LOW_SUN_BELOW or through >= SHADED_BELOW * now.clear.dni:
        return replace(state, glances={})
    height, glances = min(bases, default=math.nan), dict[str, Glance]()
    if not bases and len(intake.sky) > 1:
        for name, seen in intake.sky.items():
            glances[name] = glance(model.domes[name], seen, now.sun, state.glances.get(name), False)
        if not any(seen.span for seen in glances.values()):
            return replace(state, glances=glances)
        height = height_at_sun(model, glances, now.sun)
    known = state.transmittances
    if height > 0:
        known = tally(known, height, through / now.clear.dni)
    return replace(state, glances={}, transmittances=known)


def _look_up(
    model: SiteModel, state: HarvestState, intake: Intake, readings: FloatArray, now: Conditions
) -> HarvestState:
    frames = [
        survey(model, seen, readings, None, state.histories.get(name))
        for name, seen in intake.sky.items()
        if not seen.blank
    ]
    state = replace(state, histories=state.histories | {f.seen.camera: f.history for f in frames})
    paper, sky, sunshine = model.method == "paper", dict(state.sky), None
    for frame in frames:
        sky[frame.key] = learn(sky.get(frame.key, SkyEvidence()), frame, now, paper)
    if frames:
        sunny, overcast = all(f.sunny for f in frames), all(f.overcast for f in frames)
        sunshine = 1.0 if sunny else 0.0 if overcast else 0.5
    return replace(state, sky=sky, sky_time=now.time, sky_sunshine=sunshine)


def close_slot(model: SiteModel, state: HarvestState) -> list[Reference]:
    """The open slot's references. Call it after a day's last tick."""
    return harvest_slot(model.views, state.looks, model.method == "paper") if state.looks else []

"""The harvest, which collects what a day adds to the library, from that day's input alone."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ...schemas.arrays import FloatArray
from ...schemas.flags import LOW_SUN_BELOW, SHADED_BELOW
from ...schemas.library import SensitivitySamples, Transmittances
from ...schemas.site import Site
from ..clouds.heights import cloud_bases, height_at_sun
from ..clouds.rectification import LONGEST_GAP, RectifiedFrame, rectify
from ..clouds.transmittance import add_transmittance
from ..intraday.learning import IntradayState, Learning, has_intraday
from ..methods import METHODS
from ..model import SiteModel
from ..nowcast.calibration import Calibration
from ..nowcast.error_library import SCHEDULE, add_index, add_outcomes
from ..nowcast.recent_readings import RecentReadings
from ..nowcast.target_groups import SLOWEST
from ..observation import margins_of
from ..postprocessing.sensor_nowcasts import follow_readings
from ..radiometry.clearsky import Turbidity
from ..radiometry.conditions import Conditions, RadiometryState, Screened, measure_ticks
from ..shadow.contrast import Frames
from ..shadow.daily_calibration import CalibrationState, add_frames
from ..shadow.reference_selection import (
    CANDIDATE_EVERY,
    SLOT,
    Candidate,
    Reference,
    add_margin,
    align_candidates,
)
from ..shadow.veil import thumbnails_of
from ..sky.cloud_detection import CameraHistory
from ..sources.sky_frames import analyse_frame
from .tick import AcceptedFrames, CameraState, Tick, accept_frames

HARVEST_VERSION = 9
_SKY_VALID_FOR = 60
"""For this many seconds, what the sky cameras saw also describes the light on the ground."""


@dataclass(frozen=True)
class HarvestState:
    """What a day has gathered for the library so far.

    `candidates` are those for a reference image in the open slot, and `turbidities` holds one
    measured value for each slot. The sky was last analysed at `sky_time`, when `sky_sunshine` was 1
    for no cloud, 0 for overcast, and otherwise between. While a cloud hides the sun, the
    `rectified` frames wait for the next ones, which give its height. `calibration` is what the
    shadow cameras have shown of themselves. `errors` holds the histogram of the errors of
    persistence by band, for which the input sensors' `readings` and a calibration are kept.
    `index_sums` holds the sum of their mean clear-sky index over the minutes, and the count.
    `intraday` holds the day's examples for the intraday regression.
    """

    radiometry: RadiometryState
    cameras: dict[str, CameraState] = field(default_factory=dict)
    candidates: tuple[Candidate, ...] = ()
    turbidities: dict[str, float] = field(default_factory=dict)
    sky: dict[str, SensitivitySamples] = field(default_factory=dict)
    sky_time: int = 0
    sky_sunshine: float | None = None
    rectified: dict[str, RectifiedFrame] = field(default_factory=dict)
    transmittances: Transmittances = field(default_factory=Transmittances)
    histories: dict[str, CameraHistory] = field(default_factory=dict)
    calibration: CalibrationState | None = None
    readings: dict[str, RecentReadings] = field(default_factory=dict)
    persistence: dict[str, Calibration] = field(default_factory=dict)
    errors: dict[str, FloatArray] = field(default_factory=dict)
    index_sums: dict[str, FloatArray] = field(default_factory=dict)
    intraday: IntradayState | None = None

    @classmethod
    def fresh(cls, model: SiteModel, time: int) -> HarvestState:
        return cls(RadiometryState.fresh(model.site, time))

    def wants_frames(self, time: int, kind: str) -> bool:
        """Whether this kind of camera's frames at `time` are needed. Most need not be decoded."""
        if kind == "sky" and self.rectified and time - self.sky_time <= LONGEST_GAP:
            return True
        if kind == "css":
            return False
        if kind == "sky":
            return time // CANDIDATE_EVERY > self.sky_time // CANDIDATE_EVERY
        return self.wants_candidate(time) or bool(self.calibration and time < self.calibration.end)

    def wants_candidate(self, time: int) -> bool:
        last = self.candidates[-1].time if self.candidates else 0
        return time // CANDIDATE_EVERY > last // CANDIDATE_EVERY

    @property
    def turbidity(self) -> Turbidity | None:
        """The day's median turbidity.

        Its last value is from a low sun, where the model is at its worst.
        """
        if not self.turbidities:
            return None
        value = statistics.median(self.turbidities.values())
        return Turbidity(value, self.radiometry.turbidity.measured)


def harvest(
    model: SiteModel, state: HarvestState, tick: Tick
) -> tuple[HarvestState, list[Reference]]:
    """Add one tick, and give the reference images of a slot that has ended with it."""
    return harvest_span(model, state, [tick])


def harvest_span(
    model: SiteModel, state: HarvestState, ticks: Sequence[Tick]
) -> tuple[HarvestState, list[Reference]]:
    """Add several ticks of one UTC day, and give the reference images of the slots that end."""
    readings, found = [(tick.time, tick.readings) for tick in ticks], []
    radiometry, measured = measure_ticks(
        state.radiometry, model.site, model.sensors, readings, model.transposition
    )
    for tick, (read, now) in zip(ticks, measured, strict=True):
        state = _add_readings(model, state, tick, read, now)
        if model.cameras:
            state, references = _add_frames(model, state, tick, read, now)
            found += references
    return replace(state, radiometry=radiometry), found


def _add_readings(
    model: SiteModel, state: HarvestState, tick: Tick, read: Screened, now: Conditions
) -> HarvestState:
    if learns_errors(model.site) and now.sun.elevation >= LOW_SUN_BELOW:
        state = _add_errors(model, state, read, now)
    if has_intraday(model.site):
        learning = Learning(state.intraday, model, now, read, tick.forecasts)
        state = replace(state, intraday=learning.learnt())
    if now.turbidity.measured == tick.time:
        latest = {str(tick.time // SLOT): now.turbidity.value}
        state = replace(state, turbidities=state.turbidities | latest)
    return state


def _add_frames(
    model: SiteModel, state: HarvestState, tick: Tick, read: Screened, now: Conditions
) -> tuple[HarvestState, list[Reference]]:
    time, found = tick.time, []
    if state.candidates and time // SLOT > state.candidates[0].time // SLOT:
        found, state = close_slot(model, state), replace(state, candidates=())
    wanted = [
        o for o in tick.observations if state.wants_frames(time, model.cameras[o.camera].kind)
    ]
    accepted = accept_frames(state.cameras, model, replace(tick, observations=tuple(wanted)))
    state = replace(state, cameras=accepted.cameras)
    if accepted.sky:
        state = _measure_transmittance(
            model, state, accepted, cloud_bases(model, tick.readings), now
        )
    if accepted.sky and time // CANDIDATE_EVERY > state.sky_time // CANDIDATE_EVERY:
        state = _analyse_sky(model, state, accepted, read.at_tick, now)
    if accepted.signals and METHODS[model.method].corrects_cameras and model.mosaic.size:
        signal = model.padded.join(accepted.signals, margins_of(accepted.ground))
        frames, period = (
            Frames(signal, thumbnails_of(model.mosaic, accepted.ground)),
            model.site.maps.period,
        )
        calibration = add_frames(state.calibration, model.padded, time, period, frames)
        state = replace(state, calibration=calibration)
    if accepted.signals and state.wants_candidate(time):
        sky = state.sky_sunshine if time - state.sky_time <= _SKY_VALID_FOR else None
        candidate = Candidate.of(
            model.mosaic.join(accepted.signals), now, sky, METHODS[model.method].sky_cameras_decide
        )
        if margins := margins_of(accepted.ground):
            candidate = replace(candidate, margin=model.padded.margin.join(margins))
        state = replace(state, candidates=(*state.candidates, candidate))
    return state, found


def learns_errors(site: Site) -> bool:
    """Whether the site has nowcasts, and an input sensor that is fast enough to verify them."""
    fast = {logger.id for logger in site.loggers if logger.period <= SLOWEST}
    inputs = (one for one in site.sensors if one.role == "input" and one.logger in fast)
    return site.nowcasts.horizon > 0 and any(one.quantity not in ("dhi", "gti") for one in inputs)


def _add_errors(
    model: SiteModel, state: HarvestState, screened: Screened, now: Conditions
) -> HarvestState:
    readings, recent, _ = follow_readings(state.readings, model, screened, now)
    persistence, errors = dict(state.persistence), dict(state.errors)
    sums = dict(state.index_sums)
    for band, index in recent.items() if now.time % SCHEDULE.period == 0 else ():
        persistence[band], errors[band] = add_outcomes(
            persistence.get(band), errors.get(band), now.time, index
        )
        sums[band] = add_index(sums.get(band), index)
    return replace(
        state, readings=readings, persistence=persistence, errors=errors, index_sums=sums
    )


def _measure_transmittance(
    model: SiteModel,
    state: HarvestState,
    accepted: AcceptedFrames,
    bases: list[float],
    now: Conditions,
) -> HarvestState:
    """Note the transmittance of a cloud before the sun, with its height (Nouri, §5.3)."""
    dni = float(min(filter(math.isfinite, now.stations.dni), default=math.inf))
    if now.sun.elevation < LOW_SUN_BELOW or dni >= SHADED_BELOW * now.clear.dni:
        return replace(state, rectified={})
    height, rectified = min(bases, default=math.nan), dict[str, RectifiedFrame]()
    if not bases and len(accepted.sky) > 1:
        for name, frame in accepted.sky.items():
            rectified[name] = rectify(model.domes[name], frame, now.sun, state.rectified.get(name))
        if not any(frame.interval for frame in rectified.values()):
            return replace(state, rectified=rectified)
        height = height_at_sun(model, rectified, now.sun)
    known = state.transmittances
    if height > 0:
        known = add_transmittance(known, height, dni / now.clear.dni)
    return replace(state, rectified={}, transmittances=known)


def _analyse_sky(
    model: SiteModel,
    state: HarvestState,
    accepted: AcceptedFrames,
    readings: FloatArray,
    now: Conditions,
) -> HarvestState:
    frames = [
        analyse_frame(model, observation, readings, None, state.histories.get(name), fit=False)
        for name, observation in accepted.sky.items()
        if not observation.blank
    ]
    state = replace(
        state, histories=state.histories | {f.observation.camera: f.history for f in frames}
    )
    method, sky, sunshine = METHODS[model.method], dict(state.sky), None
    for frame in frames:
        sky[frame.key] = method.collect_sample(sky.get(frame.key, SensitivitySamples()), frame, now)
    if frames:
        sunny, overcast = all(f.sunny for f in frames), all(f.overcast for f in frames)
        sunshine = 1.0 if sunny else 0.0 if overcast else 0.5
    return replace(state, sky=sky, sky_time=now.time, sky_sunshine=sunshine)


def calibration_keys(model: SiteModel) -> list[str]:
    """For each shadow camera, a key that changes with its geometry or its `clock_offset`."""
    footprints = model.mosaic.footprints.items()
    return [f"{own.key}{model.cameras[name].clock_offset:+}" for name, own in footprints]


def close_slot(model: SiteModel, state: HarvestState) -> list[Reference]:
    """The reference images of the open slot. Call it after a day's last tick too."""
    if not state.candidates:
        return []
    if not (method := METHODS[model.method]).corrects_cameras:
        return method.select_references(model.mosaic, state.candidates)
    candidates = align_candidates(model.padded, state.candidates)
    found = method.select_references(model.mosaic, candidates)
    return [add_margin(model.padded, reference, candidates) for reference in found]

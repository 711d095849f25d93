"""Follows each instrument from tick to tick: whether it is working, degraded, silent or wrong.

An instrument is judged only while the sun is up by 10°. Below that, frames are dark, radiometers
read their offsets, and many loggers rest.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.clock import to_datetime
from ...schemas.findings import STATES, label, subjects
from ...schemas.flags import LOW_SUN_BELOW, SampleFlag
from ...schemas.inputs import Cause
from ...schemas.plants import POWER
from ...schemas.site import Dated
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from ..radiometry.conditions import Conditions, Screened
from ..sources.interface import SourceProducts
from .tick import AcceptedFrames, Tick

_MINUTE = 60
"""Seconds without usable input, after which an instrument is no longer working."""
_OVERDUE = 2.5
"""A slow instrument must also have missed so many of its usual intervals."""
_PATIENCE = 2
"""Silence becomes a finding once it has lasted so many times that long."""
_FIRST_INTERVAL = 120
"""The seconds between inputs that are allowed for while a kind of instrument has not shown any."""
_INTERVAL_FADES = 0.95
"""The usual interval is the longest recent one, and fades by this factor with each input."""
_FEWEST_FAULTS = 3
"""So many faulty inputs in a row make an instrument wrong. Fewer may be an accident."""
_WEIGHT = 0.1
"""The weight of the latest input in the share of those that are faulty."""
_DEGRADED_FROM = 0.3
"""From this share of faulty inputs on, an instrument is degraded. Three in a row give 0.27."""
_WRONG_FROM = 0.6
"""From this share on it is wrong, even though some of its inputs are usable."""
_SENSOR_FINDING_AFTER = 180
"""The seconds for which a sensor is wrong before it gets a finding. A bird may leave sooner."""
_DOUBT_LASTS = 900
"""The seconds on end for which a sensor must differ from others before it gets a finding.

Sensors of real networks are flagged for up to ten minutes with no lasting fault.
"""
_FLAW_STANDS = 90
"""The seconds for which a source's finding marks its camera. Some are said once a minute."""

_FAULTS = {
    "frozen": ("is frozen", "Its frames repeat one picture, and are left out. Restart the camera."),
    "blank": (
        "shows no scene",
        "Its frames are black, white or mere noise, and are left out. Check its lens, its exposure "
        "and its cable.",
    ),
    "junk": (
        "sends frames that cannot be used",
        "They are left out, and `rejects` says why. Check its storage, its clock and its link.",
    ),
    "stuck": (
        "is stuck",
        "It holds one value, which is left out. Check its wiring and its logger's channel.",
    ),
    "impossible": (
        "reads impossible values",
        "They are left out. Check its wiring, its unit, its scale and its logger's timezone.",
    ),
    "obstructed": (
        "reads too little",
        "Its readings are left out. Look for dirt, a cover or a fixed shadow.",
    ),
    "inconsistent": (
        "disagrees with its station",
        "GHI, DNI and DHI do not add up, and are left out. Check the tracker, the shading ball and "
        "the domes.",
    ),
}
"""Each fault's words and cure. Its code is its position here, counted from 1."""
_CODES = {name: code for code, name in enumerate(_FAULTS, 1)}
_BY_COMPARISON = float(_CODES["obstructed"]), float(_CODES["inconsistent"])
_FRAME_FAULTS: dict[str, str] = {Cause.REPEATED: "frozen", Cause.BLANK: "blank"}
_SAMPLE_FAULTS = np.array(
    [
        next((_CODES[k] for k in list(_FAULTS)[3:] if bits & SampleFlag[k.upper()]), 0)
        for bits in range(256)
    ],
    np.int8,
)
"""The fault's code for each value of a reading's flags. A curtailed plant's meter has no fault."""
_SILENT_CURES = {
    "camera": "Check its power, its link, and its `files` in the site file.",
    "logger": "Check its power, its link, and its `files` and `timezone` in the site file.",
}
_CHANNEL_CURE = "Its logger gives no value for it. Check its wiring and its `column`."
_NOTHING, _USABLE = -1, 0
_NOT_JUDGED, _WORKING, _DEGRADED, _SILENT, _WRONG = range(-1, 4)
_HEARD, _INTERVAL, _QUIET, _UNUSABLE, _RUN, _SHARE, _FAULT, _SINCE, _FLAWED = range(9)
"""The rows of the memory: the time of the last input, the usual interval, the seconds without any
input and without a usable one, the faulty inputs in a row and their recent share, the last fault's
code, when the faults began, and until when a source's finding stands."""


@dataclass(frozen=True)
class InstrumentsState:
    """The `memory` of the instruments with these `labels`, as of the tick at `time`."""

    labels: tuple[str, ...] = ()
    memory: FloatArray = field(default_factory=lambda: np.empty((0, 0)))
    time: int = 0


class _Roster:
    """A site's instruments: first its sensors and meters, then its loggers and all others."""

    def __init__(self, model: SiteModel) -> None:
        site = model.site
        entries: list[tuple[str, str, str]] = [
            *(("meter" if s.quantity == POWER else "sensor", s.id, s.logger) for s in site.sensors),
            *(("logger", one.id, "") for one in site.loggers),
            *(("camera", one.id, "") for one in site.cameras),
            *(("css", one.id, "") for one in site.speed_sensors),
            *(("thermometer", one.id, one.logger) for one in site.thermometers),
            *(("ceilometer", one.id, one.logger) for one in site.ceilometers),
        ]
        self.index = {(kind, key): k for k, (kind, key, _) in enumerate(entries)}
        self.kinds = np.array([kind for kind, _, _ in entries], str)
        dated: list[Dated | None] = [*site.sensors, *(None for _ in site.loggers), *site.recorders]
        dated += [*site.thermometers, *site.ceilometers]
        self.labels = tuple(
            label(kind, one.name if one else key)
            for (kind, key, _), one in zip(entries, dated, strict=True)
        )
        spans = [(one.span.start, one.span.end) if one else (-np.inf, np.inf) for one in dated]
        self.start, self.end = np.array(spans, float).reshape(-1, 2).T
        self.logger = np.array([self.index.get(("logger", of), -1) for _, _, of in entries], int)
        periods = {one.id: max(one.period, one.hold or 0) for one in site.loggers}
        self.period = np.array(
            [
                periods[of or key] if of or kind == "logger" else model.recorders[key].period
                for kind, key, of in entries
            ],
            float,
        )
        self.has_weather = bool(site.thermometers or site.ceilometers)
        self.cameras = self.kinds == "camera"
        elevations = {"sky": site.sky.min_elevation, "shadow": site.shadow.min_elevation}
        self.lowest_sun = np.full(len(entries), LOW_SUN_BELOW)
        self.lowest_sun[self.cameras] = [
            max(elevations[one.kind], LOW_SUN_BELOW) for one in site.cameras
        ]
        # A speed sensor sends only at a shadow's edge, and a plant's limits only when they change.
        self.sporadic = (self.kinds == "css") | (
            (self.kinds == "logger") & ~np.isin(np.arange(len(entries)), self.logger)
        )
        peers = [one.kind for one in site.cameras]
        self.peers = np.arange(len(entries))
        """Instruments with one number here are expected to send equally often."""
        self.peers[self.cameras] = self.cameras.argmax() + np.array([*map(peers.index, peers)], int)
        self.peers = np.where(self.logger < 0, self.peers, self.logger)
        self.columns = lru_cache(16)(self._columns)

    def _columns(self, states: bytes) -> dict[str, tuple[str, ...]]:
        own = np.frombuffer(states, np.int8)
        return {
            name: tuple(self.labels[k] for k in np.flatnonzero(own == code))
            for code, name in enumerate(STATES)
        }


_roster = site_cache(2)(_Roster)


@dataclass(frozen=True)
class Verdicts:
    """Each instrument's state at one tick as an index into STATES, or -1, and the `findings`."""

    state: InstrumentsState
    states: Array
    findings: list[str]

    def failed_cameras(self, model: SiteModel) -> frozenset[str]:
        """The ids of the cameras that are silent or wrong."""
        index = _roster(model).index
        return frozenset(k for k in model.cameras if self.states[index["camera", k]] >= _SILENT)

    def columns(self, model: SiteModel) -> dict[str, tuple[str, ...]]:
        """The columns of `ticks` that list the instruments in each state."""
        return _roster(model).columns(self.states.tobytes())


def judge_instruments(
    last: InstrumentsState,
    model: SiteModel,
    tick: Tick,
    accepted: AcceptedFrames,
    screened: Screened,
    now: Conditions,
) -> Verdicts:
    """Judge each instrument by what it has sent, up to and with this tick."""
    roster, time = _roster(model), tick.time
    if last.labels != roster.labels:
        last = InstrumentsState(roster.labels, np.zeros((_FLAWED + 1, len(roster.labels))), time)
        last.memory[[_HEARD, _INTERVAL]] = np.nan
    judged = (now.sun.elevation >= roster.lowest_sun) & (roster.start <= time) & (time < roster.end)
    memory, states = last.memory.copy(), np.empty(len(judged), np.int8)
    told = np.zeros(len(judged), bool)
    # While no instrument sends there are no ticks, and none is more to blame than the others.
    elapsed = float(min(time - last.time, max(_MINUTE, model.site.maps.period)))
    sent = _sent(roster, tick, accepted, screened)
    known = roster.period, roster.peers, roster.logger, roster.sporadic, roster.cameras
    _follow(memory, float(time), elapsed, sent, judged, *known, states, told)
    findings = [_finding(roster, memory, k, states[k], time) for k in told.nonzero()[0].tolist()]
    return Verdicts(InstrumentsState(roster.labels, memory, time), states, findings)


def add_source_verdicts(
    verdicts: Verdicts, model: SiteModel, estimates: Iterable[SourceProducts]
) -> Verdicts:
    """A camera that a source leaves out is wrong, and one that it has a finding on is degraded."""
    if not model.cameras:
        return verdicts
    roster, state, states = _roster(model), verdicts.state, verdicts.states.copy()
    memory, left_out = state.memory.copy(), list[int]()
    for estimate in estimates:
        left_out += [roster.index["camera", key] for key in estimate.left_out]
        for name in {name for text in estimate.findings for name in subjects(text)}:
            memory[_FLAWED, [name == one for one in roster.labels]] = state.time + _FLAW_STANDS
    states[(states == _WORKING) & (memory[_FLAWED] > state.time)] = _DEGRADED
    states[left_out] = _WRONG
    return Verdicts(replace(state, memory=memory), states, verdicts.findings)


def _sent(roster: _Roster, tick: Tick, accepted: AcceptedFrames, screened: Screened) -> Array:
    """What each instrument sent at this tick: nothing, something usable, or a fault's code."""
    sent, index = np.full(len(roster.labels), _NOTHING, np.int8), roster.index
    _add_samples(sent, screened.samples.sensor, screened.flags, _SAMPLE_FAULTS)
    for block in tick.readings:
        if (k := index.get(("logger", block.logger))) is not None:
            sent[k] = _USABLE
    if roster.has_weather:
        sent[[*_channels(roster, tick)]] = _USABLE
    for reject in sorted((*tick.rejects, *accepted.rejects)):
        if (k := index.get(("camera", reject.camera))) is not None:
            sent[k] = _CODES[_FRAME_FAULTS.get(reject.cause, "junk")]
    for key, frame in (accepted.ground | accepted.sky).items():
        sent[index["camera", key]] = _CODES["blank"] if frame.blank else _USABLE
    for edge in tick.edges:
        sent[index["css", edge.sensor]] = _USABLE
    return sent


def _channels(roster: _Roster, tick: Tick) -> Iterator[int]:
    """The thermometers that have a value, and the ceilometers, which have none under no cloud."""
    for block in tick.readings:
        for column, key in enumerate(block.sensors):
            if ("ceilometer", key) in roster.index:
                yield roster.index["ceilometer", key]
            elif ("thermometer", key) in roster.index and np.isfinite(
                block.values[:, column]
            ).any():
                yield roster.index["thermometer", key]


@compiled
def _add_samples(sent: Array, sensor: IntArray, flags: Array, faults: Array) -> None:
    for k in range(len(sensor)):
        if not flags[k] & 1 and sent[sensor[k]] != _USABLE:  # Bit 1 is SampleFlag.MISSING.
            sent[sensor[k]] = faults[flags[k] & 255]


@compiled
def _follow(
    memory: FloatArray,
    time: float,
    elapsed: float,
    sent: Array,
    judged: BoolArray,
    period: FloatArray,
    peers: IntArray,
    logger: IntArray,
    sporadic: BoolArray,
    cameras: BoolArray,
    states: Array,
    told: BoolArray,
) -> None:
    """Add a tick to the `memory`, and fill in the `states` and which are `told` as findings."""
    shown = np.full(len(sent), np.nan)
    for k in range(len(sent)):
        _add_input(memory[:, k], time, elapsed, sent[k], judged[k], period[k])
        shown[peers[k]] = np.fmin(shown[peers[k]], memory[_INTERVAL, k])
    for k in range(len(sent)):
        own = memory[:, k]
        interval = shown[peers[k]] if np.isnan(own[_INTERVAL]) else own[_INTERVAL]
        overdue = _overdue(_FIRST_INTERVAL if np.isnan(interval) else interval, period[k])
        if not judged[k] or sporadic[k]:
            states[k] = _WORKING if sent[k] == _USABLE else _NOT_JUDGED
        elif own[_QUIET] > overdue:
            unheard = np.isnan(own[_HEARD]) and own[_QUIET] > _overdue(_FIRST_INTERVAL, period[k])
            states[k], told[k] = _SILENT, unheard or own[_QUIET] > _PATIENCE * overdue
        elif own[_SHARE] >= _WRONG_FROM or (
            own[_RUN] >= _FEWEST_FAULTS and own[_UNUSABLE] >= _MINUTE
        ):
            states[k], told[k] = _WRONG, cameras[k] or time - own[_SINCE] >= _SENSOR_FINDING_AFTER
            if own[_FAULT] in _BY_COMPARISON:
                told[k] = own[_UNUSABLE] >= _DOUBT_LASTS
        elif own[_SHARE] >= _DEGRADED_FROM:
            states[k], told[k] = _DEGRADED, cameras[k]
        else:
            states[k] = _NOT_JUDGED if np.isnan(own[_HEARD]) else _WORKING
    for k in range(len(sent)):  # A logger's silence explains its sensors'.
        if logger[k] >= 0 and memory[_QUIET, logger[k]] > memory[_QUIET, k] / _PATIENCE:
            told[k] = False


def _overdue(interval: float, period: float) -> float:
    return max(_MINUTE, _OVERDUE * max(interval, period))


def _add_input(
    own: FloatArray, time: float, elapsed: float, sent: int, judged: bool, period: float
) -> None:
    own[_QUIET], own[_UNUSABLE] = own[_QUIET] + elapsed, own[_UNUSABLE] + elapsed
    if sent != _NOTHING:
        if not np.isnan(own[_HEARD]):  # An outage must not become the usual interval.
            usual = _FIRST_INTERVAL if np.isnan(own[_INTERVAL]) else own[_INTERVAL]
            interval = min(time - own[_HEARD], _PATIENCE * _overdue(usual, period))
            own[_INTERVAL] = np.fmax(interval, _INTERVAL_FADES * own[_INTERVAL])
        own[_HEARD], own[_QUIET] = time, 0
        if sent == _USABLE:
            own[_UNUSABLE], own[_RUN], own[_SHARE] = 0, 0, own[_SHARE] * (1 - _WEIGHT)
        else:
            if own[_SHARE] < _WEIGHT / 2:
                own[_SINCE] = time
            own[_RUN], own[_FAULT] = own[_RUN] + 1, sent
            own[_SHARE] += _WEIGHT * (1 - own[_SHARE])
    if not judged:
        own[_QUIET] = own[_UNUSABLE] = own[_RUN] = own[_SHARE] = 0


def _finding(roster: _Roster, memory: FloatArray, k: int, state: int, time: int) -> str:
    def span(start: float) -> str:
        return f"from {to_datetime(int(start)):%Y-%m-%d %H:%M} to {to_datetime(time):%H:%M} UTC"

    if state != _SILENT:
        flaw, cure = list(_FAULTS.values())[int(memory[_FAULT, k]) - 1]
        return f"{roster.labels[k]} {flaw}: {span(memory[_SINCE, k])}. {cure}"
    start = time - memory[_QUIET, k] if np.isnan(memory[_HEARD, k]) else memory[_HEARD, k]
    cure = _SILENT_CURES.get(roster.kinds[k], _CHANNEL_CURE)
    return f"{roster.labels[k]} is silent: {span(start)}. {cure}"

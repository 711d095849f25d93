"""A tick's inputs, and the checks on frames that need the frames before them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ..schemas.arrays import FloatArray
from ..schemas.clock import MICRO
from ..schemas.inputs import Cause, Readings, Reject
from .brackets import merge_brackets
from .css.fit import Edge
from .model import SiteModel
from .observe import Observation, Skipped

Seen = Observation | Edge | Reject | Skipped
"""What has become of a frame."""

CLOCK_TOLERANCE = 20.0
"""Seconds that a frame's header may differ from its name, as when a server names it on arrival."""
SETTLED_AT_ONCE, SETTLED_LATER = 3, 40
"""Frames in a row that make a new offset the usual one: at a day's start, and after a jump."""
_DIGESTS = 4


@dataclass(frozen=True)
class Tick:
    """Everything stamped nearer to `time`, in seconds, than to any other tick. In any order."""

    time: int
    observations: tuple[Observation, ...] = ()
    readings: tuple[Readings, ...] = ()
    rejects: tuple[Reject, ...] = ()
    skipped: tuple[Skipped, ...] = ()
    edges: tuple[Edge, ...] = ()

    @classmethod
    def of(cls, time: int, seen: Sequence[Seen], readings: Iterable[Readings]) -> Tick:
        return cls(
            time,
            tuple(item for item in seen if isinstance(item, Observation)),
            tuple(part for part in readings if part.times.size),
            tuple(item for item in seen if isinstance(item, Reject)),
            tuple(item for item in seen if isinstance(item, Skipped)),
            tuple(item for item in seen if isinstance(item, Edge)),
        )


@dataclass(frozen=True)
class CameraState:
    """What a camera's frames have been like today.

    `offset` is its usual header time minus its stamp. The last `run` frames had `odd_offset`.
    """

    digests: tuple[int, ...] = ()
    sizes: dict[str, int] = field(default_factory=dict)
    offset: float | None = None
    odd_offset: float = 0.0
    run: int = 0


@dataclass(frozen=True)
class Intake:
    """One frame for each camera that has one, in `signals` or `sky`. `surplus` counts spares."""

    cameras: dict[str, CameraState]
    signals: dict[str, FloatArray]
    rejects: list[Reject]
    surplus: int
    sky: dict[str, Observation]


def take_frames(cameras: Mapping[str, CameraState], model: SiteModel, tick: Tick) -> Intake:
    """Each camera's sound frame nearest to the tick."""
    states, chosen, period = dict(cameras), dict[str, Observation](), model.site.maps.period
    whole, rejects, surplus = merge_brackets(model, tick.observations)
    for seen in sorted(whole, key=lambda o: (abs(o.time - tick.time * MICRO), o.time, o.origin)):
        states[seen.camera], fault = _judge(states.get(seen.camera, CameraState()), model, seen)
        if not fault and (first := chosen.get(seen.camera)):
            own_period = model.cameras[seen.camera].period
            if own_period < period and abs(seen.time - first.time) >= own_period * MICRO / 2:
                surplus += 1
                continue
            fault = Cause.REPEATED, f"a repeated frame: {first.origin} stands for this tick"
        if fault:
            rejects.append(Reject(seen.time, seen.origin, *fault))
        else:
            chosen[seen.camera] = seen
    signals = {name: chosen[name].signal for name in sorted(chosen.keys() - model.domes.keys())}
    sky = {name: chosen[name] for name in sorted(chosen.keys() & model.domes.keys())}
    return Intake(states, signals, rejects, surplus, sky)


def _judge(
    state: CameraState, model: SiteModel, seen: Observation
) -> tuple[CameraState, tuple[Cause, str] | None]:
    lens, size = model.lenses[seen.camera], f"{seen.width} x {seen.height}"
    state = replace(state, sizes=state.sizes | {size: state.sizes.get(size, 0) + 1})
    usual = max(state.sizes, key=state.sizes.__getitem__)
    if size not in (usual, f"{lens.width} x {lens.height}"):
        return state, (Cause.WRONG_SIZE, f"the frame's size is {size}, but the others are {usual}")
    if seen.digest in state.digests:
        return state, (Cause.REPEATED, "a repeated frame: the picture is an earlier one's")

    if (offset := seen.clock_offset) is not None:
        if abs(offset - (state.offset or 0)) > CLOCK_TOLERANCE:
            run = state.run + 1 if abs(offset - state.odd_offset) <= CLOCK_TOLERANCE else 1
            if run < (SETTLED_AT_ONCE if state.offset is None else SETTLED_LATER):
                reason = f"the clock jumped: the frame's header is {offset:+.0f} s from its name"
                return replace(state, odd_offset=offset, run=run), (Cause.CLOCK, reason)
        state = replace(state, offset=offset, run=0)
    return replace(state, digests=(*state.digests, seen.digest)[-_DIGESTS:]), None

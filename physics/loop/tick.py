"""A tick's inputs, and the checks on its frames that need the frames before them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO
from ...schemas.failures import Failure
from ...schemas.inputs import Cause, ForecastRun, Readings, Reject
from ..css.cosine_fit import Edge
from ..frame_checks import is_repeat
from ..model import SiteModel
from ..observation import Observation
from .brackets import merge_brackets
from .observe import Skipped

FrameResult = Observation | Edge | Reject | Skipped | Failure
"""What has become of a frame."""

CLOCK_TOLERANCE = 20.0
"""Seconds that a frame's header may differ from its name, as when a server names it on arrival."""
SETTLED_AT_ONCE, SETTLED_LATER = 3, 40
"""How many frames in a row establish a new offset: at a day's start, and after a jump."""
_DIGESTS = 4
"""A frame is compared with this many earlier ones, to see whether it is a repeat."""


@dataclass(frozen=True)
class Tick:
    """Everything stamped nearer to `time`, in seconds, than to any other tick. In any order.

    `forecasts` are the outside forecasts' runs that stand at it, whenever they came.
    """

    time: int
    observations: tuple[Observation, ...] = ()
    readings: tuple[Readings, ...] = ()
    rejects: tuple[Reject, ...] = ()
    skipped: tuple[Skipped, ...] = ()
    edges: tuple[Edge, ...] = ()
    failures: tuple[Failure, ...] = ()
    forecasts: tuple[ForecastRun, ...] = ()

    @classmethod
    def of(
        cls,
        time: int,
        results: Sequence[FrameResult],
        readings: Iterable[Readings],
        forecasts: tuple[ForecastRun, ...] = (),
    ) -> Tick:
        return cls(
            time,
            tuple(item for item in results if isinstance(item, Observation)),
            tuple(part for part in readings if part.times.size),
            tuple(item for item in results if isinstance(item, Reject)),
            tuple(item for item in results if isinstance(item, Skipped)),
            tuple(item for item in results if isinstance(item, Edge)),
            tuple(sorted((item for item in results if isinstance(item, Failure)), key=str)),
            forecasts,
        )


@dataclass(frozen=True)
class CameraState:
    """What a camera's frames have been like today: their last checksums and a count of their sizes.

    `offset` is the established time in their headers minus their stamp, in seconds. The last `run`
    frames had `odd_offset` instead. `tiles` are the checksums of the last sound frame's tiles.
    """

    digests: tuple[int, ...] = ()
    sizes: dict[str, int] = field(default_factory=dict)
    offset: float | None = None
    odd_offset: float = 0.0
    run: int = 0
    tiles: bytes = b""


@dataclass(frozen=True)
class AcceptedFrames:
    """At most one frame for each camera: shadow cameras' in `signals`, and sky cameras' in `sky`.

    `cameras` is their new state, and `surplus` counts the sound frames that were not needed.
    """

    cameras: dict[str, CameraState]
    signals: dict[str, FloatArray]
    rejects: list[Reject]
    surplus: int
    sky: dict[str, Observation]
    ground: dict[str, Observation] = field(default_factory=dict)
    """The observations that `signals` are from."""


def accept_frames(
    cameras: Mapping[str, CameraState], model: SiteModel, tick: Tick
) -> AcceptedFrames:
    """Choose each camera's sound frame nearest to the tick, and reject the faulty ones."""
    states, chosen, period = dict(cameras), dict[str, Observation](), model.site.maps.period
    whole, rejects, surplus = merge_brackets(model, tick.observations)
    for observation in sorted(
        whole, key=lambda o: (abs(o.time - tick.time * MICRO), o.time, o.origin)
    ):
        states[observation.camera], fault = _check_frame(
            states.get(observation.camera, CameraState()), model, observation
        )
        if not fault and (first := chosen.get(observation.camera)):
            own_period = model.cameras[observation.camera].period
            if own_period < period and abs(observation.time - first.time) >= own_period * MICRO / 2:
                surplus += 1
                continue
            fault = Cause.REPEATED, f"a repeated frame: {first.origin} stands for this tick"
        if fault:
            rejects.append(Reject(observation.time, observation.origin, *fault, observation.camera))
        else:
            chosen[observation.camera] = observation
    signals = {name: chosen[name].signal for name in sorted(chosen.keys() - model.domes.keys())}
    sky = {name: chosen[name] for name in sorted(chosen.keys() & model.domes.keys())}
    ground = {name: chosen[name] for name in signals}
    return AcceptedFrames(states, signals, rejects, surplus, sky, ground)


def _check_frame(
    state: CameraState, model: SiteModel, observation: Observation
) -> tuple[CameraState, tuple[Cause, str] | None]:
    lens, size = model.lenses[observation.camera], f"{observation.width} x {observation.height}"
    state = replace(state, sizes=state.sizes | {size: state.sizes.get(size, 0) + 1})
    commonest = max(state.sizes, key=state.sizes.__getitem__)
    if size not in (commonest, f"{lens.width} x {lens.height}"):
        return state, (
            Cause.WRONG_SIZE,
            f"the frame's size is {size}, but the others are {commonest}",
        )
    if observation.digest in state.digests or is_repeat(observation.tiles, state.tiles):
        return state, (Cause.REPEATED, "a repeated frame: the picture is an earlier one's")

    if (offset := observation.clock_offset) is not None:
        if abs(offset - (state.offset or 0)) > CLOCK_TOLERANCE:
            run = state.run + 1 if abs(offset - state.odd_offset) <= CLOCK_TOLERANCE else 1
            if run < (SETTLED_AT_ONCE if state.offset is None else SETTLED_LATER):
                reason = f"the clock jumped: the frame's header is {offset:+.0f} s from its name"
                return replace(state, odd_offset=offset, run=run), (Cause.CLOCK, reason)
        state = replace(state, offset=offset, run=0)
    digests = (*state.digests, observation.digest)[-_DIGESTS:]
    return replace(state, digests=digests, tiles=observation.tiles), None

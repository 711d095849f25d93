"""Keeps an error in the methods to the input and the tick that it came from.

The step is pure, so a tick that fails can be tried again with less. What is tried depends on the
tick and the state alone, so a stream and a replay give the same rows.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace

from ...schemas.clock import MICRO
from ...schemas.errors import BadInput, SunfieldError
from ...schemas.inputs import Cause, Frame, Reject
from ...schemas.tables import reject_rows
from ..css.cosine_fit import Edge
from ..model import SiteModel
from ..observation import Observation
from .observe import observe
from .step import Library, Products, State, step
from .tick import Tick

_PARTS = {
    "the nowcasts": ("nowcast",),
    "the sky cameras": ("sky",),
    "the shadow cameras": ("shadow", "corrections"),
    "the sensors": ("radiometry", "network", "css", "events"),
}
"""The parts of the state that can be begun afresh, each on its own."""
_RESET_FIRST_EVERY = 300
"""Seconds. A spoilt state fails with every frame, so now and then it is suspected first."""
_log = logging.getLogger("sunfield.methods")


def is_contained(error: Exception) -> bool:
    """Whether an error comes from the input and the code, and not from the machine or a service."""
    outside = isinstance(error, SunfieldError | MemoryError | OSError)
    return isinstance(error, BadInput) or not outside


def _reason(error: Exception) -> str:
    text = " ".join(str(error).split())[:200]
    return f"sunfield failed on it with {type(error).__name__}: {text}"


def observe_contained(model: SiteModel, frame: Frame) -> Observation | Edge | Reject:
    """Observe a frame. One that makes the code fail is rejected, with the error as the reason."""
    try:
        return observe(model, frame)
    except Exception as error:
        if not is_contained(error):
            raise
        _log.info("%s could not be observed", frame.origin, exc_info=True)
        time = model.recorders[frame.camera].true_time(frame.time)
        return Reject(time, frame.origin, Cause.FAILED, _reason(error))


def step_contained(
    model: SiteModel, library: Library, state: State, tick: Tick
) -> tuple[State, Products]:
    """Step a tick. If the code fails, leave out what it needs to pass, and list that in `rejects`.

    That is one camera or logger, or else a part of the state, or else all frames, or all input.
    """
    try:
        return step(model, library, state, tick)
    except Exception as error:
        if not is_contained(error):
            raise
        _log.info("the tick %d could not be stepped", tick.time, exc_info=True)
        reason = _reason(error)
    fresh = State.fresh(model, library, tick.time)
    for earlier, less in _attempts(state, fresh, tick, reason):
        try:
            return step(model, library, earlier, less)
        except Exception as error:
            if not is_contained(error):
                raise
    lost = [*_without(tick, None, reason).rejects, _whole_tick(tick, reason)]
    return state, Products(tick.time, {}, {"rejects": [reject_rows(sorted(lost))]})


def _attempts(state: State, fresh: State, tick: Tick, reason: str) -> Iterator[tuple[State, Tick]]:
    frames = sorted({_source(one) for one in _frames(tick)})
    loggers = sorted({f"logger {part.logger}" for part in tick.readings})
    without_one = [(state, _without(tick, {name}, reason)) for name in (*frames, *loggers)]
    resets = []
    for part, names in _PARTS.items():
        begun = replace(state, **{name: getattr(fresh, name) for name in names})
        said = f"{reason}. What it remembered of {part} was dropped."
        resets.append((begun, replace(tick, rejects=(*tick.rejects, _whole_tick(tick, said)))))
    suspect = tick.time % _RESET_FIRST_EVERY == 0
    yield from (*resets, *without_one) if suspect else (*without_one, *resets)
    yield state, _without(tick, {*frames}, reason)
    yield state, _without(tick, None, reason)


def _frames(tick: Tick) -> list[Observation | Edge]:
    return [*tick.observations, *tick.edges]


def _source(frame: Observation | Edge) -> str:
    return f"speed sensor {frame.sensor}" if isinstance(frame, Edge) else f"camera {frame.camera}"


def _whole_tick(tick: Tick, reason: str) -> Reject:
    return Reject(tick.time * MICRO, "the tick", Cause.FAILED, reason)


def _without(tick: Tick, sources: set[str] | None, reason: str) -> Tick:
    """The tick with the input of these cameras and loggers, or else of all, among its rejects."""

    def kept(source: str) -> bool:
        return sources is not None and source not in sources

    lost = {
        (one.time, _source(one) if isinstance(one, Edge) else one.origin)
        for one in _frames(tick)
        if not kept(_source(one))
    }
    loggers = {f"logger {part.logger}" for part in tick.readings}
    lost |= {(tick.time * MICRO, name) for name in loggers if not kept(name)}
    return replace(
        tick,
        observations=tuple(one for one in tick.observations if kept(_source(one))),
        edges=tuple(one for one in tick.edges if kept(_source(one))),
        readings=tuple(part for part in tick.readings if kept(f"logger {part.logger}")),
        rejects=(*tick.rejects, *(Reject(*one, Cause.FAILED, reason) for one in sorted(lost))),
    )

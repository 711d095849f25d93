"""Keeps an error in the code to the part and the tick that it came from.

It is no input's fault, so nothing is rejected for it. It becomes a Failure among the tick's
products, and whoever runs the loop must not take that tick for done. The step is pure, so a tick
that fails can be tried again with less.
"""

from collections.abc import Iterator
from dataclasses import replace

from ...schemas.errors import BadInput, Damaged, SunfieldError
from ...schemas.failures import Failure
from ...schemas.inputs import Frame, Reject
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


def is_contained(error: Exception) -> bool:
    """Whether other work can go on after an error. It cannot if a disk or a service fails."""
    outside = isinstance(error, SunfieldError | OSError)
    return isinstance(error, BadInput | Damaged) or not outside


def observe_contained(model: SiteModel, frame: Frame) -> Observation | Edge | Reject | Failure:
    """Observe a frame, or give the Failure of the code."""
    try:
        return observe(model, frame)
    except Exception as error:
        if not is_contained(error):
            raise
        return Failure.of(f'observing "{frame.camera}"', error)


def step_contained(
    model: SiteModel, library: Library, state: State, tick: Tick
) -> tuple[State, Products]:
    """Step a tick. If the code fails, leave out what it needs to pass, and give the Failure too.

    That is one camera or logger, or else a part of the state, or else all frames, or all input.
    """
    try:
        return step(model, library, state, tick)
    except Exception as error:
        if not is_contained(error):
            raise
        tick = replace(tick, failures=(*tick.failures, Failure.of("the step", error)))
    for earlier, less in _attempts(state, State.fresh(model, library, tick.time), tick):
        try:
            return step(model, library, earlier, less)
        except Exception as error:
            if not is_contained(error):
                raise
    rejects = [reject_rows(sorted(tick.rejects))] if tick.rejects else []
    return state, Products(tick.time, {}, {"rejects": rejects}, failures=tick.failures)


def _attempts(state: State, fresh: State, tick: Tick) -> Iterator[tuple[State, Tick]]:
    frames = sorted({*map(_source, tick.observations), *map(_source, tick.edges)})
    loggers = sorted({f"logger {part.logger}" for part in tick.readings})
    without_one = [(state, _without(tick, {name})) for name in (*frames, *loggers)]
    resets = [
        (replace(state, **{name: getattr(fresh, name) for name in names}), tick)
        for names in _PARTS.values()
    ]
    suspect = tick.time % _RESET_FIRST_EVERY == 0
    yield from (*resets, *without_one) if suspect else (*without_one, *resets)
    yield state, _without(tick, {*frames})
    yield state, _without(tick, {*frames, *loggers})


def _source(frame: Observation | Edge) -> str:
    return f"speed sensor {frame.sensor}" if isinstance(frame, Edge) else f"camera {frame.camera}"


def _without(tick: Tick, sources: set[str]) -> Tick:
    """The tick without the input of these cameras and loggers."""
    return replace(
        tick,
        observations=tuple(one for one in tick.observations if _source(one) not in sources),
        edges=tuple(one for one in tick.edges if _source(one) not in sources),
        readings=tuple(part for part in tick.readings if f"logger {part.logger}" not in sources),
    )

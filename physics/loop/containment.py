"""Keeps an error in the code outside the sources and the post-processor to its frame or its tick.

It is no input's fault, so nothing is rejected for it. It becomes a Failure among the tick's
products, and whoever runs the loop must not take that tick for done.
"""

from collections.abc import Sequence
from dataclasses import replace

from ...schemas.failures import Failure
from ...schemas.inputs import Frame, Reject
from ...schemas.tables import reject_rows
from ..css.cosine_fit import Edge
from ..guard import Guard
from ..guard import is_contained as is_contained
from ..library import Library
from ..model import SiteModel
from ..observation import Observation
from .observe import observe
from .state import State
from .step import Products, step, step_span
from .tick import Tick

_STEP = "the step"


def observe_contained(model: SiteModel, frame: Frame) -> Observation | Edge | Reject | Failure:
    """Observe a frame, or give the Failure of the code."""
    guard = Guard(frame.time, {})
    with guard.around(f'observing "{frame.camera}"'):
        return observe(model, frame)
    return guard.failures[0]


def step_contained(
    model: SiteModel, library: Library, state: State, tick: Tick
) -> tuple[State, Products]:
    """Step a tick. If the step's own code fails, try it with less, and give the Failure too.

    It is tried without its readings, without its frames, and with the step's own part of the state
    begun afresh. After an earlier failure, that state is suspected first.
    """
    guard = Guard(tick.time, state.failed, tick.failures)
    with guard.around(_STEP):
        return step(model, library, state, tick)
    tick = replace(tick, failures=tuple(guard.failures))
    fresh = State.fresh(model, library, tick.time)
    afresh = replace(fresh, sources=state.sources, post_processor=state.post_processor), tick
    less = (state, replace(tick, readings=())), (state, replace(tick, observations=(), edges=()))
    for attempt in (afresh, *less) if guard.failed_lately(_STEP) else (*less, afresh):
        with guard.around(_STEP):
            return step(model, library, *attempt)
    rejects = [reject_rows(sorted(tick.rejects))] if tick.rejects else []
    return state, Products(tick.time, {}, {"rejects": rejects}, failures=tick.failures)


def step_span_contained(
    model: SiteModel, library: Library, state: State, ticks: Sequence[Tick]
) -> tuple[State, list[Products]]:
    """Step a span. If the step's own code fails, go tick by tick, so that no other pays for it."""
    if len(ticks) > 1:
        with Guard(ticks[0].time, {}).around(_STEP):
            return step_span(model, library, state, ticks)
    found = []
    for tick in ticks:
        state, products = step_contained(model, library, state, tick)
        found.append(products)
    return state, found

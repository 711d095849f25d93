"""Calls each of a site's sources, so that one that fails loses only its own results.

A plug-in's state is a snapshot between the calls. So it cannot be changed in place, and a stream
that goes on from a checkpoint gets just what a replay does.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from ..guard import Guard
from ..radiometry.transposition import global_horizontal
from ..sources.conversion import to_moments, to_products
from ..sources.interface import Inputs, MomentForecast, Source, SourceProducts, part_of
from ..sources.order import BUILT_IN, idle_sources, sources_of, update_order
from .state import pack, unpack

_NOT_STARTED, _NOTHING = object(), SourceProducts()


def update_sources(
    states: Mapping[str, Any], inputs: Inputs, changed: bool, guard: Guard
) -> tuple[dict[str, Any], dict[str, SourceProducts]]:
    """Each source's next state and its estimate, by name. One that fails keeps its state.

    With `changed`, the states are from other settings of the nowcasts or from other plug-ins.
    """
    model, idle = inputs.model, idle_sources(inputs.model)
    estimates = {source.name: _NOTHING for source in sources_of(model)}
    following = {name: states[name] for name in idle if name in states}
    for source in (one for one in update_order(model) if one.name not in idle):
        name, state = source.name, states.get(source.name, _NOT_STARTED)
        if changed and state is not _NOT_STARTED:  # A plug-in's may be another version's.
            ours = name in BUILT_IN
            state = source.restart(state, model, inputs.library) if ours else _NOT_STARTED
        update = partial(_update, source, _seen_by(source, inputs, estimates))
        if made := guard.advance(part_of(source), update, state, lambda: _NOT_STARTED):
            state, estimates[name] = made
        if state is not _NOT_STARTED:
            following[name] = state
    return {name: following[name] for name in estimates if name in following}, estimates


def forecast_sources(
    states: Mapping[str, Any], inputs: Inputs, guard: Guard
) -> dict[str, MomentForecast]:
    """The forecast of each source that has one, by name.

    One whose update failed has none, and nor has one that does not trust itself.
    """
    forecasts, failed = {}, {failure.part for failure in guard.failures}
    idle = idle_sources(inputs.model)
    for source in (one for one in sources_of(inputs.model) if one.name not in idle):
        if part_of(source) not in failed and inputs.estimates[source.name].trusted:
            with guard.around(part_of(source)):
                own = _seen_by(source, inputs, inputs.estimates, source.name)
                forecast = source.forecast(_opened(source, states[source.name]), own)
                if forecast is not None:
                    forecasts[source.name] = to_moments(source, forecast, own)
    return forecasts


def _update(source: Source[Any], inputs: Inputs, state: Any) -> tuple[Any, SourceProducts]:
    fresh = state is _NOT_STARTED
    made = source.update(
        source.start(inputs.model, inputs.library) if fresh else _opened(source, state), inputs
    )
    if not isinstance(made, tuple) or len(made) != 2:
        raise TypeError("update must give the state and the estimate, as in `return state, None`")
    state = made[0] if source.name in BUILT_IN else pack(source, made[0])
    return state, to_products(source, made[1], inputs)


def _opened(source: Source[Any], state: Any) -> Any:
    return state if source.name in BUILT_IN else unpack(source, state)


def _seen_by(
    source: Source[Any], inputs: Inputs, estimates: Mapping[str, SourceProducts], *more: str
) -> Inputs:
    """The inputs with the estimates that a source needs. A plug-in gets copies, with GHI."""
    seen = {name: estimates[name] for name in (*source.needs, *more)}
    for name, one in seen.items() if source.name not in BUILT_IN else ():
        if own := one.irradiance:
            ghi = global_horizontal(own.dni, own.dhi, one.sun or inputs.conditions.sun)
            seen[name] = replace(one, ghi=ghi, **{k: v.copy() for k, v in vars(own).items()})
    return replace(inputs, estimates=seen)

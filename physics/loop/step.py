"""The step, which turns a state and a tick into the next state and the tick's products.

It is a pure function, and its state is the only memory that the pipeline has within a day.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from ...schemas.columns import Rows, build_batches
from ...schemas.failures import Failure
from ...schemas.tables import SCORES
from ..guard import Guard
from ..library import Library as Library
from ..model import SiteModel
from ..nowcast.targets import targets_of
from ..postprocessing.post_processor import open_metrics, post_process, settings_of
from ..postprocessing.state import PostProcessorState
from ..results import Bands
from ..sources.order import sources_of
from ..validation.comparisons import close_hour
from ..validation.verification import ObservedTargets
from .present import Present, estimate_ticks
from .scoring import Unscored, score_ticks
from .source_calls import forecast_sources
from .state import STATE_VERSION as STATE_VERSION
from .state import State as State
from .tick import Tick
from .tick_rows import add_failures
from .tick_rows import sample_rows as sample_rows
from .trained import complete_rows, trained_nowcast

Nowcasts = dict[str, list[Bands]]
"""Each source's maps by lead."""
_POST_PROCESSOR = "the post-processor"


@dataclass(frozen=True)
class Products:
    """What one tick gave.

    Parameters
    ----------
    time : int
        The tick, in seconds since 1970.
    maps : dict
        By source, a dict of arrays by band, in W/m² and with row 0 north.
    rows : dict
        By table, a list of Arrow batches. A table without rows may be left out.
    nowcasts : dict
        By source, such a dict of arrays for each lead.
    failures : tuple of Failure
        If there are any, some results are lacking.

    Examples
    --------
    >>> def count_rows(products):
    ...     return sum(len(batch) for batch in products.rows.get("points", ()))
    >>> count_rows(Products(1713434400, {}, {}))
    0
    """

    time: int
    maps: dict[str, Bands]
    rows: Rows
    nowcasts: Nowcasts = field(default_factory=dict)
    failures: tuple[Failure, ...] = ()


def step(model: SiteModel, library: Library, state: State, tick: Tick) -> tuple[State, Products]:
    """Compute one tick's products, and the state for the next.

    Ticks must come in time order and within one day. A tick without any input is left out. A source
    whose code fails loses its own rows, and the post-processor those of the nowcasts.
    """
    state, (products,) = step_span(model, library, state, [tick])
    return state, products


def step_span(
    model: SiteModel, library: Library, state: State, ticks: Sequence[Tick]
) -> tuple[State, list[Products]]:
    """The same as a `step` for each of the ticks of one of the `spans`, but faster.

    Data flows one way, so each stage takes all ticks before the next begins. Those that learn
    nothing take them in one go: the screening, the scores, and the tables.
    """
    failed = state.failed
    state, presents = estimate_ticks(model, library, state, ticks)
    learnt, guards, nowcasts, unscored = state.post_processor, [], [], []
    for present in presents:
        guard = Guard(present.inputs.time, failed, present.failures)
        learnt, maps, observed = _nowcast(learnt, present, guard)
        failed = guard.failed
        guards.append(guard)
        nowcasts.append(maps)
        unscored.append(Unscored(present.at_sensors, observed, present.rows))
    state = replace(state, post_processor=learnt)
    if model.site.output.has(*SCORES):
        state = score_ticks(state, model, unscored, guards[0])
    for present, guard in zip(presents, guards, strict=True):
        add_failures(present.rows["ticks"][0], guard.failures)
    build_batches(present.rows for present in presents)
    products = [
        Products(
            tick.time, one.maps, complete_rows(model, tick.time, one.rows), maps, (*guard.failures,)
        )
        for tick, one, maps, guard in zip(ticks, presents, nowcasts, guards, strict=True)
    ]
    in_scoring = {one.part: ticks[0].time for one in guards[0].failures}
    return replace(state, failed=in_scoring | failed), products


def _nowcast(
    learnt: PostProcessorState, present: Present, guard: Guard
) -> tuple[PostProcessorState, Nowcasts, ObservedTargets | None]:
    """Run the post-processor at a tick, and add its rows to the present's."""
    inputs, model = present.inputs, present.inputs.model

    def work(
        state: PostProcessorState,
    ) -> tuple[PostProcessorState, Nowcasts, Rows, ObservedTargets]:
        told = (one.conditions for one in inputs.estimates.values() if one.conditions)
        terrain = model.nowcast_terrain  # Relief moves shadows in from beyond the targets.
        grid = terrain.grid if terrain.relief else targets_of(model).whole or terrain.grid
        ahead = replace(inputs, conditions=next(told, inputs.conditions), grid=grid)
        forecasts = forecast_sources(present.states, ahead, guard) if ahead.issuing else {}
        trained = trained_nowcast(present.trained, model, inputs.time, guard)
        given = sources_of(model), forecasts, present.power
        return post_process(state, ahead, *given, guard, trained)

    start = partial(PostProcessorState, settings_of(model))
    if model.site.nowcasts.horizon and (
        made := guard.advance(_POST_PROCESSOR, work, learnt, start)
    ):
        learnt, nowcasts, rows, observed = made
        for table, parts in rows.items():
            present.rows[table] += parts
        return learnt, nowcasts, observed
    return learnt, {}, None


def finish(model: SiteModel, state: State, time: int) -> Products:
    """The products that are still open after the last tick, at `time`: that hour's metrics."""
    metrics = [*close_hour(state.validation, model), *open_metrics(state.post_processor, model)]
    return Products(time, {}, complete_rows(model, time, {"metrics": metrics}))

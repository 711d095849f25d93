"""The step, which turns a state and a tick into the next state and the tick's products.

It is a pure function, and its state is the only memory that the pipeline has within a day.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from ...schemas.columns import Columns, build_batches
from ...schemas.failures import Failure
from ...schemas.inputs import Cause
from ...schemas.tables import SCORES, TABLES, TILED, reject_rows
from ..guard import Guard
from ..library import Library as Library
from ..model import SiteModel
from ..nowcast.targets import targets_of
from ..postprocessing.post_processor import open_metrics, post_process, settings_of
from ..postprocessing.state import PostProcessorState
from ..radiometry.clearsky import Turbidity
from ..radiometry.conditions import Conditions, RadiometryState, Screened, measure_ticks
from ..results import Bands
from ..sources.interface import Inputs, Rows
from ..sources.order import sources_of
from ..validation.comparisons import close_hour
from ..validation.verification import ObservedTargets
from .instruments import add_source_verdicts, judge_instruments
from .observe import SkyAtNight
from .present import present_products
from .scoring import Unscored, score_ticks
from .source_calls import forecast_sources, update_sources
from .state import STATE_VERSION as STATE_VERSION
from .state import State as State
from .tick import Tick, accept_frames
from .tick_rows import sample_columns, tick_row
from .tick_rows import sample_rows as sample_rows
from .trained import complete_rows, trained_nowcast

Nowcasts = dict[str, list[Bands]]
"""Each source's maps by lead."""
_FLAT_TABLES = tuple(table for table in TABLES if table not in (*TILED, "trough"))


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

    What nothing learns from is done for all at once: the screening, the scores, and the tables.
    """
    stepped, site = list[_Stepped](), model.site
    # A sky camera gives the next tick its turbidity, and a plant's rows tell of its thermometers.
    for some in ([tick] for tick in ticks) if model.domes or site.blocks else [ticks]:
        readings = [(tick.time, tick.readings) for tick in some]
        radiometry, measured = measure_ticks(
            state.radiometry, site, model.sensors, readings, model.transposition
        )
        for tick, (screened, now) in zip(some, measured, strict=True):
            state, own = _advance(model, library, state, tick, radiometry, screened, now)
            stepped.append(own)
    if site.output.has(*SCORES):
        guard = stepped[0].guard
        state = score_ticks(state, model, [own.unscored for own in stepped], guard)
        state = replace(state, failed=guard.failed | state.failed) if guard.failures else state
    for own in stepped:
        own.unscored.rows["ticks"] = [own.tick_row(own.guard.failures)]
    build_batches(own.unscored.rows for own in stepped)
    return state, [
        Products(
            tick.time,
            maps,
            complete_rows(model, tick.time, unscored.rows),
            nowcasts,
            (*guard.failures,),
        )
        for tick, (maps, nowcasts, unscored, _, guard) in zip(ticks, stepped, strict=True)
    ]


class _Stepped(NamedTuple):
    """What a tick leaves. Its row of `ticks` waits for any failure in scoring it."""

    maps: dict[str, Bands]
    nowcasts: Nowcasts
    unscored: Unscored
    tick_row: Callable[[Sequence[Failure]], Columns]
    guard: Guard


def _advance(
    model: SiteModel,
    library: Library,
    state: State,
    tick: Tick,
    radiometry: RadiometryState,
    screened: Screened,
    now: Conditions,
) -> tuple[State, _Stepped]:
    """The part of a step that the next one depends on: the sources, and the post-processor."""
    time, guard = tick.time, Guard(tick.time, state.failed, tick.failures)
    accepted = accept_frames(state.cameras, model, tick)
    verdicts = judge_instruments(state.instruments, model, tick, accepted, screened, now)
    inputs = Inputs(
        model,
        library,
        now,
        screened,
        model.grid,
        frames=accepted.ground | accepted.sky,
        readings=tick.readings,
        edges=tick.edges,
        unlit=[skip.camera for skip in tick.skipped if isinstance(skip, SkyAtNight)],
        forecasts=tick.forecasts,
        failed=verdicts.failed_cameras(model),
        repeating={one.camera for one in accepted.rejects if one.cause == Cause.REPEATED},
    )

    changed = state.post_processor.settings != settings_of(model)
    states, estimates = update_sources(state.sources, inputs, changed, guard)
    inputs = replace(inputs, estimates=estimates)
    verdicts = add_source_verdicts(verdicts, model, estimates.values())
    rows: Rows = {table: [] for table in _FLAT_TABLES}
    rows["samples"] = [sample_columns(model, screened.measured.samples, screened.flags)]
    state, maps, power, compared = present_products(state, inputs, sources_of(model), guard, rows)

    def nowcast(
        learnt: PostProcessorState,
    ) -> tuple[PostProcessorState, Nowcasts, Rows, ObservedTargets]:
        best = next((one.conditions for one in estimates.values() if one.conditions), now)
        terrain = model.nowcast_terrain  # Relief moves shadows in from beyond the targets.
        grid = terrain.grid if terrain.relief else targets_of(model).whole or terrain.grid
        ahead = replace(inputs, conditions=best, grid=grid)
        forecasts = forecast_sources(states, ahead, guard) if ahead.issuing else {}
        trained = trained_nowcast(state.trained, model, time, guard)
        return post_process(learnt, ahead, sources_of(model), forecasts, power, guard, trained)

    start = partial(PostProcessorState, settings_of(model))
    learnt, nowcasts, observed = start() if changed else state.post_processor, Nowcasts(), None
    if model.site.nowcasts.horizon and (
        made := guard.advance("the post-processor", nowcast, learnt, start)
    ):
        learnt, nowcasts, more, observed = made
        rows |= {table: rows[table] + parts for table, parts in more.items()}

    if rejects := sorted([*tick.rejects, *accepted.rejects]):
        rows["rejects"] = [reject_rows(rejects)]
    if turbidity := next((one.turbidity for one in estimates.values() if one.turbidity), None):
        radiometry = replace(radiometry, turbidity=Turbidity(turbidity, time))
    following = replace(
        state,
        radiometry=radiometry,
        cameras=accepted.cameras,
        sources=states,
        post_processor=learnt,
        failed=guard.failed,
        instruments=verdicts.state,
    )
    row = partial(tick_row, inputs, tick, accepted, radiometry, verdicts)
    return following, _Stepped(maps, nowcasts, Unscored(compared, observed, rows), row, guard)


def finish(model: SiteModel, state: State, time: int) -> Products:
    """The products that are still open after the last tick, at `time`: that hour's metrics."""
    metrics = [*close_hour(state.validation, model), *open_metrics(state.post_processor, model)]
    return Products(time, {}, complete_rows(model, time, {"metrics": metrics}))

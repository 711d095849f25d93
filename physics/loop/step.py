"""The step, which turns a state and a tick into the next state and the tick's products.

It is a pure function, and its state is the only memory that the pipeline has within a day.
"""

from dataclasses import dataclass, field, replace
from functools import partial

from ...schemas.failures import Failure
from ...schemas.inputs import Cause
from ...schemas.tables import TABLES, TILED, reject_rows
from ..guard import Guard
from ..library import Library as Library
from ..model import SiteModel
from ..nowcast.targets import targets_of
from ..postprocessing.post_processor import open_metrics, post_process, settings_of
from ..postprocessing.state import PostProcessorState
from ..radiometry.clearsky import Turbidity
from ..radiometry.conditions import measure_conditions
from ..results import Bands
from ..sources.interface import Inputs, Rows
from ..sources.order import sources_of
from ..validation.comparisons import close_hour
from .instruments import add_source_verdicts, judge_instruments
from .observe import SkyAtNight
from .present import present_products
from .source_calls import forecast_sources, update_sources
from .state import STATE_VERSION as STATE_VERSION
from .state import State as State
from .tick import Tick, accept_frames
from .tick_rows import sample_rows as sample_rows
from .tick_rows import tick_row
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
    time, guard = tick.time, Guard(tick.time, state.failed, tick.failures)
    radiometry, screened, now = measure_conditions(
        state.radiometry, model.site, model.sensors, time, tick.readings, model.transposition
    )
    accepted = accept_frames(state.cameras, model, tick)
    unlit = [skip.camera for skip in tick.skipped if isinstance(skip, SkyAtNight)]
    frames = accepted.ground | accepted.sky
    inputs = Inputs(
        model, library, now, screened, model.grid, frames, tick.readings, tick.edges, unlit
    )
    inputs = replace(inputs, forecasts=tick.forecasts) if tick.forecasts else inputs
    verdicts = judge_instruments(state.instruments, model, tick, accepted, screened, now)
    if failed := verdicts.failed_cameras(model):
        inputs = replace(inputs, failed=failed)
    if repeating := {one.camera for one in accepted.rejects if one.cause == Cause.REPEATED}:
        inputs = replace(inputs, repeating=repeating)

    changed = state.post_processor.settings != settings_of(model)
    states, estimates = update_sources(state.sources, inputs, changed, guard)
    inputs = replace(inputs, estimates=estimates)
    verdicts = add_source_verdicts(verdicts, model, estimates.values())
    rows: Rows = {table: [] for table in _FLAT_TABLES}
    rows["samples"] = [sample_rows(model, screened.measured.samples, screened.flags)]
    state, maps, power = present_products(state, inputs, sources_of(model), guard, rows)

    def nowcast(learnt: PostProcessorState) -> tuple[PostProcessorState, Nowcasts, Rows]:
        best = next((one.conditions for one in estimates.values() if one.conditions), now)
        terrain = model.nowcast_terrain  # Relief moves shadows in from beyond the targets.
        grid = terrain.grid if terrain.relief else targets_of(model).whole or terrain.grid
        ahead = replace(inputs, conditions=best, grid=grid)
        forecasts = forecast_sources(states, ahead, guard) if ahead.issuing else {}
        trained = trained_nowcast(state.trained, model, time, guard)
        return post_process(learnt, ahead, sources_of(model), forecasts, power, guard, trained)

    start = partial(PostProcessorState, settings_of(model))
    learnt, nowcasts = start() if changed else state.post_processor, Nowcasts()
    if model.site.nowcasts.horizon and (
        made := guard.advance("the post-processor", nowcast, learnt, start)
    ):
        learnt, nowcasts, more = made
        rows |= {table: rows[table] + batches for table, batches in more.items()}

    rows["ticks"] = [tick_row(inputs, tick, accepted, radiometry, guard.failures, verdicts)]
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
    rows = complete_rows(model, time, rows)
    return following, Products(time, maps, rows, nowcasts, tuple(guard.failures))


def finish(model: SiteModel, state: State, time: int) -> Products:
    """The products that are still open after the last tick, at `time`: that hour's metrics."""
    metrics = [*close_hour(state.validation, model), *open_metrics(state.post_processor, model)]
    return Products(time, {}, complete_rows(model, time, {"metrics": metrics}))

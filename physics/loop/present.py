"""The first stage of a step: from the ticks' inputs to the sources' maps and rows of now."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...schemas.arrays import FloatArray
from ...schemas.columns import Rows
from ...schemas.failures import Failure
from ...schemas.inputs import Cause
from ...schemas.tables import TABLES, TILED, reject_rows
from ..guard import Guard
from ..library import Library
from ..model import SiteModel
from ..postprocessing.post_processor import settings_of
from ..postprocessing.state import PostProcessorState
from ..radiometry.clearsky import Turbidity
from ..radiometry.conditions import Conditions, RadiometryState, Screened, measure_ticks
from ..radiometry.shading_events import detect_events
from ..results import Bands, motion_row
from ..sources.interface import Inputs, part_of
from ..sources.order import sources_of
from ..trained.prediction import TrainedState
from ..validation.comparisons import EstimatesAtSensors
from .bands import to_bands
from .instruments import add_source_verdicts, judge_instruments
from .observe import SkyAtNight
from .point_tables import PointProducts, read_points
from .power import to_power
from .source_calls import update_sources
from .state import State
from .tick import Tick, accept_frames
from .tick_rows import sample_columns, tick_columns
from .trained import trained_present

_FLAT_TABLES = tuple(table for table in TABLES if table not in (*TILED, "trough"))


@dataclass(frozen=True)
class Present:
    """What the sources have made of one tick. Later stages add to its `rows`.

    `inputs` holds all estimates, and `states` and `trained` what the forecasts start from. `power`
    is what each source gives the power sensors, blocks and plants, in W.
    """

    inputs: Inputs
    states: Mapping[str, Any]
    trained: TrainedState | None
    maps: dict[str, Bands]
    power: dict[str, FloatArray]
    at_sensors: EstimatesAtSensors
    rows: Rows
    failures: list[Failure]


def estimate_ticks(
    model: SiteModel, library: Library, state: State, ticks: Sequence[Tick]
) -> tuple[State, list[Present]]:
    """Screen the inputs of some ticks of one UTC day, and update the sources with them."""
    site, found = model.site, []
    # A sky camera gives the next tick its turbidity, and a plant's rows tell of its thermometers.
    for some in ([tick] for tick in ticks) if model.domes or site.blocks else [ticks]:
        readings = [(tick.time, tick.readings) for tick in some]
        radiometry, measured = measure_ticks(
            state.radiometry, site, model.sensors, readings, model.transposition
        )
        for tick, (screened, now) in zip(some, measured, strict=True):
            state, present = _estimate(model, library, state, tick, radiometry, screened, now)
            found.append(present)
    return state, found


def _estimate(
    model: SiteModel,
    library: Library,
    state: State,
    tick: Tick,
    radiometry: RadiometryState,
    screened: Screened,
    now: Conditions,
) -> tuple[State, Present]:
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
    if changed := state.post_processor.settings != settings_of(model):
        state = replace(state, post_processor=PostProcessorState(settings_of(model)))
    states, estimates = update_sources(state.sources, inputs, changed, guard)
    inputs = replace(inputs, estimates=estimates)
    verdicts = add_source_verdicts(verdicts, model, estimates.values())

    rows: Rows = {table: [] for table in _FLAT_TABLES}
    rows["samples"].append(sample_columns(model, screened.measured.samples, screened.flags))
    if rejects := sorted([*tick.rejects, *accepted.rejects]):
        rows["rejects"].append(reject_rows(rejects))
    maps, power, read = _add_estimates(state, inputs, guard, rows)
    events = state.events
    if model.site.output.has("events"):
        events, rows["events"] = detect_events(events, model, screened, rows["motion"], now)
    for more in (read.rows, *(estimate.rows for estimate in estimates.values())):
        for table, parts in more.items():
            rows[table] += parts
    trained, fused = trained_present(state.trained, model, time, guard, rows)
    rows["ticks"].append(tick_columns(inputs, tick, accepted, radiometry, verdicts))

    if turbidity := next((one.turbidity for one in estimates.values() if one.turbidity), None):
        radiometry = replace(radiometry, turbidity=Turbidity(turbidity, time))
    state = replace(
        state,
        radiometry=radiometry,
        cameras=accepted.cameras,
        sources=states,
        events=events,
        minutes=read.minutes,
        failed=guard.failed,
        trained=trained,
        instruments=verdicts.state,
    )
    compared = EstimatesAtSensors(
        time, read.at_sensors | fused, screened.measured, read.minute_means
    )
    return state, Present(inputs, states, trained, maps, power, compared, rows, guard.failures)


def _add_estimates(
    state: State, inputs: Inputs, guard: Guard, rows: Rows
) -> tuple[dict[str, Bands], dict[str, FloatArray], PointProducts]:
    """Add the rows of `motion` and `power`, and give each source's map, power and points."""
    model, now, time, estimates = inputs.model, inputs.conditions, inputs.time, inputs.estimates
    bands, power = dict[str, Bands](), dict[str, FloatArray]()
    for source in sources_of(model):
        name, estimate = source.name, estimates[source.name]
        for motion in estimate.motions:
            rows["motion"].append(motion_row(time, name, motion))
        if irradiance := estimate.irradiance:
            with guard.around(part_of(source)):
                own = to_bands(model, irradiance, sun := estimate.sun or now.sun, now)
                if model.site.blocks:
                    batch, power[name] = to_power(model, name, own, sun, now)
                    rows["power"].append(batch)
                bands[name] = own
    motions = {name: estimate.motion for name, estimate in estimates.items()}
    collocated = {k: values for one in estimates.values() for k, values in one.at_sensors.items()}
    read = read_points(state.minutes, model, time, bands, motions, power, collocated)
    return {name: own for name, own in bands.items() if own["flags"].ndim == 2}, power, read

"""Turns the sources' estimates into maps and rows, and compares them with the sensors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...schemas.arrays import FloatArray
from ...schemas.tables import FUSED, SCORES
from ..guard import Guard
from ..radiometry.shading_events import detect_events
from ..results import Bands, motion_row
from ..sources.interface import Inputs, Rows, Source, part_of
from ..validation.comparisons import compare_estimates
from .bands import to_bands
from .point_tables import read_sources
from .power import to_power
from .state import State
from .trained import trained_present


def present_products(
    state: State, inputs: Inputs, sources: Sequence[Source[Any]], guard: Guard, rows: Rows
) -> tuple[State, dict[str, Bands], dict[str, FloatArray]]:
    """Add the rows of all estimates to `rows`, and give the next state and each source's map.

    The last result is the power in W that each source gives the power sensors, blocks and plants.
    """
    model, now, time, estimates = inputs.model, inputs.conditions, inputs.time, inputs.estimates
    bands, power = dict[str, Bands](), dict[str, FloatArray]()
    for source in sources:
        name, estimate = source.name, estimates[source.name]
        rows["motion"] += [motion_row(time, name, motion) for motion in estimate.motions]
        if irradiance := estimate.irradiance:
            with guard.around(part_of(source)):
                own = to_bands(model, irradiance, sun := estimate.sun or now.sun, now)
                if model.site.blocks:
                    batch, power[name] = to_power(model, name, own, sun, now)
                    rows["power"].append(batch)
                bands[name] = own
    if model.site.output.has("events"):
        given = model, inputs.screened, rows["motion"], now
        events, rows["events"] = detect_events(state.events, *given)
        state = replace(state, events=events)
    motions = {name: estimate.motion for name, estimate in estimates.items()}
    collocated = {k: values for one in estimates.values() for k, values in one.at_sensors.items()}
    read = read_sources(state.minutes, model, time, bands, motions, power, collocated)
    for more in (read.rows, *(estimate.rows for estimate in estimates.values())):
        for table, batches in more.items():
            rows[table] += batches
    trained, fused = trained_present(state.trained, model, time, guard, rows)
    maps = {name: own for name, own in bands.items() if own["flags"].ndim == 2}
    state = replace(state, minutes=read.minutes, trained=trained)
    if not model.site.output.has(*SCORES):
        return state, maps, power
    cadences = {name: one for source in sources for name, one in source.cadences(model).items()}
    kinds = {camera.kind for camera in model.site.cameras}
    cadences[FUSED] = cadences[next((k for k in ("shadow", "sky") if k in kinds), "network")]
    compared = read.at_sensors | fused, inputs.screened.measured, read.minute_means, cadences
    validation, rows["comparisons"], rows["metrics"] = compare_estimates(
        state.validation, model, time, *compared
    )
    return replace(state, validation=validation), maps, power

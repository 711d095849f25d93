"""Turns the sources' estimates into maps and rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...schemas.arrays import FloatArray
from ..guard import Guard
from ..radiometry.shading_events import detect_events
from ..results import Bands, motion_row
from ..sources.interface import Inputs, Rows, Source, part_of
from ..validation.comparisons import EstimatesAtSensors
from .bands import to_bands
from .point_tables import read_points
from .power import to_power
from .state import State
from .trained import trained_present


def present_products(
    state: State, inputs: Inputs, sources: Sequence[Source[Any]], guard: Guard, rows: Rows
) -> tuple[State, dict[str, Bands], dict[str, FloatArray], EstimatesAtSensors]:
    """Add the rows of all estimates to `rows`, and give the next state and each source's map.

    Then come the power in W that each source gives the power sensors, blocks and plants, and what
    is to be compared with the readings.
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
    events = state.events
    if model.site.output.has("events"):
        events, rows["events"] = detect_events(events, model, inputs.screened, rows["motion"], now)
    motions = {name: estimate.motion for name, estimate in estimates.items()}
    collocated = {k: values for one in estimates.values() for k, values in one.at_sensors.items()}
    read = read_points(state.minutes, model, time, bands, motions, power, collocated)
    for more in (read.rows, *(estimate.rows for estimate in estimates.values())):
        for table, batches in more.items():
            rows[table] += batches
    trained, fused = trained_present(state.trained, model, time, guard, rows)
    maps = {name: own for name, own in bands.items() if own["flags"].ndim == 2}
    compared = read.at_sensors | fused, inputs.screened.measured, read.minute_means
    state = replace(state, events=events, minutes=read.minutes, trained=trained)
    return state, maps, power, EstimatesAtSensors(time, *compared)

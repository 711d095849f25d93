"""Runs a field under one controller, and gives the rows of the table `trough`."""

from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray, IntArray
from ...schemas.clock import MICRO
from ...schemas.errors import SunfieldError
from ...schemas.flags import LOW_SUN_BELOW
from ...schemas.site import Place
from .controllers import BY_NAME
from .field import Field
from .observation import Memory, Observation
from .optics import effective_share, sun_angles
from .revenue import price, revenue
from .transport import PERIOD, FieldState, advance, even_state, heat_content
from .tuning import TUNED, Tuning
from .weather import Products, Sunshine

MEGAWATT_HOUR = 3.6e9
"""In joules."""
_PLAUSIBLE = -50.0, 500.0
"""The °C beyond which a simulation has failed."""


class Stretch:
    """A run of maps without a gap: its `times` in seconds, `PERIOD` apart, and the sun's path.

    One that begins under a low, rising sun begins with a field that has cooled overnight.
    """

    def __init__(self, field: Field, place: Place, times: IntArray) -> None:
        zenith, azimuth = sun_angles(place, times)
        self.times, self.optics = times, effective_share(field.trough, zenith, azimuth)
        self.at_dawn = bool(zenith[0] > 90 - LOW_SUN_BELOW and zenith[1] < zenith[0])


def first_state(field: Field, irradiance: float, at_dawn: bool) -> FieldState:
    """A cold field at dawn, or else one that has settled under an even effective irradiance."""
    trough = field.trough
    if at_dawn:
        morning = trough.morning_temperature
        return even_state(field, morning, morning, trough.min_flow)
    wanted = field.steady_flow(irradiance, field.rise)
    flow = field.within_limits(wanted)
    outlet = trough.inlet_temperature + field.rise * min(wanted / flow, 1)
    return even_state(field, trough.inlet_temperature, outlet, flow)


def simulate(
    field: Field,
    controller: str,
    stretch: Stretch,
    sunshine: Sunshine,
    products: Products,
    tuning: Tuning = TUNED,
) -> dict[str, Any]:
    """The columns of `trough` but `source`, with a row for each minute of the stretch, or part.

    Raises SunfieldError if the field's settings make it fail.
    """
    times, optics = stretch.times.tolist(), stretch.optics.tolist()
    dni, pyrheliometers = sunshine.at(times[0])
    state = first_state(field, optics[0] * float(dni.mean()), stretch.at_dawn)
    memory, periods, minutes = Memory(), defaultdict[str, list](list), defaultdict[str, list](list)
    for k, time in enumerate(times[:-1]):
        seen = Observation(
            time,
            float(state.cold[field.headers.outlet].mean()),
            state.ends,
            state.focus,
            state.flow,
            pyrheliometers,
            optics[k],
            products.map_at(time),
            products.nowcast_at(time),
        )
        if not k or not time % 60:
            minutes["first"].append(k)
            minutes["content"].append(heat_content(field, state))
            minutes["class"].append(seen.map and seen.map.variability_class)
            minutes["temperatures"].append(seen.temperatures.T.round().ravel())
            minutes["focus"].append((100 * seen.focus.T).round().ravel())
        memory, command = BY_NAME[controller](tuning, field, memory, seen)
        before, (dni, pyrheliometers) = dni, sunshine.at(times[k + 1])
        state, energies = advance(
            field, state, command.flow, optics[k] * before, optics[k + 1] * dni
        )
        _check(state)
        found = energies._asdict() | {
            "dni": (before.mean() + dni.mean()) / 2,
            "flow": field.shape[1] * (seen.flow + state.flow) / 2,
            "inlet": seen.inlet,
            "hottest": state.hottest.max(),
            "fallback": PERIOD * command.fallback,
        }
        for name, value in found.items():
            periods[name].append(value)
    minutes["content"].append(heat_content(field, state))
    starts = stretch.times[minutes["first"]]
    columns = _by_minute(field, {name: np.array(some) for name, some in periods.items()}, minutes)
    return columns | {
        "time": starts * MICRO,
        "controller": controller,
        "flags": sunshine.flags[sunshine.times.searchsorted(starts, "right") - 1],
    }


def _check(state: FieldState) -> None:
    if not _PLAUSIBLE[0] < state.receivers.min() <= state.receivers.max() < _PLAUSIBLE[1]:
        raise SunfieldError(
            "[trough]: the simulated oil has left the range in which the model holds, as it does "
            "when it shrinks faster than it is pumped. Raise min_flow, or check [trough.receiver]."
        )


def _by_minute(
    field: Field, periods: dict[str, FloatArray], minutes: dict[str, list]
) -> dict[str, Any]:
    first, outlet = np.array(minutes["first"]), periods["outlet"]
    counts = np.diff(first, append=len(outlet))
    available, defocused, lost, heat = (
        periods[name] / MEGAWATT_HOUR for name in ("available", "defocused", "heat_loss", "heat")
    )
    summed = revenue(field.trough, available, defocused, heat, outlet) | {
        "available": available,
        "defocused": defocused,
        "heat_loss": lost,
        "heat": heat.sum(axis=1),
        "fallback": periods["fallback"],
    }
    averaged = {name: periods[name] for name in ("dni", "flow", "inlet")}
    stored = np.diff(minutes["content"]) + np.add.reduceat(periods["expelled"], first)

    def lists(name: str) -> pa.Array:
        cells = np.array(minutes[name], np.int16)
        offsets = np.arange(len(cells) + 1, dtype=np.int32) * cells.shape[1]
        return pa.ListArray.from_arrays(offsets, cells.ravel())

    return {
        "duration": PERIOD * counts,
        "variability_class": minutes["class"],
        **{name: np.add.reduceat(values, first) for name, values in summed.items()},
        **{name: np.add.reduceat(values, first) / counts for name, values in averaged.items()},
        "outlet": np.add.reduceat(outlet.mean(axis=1), first) / counts,
        "outlet_low": np.minimum.reduceat(outlet.min(axis=1), first),
        "outlet_high": np.maximum.reduceat(outlet.max(axis=1), first),
        "hottest": np.maximum.reduceat(periods["hottest"], first),
        "stored": stored / MEGAWATT_HOUR,
        "stored_value": price(field.trough) * stored / MEGAWATT_HOUR,
        "temperatures": lists("temperatures"),
        "focus": lists("focus"),
    }

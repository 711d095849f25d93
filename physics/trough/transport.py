"""One-dimensional flow and heat in a field's receivers and headers (Nouri, §2.2.1).

Each cell holds oil and steel at one temperature, and keeps its balances of mass and energy. The
fluxes are upwind, and in the receivers of second order, with van Leer's monotonised central
limiter. Streams mix by their enthalpy. The power block returns the oil at the design inlet
temperature, and is bypassed while the outlet is colder than that.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ..numerics.compiled import compiled
from .field import HEADER_LOSS, HEADER_WALL, STEEL, Field
from .hydraulics import flow_shares
from .receiver import heat_loss_terms

PERIOD, STEPS = 15, 12
"""The seconds between a controller's commands, and the steps in them. The thesis steps by 2 s."""
PUMP_LAG, DRIVE_LAG = 20.0, 5.0
"""Our own time constants, in seconds, of the pump's flow and of a collector's focus."""
DEFOCUS_BAND = 5.0
"""The kelvin below `max_temperature` over which a collector goes from full focus to none."""


@dataclass(frozen=True)
class FieldState:
    """The °C of the `receivers`, of shape (cells of a loop, loops), and of the headers' cells.

    Each collector has the °C at its end and of its `hottest` oil, and a `focus` from 0 to 1, all of
    shape (collectors of a loop, loops). `flow` is a loop's mean kg/s.
    """

    receivers: FloatArray
    cold: FloatArray
    hot: FloatArray
    ends: FloatArray
    hottest: FloatArray
    focus: FloatArray
    flow: float


class Energies(NamedTuple):
    """The joules of one period.

    `available` is what the receivers would absorb in full focus, and `expelled` what goes with the
    oil that expands out of the field. `heat` is what each step delivers, at the °C of `outlet`.
    """

    available: float
    defocused: float
    heat_loss: float
    expelled: float
    heat: FloatArray
    outlet: FloatArray


class _Pipes(NamedTuple):
    """Each header cell's m³ of oil, J/K of steel and W/K of loss, and how the cells are joined."""

    volume: FloatArray
    steel: FloatArray
    loss: FloatArray
    parent: IntArray
    outlet: IntArray


class _Tube(NamedTuple):
    """A receiver's cell: its m³ of oil and J/K of steel, and the terms of its W gained and lost."""

    volume: float
    steel: float
    gain: float
    loss: tuple[float, ...]


class _Settings(NamedTuple):
    """Seconds, the shares of their way that the pump and the drives go in a step, and °C."""

    step: float
    pump: float
    drive: float
    inlet: float
    most: float
    air: float


@lru_cache(8)
def _constants(field: Field) -> tuple[_Pipes, _Tube, _Settings]:
    trough, headers = field.trough, field.headers
    wall = math.pi * headers.diameter * headers.length
    volume, steel = wall * headers.diameter / 4, wall * headers.diameter * HEADER_WALL * STEEL
    cell, step = trough.collector.length / field.cells, PERIOD / STEPS / field.refinement
    loss = tuple(cell * term for term in heat_loss_terms(trough))
    lags = (-math.expm1(-step / lag) for lag in (PUMP_LAG, DRIVE_LAG))
    celsius = trough.inlet_temperature, trough.max_temperature, trough.air_temperature
    return (
        _Pipes(volume, steel, wall * HEADER_LOSS, headers.parent, headers.outlet),
        _Tube(cell * field.bore, cell * trough.receiver.heat_capacity, cell * field.gain, loss),
        _Settings(step, *lags, *map(float, celsius)),
    )


def even_state(field: Field, inlet: float, outlet: float, flow: float) -> FieldState:
    """A field in full focus whose loops all warm evenly from `inlet` to `outlet` °C."""
    (collectors, loops), pipes = field.shape, np.ones(len(field.headers.parent))
    count, across = collectors * field.cells, np.ones(loops)
    receivers = np.linspace(inlet, outlet, 2 * count + 1)[1::2, None] * across
    ends = np.linspace(inlet, outlet, collectors + 1)[1:, None] * across
    return FieldState(
        receivers, inlet * pipes, outlet * pipes, ends, ends, np.ones(field.shape), flow
    )


def heat_content(field: Field, state: FieldState) -> float:
    """The joules in the field's oil and steel, above the design inlet temperature."""
    (pipes, tube, settings), oil, total = _constants(field), field.oil, 0.0
    for celsius, cell in ((state.receivers, tube), (state.cold, pipes), (state.hot, pipes)):
        enthalpy = oil.enthalpy(celsius) - oil.enthalpy(settings.inlet)
        in_oil = cell.volume * oil.density_at(celsius) * enthalpy
        total += float(np.sum(in_oil + cell.steel * (celsius - settings.inlet)))
    return total


def advance(
    field: Field, state: FieldState, command: float, before: FloatArray, after: FloatArray
) -> tuple[FieldState, Energies]:
    """The field one `PERIOD` later, with the pump asked for `command` kg/s in each loop.

    Each collector's effective irradiance in W/m² goes linearly from `before` to `after`. Each one
    defocuses by its own hottest oil.
    """
    receivers, cold, hot = state.receivers.copy(), state.cold.copy(), state.hot.copy()
    ends, hottest, focus = state.ends.copy(), state.hottest.copy(), state.focus.copy()
    flow, parts = state.flow, field.refinement
    totals, (heat, outlet) = np.zeros(4), np.empty((2, parts, STEPS))
    change = (after - before) / parts
    for part in range(parts):
        means = receivers.reshape(len(focus), field.cells, -1).mean(axis=1)
        flow = _steps(
            (receivers, cold, hot, ends, hottest, focus),
            (float(flow), field.within_limits(command)),
            flow_shares(field, means, cold, hot, flow),
            (before + part * change, change),
            _constants(field),
            (field.oil.density, field.oil.heat_capacity),
            (totals, heat[part], outlet[part]),
        )
    available, defocused, lost, expelled = totals.tolist()
    energies = Energies(available, defocused, lost, expelled, heat.ravel(), outlet.ravel())
    return FieldState(receivers, cold, hot, ends, hottest, focus, flow), energies


@compiled
def _steps(
    state: tuple[FloatArray, ...],
    flows: tuple[float, float],
    shares: tuple[FloatArray, FloatArray],
    irradiance: tuple[FloatArray, FloatArray],
    constants: tuple[_Pipes, _Tube, _Settings],
    oil: tuple[tuple[float, ...], tuple[float, ...]],
    results: tuple[FloatArray, FloatArray, FloatArray],
) -> float:
    """Change the state's arrays in place, fill in the results, and give the last flow."""
    receivers, cold, hot, ends, hottest, focus = state
    (flow, command), (in_pipes, in_loops) = flows, shares
    (first, change), (pipes, tube, settings), (totals, heat, outlet) = (
        irradiance,
        constants,
        results,
    )
    (r0, r1, r2, r3), (c0, c1, c2, c3), (l0, l1, l2, l3, l4) = oil[0], oil[1], tube.loss
    h1, h2, h3, dt, per_second = c1 / 2, c2 / 3, c3 / 4, settings.step, 1 / settings.step
    (collectors, loops), count = focus.shape, len(cold)
    cells = len(receivers) // collectors

    def enthalpy(t: float) -> float:
        return t * (c0 + t * (h1 + t * (h2 + t * h3)))

    def density(t: float) -> float:
        return r0 + t * (r1 + t * (r2 + t * r3))

    def stepped(
        t: float,
        slope: float,
        mass: float,
        entering: float,
        watts: float,
        volume: float,
        steel: float,
    ) -> tuple[float, float, float, float]:
        # A cell's next °C, and the kg/s, J/kg and °C that leave it. The step is explicit, unless
        # more flows through than the cell holds, and then just as implicit as keeps it monotonic.
        held, own, specific = volume * density(t), enthalpy(t), c0 + t * (c1 + t * (c2 + t * c3))
        holds, passes = held * specific + steel, mass * specific * dt
        inverse = 1 / max(holds, passes)
        face = ((1 - passes * inverse) * slope + dt * watts * inverse) / 2
        rise = (dt * (mass * (entering - own) + watts) - passes * face) * inverse
        face += max(passes - holds, 0.0) * inverse * rise
        # The oil expands, and its heat capacity grows, within the step too.
        bend = held * (c1 / 2 + t * (c2 + t * 1.5 * c3)) * rise
        bend += volume * (r1 + t * (2 * r2 + t * 3 * r3)) * specific * (rise - face)
        rise -= bend * rise * inverse
        outflow = mass + (held - volume * density(t + rise)) * per_second
        return t + rise, outflow, own + specific * face, t + face + rise / 2

    datum = enthalpy(settings.inlet)
    pipe_mass, pipe_enthalpy = np.zeros(count), np.zeros(count)
    behind, slopes, faces = np.zeros(loops), np.zeros(loops), np.zeros(loops)
    mass, carried, focused, lost = (
        np.zeros(loops),
        np.zeros(loops),
        np.zeros(loops),
        np.zeros(loops),
    )
    for step in range(len(heat)):
        pumped = loops * (flow + settings.pump / 2 * (command - flow))
        flow += settings.pump * (command - flow)
        outlet[step], returned = hot[0], enthalpy(min(hot[0], settings.inlet))

        for k in range(count):
            up, watts = pipes.parent[k], pipes.loss[k] * (cold[k] - settings.air)
            inflow = pipe_mass[up] * in_pipes[k] / in_pipes[up] if k else pumped
            entering = pipe_enthalpy[up] if k else returned
            cold[k], pipe_mass[k], pipe_enthalpy[k], _ = stepped(
                cold[k], 0.0, inflow, entering, -watts, pipes.volume[k], pipes.steel[k]
            )
            totals[2] += dt * watts

        for j in range(loops):
            k = pipes.outlet[j]
            mass[j], carried[j] = pipe_mass[k] * in_loops[j] / in_pipes[k], pipe_enthalpy[k]
            behind[j] = 2 * (receivers[0, j] - cold[k])
        for c in range(collectors):
            available, used = 0.0, 0.0
            for j in range(loops):
                room, hottest[c, j] = (settings.most - hottest[c, j]) / DEFOCUS_BAND, 0.0
                focus[c, j] += settings.drive * (min(max(room, 0.0), 1.0) - focus[c, j])
                beam = first[c, j] + change[c, j] * ((step + 0.5) / len(heat))
                focused[j] = beam * focus[c, j]
                available, used = available + beam, used + focused[j]
            totals[0] += dt * cells * tube.gain * available
            totals[1] += dt * cells * tube.gain * (available - used)
            for cell in range(c * cells, (c + 1) * cells):
                last = cell == len(receivers) - 1
                row, later, most = receivers[cell], receivers[cell + 1 - last], hottest[c]
                for j in range(loops):
                    a = behind[j]
                    b = a if last else later[j] - row[j]
                    low, high, middle = 2 * min(a, b), 2 * max(a, b), (a + b) / 2
                    slopes[j] = max(min(low, middle), 0.0) + min(max(high, middle), 0.0)
                    behind[j] = b
                for j in range(loops):
                    t, beam = row[j], focused[j]
                    watts = l0 + t * (l1 + t * (l2 + l4 * beam + t * l3))
                    lost[j] += watts
                    net = tube.gain * beam - watts
                    row[j], mass[j], carried[j], faces[j] = stepped(
                        t, slopes[j], mass[j], carried[j], net, tube.volume, tube.steel
                    )
                for j in range(loops):
                    most[j] = max(most[j], faces[j])
            for j in range(loops):
                ends[c, j] = faces[j]

        for k in range(count):  # From here on, these gather the kg/s and the watts that come in.
            pipe_mass[k], pipe_enthalpy[k] = 0.0, 0.0
        for j in range(loops):
            pipe_mass[pipes.outlet[j]] += mass[j]
            pipe_enthalpy[pipes.outlet[j]] += mass[j] * carried[j]
        for k in range(count - 1, -1, -1):
            inflow, watts = pipe_mass[k], pipes.loss[k] * (hot[k] - settings.air)
            hot[k], outflow, leaving, _ = stepped(
                hot[k],
                0.0,
                inflow,
                pipe_enthalpy[k] / inflow,
                -watts,
                pipes.volume[k],
                pipes.steel[k],
            )
            totals[2] += dt * watts
            if k:
                pipe_mass[pipes.parent[k]] += outflow
                pipe_enthalpy[pipes.parent[k]] += outflow * leaving
            else:
                heat[step] = dt * outflow * (leaving - returned) * (outlet[step] > settings.inlet)
                totals[3] += dt * outflow * (leaving - returned) - heat[step]
                totals[3] += dt * (outflow - pumped) * (returned - datum)
    for j in range(loops):
        totals[2] += dt * lost[j]
    return flow

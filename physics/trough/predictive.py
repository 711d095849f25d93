"""Model predictive control of the pump from a nowcast and its interval. It is our own.

More flow saves heat that would be defocused, but cools the outlet, which costs a penalty for each
kilogram. A small model of every loop weighs the two over the next few minutes, under two members
that lie on either side of the nowcast.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...schemas.arrays import FloatArray
from ..numerics.compiled import compiled
from .field import Field
from .observation import Memory, Observation, SeenMap, SeenNowcast
from .receiver import heat_loss_terms
from .revenue import power_block_loss, storage_loss
from .transport import PERIOD

CELLS, TRANSITS, MOVES = 2, 2.5, 5
"""The small model's cells in a collector, its horizon in transits of a loop at the pump's greatest
flow, and the flows of a plan, which hold for equal parts of that horizon."""
CALIBRATION, MOST_ERROR = 600.0, 0.15
"""The seconds over which the maps are compared with the heat that the loops take up, and the share
by which that may correct them."""
_TYPICAL_RISE = 0.85
"""The share of the design rise at which the penalties are linearised."""
_PROBE, _STRIDE = 0.03, 0.15
"""The share by which the search varies a flow, and the most by which it then moves it."""


class Weights(NamedTuple):
    """The predictive controller's parameters, which have no unit.

    `pumping` multiplies the penalty for each kilogram, `stored` is the worth of heat that is left
    in the loops, and `moving` the cost of changing the flow. The model defocuses `ceiling` design
    rises above the design outlet. A member lies `common` half intervals from the forecast over the
    whole field, and `local` ones further up or down from loop to loop.
    """

    pumping: float
    stored: float
    moving: float
    ceiling: float
    common: float
    local: float


class _Loop(NamedTuple):
    """The small model's constants. A step's `loss` is in kelvin, plus `slope` for each kelvin."""

    loss: float
    slope: float
    ceiling: float
    pumping: float
    stored: float


def step_of(field: Field) -> float:
    """The small model's seconds, in which the greatest flow crosses one of its cells."""
    cell = field.trough.collector.length / CELLS
    return cell * field.capacity / (field.trough.max_flow * field.heat_capacity)


def horizon_of(field: Field) -> float:
    """The seconds that the controller looks ahead."""
    return TRANSITS * CELLS * field.shape[0] * step_of(field)


def _calibrated(
    field: Field, memory: Memory, seen: Observation, dni: FloatArray
) -> tuple[Memory, float]:
    """The next memory, and the factor that brings the maps in line with the loops' heat balance."""
    ends = seen.temperatures.mean(axis=1)
    mean = float(seen.inlet / 2 + ends[:-1].sum() + ends[-1] / 2) / len(ends)
    absorbed, promised = memory.absorbed, memory.promised
    if memory.mean is not None:
        carried = seen.flow * field.heat_capacity * (ends[-1] - seen.inlet) / field.loop_length
        taken = carried + field.capacity * (mean - memory.mean) / PERIOD + field.heat_loss
        mapped = field.gain * seen.optics * (dni * seen.focus).mean()
        absorbed += PERIOD / CALIBRATION * float(taken - absorbed)
        promised += PERIOD / CALIBRATION * float(mapped - promised)
    prior = 100 * field.gain  # As if 100 W/m² had been mapped without error.
    error = min(max((absorbed - promised) / (promised + prior), -MOST_ERROR), MOST_ERROR)
    return replace(memory, mean=mean, absorbed=absorbed, promised=promised), 1 + error


def _members(weights: Weights, now: SeenMap, ahead: SeenNowcast, times: FloatArray) -> FloatArray:
    """DNI of shape (2, times, collectors of a loop, loops), from the map and then the nowcast."""
    later = ahead.valid_times > now.time
    low, value, high = np.moveaxis(ahead.dni[later].astype(np.float32), 1, 0)
    local = weights.local * (-1.0) ** (np.arange(value.shape[-1]) // 2)
    shifts = np.array([weights.common + local, -weights.common - local], np.float32)[:, None, None]
    members = np.maximum(value + shifts * np.where(shifts > 0, high - value, value - low), 0)
    known = np.concatenate(
        [np.broadcast_to(now.dni.astype(np.float32), (2, 1, *now.dni.shape)), members], axis=1
    )
    knots = np.append(now.time, ahead.valid_times[later])
    at = np.interp(times, knots, np.arange(len(knots)))
    shares = np.maximum(1 - np.abs(at[:, None] - np.arange(len(knots))), 0).astype(np.float32)
    return (shares @ known.reshape(2, len(knots), -1)).reshape(2, len(times), *now.dni.shape)


def _loop(weights: Weights, field: Field, inlet: float) -> _Loop:
    trough, kelvin = field.trough, step_of(field) / field.capacity
    a, b, c, d, _ = heat_loss_terms(trough)
    ends = trough.inlet_temperature, trough.outlet_temperature
    cold, hot = (a + t * (b + t * (c + t * d)) for t in ends)
    slope = (hot - cold) / field.rise
    # A kilogram that is x kelvin warm is worth x (1 − s (rise − x)). Its tangent gives the cost.
    x = _TYPICAL_RISE * field.rise
    outlet = np.array(ends[0] + x)
    s = float(power_block_loss(trough, outlet) + storage_loss(trough, outlet)) / (field.rise - x)
    pumping = weights.pumping * s * x**2 / (1 - s * field.rise + 2 * s * x)
    loss = field.heat_loss + slope * (inlet - ends[0] - field.rise / 2)
    ceiling = ends[1] + weights.ceiling * field.rise - inlet
    return _Loop(kelvin * loss, kelvin * slope, ceiling, pumping, float(weights.stored))


def predictive_flow(
    weights: Weights,
    field: Field,
    memory: Memory,
    seen: Observation,
    now: SeenMap,
    ahead: SeenNowcast,
) -> tuple[Memory, float]:
    """The next memory, and the kg/s for each loop that promises the most revenue."""
    memory, factor = _calibrated(field, memory, seen, now.dni)
    step, most = step_of(field), field.trough.max_flow
    times = seen.time + step * (np.arange(round(horizon_of(field) / step)) + 0.5)
    warming = _members(weights, now, ahead, times)
    warming *= factor * seen.optics * field.gain * step / field.capacity
    ends = np.vstack([np.zeros(field.shape[1]), seen.temperatures - seen.inlet])
    between = np.arange(1, CELLS + 1)[:, None] / CELLS
    start = ends[:-1, None] + between * np.diff(ends, axis=0)[:, None]
    start, loop = (
        start.reshape(-1, field.shape[1]).astype(np.float32),
        _loop(weights, field, seen.inlet),
    )

    def worth(plan: FloatArray) -> float:
        shares = plan / most
        changes = shares[1:] - shares[:-1]
        moves = (shares[0] - seen.flow / most) ** 2 + changes @ changes
        return _earned(start, warming, shares, loop) - weights.moving * field.rise * moves

    plan = np.full(MOVES, float(seen.flow))
    if memory.plan is not None:
        parts = np.arange(MOVES)
        plan = np.interp(parts + MOVES * PERIOD / horizon_of(field), parts, memory.plan)
    plan = _climb(worth, field, plan)
    return replace(memory, plan=plan), float(plan[0])


def _climb(worth: Callable[[FloatArray], float], field: Field, plan: FloatArray) -> FloatArray:
    """A better plan, by a step of Newton's along all flows together, and then along each.

    Unlike a search that compares, it gives nearly the same plan for nearly the same input.
    """
    for way in (np.ones(MOVES), *np.eye(MOVES)[::-1]):
        below, here, above = (worth(plan * (1 + k * way)) for k in (-_PROBE, 0, _PROBE))
        slope, bend = (above - below) / (2 * _PROBE), (2 * here - above - below) / _PROBE**2
        moved = plan * (1 + way * slope / max(bend, abs(slope) / _STRIDE, 1e-9))
        plan = np.minimum(np.maximum(moved, field.trough.min_flow), field.trough.max_flow)
    return plan


@compiled
def _earned(start: FloatArray, warming: FloatArray, flows: FloatArray, loop: _Loop) -> float:
    """A plan's mean worth over the members and loops, in kelvin of one cell.

    `start` is in kelvin above the inlet, and `warming` in kelvin for each step. The flows are
    shares of the greatest.
    """
    (members, steps, _, loops), cells, total = warming.shape, len(start), 0.0
    loss, kept, ceiling = (
        np.float32(loop.loss),
        np.float32(1 - loop.slope),
        np.float32(loop.ceiling),
    )
    held, earned = np.zeros((cells + 1, loops), np.float32), np.zeros(loops, np.float32)
    for member in range(members):
        for cell in range(cells):
            for j in range(loops):
                held[cell + 1, j] = start[cell, j]
        for step in range(steps):
            flow = np.float32(flows[step * len(flows) // steps])
            total -= loops * flow * loop.pumping
            for j in range(loops):
                earned[j] += flow * held[cells, j]
            for cell in range(cells, 0, -1):
                own, before = held[cell], held[cell - 1]
                sun = warming[member, step, (cell - 1) // CELLS]
                for j in range(loops):
                    own[j] = min(
                        kept * own[j] + flow * (before[j] - own[j]) + sun[j] - loss, ceiling
                    )
        for cell in range(1, cells + 1):
            for j in range(loops):
                earned[j] += np.float32(loop.stored) * held[cell, j]
    for j in range(loops):
        total += earned[j]
    return total / (members * loops)

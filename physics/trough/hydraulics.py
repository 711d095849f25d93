"""How the pump's flow divides among the loops, by their resistance (Nouri, §2.2.1).

A resistance is a pipe's pascals over the square of its kg/s. The flow is taken for steady.
"""

import math
from functools import lru_cache

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ..numerics.compiled import compiled
from .field import ROUGHNESS, Field
from .oil import Oil


def resistance(
    oil: Oil, celsius: FloatArray, flow: FloatArray | float, diameter: FloatArray | float
) -> FloatArray:
    """That of a metre of pipe, by Darcy and Weisbach with Haaland's friction factor."""
    a, b, c, d = oil.log_viscosity
    viscosity = np.exp(a + celsius * (b + celsius * (c + celsius * d)))
    reynolds = 4 / math.pi * flow / (diameter * viscosity)
    turbulent = 1.8 * np.log10(
        (ROUGHNESS / 3.7 / diameter) ** 1.11 + 6.9 / np.maximum(reynolds, 1e3)
    )
    friction = np.maximum(1 / turbulent**2, 64 / reynolds)
    return 8 / math.pi**2 * friction / (oil.density_at(celsius) * diameter**5)


def _of_headers(field: Field, cold: FloatArray, hot: FloatArray, flow: FloatArray) -> FloatArray:
    both = resistance(field.oil, np.array([cold, hot]), flow, field.headers.diameter)
    return field.headers.length * (both[0] + both[1])


@lru_cache(8)
def balancing_valves(field: Field) -> FloatArray:
    """The fixed resistance before each loop that gives all the same flow at the design point."""
    headers, flow, trough = field.headers, field.design_flow, field.trough
    even = np.ones(len(headers.parent))
    cold, hot = trough.inlet_temperature * even, trough.outlet_temperature * even
    drop = _of_headers(field, cold, hot, flow * headers.loops) * (flow * headers.loops) ** 2
    for cell, parent in enumerate(headers.parent[1:], 1):
        drop[cell] += drop[parent]
    return (drop[headers.outlet].max() - drop[headers.outlet]) / flow**2


def flow_shares(
    field: Field, collectors: FloatArray, cold: FloatArray, hot: FloatArray, flow: float
) -> tuple[FloatArray, FloatArray]:
    """The share of the pump's flow in each header cell, and in each loop.

    The temperatures in °C are each collector's mean and those of the headers' cells. The friction
    factors are taken at `flow`, the loops' mean kg/s.
    """
    headers, trough = field.headers, field.trough
    metre = resistance(field.oil, collectors, flow, trough.receiver.inner_diameter)
    loops = trough.collector.length * metre.sum(axis=0) + balancing_valves(field)
    pipes = _of_headers(field, cold, hot, flow * headers.loops)
    return _divide(headers.parent, headers.outlet, pipes, loops)


@compiled
def _divide(
    parent: IntArray, outlet: IntArray, pipes: FloatArray, loops: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """In series resistances add, and in parallel their inverse roots, which are conductances."""
    beyond, through, shares = np.zeros(len(pipes)), np.zeros(len(pipes)), np.ones(len(pipes))
    own = np.zeros(len(loops))
    for loop in range(len(loops)):
        own[loop] = 1 / math.sqrt(loops[loop])
        beyond[outlet[loop]] += own[loop]
    for cell in range(len(pipes) - 1, 0, -1):
        through[cell] = 1 / math.sqrt(pipes[cell] + 1 / (beyond[cell] * beyond[cell]))
        beyond[parent[cell]] += through[cell]
    for cell in range(1, len(pipes)):
        shares[cell] = shares[parent[cell]] * through[cell] / beyond[parent[cell]]
    for loop in range(len(loops)):
        own[loop] *= shares[outlet[loop]] / beyond[outlet[loop]]
    return shares, own

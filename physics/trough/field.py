"""A field divided into cells: its receivers, and the tree of headers that feeds them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from ...schemas.arrays import FloatArray, IntArray
from ...schemas.trough import Trough
from .oil import Oil
from .receiver import heat_loss_terms

RECEIVER_CELL, HEADER_CELL = 7.5, 20.0
"""The most metres of a cell. With Nouri's 12.5 m (§2.2.1), halving moves revenue by 0.13 %."""
DESIGN_DNI, HEADER_SPEED, HEADER_LOSS = 950.0, 2.5, 0.45
"""SAM's defaults: W/m², a header's middling m/s, and the W/(m² K) that pass through its wall."""
ROUGHNESS = 4.5e-5
"""Of every pipe's wall, in metres, as in SAM."""
MAIN_HEADER, HEADER_WALL, STEEL = 50.0, 0.02, 4.3e6
"""Our own: the main header's metres, a wall's thickness over its pipe's diameter, and J/(m³ K)."""


@dataclass(frozen=True)
class Headers:
    """The cold headers' cells, from the pump outwards. The hot headers run back beside them.

    `parent` is the cell before each, or -1 for the first, and `outlet` the cell that feeds each
    loop. `loops` counts the loops that a cell serves. Lengths and diameters are in metres.
    """

    parent: IntArray
    outlet: IntArray
    loops: FloatArray
    length: FloatArray
    diameter: FloatArray


@dataclass(frozen=True, eq=False)
class Field:
    """A field's settings and oil. With a `refinement` of 2, every cell and step is half as long."""

    trough: Trough
    oil: Oil
    refinement: int = 1

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The collectors of a loop, and the loops."""
        return self.trough.collectors_per_loop, self.trough.loops

    @cached_property
    def cells(self) -> int:
        """Of each collector."""
        return math.ceil(self.trough.collector.length / RECEIVER_CELL) * self.refinement

    @cached_property
    def loop_length(self) -> float:
        return self.trough.collectors_per_loop * self.trough.collector.length

    @cached_property
    def bore(self) -> float:
        """The receiver's cross-section in m²."""
        return math.pi / 4 * self.trough.receiver.inner_diameter**2

    @cached_property
    def gain(self) -> float:
        """The W/m that a receiver absorbs for each W/m² of effective irradiance."""
        collector = self.trough.collector
        return collector.optical_efficiency * collector.aperture_area / collector.length

    @cached_property
    def rise(self) -> float:
        """Kelvin from inlet to outlet, by design."""
        return self.trough.outlet_temperature - self.trough.inlet_temperature

    @cached_property
    def heat_capacity(self) -> float:
        """The oil's mean between the design temperatures, in J/(kg K)."""
        ends = self.trough.inlet_temperature, self.trough.outlet_temperature
        return float(self.oil.enthalpy(ends[1]) - self.oil.enthalpy(ends[0])) / self.rise

    @cached_property
    def capacity(self) -> float:
        """The J/(m K) of a receiver with its oil, midway between the design temperatures."""
        density = float(self.oil.density_at(self.trough.inlet_temperature + self.rise / 2))
        return self.bore * density * self.heat_capacity + self.trough.receiver.heat_capacity

    @cached_property
    def heat_loss(self) -> float:
        """A receiver's mean W/m between the design temperatures, in the shade."""
        celsius = self.trough.inlet_temperature + self.rise * np.linspace(0.05, 0.95, 10)
        return float(polynomial.polyval(celsius, heat_loss_terms(self.trough)[:4]).mean())

    def steady_flow(self, irradiance: float, rise: float) -> float:
        """The kg/s that a loop warms by `rise` kelvin, under an effective irradiance in W/m²."""
        net = max(self.gain * irradiance - self.heat_loss, 0) * self.loop_length
        return net / (self.heat_capacity * rise)

    def within_limits(self, flow: float) -> float:
        """The nearest kg/s for a loop that the pump can give."""
        return float(min(max(flow, self.trough.min_flow), self.trough.max_flow))

    @cached_property
    def design_flow(self) -> float:
        """A loop's kg/s, for which the headers are sized and the valves are set."""
        return self.within_limits(self.steady_flow(DESIGN_DNI, self.rise))

    @cached_property
    def headers(self) -> Headers:
        """A main header, a branch to each section, and a stretch for each of its pairs of loops."""
        trough, cells, outlet = self.trough, list[tuple[int, int, float]](), list[int]()

        def lay(after: int, metres: float, loops: int) -> int:
            count = math.ceil(metres / HEADER_CELL) * self.refinement
            for _ in range(count):
                cells.append((after, loops, metres / count))
                after = len(cells) - 1
            return after

        main = lay(-1, MAIN_HEADER, trough.loops)
        for section in trough.sections:
            way = max(abs(section.east) + abs(section.north), HEADER_CELL)
            last = lay(main, way, section.loops)
            for left in range(section.loops, 0, -2):
                last = lay(last, 2 * trough.row_spacing, left)
                outlet += [last] * min(left, 2)
        parent, loops, length = (np.array(column) for column in zip(*cells, strict=True))
        density = self.oil.density_at(trough.inlet_temperature + self.rise / 2)
        diameter = np.sqrt(4 / math.pi * loops * self.design_flow / (density * HEADER_SPEED))
        return Headers(parent, np.array(outlet), loops.astype(float), length, diameter)

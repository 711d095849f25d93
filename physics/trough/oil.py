"""The heat transfer fluid's properties, from CoolProp."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from ...schemas.arrays import FloatArray

_KELVIN, _PRESSURE = 273.15, 2e6
"""0 °C in K, and the pascals at which the properties are taken. No oil boils under so many."""


@dataclass(frozen=True)
class Oil:
    """Cubic polynomials in °C, lowest power first, which compiled loops can evaluate.

    `density` is in kg/m³, `heat_capacity` in J/(kg K), and `log_viscosity` is of Pa s.
    """

    density: tuple[float, ...]
    heat_capacity: tuple[float, ...]
    log_viscosity: tuple[float, ...]

    def enthalpy(self, celsius: FloatArray | float) -> FloatArray | float:
        """In J/kg, from 0 °C."""
        a, b, c, d = self.heat_capacity
        return celsius * (a + celsius * (b / 2 + celsius * (c / 3 + celsius * d / 4)))

    def density_at(self, celsius: FloatArray | float) -> FloatArray | float:
        """In kg/m³."""
        a, b, c, d = self.density
        return a + celsius * (b + celsius * (c + celsius * d))


@cache
def oil_named(fluid: str) -> Oil:
    """One of CoolProp's incompressible fluids, such as TVP1 for Therminol VP-1.

    The polynomials are fitted from 50 °C up to where its data end.
    """
    from CoolProp.CoolProp import PropsSI

    name = f"INCOMP::{fluid}"
    kelvin = np.linspace(50 + _KELVIN, PropsSI("Tmax", name), 40)
    density, capacity, viscosity = (PropsSI(k, "T", kelvin, "P", _PRESSURE, name) for k in "DCV")
    fits = (
        polynomial.polyfit(kelvin - _KELVIN, v, 3) for v in (density, capacity, np.log(viscosity))
    )
    return Oil(*(tuple(fit.tolist()) for fit in fits))

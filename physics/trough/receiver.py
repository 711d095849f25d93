"""The heat that a receiver loses to the air."""

import math

from ...schemas.trough import Trough

PTR70 = 4.05, 0.247, -0.00146, 5.65e-6, 7.62e-8, -1.70, 0.0125
"""A0 to A6 of Burkholder and Kutscher 2009, for a Schott PTR70 of 2008 with its vacuum intact."""


def heat_loss_terms(trough: Trough) -> tuple[float, float, float, float, float]:
    """The terms of the loss in W/m, which is a + b T + c T² + d T³ + e G T².

    T is the oil's °C, and G the effective irradiance in W/m² that is focused on the receiver.
    """
    a0, a1, a2, a3, a4, a5, a6 = (a * trough.receiver.heat_loss_factor for a in PTR70)
    wind = math.sqrt(trough.wind_speed)
    slope = a1 + a6 * wind
    return a0 + a5 * wind - slope * trough.air_temperature, slope, a2, a3, a4

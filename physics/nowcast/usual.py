"""What the light at the stations has lately been like."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...schemas.arrays import FloatArray
from ..model import SiteModel
from ..radiometry.clearsky import ineichen
from ..radiometry.conditions import Conditions
from ..results import Light
from .blend import USUAL_OVER

LAG = 60
"""Seconds over which the light's change is measured."""


@dataclass(frozen=True)
class Usual:
    """Two moments of the clear-sky index of DNI and of GHI, over `watched` seconds.

    `change` is the mean square of GHI's within `LAG`, since which it was `marked`.
    """

    time: int = 0
    watched: float = 0.0
    dni: tuple[float, ...] = (1.0, 1.0)
    ghi: tuple[float, ...] = (1.0, 1.0)
    change: float = 0.0
    marked: int = 0
    mark: FloatArray | None = None

    @property
    def lasts(self) -> float:
        """Seconds in which the light at a spot loses its likeness by a factor of e."""
        lost = (self.change + 0.002) / (2 * variance(self.ghi) + 0.005)
        return -LAG / math.log(1 - min(lost, 0.9))

    def add(self, model: SiteModel, light: Light, now: Conditions) -> Usual:
        """`light` is the network's."""
        gap = min(now.time - self.time, USUAL_OVER) if self.watched else 1
        watched = self.watched * math.exp(-gap / USUAL_OVER) + gap
        at = model.sensors.station_sensor
        at = model.sensors.cell[at] if light.dni.ndim == 2 else at
        light = Light(light.dni.ravel()[at], light.dhi.ravel()[at], light.flags)
        dni, ghi = (clear_sky_index(model, light, now, of).astype(float) for of in (False, True))

        def follow(past: tuple[float, ...], index: FloatArray) -> tuple[float, ...]:
            present = np.array([index.mean(), np.square(index).mean()])
            return tuple((past + (present - past) * gap / watched).tolist())

        usual = replace(self, time=now.time, watched=watched)
        usual = replace(usual, dni=follow(self.dni, dni), ghi=follow(self.ghi, ghi))
        if (lag := now.time - self.marked) < LAG:
            return usual
        if self.mark is not None and lag < USUAL_OVER:
            change = float(np.square(ghi - self.mark).mean()) * LAG / lag
            usual = replace(
                usual, change=self.change + (change - self.change) * lag / max(watched, lag)
            )
        return replace(usual, marked=now.time, mark=ghi)


def variance(moments: tuple[float, ...]) -> float:
    return max(moments[1] - moments[0] ** 2, 0)


def clear_sky_index(model: SiteModel, light: Light, now: Conditions, of_ghi: bool) -> FloatArray:
    """Of the network's light, which may be of a moment before the tick."""
    clear = ineichen(now.sun_then, model.site.site.altitude, now.turbidity.value)
    if of_ghi:
        return (light.dni * now.sun_then.rise + light.dhi) / np.float32(max(clear.ghi, 1))
    return light.dni / np.float32(max(clear.dni, 1))

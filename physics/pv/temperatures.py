"""Each block's temperature, from its thermometer or else from the site file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.clock import HOUR
from ...schemas.inputs import Readings
from ...schemas.site import Site

POSSIBLE = (-60.0, 100.0)
"""°C. A reading beyond these is a fault, or is in another unit."""
VALID_FOR = 1.5 * HOUR


@dataclass(frozen=True)
class Temperature:
    """A thermometer's last reading in °C, and the tick that brought it."""

    time: int
    value: float


def read_thermometers(
    known: Mapping[str, Temperature], site: Site, time: int, readings: Sequence[Readings]
) -> dict[str, Temperature]:
    """Each thermometer's last reading that still holds, after this tick's."""
    found = {name: last for name, last in known.items() if time - last.time <= VALID_FOR}
    for name in (thermometer.id for thermometer in site.thermometers):
        own = [
            part.values[:, part.sensors.index(name)] for part in readings if name in part.sensors
        ]
        values = np.concatenate([np.empty(0), *own])
        if (values := values[(values >= POSSIBLE[0]) & (values <= POSSIBLE[1])]).size:
            found[name] = Temperature(time, float(np.median(values)))
    return found


def block_temperatures(known: Mapping[str, Temperature], site: Site) -> FloatArray:
    """Shape (2, blocks): the air's temperature in °C, and the modules', or NaN if none tells it."""
    on_modules = {one.id for one in site.thermometers if one.of == "module"}
    found = np.array([[block.temperature, np.nan] for block in site.blocks]).reshape(-1, 2).T
    for k, block in enumerate(site.blocks):
        if block.thermometer in known:
            found[int(block.thermometer in on_modules), k] = known[block.thermometer or ""].value
    return found

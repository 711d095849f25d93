"""Holds a logger's latest readings against the sun, for `sunfield check`."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...connectors.loggers.conversion import LEAST_SHARE, Conversion
from ...connectors.loggers.files import Block, LoggerReader
from ...physics.model import SiteModel
from ...physics.radiometry.plausibility import (
    clock_mistake,
    cos_zenith_series,
    counter_mistake,
    station_mistakes,
    unit_mistake,
)
from ...physics.radiometry.sensors import COMPONENTS
from ...schemas.clock import MICRO, Day
from ...schemas.plants import POWER
from ...schemas.site import Logger

_DAYS = 4
_SPIKES = 0.1
"""So large a share of readings may be impossible without the unit being wrong. They get flags."""


def find_mistakes(
    model: SiteModel, logger: Logger, reader: LoggerReader, blocks: Sequence[Block]
) -> Iterator[str]:
    """Find wrong clocks, swapped sensors and wrong units in the last few days of these blocks.

    A counter or a wrong clock is reported alone, as it would make all else look wrong too.
    """
    days = [Day(start) for start in sorted({d for block in blocks for d in block.days})[-_DAYS:]]
    parts = [reader.read_day([b for b in blocks if day.start in b.days], day)[0] for day in days]
    if not parts:
        return
    place, sensors, names = model.site.site, model.on(days[-1]).sensors, parts[0].sensors
    times = (np.concatenate([part.times for part in parts]) + logger.to_middle) / MICRO
    values = dict(zip(names, np.concatenate([part.values for part in parts]).T, strict=True))
    own = {
        name: quantity
        for name, quantity in zip(sensors.ids, sensors.quantity, strict=True)
        if name in values and quantity != POWER
    }
    cos_zenith = cos_zenith_series(place, times)
    counters = {
        name: counter_mistake(values[name], cos_zenith) for name in names if name in sensors.ids
    }
    if any(counters.values()):
        yield from (f'sensor "{name}": {words}' for name, words in counters.items() if words)
        return
    level = [name for quantity in ("ghi", "dhi") for name in own if own[name] == quantity]
    clocks = [clock_mistake(place, times, values[name], logger.period) for name in level[:3]]
    if clocks and all(clocks):
        yield f'logger "{logger.id}": {clocks[0]}'
        return
    units = {
        name: unit_mistake(quantity, values[name], cos_zenith) for name, quantity in own.items()
    }
    yield from (f'sensor "{name}": {words}' for name, words in units.items() if words)
    for k, rating in zip(sensors.plants.meters, sensors.plants.rating, strict=False):
        by_day = values.get(name := sensors.ids[k], times * np.nan)[cos_zenith > 0.5]
        most = np.fmax.reduce(by_day, initial=np.nan)
        if (
            most < LEAST_SHARE * rating
            or (by_day > 1.5 * rating).sum() > _SPIKES * np.isfinite(by_day).sum()
        ):
            yield (
                f'sensor "{name}": it reads up to {most:g}, where {rating:g} W are rated. '
                "Set unit, scale or decimal so that its readings are in W."
            )
    for limit in (one for one in model.site.limits if one.id in values and one.kind == "setpoint"):
        rating = Conversion.of(model.site, logger, limit).rating
        if 0 < (most := np.fmax.reduce(values[limit.id], initial=np.nan)) < LEAST_SHARE * rating:
            yield (
                f'limit "{limit.id}": it reads up to {most:g}, where {rating:g} W are rated. '
                'Set its unit, such as unit = "kW" or "%".'
            )
    for station in sensors.group(np.isin(sensors.ids, [name for name in own if not units[name]])):
        ids = dict(zip(COMPONENTS, np.append(sensors.ids, "")[station], strict=True))
        dni, dhi, ghi = (values.get(name, times * np.nan) for name in ids.values())
        for words in station_mistakes(dni, dhi, ghi, cos_zenith):
            yield f'sensors "{ids["dni"]}" and "{ids["dhi"]}": {words}'

"""Flags the readings of power that curtailment or an outage has lowered, and not a cloud."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import Array, FloatArray, IntArray
from ...schemas.clock import MICRO, nearest_tick
from ...schemas.flags import SampleFlag
from ...schemas.inputs import Readings
from ...schemas.site import Limit, Site
from .plants import Plants

UNLIMITED = 0.99
"""From this share of the rating on, a setpoint or an availability takes nothing away."""
BINDING = 0.03
"""A plant within this share of its rating below its setpoint is held there. Controllers keep to
about 1 to 2 %.
"""
_STANDS_FOR = 1.5
"""Periods of its logger for which a limit's reading holds."""


@dataclass(frozen=True)
class LimitReadings:
    """A limit's latest values in time order, and the `middle` of what each describes in seconds."""

    middle: FloatArray
    value: FloatArray


def read_limits(
    known: Mapping[str, LimitReadings], site: Site, time: int, readings: Sequence[Readings]
) -> dict[str, LimitReadings]:
    """Each limit's readings that a meter's may yet be held against, after the tick at `time`."""
    loggers, found = {logger.id: logger for logger in site.loggers}, {}
    oldest = time - site.maps.period - 3 * max(logger.period for logger in site.loggers)
    for limit in site.limits:
        parts = [(known[limit.id].middle, known[limit.id].value)] if limit.id in known else []
        parts += [
            (
                (part.times + loggers[limit.logger].to_middle) / MICRO,
                part.values[:, part.sensors.index(limit.id)].astype(float),
            )
            for part in readings
            if limit.id in part.sensors
        ]
        if parts:
            middle, value = map(np.concatenate, zip(*parts, strict=True))
            order = np.argsort(middle, kind="stable")
            order = order[((middle >= oldest) & np.isfinite(value))[order]]
            found[limit.id] = LimitReadings(middle[order], value[order])
    return found


def read_limits_between(
    known: Mapping[str, LimitReadings],
    site: Site,
    readings: Sequence[Readings],
    after: float,
    until: float,
) -> dict[str, LimitReadings]:
    """As `read_limits`, for the rows of the ticks `after` one time, up to and with another."""
    delays, new, time = {logger.id: logger.to_known for logger in site.loggers}, [], 0
    for part in readings if site.limits else ():
        ticks = nearest_tick(part.times + delays[part.logger], site.maps.period)
        if (own := np.flatnonzero((ticks > after) & (ticks <= until))).size:
            new.append(part.rows(own))
            time = max(time, int(ticks[own[-1]]))
    return read_limits(known, site, time, new) if new else dict(known)


def limit_flags(
    known: Mapping[str, LimitReadings],
    site: Site,
    plants: Plants,
    meter: IntArray,
    power: FloatArray,
    middle: FloatArray,
    width: FloatArray,
) -> Array:
    """The flags CURTAILED and UNAVAILABLE of each reading's `meter`, which reads `power` in W.

    A reading is the mean over `width` seconds around its `middle`. A setpoint counts only while the
    power is up against it, if the meter measures just what it limits, and otherwise always.
    """
    flags, count = np.zeros(len(meter), np.uint16), len(plants.meters)
    periods = {logger.id: logger.period for logger in site.loggers}
    for limit in (limit for limit in site.limits if limit.id in known):
        limited = plants.names.index(limit.block)
        shared = plants.members[plants.behind[meter]] @ plants.members[limited] > 0
        own = np.flatnonzero(shared & np.isfinite(power))
        rating = plants.rating[count + limited]
        share = _lowest(
            known[limit.id].middle,
            _share(limit, known[limit.id].value, rating),
            middle[own],
            width[own],
            _STANDS_FOR * periods[limit.logger],
        )
        lowered = share < UNLIMITED
        if limit.kind == "setpoint":
            same = plants.members[plants.behind[meter[own]]] == plants.members[limited]
            exact = same.all(axis=1) & (plants.metered[meter[own]] >= count)
            lowered &= ~exact | (power[own] / rating >= share - BINDING)
        flag = SampleFlag.UNAVAILABLE if limit.kind == "availability" else SampleFlag.CURTAILED
        flags[own[lowered]] |= np.uint16(flag)
    return flags


def _share(limit: Limit, values: FloatArray, rating: float) -> FloatArray:
    """The share of its `rating` that these readings leave. An availability over 1 is in percent."""
    if limit.kind == "availability":
        return np.where(values > 1.001, values / 100, values)
    return values / rating if limit.kind == "setpoint" else (values == 0).astype(float)


def _lowest(
    times: FloatArray, values: FloatArray, middle: FloatArray, width: FloatArray, stands: float
) -> FloatArray:
    """The lowest of a series within each span, and of the value that `stands` at its middle."""
    last = times.searchsorted(middle, "right")
    recent = middle - np.append(-np.inf, times)[last] <= stands
    found = np.where(recent, np.append(np.inf, values)[last], np.inf)
    start, end = (times.searchsorted(middle + side * width / 2, "right") for side in (-1, 1))
    for k in np.flatnonzero(end > start):
        found[k] = min(found[k], values[start[k] : end[k]].min())
    return found

"""A logger's rows of one day as readings, whether they come all at once or as they are written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ...schemas.clock import MICRO, Day, Span, nearest_tick
from ...schemas.inputs import Readings
from ...schemas.site import Channel, Logger, Site
from .counters import LONGEST_STEP, rise_per_hour


@dataclass(frozen=True)
class Stored:
    """A logger's rows in time order, one for each time.

    The other arrays have a column for each channel. `held` tells whether a row says anything of it,
    and `counted` whether its value is a counter's.
    """

    times: IntArray
    values: FloatArray
    held: BoolArray
    counted: BoolArray

    def take(self, rows: IntArray | BoolArray) -> "Stored":
        return Stored(*(part[rows] for part in vars(self).values()))


class DaySeries:
    """Turns a day's stored rows into readings. It remembers what later rows will need.

    That is a counter's last counts, and the values of a logger that stores only changes.
    """

    def __init__(self, site: Site, logger: Logger, day: Day) -> None:
        self._logger, self._day, self._tick = logger, day, site.maps.period
        self._channels = site.sensors_of(logger.id)
        shape = 0, len(self._channels)
        nothing = np.empty(shape, bool)
        self._kept = Stored(np.empty(0, np.int64), np.empty(shape, np.float32), nothing, nothing)
        self._given = -math.inf

    def add(self, new: Stored | None, until: float = math.inf) -> Readings:
        """The readings that these further rows give.

        A logger with `hold` gives one for each period that it has not given yet, up to its last
        row, or up to `until` in microseconds if that is later.
        """
        logger, new = self._logger, new or self._kept.take(np.empty(0, int))
        rows = _joined(self._kept, new) if self._kept.times.size else new
        if not rows.times.size:
            return _scaled(logger, self._channels, rows.times, rows.values)
        if logger.hold:
            # In a long table, further rows of the last time may be yet to come.
            last = rows.times[-1] - any(channel.where for channel in self._channels)
            series = self._every_period(rows, end := max(until, int(last)))
            wanted, self._given = series.times > self._given, max(self._given, end)
        else:
            series, end = rows, int(rows.times[-1])
            wanted = (
                np.isin(rows.times, new.times) if rows is not new else np.ones(len(new.times), bool)
            )
        values = series.values
        if series.counted.any():
            values = values.copy()
            for k in np.flatnonzero(series.counted.any(axis=0)):
                own = np.flatnonzero(series.counted[:, k])
                sign = math.copysign(1, self._channels[k].scale)  # Some count exports downwards.
                rise = rise_per_hour(series.times[own], sign * values[own, k], logger.period)
                values[own, k] = sign * rise
        needed = (logger.hold or 0) + 2 * LONGEST_STEP * logger.period
        if logger.hold or rows.counted.any():
            self._kept = rows.take(rows.times >= min(end, rows.times[-1]) - needed * MICRO)
        values = (values if wanted.all() else values[wanted]).astype(np.float32, copy=False)
        return _scaled(logger, self._channels, series.times[wanted], values)

    def _every_period(self, rows: Stored, end: float) -> Stored:
        """A row at each multiple of the period up to `end`, with the values that stand then."""
        logger = self._logger
        step, hold = round(logger.period * MICRO), round((logger.hold or 0) * MICRO)
        first = int(max(rows.times[0], self._given - 2 * step))
        times = np.arange(-(-first // step) * step, int(min(end, rows.times[-1] + hold)) + 1, step)
        times = times[nearest_tick(times + logger.to_known, self._tick) < self._day.end]
        shape = len(times), len(self._channels)
        values = np.full(shape, np.nan, rows.values.dtype)
        held, counted = np.zeros(shape, bool), np.zeros(shape, bool)
        for k in np.flatnonzero(rows.held.any(axis=0)):
            own = np.flatnonzero(rows.held[:, k])
            last = own[np.maximum(rows.times[own].searchsorted(times, "right") - 1, 0)]
            held[:, k] = stands = (times >= rows.times[last]) & (times <= rows.times[last] + hold)
            values[stands, k] = rows.values[last[stands], k]
            counted[stands, k] = rows.counted[last[stands], k]
        return Stored(times, values, held, counted).take(np.flatnonzero(held.any(axis=1)))


def _joined(earlier: Stored, later: Stored) -> Stored:
    """The rows of both. Where both have a value for one time, the earlier stands."""
    times = np.union1d(earlier.times, later.times)
    shape = len(times), later.values.shape[1]
    values = np.full(shape, np.nan, np.result_type(earlier.values, later.values))
    joined = Stored(times, values, np.zeros(shape, bool), np.zeros(shape, bool))
    for part in (later, earlier):
        row, column = np.nonzero(part.held)
        at = times.searchsorted(part.times)[row], column
        joined.values[at], joined.held[at] = part.values[row, column], True
        joined.counted[at] = part.counted[row, column]
    return joined


def _scaled(
    logger: Logger, channels: Sequence[Channel], times: IntArray, values: FloatArray
) -> Readings:
    """One column for each sensor, from the entry that held at each time."""
    names = tuple(dict.fromkeys(channel.id for channel in channels))
    if all((one.scale, one.offset, one.span) == (1, 0, Span()) for one in channels):
        return Readings(logger.id, names, times, values)
    merged = np.full((len(times), len(names)), np.nan, np.float32)
    for channel, column in zip(channels, values.T, strict=True):
        own = (times >= channel.span.start * MICRO) & (times < channel.span.end * MICRO)
        scaled = column[own].astype(float) * channel.scale + channel.offset
        merged[own, names.index(channel.id)] = np.where(np.abs(scaled) < 1e30, scaled, np.nan)
    return Readings(logger.id, names, times, merged)

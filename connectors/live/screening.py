"""Holds a message against the site file, and puts a tick's messages together."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ...physics.loop.observe import Skipped, reason_to_skip
from ...physics.model import SiteModel
from ...schemas import messages
from ...schemas.clock import MICRO, PLAUSIBLE, nearest_tick
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause, EmptyTick, ForecastRun, Frame, Readings, Reject
from ...schemas.messages import MAX_MESSAGE_BYTES, Input

AHEAD = 300
"""Seconds that a stamp may be ahead of the broker's clock."""


@dataclass(frozen=True)
class Arrival:
    """A message's `item`, and its `source` as the gate names it.

    `stamps` are when each of its parts was known, in microseconds, which decides their ticks.
    """

    origin: str
    item: Input
    source: str | None
    stamps: list[int]
    size: int


@dataclass
class TickInput:
    """One tick's inputs, with frames that are still encoded."""

    time: int
    frames: list[Frame] = field(default_factory=list)
    readings: list[Readings] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    forecasts: list[ForecastRun] = field(default_factory=list)
    """The runs that have become known since the last tick."""


def name_of(partition: str, offset: int) -> str:
    return f"{partition}@{offset}"


def screen(model: SiteModel, origin: str, value: bytes) -> tuple[Arrival, str]:
    """Decode a message and hold it against the site file. Raises BadInput if none of it is usable.

    It also gives a complaint about the part that was left out, if any.
    """
    if len(value) > MAX_MESSAGE_BYTES:
        raise BadInput(Cause.OVERSIZED, f"the message is too large: {len(value):,} bytes")
    site_id, item = messages.decode(value)
    site, complaint = model.site, ""
    if site_id != site.site.id:
        raise BadInput(Cause.UNKNOWN_SOURCE, f"the message is for an unknown site {site_id[:80]!r}")
    if isinstance(item, Reject):
        time = item.time if is_plausible(item.time) else 0
        item = Reject(time, item.origin[:1000], item.cause[:80], item.reason[:1000])
        return Arrival(origin, item, None, [time], len(value)), ""
    if isinstance(item, EmptyTick):
        return Arrival(origin, item, None, [item.time], len(value)), ""
    if isinstance(item, ForecastRun):
        table = next((one for one in site.forecasts if one.id == item.forecast), None)
        if table is None:
            raise BadInput(Cause.UNKNOWN_SOURCE, f"unknown forecast {item.forecast[:80]!r}")
        known = math.ceil(table.known(item.time)) * MICRO
        return Arrival(origin, item, f"forecast {table.id}", [known], len(value)), ""
    if isinstance(item, Frame):
        named = [one for one in site.recorders if item.camera in (one.id, one.name)]
        recorder = next(
            (one for one in named if one.true_time(item.time) / MICRO in one.span), None
        )
        if recorder is None:
            when = " at this time" * bool(named)
            raise BadInput(Cause.UNKNOWN_SOURCE, f"unknown camera {item.camera[:80]!r}{when}")
        item = Frame(recorder.id, item.time, item.data, item.origin[:1000] or origin)
        taken = recorder.true_time(item.time)
        return Arrival(origin, item, f"camera {recorder.id}", [taken], len(value)), ""

    own = {sensor.id for sensor in site.sensors_of(item.logger)}
    if not own:
        raise BadInput(Cause.UNKNOWN_SOURCE, f"unknown logger {item.logger[:80]!r}")
    if unknown := [name for name in item.sensors if name not in own]:
        complaint = f"unknown sensor {unknown[0][:80]!r} of logger {item.logger!r}"
        kept = [k for k, name in enumerate(item.sensors) if name in own]
        if not kept:
            raise BadInput(Cause.UNKNOWN_SOURCE, complaint)
        names = tuple(item.sensors[k] for k in kept)
        item = Readings(item.logger, names, item.times, item.values[:, kept])
    if not item.values.size:
        raise BadInput(Cause.EMPTY, "the message holds no reading")
    delay = next(logger.to_known for logger in site.loggers if logger.id == item.logger)
    stamps = [time + delay for time in item.times.tolist()]
    return Arrival(origin, item, f"logger {item.logger}", stamps, len(value)), complaint


def is_plausible(stamp: int) -> bool:
    return PLAUSIBLE[0] * MICRO <= stamp < PLAUSIBLE[1] * MICRO


def assemble(model: SiteModel, time: int, arrivals: Iterable[Arrival]) -> TickInput:
    """Put a tick's messages together. Of a sensor's readings with one stamp, the first stands."""
    tick, seen = TickInput(time), dict[int, set[str]]()
    for arrival in arrivals:
        item = arrival.item
        if isinstance(item, Reject):
            tick.rejects.append(item)
        elif isinstance(item, Frame):
            if skip := reason_to_skip(model, item.camera, arrival.stamps[0]):
                tick.skipped.append(skip)
            else:
                tick.frames.append(item)
        elif isinstance(item, ForecastRun):
            tick.forecasts.append(item)
        elif isinstance(item, Readings):
            fresh = []
            for row, stamp in enumerate(arrival.stamps):
                if nearest_tick(stamp, model.site.maps.period) != time:
                    continue
                when = int(item.times[row])
                if seen.setdefault(when, set()).isdisjoint(item.sensors):
                    seen[when].update(item.sensors)
                    fresh.append(row)
                else:
                    reason = "a repeated reading: an earlier row has this time"
                    tick.rejects.append(Reject(when, arrival.origin, Cause.REPEATED, reason))
            if fresh:
                tick.readings.append(item.rows(np.array(fresh)))
    return tick

"""Shading events at the GHI sensors, in the twelve classes of Kuhn et al. 2018 (§4.4)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO
from ...schemas.flags import LOW_SUN_BELOW, SHADED_BELOW
from ...schemas.tables import rows
from ..model import SiteModel
from .conditions import Conditions, Screened

STRENGTHS = {"thin": 0.3, "medium": 0.6, "thick": np.inf}
DURATIONS = {"short": 60, "medium": 300, "long": 600, "overcast": np.inf}
"""Each class's upper limit, which belongs to it: of the strength (Eq. 10), and in seconds."""
SLOWEST, LONGEST_GAP = 60, 180
"""The longest period in seconds of a logger that can show an event, and the gap that ends one."""


@dataclass(frozen=True)
class EventState:
    """For each sensor: its open event's `start` or NaN, its `least` index, and its `last` reading.

    Times are in seconds. `vectors` holds the tick at which each source last gave a motion.
    """

    start: FloatArray
    least: FloatArray
    last: FloatArray
    vectors: dict[str, int]


def classes(values: FloatArray, limits: dict[str, float]) -> list[str]:
    """The name of the class that each value falls into, by the classes' upper limits."""
    return [list(limits)[k] for k in np.searchsorted([*limits.values()], values)]


def detect_events(
    state: EventState | None,
    model: SiteModel,
    screened: Screened,
    motions: Sequence[pa.RecordBatch],
    now: Conditions,
) -> tuple[EventState, list[pa.RecordBatch]]:
    """Follow each GHI sensor's shading event, and give rows of `events` for those that have ended.

    An event's strength is the share of the clear-sky GHI that was lost at its darkest (Kuhn et al.
    2018, Eq. 10). `motions` are this tick's rows of `motion`.
    """
    sensors, samples = model.sensors, screened.samples
    unknown = np.full(sensors.count, np.nan)
    state = state or EventState(unknown, unknown, unknown, {})
    start, least, last = state.start.copy(), state.least.copy(), state.last.copy()
    vectors = state.vectors | {
        b["source"][0].as_py(): now.time for b in motions if b["u"][0].is_valid
    }
    ended = []

    def end(sensor: int, when: float) -> None:
        ended.append((sensor, start[sensor], when, 1 - max(least[sensor], 0)))
        start[sensor] = least[sensor] = np.nan

    lit = now.sun.elevation >= LOW_SUN_BELOW
    for k in np.flatnonzero(
        np.isfinite(start) & ((now.time - last > LONGEST_GAP) | (not lit))
    ).tolist():
        end(k, last[k] + sensors.period[k])
    watched = (sensors.quantity == "ghi") & (sensors.period <= SLOWEST)
    used = screened.usable & watched[samples.sensor] & lit
    sensor, when = samples.sensor[used], samples.middle[used]
    index = (
        samples.value[used]
        * now.sun.cos_zenith
        / (now.clear.ghi * screened.cos_zenith[used] + 1e-9)
    )
    shaded = index < SHADED_BELOW
    changing = np.bincount(sensor, shaded != np.isfinite(start[sensor]))[sensor] > 0
    np.fmin.at(least, sensor[shaded & ~changing], index[shaded & ~changing])
    for k, time, value in zip(*(v[changing].tolist() for v in (sensor, when, index)), strict=True):
        if value < SHADED_BELOW:
            start[k], least[k] = min(time, start[k]), min(value, least[k])  # NaN gives way.
        elif math.isfinite(start[k]):
            end(k, time)
    last[sensor] = when
    if not ended:
        return EventState(start, least, last, vectors), []

    which, began, over, strength = np.array(ended).T
    half = model.site.maps.period / 2
    batch = rows(
        "events",
        time=np.full(len(ended), now.time * MICRO),
        sensor=sensors.ids[which.astype(int)],
        start=np.round(began * MICRO).astype(np.int64),
        end=np.round(over * MICRO).astype(np.int64),
        duration=over - began,
        strength=strength,
        strength_class=classes(strength, STRENGTHS),
        duration_class=classes(over - began, DURATIONS),
        detected_by=[sorted(s for s, tick in vectors.items() if tick + half > t) for t in began],
    )
    return EventState(start, least, last, vectors), [batch]

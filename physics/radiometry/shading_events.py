"""Shading events at the GHI sensors, in the twelve classes of Kuhn et al. 2018 (§4.4)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ...schemas.clock import MICRO
from ...schemas.flags import LOW_SUN_BELOW, SHADED_BELOW
from ...schemas.tables import rows
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from .conditions import Conditions, Screened
from .sensors import Sensors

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
    if not state:
        unknown = np.full(sensors.count, np.nan)
        state = EventState(unknown, unknown, unknown, {})
    vectors = state.vectors | {
        b["source"][0].as_py(): now.time for b in motions if b["u"][0].is_valid
    }
    memory = np.array([state.start, state.least, state.last])
    ended = np.empty((sensors.count + len(samples.sensor), 4))
    read = screened.usable, samples.sensor, samples.middle, samples.value, screened.cos_zenith
    light = now.time, now.sun.elevation >= LOW_SUN_BELOW, now.sun.cos_zenith, now.clear.ghi
    count = _follow(memory, _watched(sensors), sensors.period, *read, *light, ended)
    state = EventState(memory[0], memory[1], memory[2], vectors)
    if not count:
        return state, []

    which, began, over, strength = ended[:count].T
    half = model.site.maps.period / 2
    batch = rows(
        "events",
        time=np.full(count, now.time * MICRO),
        sensor=sensors.ids[which.astype(int)],
        start=np.round(began * MICRO).astype(np.int64),
        end=np.round(over * MICRO).astype(np.int64),
        duration=over - began,
        strength=strength,
        strength_class=classes(strength, STRENGTHS),
        duration_class=classes(over - began, DURATIONS),
        detected_by=[sorted(s for s, tick in vectors.items() if tick + half > t) for t in began],
    )
    return state, [batch]


@site_cache(2)
def _watched(sensors: Sensors) -> BoolArray:
    return (sensors.quantity == "ghi") & (sensors.period <= SLOWEST)


@compiled
def _follow(
    memory: FloatArray,
    watched: BoolArray,
    period: FloatArray,
    usable: BoolArray,
    sensor: IntArray,
    when: FloatArray,
    value: FloatArray,
    cosines: FloatArray,
    time: int,
    lit: bool,
    cos_zenith: float,
    clear: float,
    ended: FloatArray,
) -> int:
    """Update the state's three arrays in `memory`, and count the events that have `ended`."""
    start, least, last, count = memory[0], memory[1], memory[2], 0
    for s in range(len(start)):
        if math.isfinite(start[s]) and (time - last[s] > LONGEST_GAP or not lit):
            count = _end(memory, s, last[s] + period[s], ended, count)
    for k in range(len(sensor) if lit else 0):
        s = sensor[k]
        if usable[k] and watched[s]:
            index = value[k] * cos_zenith / (clear * cosines[k] + 1e-9)
            if index < SHADED_BELOW:
                start[s], least[s] = np.fmin(start[s], when[k]), np.fmin(least[s], index)
            elif math.isfinite(start[s]):
                count = _end(memory, s, when[k], ended, count)
            last[s] = when[k]
    return count


def _end(memory: FloatArray, sensor: int, when: float, ended: FloatArray, count: int) -> int:
    """Note an event's sensor, start, end and strength after the `count` that have `ended`."""
    ended[count, 0], ended[count, 1], ended[count, 2] = sensor, memory[0, sensor], when
    ended[count, 3] = 1 - max(memory[1, sensor], 0.0)
    memory[0, sensor] = memory[1, sensor] = np.nan
    return count + 1

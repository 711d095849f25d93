"""Quality control of radiometer readings, from the present and the past alone.

Limits are tested reading by reading. The other tests judge a sensor's whole tick, which also
evens out the different response times of a station's instruments. A validation sensor is never
evidence against an input.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.flags import LOW_SUN_BELOW, SampleFlag
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from ..pv.limits import LimitReadings
from ..pv.meters import Metered
from .sensors import QUANTITIES, Samples, Sensors
from .sun import Sun

# Long and Shi 2008. Each limit is (lowest, a, b, c), where the highest is a I₀ cos(z)^b + c.
# A tilted plane can face a low sun, so GTI takes the limits of GHI under a sun at the zenith.
Limits = dict[str, tuple[float, float, float, float]]
POSSIBLE: Limits = {
    "ghi": (-4, 1.5, 1.2, 100),
    "dhi": (-4, 0.95, 1.2, 50),
    "dni": (-4, 1.0, 0.0, 0),
    "gti": (-4, 1.5, 0.0, 100),
}
RARE: Limits = {
    "ghi": (-2, 1.2, 1.2, 50),
    "dhi": (-2, 0.75, 1.2, 30),
    "dni": (-2, 0.95, 0.2, 10),
    "gti": (-2, 1.2, 0.0, 50),
}

STUCK_FINE, STUCK_COARSE, FINE_STEP = 90, 300, 0.5
"""Seconds of one value, for loggers that resolve less and more than FINE_STEP W/m².

Healthy sensors at Melpitz, which resolve 1.4 W/m², hold a value for up to 46 s.
"""
STUCK_READINGS = 6
"""A stuck sensor must also have repeated its value this many times."""
STUCK_STEPS, COARSEST_STEP = 3, 2.5
"""The clear sky must also have changed by this many of the logger's steps.

A step counts as from FINE_STEP to COARSEST_STEP W/m². Chosen, like the exponents below, on
June 2016 at BSRN's Payerne, which logs whole watts.
"""
ABRUPT_STEPS, FINE_READINGS = 8, 60
"""No such change is needed if a value came with two leaps of this many steps, or if a logger with
fine steps has repeated it this many times.
"""
_EXPONENTS = np.array([{"dni": 0.2, "dhi": 0.35, "ghi": 1.1, "gti": 0.03}[q] for q in QUANTITIES])
"""Under a clear sky each goes about as cos(z) to this power. GTI may peak at any hour."""
_DNI, _DHI, _GHI = map(QUANTITIES.index, ("dni", "dhi", "ghi"))
_TWILIGHT, _SUNLIT_ABOVE = 0.05, 600
"""What is added to cos(z) for the light at dusk, and the GHI over cos(z) that shows a beam."""
NEIGHBOURS = 4
"""A pyranometer is compared with this many of its nearest neighbours."""
OBSTRUCTED_BELOW, FREE_ABOVE, FREE_AFTER = 0.8, 0.9, 60
"""The shares of the darkest neighbour's GHI below which a sensor is obstructed and above which it
is free again, and the seconds that this takes.
"""
SLOWEST_SHADOW = 2.0
"""A cloud's shadow moves at least this many m/s, so it reaches a neighbour or leaves in time."""


_LEAST_STUCK, _LEAST_NEIGHBOUR, _BLIND_ABOVE = 5, 50, 15
"""W/m² below which a steady reading may be true, W/m² that the neighbours must read for a sensor to
be judged, and the sun's elevation above which a reading of 0 means a covered sensor.
"""


@dataclass(frozen=True)
class QualityState:
    """What the tests for stuck and obstructed sensors remember, with an element for each sensor.

    Times are in seconds, and NaN stands for a condition that does not hold now.
    """

    held_value: FloatArray
    held_since: FloatArray
    held_readings: FloatArray
    finest_step: FloatArray
    dim_since: FloatArray
    obstructed_until: FloatArray
    held_step: FloatArray | None = None
    """Shape (2, sensors): the leap with which the held value came, and the last reading's step."""
    held_cos_zenith: FloatArray | None = None
    """Shape (2, sensors): the least and the most since then."""
    limits: dict[str, LimitReadings] = field(default_factory=dict)
    """The latest readings of a plant's limits, by their ids."""

    @classmethod
    def fresh(cls, count: int) -> QualityState:
        held, since, readings, finest, dim, until = np.full((6, count), np.nan)
        return cls(held, since, readings, finest, dim, until)

    def packed(self) -> FloatArray:
        """A copy with a row for each row of its arrays, in the order of the fields."""
        *single, step, sun, _ = vars(self).values()
        unknown = np.full((2, len(self.held_value)), np.nan)
        return np.concatenate([single, *(unknown if two is None else two for two in (step, sun))])


_HELD, _SINCE, _READINGS, _FINEST, _DIM, _UNTIL, _LEAP, _RISE, _LEAST, _MOST = range(10)
"""The rows of a packed state."""
_STUCK, _OBSTRUCTED = SampleFlag.STUCK.value, SampleFlag.OBSTRUCTED.value


def outside(
    limits: Limits, sensors: Sensors, samples: Samples, cos_zenith: FloatArray, dni_extra: float
) -> BoolArray:
    """Which samples break the `limits`, given the cosine of the solar zenith angle at each."""
    table, found = np.array([limits[q] for q in QUANTITIES], float), np.empty(len(cos_zenith), bool)
    _outside(table, sensors.kind, samples.sensor, samples.value, cos_zenith, dni_extra, found)
    return found


@compiled
def _outside(
    limits: FloatArray,
    kinds: IntArray,
    sensor: IntArray,
    value: FloatArray,
    cos_zenith: FloatArray,
    dni_extra: float,
    found: BoolArray,
) -> None:
    kind, cosine, highest = -1, np.nan, np.nan
    for k in range(len(found)):
        if kinds[sensor[k]] != kind or cos_zenith[k] != cosine:
            kind, cosine = kinds[sensor[k]], cos_zenith[k]
            shape = max(cosine, 0.0) ** limits[kind, 2]
            highest = limits[kind, 1] * dni_extra * shape + limits[kind, 3]
        found[k] = value[k] < limits[kind, 0] or value[k] > highest


def inconsistent(
    dni: FloatArray, dhi: FloatArray, ghi: FloatArray, cos_zenith: FloatArray
) -> BoolArray:
    """Which stations fail the three-component or the diffuse-ratio test of Long and Shi 2008."""
    high = cos_zenith > np.cos(np.radians(75))
    total = dni * np.maximum(cos_zenith, 0) + dhi
    unclosed = (total > 50) & (np.abs(ghi - total) > np.where(high, 0.08, 0.15) * total)
    # Their test skips a sum under 50 W/m², which a tracker pointing away can give at noon.
    unclosed |= (total <= 50) & (ghi > 100)
    too_diffuse = (ghi > 50) & (dhi > np.where(high, 1.05, 1.10) * ghi)
    return (unclosed | too_diffuse) & (cos_zenith > np.cos(np.radians(93)))


def screen(
    state: QualityState,
    sensors: Sensors,
    samples: Samples,
    cos_zenith: FloatArray,
    sun: Sun,
    time: int,
    metered: Metered | None = None,
) -> tuple[QualityState, Array]:
    """The new state, and the SampleFlag bits of each of one tick's samples."""
    counts = np.array([len(cos_zenith)])
    return screen_many(state, sensors, samples, cos_zenith, [sun], [time], counts, metered)


def screen_many(
    state: QualityState,
    sensors: Sensors,
    samples: Samples,
    cos_zenith: FloatArray,
    suns: Sequence[Sun],
    times: Sequence[int],
    counts: IntArray,
    metered: Metered | None = None,
) -> tuple[QualityState, Array]:
    """The new state, and the SampleFlag bits of the samples of several ticks of one UTC day.

    The samples come tick by tick, with so many `counts` in each. A meter's values are GHI, which
    moves with the sun even if the meter is frozen, so whether it is stuck is judged by `metered`.
    """
    missing, dni_extra = np.isnan(samples.value), suns[0].dni_extra
    rare = outside(RARE, sensors, samples, cos_zenith, dni_extra)
    flags, good = missing * np.uint16(SampleFlag.MISSING), ~missing
    if np.count_nonzero(rare):
        impossible = outside(POSSIBLE, sensors, samples, cos_zenith, dni_extra)
        flags |= rare * np.uint16(SampleFlag.RARE) | impossible * np.uint16(SampleFlag.IMPOSSIBLE)
        good &= ~impossible

    level, step, light = samples.value, np.empty(0), cos_zenith
    if metered:
        flags[metered.rows] |= metered.flags
        good[metered.rows] &= metered.flags == 0
        level, step, light = level.copy(), np.full(len(level), np.nan), light.copy()
        level[metered.rows], step[metered.rows] = metered.level, metered.step
        light[metered.rows] = metered.light

    memory, ticks = state.packed(), np.array([times, [sun.elevation for sun in suns]], float)
    means = np.zeros((len(times), 5, sensors.count))
    verdicts = np.zeros((len(times), sensors.count), np.uint16)
    readings = counts, good, samples.sensor, samples.value, samples.middle, cos_zenith
    followed = level, step, light, sensors.hold
    _follow_sensors(
        memory, ticks, *readings, *followed, sensors.kind, *_neighbours(sensors), means, verdicts
    )
    if any(len(triples) for triples, _ in sensors.triples):
        verdicts |= _unclosed(sensors, np.where(verdicts, np.nan, means[:, 0]), means[:, 1])
    if np.count_nonzero(verdicts):
        flags |= verdicts[np.arange(len(times)).repeat(counts), samples.sensor] * ~missing
    fields: list[Any] = [*memory[:_LEAP], memory[_LEAP:_LEAST], memory[_LEAST:], state.limits]
    return QualityState(*fields), flags


def _unclosed(sensors: Sensors, mean: FloatArray, cos_zenith: FloatArray) -> Array:
    """The flag INCONSISTENT, from each sensor's means. All have shape (ticks, sensors)."""
    found = np.zeros(mean.shape, np.uint16)
    for triples, inputs in sensors.triples:
        dni, dhi, ghi = mean.T[triples.T]
        bad = inconsistent(dni, dhi, ghi, cos_zenith.T[triples[:, 2]])
        station, tick = np.nonzero(bad & np.isfinite(dni + dhi + ghi))
        if len(tick):
            blamed = sensors.is_input[triples[station]] == inputs
            found[tick[:, None], triples[station]] |= blamed * np.uint16(SampleFlag.INCONSISTENT)
    return found


@site_cache(2)
def _neighbours(sensors: Sensors) -> tuple[IntArray, FloatArray]:
    """For each sensor, the pyranometers that may judge it, nearest first, and their distances.

    Each row ends with those that may not, whose distance is infinite.
    """
    eligible = (sensors.kind == _GHI) & (sensors.is_input | ~sensors.is_input[:, None])
    np.fill_diagonal(eligible, False)
    distance = np.where(eligible, sensors.distance, np.inf)
    nearest = np.argsort(distance, axis=1, kind="stable")
    return nearest, np.take_along_axis(distance, nearest, axis=1)


@compiled
def _follow_sensors(
    memory: FloatArray,
    ticks: FloatArray,
    counts: IntArray,
    good: BoolArray,
    sensor: IntArray,
    value: FloatArray,
    when: FloatArray,
    cos_zenith: FloatArray,
    level: FloatArray,
    step: FloatArray,
    light: FloatArray,
    hold: FloatArray,
    kind: IntArray,
    nearest: IntArray,
    away: FloatArray,
    means: FloatArray,
    verdicts: Array,
) -> None:
    """Update the packed state tick by tick, and flag the stuck and the obstructed in `verdicts`.

    `ticks` holds their times and the sun's elevations. For each tick and sensor, `means` gets the
    mean reading, the mean cosine of the zenith angle, their count, the last one's index, and the
    mean again unless it is obstructed. `level` and `light` are the value and the cosine, but for
    meters, whose are those of Metered. `step` is NaN for others, and is empty if there is no meter.
    """
    start = 0
    for tick in range(len(counts)):
        own = means[tick]
        for k in range(start, start + counts[tick]):
            if good[k]:
                s = sensor[k]
                own[0, s], own[1, s] = own[0, s] + value[k], own[1, s] + cos_zenith[k]
                own[2, s], own[3, s] = own[2, s] + 1, k
                _add_reading(memory, s, level[k], when[k], light[k])
                if len(step):
                    memory[_FINEST, s] = np.fmin(memory[_FINEST, s], step[k])
        start += counts[tick]
        for s in range(len(kind)):
            own[0, s], own[1, s] = own[0, s] / own[2, s], own[1, s] / own[2, s]
            if own[2, s]:
                last = int(own[3, s])
                memory[_LEAST, s] = np.fmin(memory[_LEAST, s], light[last])
                memory[_MOST, s] = np.fmax(memory[_MOST, s], light[last])
                coarsest = COARSEST_STEP if not len(step) or math.isnan(step[last]) else np.inf
                if _is_stuck(memory, s, kind[s], when[last], hold[s], coarsest):
                    own[0, s], verdicts[tick, s] = np.nan, _STUCK
        time, elevation = ticks[0, tick], ticks[1, tick]
        for s in range(len(kind)):
            own[4, s] = np.nan if memory[_UNTIL, s] > time else own[0, s]
        for s in range(len(kind)):
            if elevation < LOW_SUN_BELOW:
                memory[_DIM, s] = np.nan
            elif not math.isnan(own[0, s]):
                dark = kind[s] == _GHI and _is_darker(memory, s, time, own, nearest, away)
                if dark or (kind[s] != _DNI and own[0, s] < 1 and elevation > _BLIND_ABOVE):
                    memory[_UNTIL, s] = time + FREE_AFTER
            if memory[_UNTIL, s] > time:
                verdicts[tick, s] |= _OBSTRUCTED


def _add_reading(memory: FloatArray, s: int, value: float, when: float, cos_zenith: float) -> None:
    step, earlier = value - memory[_HELD, s], memory[_RISE, s]
    if step != 0:
        if not when <= memory[_SINCE, s]:
            memory[_SINCE, s], memory[_READINGS, s] = when, 0
        memory[_FINEST, s] = np.fmin(memory[_FINEST, s], abs(step))
        # Neither the end of a steady spell nor the return from one dark reading is a leap.
        leap = min(abs(step), abs(earlier), abs(step + earlier))
        memory[_LEAP, s] = np.nan if math.isnan(step + earlier) else leap
        memory[_LEAST, s] = memory[_MOST, s] = cos_zenith
    memory[_HELD, s], memory[_RISE, s] = value, step
    memory[_READINGS, s] += when >= memory[_SINCE, s]


def _is_stuck(
    memory: FloatArray, s: int, kind: int, latest: float, hold: float, coarsest: float
) -> bool:
    """Whether a sensor has held one value for longer than is to be expected.

    Its logger itself repeats a value for up to `hold` seconds, and has steps of at most `coarsest`.
    """
    held, finest, readings = memory[_HELD, s], memory[_FINEST, s], memory[_READINGS, s]
    lasted = latest - memory[_SINCE, s] - hold
    patience = STUCK_FINE if finest < FINE_STEP else STUCK_COARSE
    # Zero is a true and steady reading at night, and for DNI under any thick cloud.
    if not (lasted >= patience and readings >= STUCK_READINGS and abs(held) > _LEAST_STUCK):
        return False
    least, most = max(memory[_LEAST, s], 0.0) + _TWILIGHT, max(memory[_MOST, s], 0.0) + _TWILIGHT
    diffuse = kind == _GHI and held < _SUNLIT_ABOVE * least
    change = abs(held) * ((most / least) ** _EXPONENTS[_DHI if diffuse else kind] - 1)
    change /= 2 if lasted < 2 * STUCK_COARSE else 1  # A cloud may offset it so long.
    if math.isnan(finest):
        finest = 0.1 if held % 1 else 1.0
    resolution = max(finest, FINE_STEP)
    return (
        change >= STUCK_STEPS * min(resolution, coarsest)
        or memory[_LEAP, s] >= ABRUPT_STEPS * resolution
        or (finest < FINE_STEP and readings >= FINE_READINGS)
        or memory[_MOST, s] <= 0
    )


def _is_darker(
    memory: FloatArray, s: int, time: float, means: FloatArray, nearest: IntArray, away: FloatArray
) -> bool:
    """Whether a pyranometer has been darker than its neighbours for longer than a shadow lasts.

    The first row of `means` holds each sensor's mean, and the last the same for free ones alone.
    """
    found, darkest, reach = 0, np.inf, np.inf
    for k in range(away.shape[1]):
        if found == NEIGHBOURS or away[s, k] == np.inf:
            break
        if not math.isnan(means[4, nearest[s, k]]):
            found, darkest = found + 1, min(darkest, means[4, nearest[s, k]])
            reach = away[s, k] if found == 3 else reach
    judged = found >= 3 and darkest > _LEAST_NEIGHBOUR
    dim = judged and means[0, s] < OBSTRUCTED_BELOW * darkest
    memory[_DIM, s] = np.fmin(memory[_DIM, s], time) if dim else np.nan
    if dim and time - memory[_DIM, s] >= reach / SLOWEST_SHADOW:
        return True
    return judged and memory[_UNTIL, s] > time and means[0, s] < FREE_ABOVE * darkest

"""Quality control of radiometer readings, from the present and the past alone.

Limits are tested reading by reading. The other tests judge a sensor's whole tick, which also
evens out the different response times of a station's instruments. A validation sensor is never
evidence against an input.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.flags import LOW_SUN_BELOW, SampleFlag
from ..numerics.caching import site_cache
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
_GHI = QUANTITIES.index("ghi")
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

    @classmethod
    def fresh(cls, count: int) -> QualityState:
        return cls(*(np.full(count, np.nan) for _ in range(6)))


def outside(
    limits: Limits, sensors: Sensors, samples: Samples, cos_zenith: FloatArray, dni_extra: float
) -> BoolArray:
    """Which samples break the `limits`, given the cosine of the solar zenith angle at each."""
    lowest, a, b, c = np.array([limits[name] for name in QUANTITIES]).T[
        :, sensors.kind[samples.sensor]
    ]
    return (samples.value < lowest) | (
        samples.value > a * dni_extra * np.maximum(cos_zenith, 0) ** b + c
    )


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
) -> tuple[QualityState, Array]:
    """The new state, and the SampleFlag bits of each of one tick's samples."""
    value = samples.value
    missing = np.isnan(value)
    rare = outside(RARE, sensors, samples, cos_zenith, sun.dni_extra)
    impossible = (
        outside(POSSIBLE, sensors, samples, cos_zenith, sun.dni_extra) if rare.any() else rare
    )
    flags = missing * SampleFlag.MISSING.value | impossible * SampleFlag.IMPOSSIBLE.value
    flags |= rare * SampleFlag.RARE.value

    good = ~missing & ~impossible
    state, stuck = _stuck(state, sensors, samples, good, cos_zenith)
    mean = np.where(stuck, np.nan, sensors.mean(samples.sensor[good], value[good]))
    dim_since, until = _obstruction(state, sensors, mean, sun, time)
    obstructed = until > time

    failed = np.zeros(sensors.count, bool)
    mean_cosine = sensors.mean(samples.sensor[good], cos_zenith[good])
    for triples, inputs in (pair for pair in sensors.triples if len(pair[0])):
        dni, dhi, ghi = np.where(obstructed, np.nan, mean)[triples].T
        bad = inconsistent(dni, dhi, ghi, mean_cosine[triples[:, 2]]) & np.isfinite(dni + dhi + ghi)
        members = triples[bad].ravel()
        failed[members[sensors.is_input[members] == inputs]] = True

    verdict = stuck * SampleFlag.STUCK.value | obstructed * SampleFlag.OBSTRUCTED.value
    verdict |= failed * SampleFlag.INCONSISTENT.value
    flags |= verdict[samples.sensor] * ~missing
    return replace(state, dim_since=dim_since, obstructed_until=until), flags.astype(np.uint16)


def _stuck(
    state: QualityState, sensors: Sensors, samples: Samples, good: BoolArray, cos_zenith: FloatArray
) -> tuple[QualityState, BoolArray]:
    """The new state, and which sensors have held one value for longer than is to be expected."""
    order = np.flatnonzero(good)[np.argsort(samples.sensor[good].astype(np.uint16), kind="stable")]
    sensor, value, when = samples.sensor[order], samples.value[order], samples.middle[order]
    first, before = np.ones(len(sensor) + 1, bool), np.empty(len(value))
    first[1:-1], before[1:] = sensor[1:] != sensor[:-1], value[:-1]
    first, last = first[:-1], first[1:]
    before[first] = state.held_value[sensor[first]]
    signed = value - before
    step = np.abs(signed)
    moved = step != 0

    held, since, finest = (
        a.copy() for a in (state.held_value, state.held_since, state.finest_step)
    )
    latest = np.full(sensors.count, np.nan)
    held[sensor[last]], latest[sensor[last]] = value[last], when[last]
    np.fmax.at(since, sensor[moved], when[moved])
    np.fmin.at(finest, sensor[moved], step[moved])
    readings = np.where(since == state.held_since, state.held_readings, 0)
    readings = readings + np.bincount(sensor[when >= since[sensor]], minlength=sensors.count)

    unknown = np.full((2, sensors.count), np.nan)
    leap, rise = steps = (unknown if state.held_step is None else state.held_step).copy()
    sun = (unknown if state.held_cos_zenith is None else state.held_cos_zenith).copy()
    earlier = np.where(first, rise[sensor], np.roll(signed, 1))
    # Neither the end of a steady spell nor the return from one dark reading is a leap.
    leaps = np.abs([signed, earlier, signed + earlier]).min(axis=0)
    leap[sensor[moved]], rise[sensor[last]] = leaps[moved], signed[last]
    sun[:, sensor[moved]] = cos_zenith[order[moved]]
    now = unknown[1]
    now[sensor[last]] = cos_zenith[order[last]]
    sun = np.array([np.fmin(sun[0], now), np.fmax(sun[1], now)])

    # Zero is a true and steady reading at night, and for DNI under any thick cloud.
    patience = np.where(finest < FINE_STEP, STUCK_FINE, STUCK_COARSE)
    stuck = (
        (latest - since >= patience) & (readings >= STUCK_READINGS) & (np.abs(held) > _LEAST_STUCK)
    )
    if stuck.any():
        least, most = np.maximum(sun, 0) + _TWILIGHT
        diffuse = (sensors.kind == _GHI) & (held < _SUNLIT_ABOVE * least)
        exponent = _EXPONENTS[np.where(diffuse, QUANTITIES.index("dhi"), sensors.kind)]
        change = np.abs(held) * ((most / least) ** exponent - 1)
        change /= np.where(
            latest - since < 2 * STUCK_COARSE, 2, 1
        )  # A cloud may offset it so long.
        resolution = np.where(np.isnan(finest), np.where(held % 1, 0.1, 1), finest)
        fine, resolution = resolution < FINE_STEP, np.maximum(resolution, FINE_STEP)
        stuck &= (
            (change >= STUCK_STEPS * np.minimum(resolution, COARSEST_STEP))
            | (leap >= ABRUPT_STEPS * resolution)
            | (fine & (readings >= FINE_READINGS))
            | (sun[1] <= 0)
        )
    unchanged = state.dim_since, state.obstructed_until
    return QualityState(held, since, readings, finest, *unchanged, steps, sun), stuck


@site_cache(8)
def _neighbours(sensors: Sensors, valid: bytes) -> tuple[IntArray, FloatArray]:
    """Each sensor's nearest neighbours among the `valid` ones, and their distances in metres."""
    eligible = np.frombuffer(valid, bool) & (sensors.is_input | ~sensors.is_input[:, None])
    np.fill_diagonal(eligible, False)
    distance = np.where(eligible, sensors.distance, np.inf)
    nearest = np.argsort(distance, axis=1, kind="stable")[:, :NEIGHBOURS]
    return nearest, np.take_along_axis(distance, nearest, axis=1)


def _obstruction(
    state: QualityState, sensors: Sensors, mean: FloatArray, sun: Sun, time: int
) -> tuple[FloatArray, FloatArray]:
    """Since when each pyranometer is darker than its neighbours, and until when it is flagged."""
    until = state.obstructed_until
    if sun.elevation < LOW_SUN_BELOW:
        return np.full(sensors.count, np.nan), until
    level = (sensors.kind == _GHI) & np.isfinite(mean)
    nearest, away = _neighbours(sensors, (level & ~(until > time)).tobytes())
    darkest = np.where(np.isfinite(away), mean[nearest], np.inf).min(axis=1)
    reach = away[:, 2] if sensors.count > 2 else np.full(sensors.count, np.inf)
    judged = level & np.isfinite(reach) & (darkest > _LEAST_NEIGHBOUR)

    dim = judged & (mean < OBSTRUCTED_BELOW * darkest)
    dim_since = np.where(dim, np.fmin(state.dim_since, time), np.nan)
    dim_since = np.where(np.isnan(mean), state.dim_since, dim_since)
    caught = dim & (time - dim_since >= reach / SLOWEST_SHADOW)
    still = judged & (until > time) & (mean < FREE_ABOVE * darkest)
    blind = (sensors.quantity != "dni") & (mean < 1) & (sun.elevation > _BLIND_ABOVE)
    return dim_since, np.where(caught | still | blind, time + FREE_AFTER, until)

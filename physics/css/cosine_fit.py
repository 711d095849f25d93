"""The speed of a shadow's edge across nine photodiodes (Wang et al. 2016; Kuhn et al. 2018, §2.2).

An edge that moves at v along its normal n reaches a diode b further on after b · n / v seconds.
That is the papers' cosine, and it is linear in the *slowness* n / v.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ...schemas.errors import BadInput
from ...schemas.inputs import Cause, Frame, Reject
from ...schemas.site import SpeedSensor
from ..results import Motion
from .bursts import delay, read_burst, smooth

PAIRS = [*((0, k) for k in range(1, 9)), *((k, k + 4) for k in range(1, 5))]
"""The middle diode with each other, and those 60° apart: twelve pairs, each a radius long."""
ALONG_THE_ARC = [(a, b) for a, b in itertools.combinations(range(1, 9), 2) if b - a >= 3]
"""What is left if the middle diode is fouled. The papers have no such fall-back."""
LEAST = 0.9
"""The least mean correlation, and the least Γ, of a burst that is accepted."""
KEPT = 0.75
"""The share of the pairs that LTS and LMS go by. A diode on the arc is in a sixth of them."""
SPEEDS = (0.8, 60.0)
"""The slowest and the fastest edge that is accepted, in m/s."""


@dataclass(frozen=True)
class Edge:
    """What one burst gave. `motion` is None if it shows no edge, or if the fit was rejected."""

    sensor: str
    time: int
    motion: Motion | None


def diodes(sensor: SpeedSensor) -> FloatArray:
    """Each diode's metres east and north of the middle one, with shape (9, 2).

    The middle is first.
    """
    azimuths = np.radians(sensor.azimuth + np.linspace(0, sensor.arc, 8))
    return sensor.radius * np.vstack(
        [[0, 0], np.column_stack([np.sin(azimuths), np.cos(azimuths)])]
    )


def fit_slowness(
    baselines: FloatArray, delays: FloatArray, how: str
) -> tuple[FloatArray, IntArray]:
    """Fit the slowness in s/m to the pairs' `baselines` in metres and `delays` in seconds.

    `how` is lsq, lad, lts or lms, and the robust fits try the solution of every two pairs. The
    indices of the pairs that the fit rests on are returned too.
    """
    every = np.arange(len(delays))
    if how == "lsq":
        return np.linalg.lstsq(baselines, delays)[0], every
    twos = np.array([*itertools.combinations(every, 2)])
    twos = twos[np.abs(np.linalg.det(baselines[twos])) > 0.1 * np.square(baselines).sum(1).mean()]
    tries = np.linalg.solve(baselines[twos], delays[twos][..., None])[..., 0]
    misses = np.abs(tries @ baselines.T - delays)
    if how == "lad":
        return tries[misses.sum(axis=1).argmin()], every
    kept = np.argsort(misses, axis=1, kind="stable")[:, : math.ceil(KEPT * len(delays))]
    if how == "lms":
        best = np.median(misses**2, axis=1).argmin()
        return tries[best], kept[best]
    refits = (np.linalg.pinv(baselines[kept]) @ delays[kept][..., None])[..., 0]
    best = np.square(np.take_along_axis(refits @ baselines.T - delays, kept, 1)).sum(1).argmin()
    return refits[best], kept[best]


def gamma(fitted: FloatArray, delays: FloatArray) -> float:
    """The coefficient of determination Γ of the cosine fit (Kuhn et al. 2018, Eq. 1 and 2)."""
    scatter = float(np.square(delays - delays.mean()).sum())
    return 1 - float(np.square(fitted - delays).sum()) / scatter if scatter else 0.0


def edge_motion(sensor: SpeedSensor, channels: FloatArray) -> Motion | None:
    """The motion of a shadow's edge along its normal, from channels of shape (9, samples).

    Its quality is Γ. The result is None if the fit is rejected.
    """
    channels, positions = smooth(channels, sensor.rate), diodes(sensor)
    reach = math.ceil(sensor.radius / SPEEDS[0] * sensor.rate)
    if channels.shape[1] < 4 * reach:
        raise BadInput(Cause.TRUNCATED, f"the burst is too short: {channels.shape[1]} samples")

    def measure(pairs: list[tuple[int, int]]) -> FloatArray:
        return np.array([delay(channels[a], channels[b], reach) for a, b in pairs]).T

    pairs = PAIRS
    samples, correlation = measure(pairs)
    if sensor.fit in ("lts", "lms") and np.median(correlation[:8]) < LEAST < correlation[8:].min():
        samples, correlation = measure(pairs := ALONG_THE_ARC)
    baselines = np.array([positions[b] - positions[a] for a, b in pairs])
    delays = samples / sensor.rate
    slowness, kept = fit_slowness(baselines, delays, sensor.fit)
    quality, size = gamma(baselines[kept] @ slowness, delays[kept]), math.hypot(*slowness)
    if min(quality, correlation[kept].mean()) < LEAST or not 1 / SPEEDS[1] < size < 1 / SPEEDS[0]:
        return None
    u, v = (slowness / size**2).tolist()
    return Motion(u, v, quality)


def measure_edge(sensor: SpeedSensor, burst: Frame) -> Edge | Reject:
    """Read a burst's file and fit its edge, or say why the file cannot be used."""
    try:
        return Edge(sensor.id, burst.time, edge_motion(sensor, read_burst(burst.data)))
    except BadInput as error:
        return Reject(burst.time, burst.origin, error.cause, error.reason)

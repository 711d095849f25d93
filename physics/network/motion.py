"""Cloud shadow motion from the delays between pyranometers.

Shadows moving at v reach a sensor d further on after d · v / |v|² seconds. The motion is the v at
whose delays the pairs' cross-correlations add up highest, so no pair has to show a peak of its
own. Pairs in line with v count most. The others see only how fast a shadow's edge closes in,
which depends on how the edge is turned.
"""

import math

import numpy as np
from scipy import fft

from ...schemas.arrays import FloatArray
from ..numerics.compiled import compiled
from ..results import Motion
from .index_series import IndexSeries

PAIRS, BEST_SPACING = 300, 200.0
"""Pairs much closer than these metres cannot resolve a delay, and far ones see other clouds."""
SPEEDS = (1.0, 45.0)
"""The slowest and the fastest motion that is searched, in m/s."""
RAMP = 6.0
"""Seconds. Changes over this long are correlated: levels would show only the slowest waves."""
ACROSS, LIFETIME = 100.0, 300.0
"""Metres across the wind, and seconds, over which ramps lose their likeness."""
LEAST_RAMP = 0.004
"""The RMS change of the clear-sky index below which a sensor sees no cloud."""
LEAST_SCORE = 0.7
"""The least output of the matched filter, which is about that of one well correlated pair.

Noise reaches 0.2 in a full series, and Melpitz has about 9.
"""
LEAST_HISTORY = 120.0
"""The seconds of readings that a sensor needs."""


_LEAST_WIDTH, _LEAST_READINGS = 0.05, 30
"""The least ratio of a network's width to its length, and the fewest readings of a sensor that is
used.
"""


def network_motion(history: IndexSeries, position: FloatArray) -> Motion | None:
    """The shadows' motion over a network of stations, or None if it is unknown.

    `position` is in metres east and north, with shape (stations, 2).
    """
    gap = max(round(RAMP / history.step), 1)
    ramps = history.index[:, gap:] - history.index[:, :-gap]
    counts = np.isfinite(ramps).sum(axis=1)
    ramps = np.where(np.isfinite(ramps), ramps, 0)
    energy = np.square(ramps).sum(axis=1)
    active = (counts >= max(LEAST_HISTORY / history.step, _LEAST_READINGS)) & (
        energy > counts * LEAST_RAMP**2
    )
    ramps, position = ramps[active] / np.sqrt(energy[active, None]), position[active]
    if len(position) < 3:
        return None
    extent = np.linalg.svd(position - position.mean(axis=0), compute_uv=False)
    if extent[1] <= _LEAST_WIDTH * extent[0]:
        return None  # Sensors in a line see only the motion along it.

    first, second = np.triu_indices(len(position), 1)
    length = np.linalg.norm(position[second] - position[first], axis=1)
    best = np.argsort(np.abs(np.log(length / BEST_SPACING + 1e-9)), kind="stable")[:PAIRS]
    first, second = first[best], second[best]
    apart = position[second] - position[first]
    across = max(ACROSS, float(np.median(length[best])) / 5)
    size = fft.next_fast_len(2 * ramps.shape[1], real=True)
    spectra = fft.rfft(ramps, size)
    correlation = fft.fftshift(fft.irfft(spectra[second] * spectra[first].conj(), size), axes=1)

    slowest, fastest = np.log(SPEEDS)
    speeds, headings = np.linspace(slowest, fastest, 32), np.radians(np.arange(0, 360, 10))
    for _ in range(3):
        score, quality = _agreement(correlation, history.step, apart, across, speeds, headings)
        i, j = np.unravel_index(score.argmax(), score.shape)
        speed, heading = speeds[i], headings[j]
        around = np.linspace(-1, 1, 9)
        speeds = speed + around * (speeds[1] - speeds[0])
        headings = heading + around * (headings[1] - headings[0])
    # Light that changes everywhere at once looks like motion at the highest speed.
    if score[i, j] < LEAST_SCORE or not slowest < speed < fastest:
        return None
    u, v = math.exp(speed) * math.sin(heading), math.exp(speed) * math.cos(heading)
    return Motion(u, v, float(quality[i, j]))


def _agreement(
    correlation: FloatArray,
    step: float,
    apart: FloatArray,
    across: float,
    log_speeds: FloatArray,
    headings: FloatArray,
) -> FloatArray:
    """The matched filter's output and the weighted mean correlation, by speed and heading.

    `correlation` has a row for each pair that is so far `apart`, with lags of `step` seconds.
    """
    east, north = np.sin(headings)[:, None], np.cos(headings)[:, None]
    along, aside = (
        east * apart[:, 0] + north * apart[:, 1],
        north * apart[:, 0] - east * apart[:, 1],
    )
    delay = along.astype(np.float32) * np.exp(-log_speeds).astype(np.float32)[:, None, None]
    weight = np.exp(np.abs(delay) / -LIFETIME - np.abs(aside / across).astype(np.float32))
    found = np.empty((2, *delay.shape[:2]))
    _filter(np.ascontiguousarray(correlation, np.float32), 1 / step, delay, weight, found)
    return found


@compiled
def _filter(
    correlation: FloatArray, rate: float, delay: FloatArray, weight: FloatArray, found: FloatArray
) -> None:
    size = correlation.shape[1]
    for i in range(delay.shape[0]):
        for j in range(delay.shape[1]):
            total = mass = square = 0.0
            for pair in range(len(correlation)):
                slot = min(max(delay[i, j, pair] * rate + size // 2, 0.0), size - 1.001)
                before, own = correlation[pair, int(slot)], weight[i, j, pair] + 1e-9
                after = correlation[pair, int(slot) + 1]
                total += own * (before + (slot - int(slot)) * (after - before))
                mass, square = mass + own, square + own * own
            found[0, i, j], found[1, i, j] = total / math.sqrt(square), total / mass

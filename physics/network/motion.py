"""Cloud shadow motion from the delays between pyranometers.

Shadows moving at v reach a sensor d further on after d · v / |v|² seconds. The motion is the v at
whose delays the pairs' cross-correlations add up highest. No pair has to show a peak of its own.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft

from ...schemas.arrays import FloatArray
from ..results import Motion
from .history import History

PAIRS = 300
SPEEDS = (1.0, 45.0)
RAMP = 4.0
"""Seconds. Changes over this long are correlated: levels would show only the slowest waves."""
LEAST_RAMP = 0.004
"""The RMS change of the clear-sky index below which a sensor sees no cloud."""
LEAST_QUALITY = 0.2
LEAST_HISTORY = 120.0


def network_motion(history: History, position: FloatArray) -> Motion | None:
    """`position` has shape (stations, 2). None means that the motion is unknown."""
    gap = max(round(RAMP / history.step), 1)
    ramps = history.index[:, gap:] - history.index[:, :-gap]
    counts = np.isfinite(ramps).sum(axis=1)
    ramps = np.nan_to_num(ramps)
    energy = np.square(ramps).sum(axis=1)
    active = (counts >= max(LEAST_HISTORY / history.step, 30)) & (energy > counts * LEAST_RAMP**2)
    ramps, position = ramps[active] / np.sqrt(energy[active, None]), position[active]
    if len(position) < 3:
        return None
    extent = np.linalg.svd(position - position.mean(axis=0), compute_uv=False)
    if extent[1] <= 0.05 * extent[0]:
        return None  # Sensors in a line see only the motion along it.

    first, second = np.triu_indices(len(position), 1)
    length = np.linalg.norm(position[second] - position[first], axis=1)
    # Pairs too close cannot resolve a delay, and those far apart see different clouds.
    best = np.argsort(np.abs(np.log(length / 200 + 1e-9)), kind="stable")[:PAIRS]
    first, second = first[best], second[best]
    apart = (position[second] - position[first]) / history.step
    size = fft.next_fast_len(2 * ramps.shape[1], real=True)
    spectra = fft.rfft(ramps, size)
    correlation = fft.fftshift(fft.irfft(spectra[second] * spectra[first].conj(), size), axes=1)
    pair = np.arange(len(apart))

    def agreement(log_speed: FloatArray, heading: FloatArray) -> FloatArray:
        slowness = np.stack([np.sin(heading), np.cos(heading)], -1) / np.exp(log_speed)[..., None]
        slot = np.clip(slowness @ apart.T + size // 2, 0, size - 1.001)
        whole = slot.astype(int)
        before, after = correlation[pair, whole], correlation[pair, whole + 1]
        return (before + (slot - whole) * (after - before)).mean(axis=-1)

    slowest, fastest = np.log(SPEEDS)
    speeds, headings = np.linspace(slowest, fastest, 24), np.radians(np.arange(0, 360, 10))
    for _ in range(3):
        scores = agreement(*np.meshgrid(speeds, headings, indexing="ij"))
        i, j = np.unravel_index(scores.argmax(), scores.shape)
        speed, heading = speeds[i], headings[j]
        around = np.linspace(-1, 1, 9)
        speeds = speed + around * (speeds[1] - speeds[0])
        headings = heading + around * (headings[1] - headings[0])
    quality = float(scores.max())
    by_chance = 5 / math.sqrt(len(apart) * counts[active].mean() / gap)
    # Light that changes everywhere at once looks like motion at the highest speed.
    if quality < max(LEAST_QUALITY, by_chance) or not slowest < speed < fastest:
        return None
    return Motion(math.exp(speed) * math.sin(heading), math.exp(speed) * math.cos(heading), quality)

"""The clear-sky index between pyranometers, using the motion.

A cloud that crossed a sensor 20 seconds ago is now 20 seconds downwind. So each sensor's recent
past is a row of further measurements, which fade as the clouds change, and ordinary kriging
weighs them all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from ...schemas.arrays import FloatArray
from ..results import Motion
from .history import SLOTS, History

LENGTH, LIFETIME, NUGGET = 1000.0, 250.0, 0.02
"""The exponential covariance, in metres and seconds, and the share of sensor error in it.

Round values from Melpitz, where halving or doubling either scale moves the RMSE by under 7 %.
"""
DOWNWIND = (150, 300, 500, 750, 1000, 1300)
"""Metres that the readings taken from the past have travelled."""
MOST_READINGS = 600
_CHUNK = 1024


@dataclass(frozen=True)
class Evidence:
    """Readings: where their cloud is now, shape (n, 2); their age in seconds; their index."""

    position: FloatArray
    age: FloatArray
    index: FloatArray


def gather(
    history: History, time: int, position: FloatArray, index: FloatArray, motion: Motion | None
) -> Evidence:
    """The stations' present `index`, and with a motion their past and their very newest one."""
    ages, values, wind = [0.0], [index], np.zeros(2)
    if motion:
        wind = np.array([motion.u, motion.v])
        present = SLOTS - 1 - history.end + round(time / history.step)
        past = [present - round(metres / motion.speed / history.step) for metres in DOWNWIND]
        slots = [s for s in dict.fromkeys([SLOTS - 1, *past]) if 0 <= s < SLOTS and s != present]
        for slot in slots[: max(MOST_READINGS // len(index) - 1, 0)]:
            ages.append((present - slot) * history.step)
            values.append(history.index[:, slot])
    age, value = np.repeat(ages, len(index)), np.concatenate(values)
    where, known = np.tile(position, (len(ages), 1)) + age[:, None] * wind, np.isfinite(value)
    return Evidence(where[known], age[known], value[known])


def krige(evidence: Evidence, points: FloatArray) -> FloatArray:
    """The present index at points of shape (n, 2)."""
    position, age, index = evidence.position, evidence.age, evidence.index
    covariance = np.exp(-cdist(position, position) / LENGTH - np.abs(age[:, None] - age) / LIFETIME)
    covariance += NUGGET * np.eye(len(age))
    solved = linalg.solve(covariance, np.column_stack([index, np.ones_like(index)]), assume_a="pos")
    mean = solved[:, 0].sum() / solved[:, 1].sum()
    weights = (solved[:, 0] - mean * solved[:, 1]) * np.exp(-np.abs(age) / LIFETIME)
    parts = [
        np.exp(cdist(points[start : start + _CHUNK], position).astype(np.float32) / -LENGTH)
        @ weights.astype(np.float32)
        for start in range(0, len(points), _CHUNK)
    ]
    return np.clip(mean + np.concatenate(parts), index.min(), index.max())

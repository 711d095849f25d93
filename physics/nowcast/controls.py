"""What a plant's controller acts on: the chance of a ramp, and classes of variability."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from ...schemas.arrays import Array, FloatArray

PATHS, ERROR_LASTS = 128, 180.0
"""Courses that the light might take, and the seconds over which an error stays alike."""
WINDOW = 900
"""Seconds whose course makes a temporal class."""
BRIGHT, DARK = 0.9, 0.1
"""Shares of the clear sky's DNI, and of an area, for "nearly all" and "nearly none"."""
CALM, WILD, EVEN = 0.03, 0.12, 0.1
"""Standard deviations of transmittance: of its change in a minute, twice, and over an area."""


@cache
def _noise(leads: int, step: int) -> FloatArray:
    """Shape (leads, PATHS, 1). The same at every nowcast, so that chances do not flicker."""
    noise = np.random.default_rng(0).standard_normal((leads, PATHS // 2, 1))
    alike = math.exp(-step / ERROR_LASTS)
    for k in range(1, leads):
        noise[k] = alike * noise[k - 1] + math.sqrt(1 - alike**2) * noise[k]
    noise[0] = 0
    return np.concatenate([noise, -noise], axis=1)


def courses(value: FloatArray, half_width: FloatArray, clear: FloatArray, step: int) -> FloatArray:
    """From three arrays of shape (leads, targets) to one of (leads, PATHS, targets)."""
    paths = value[:, None] + half_width[:, None] * _noise(len(value), step)
    return np.clip(paths, 0, np.maximum(value, clear)[:, None])


def drop_chances(paths: FloatArray, drops: Sequence[float]) -> FloatArray:
    """Shape (drops, leads, targets): of falling so far below lead 0, at that lead or before."""
    fallen = paths[0] - np.minimum.accumulate(paths, axis=0)
    chances = np.array([(fallen >= drop).mean(axis=1) for drop in drops])
    return np.where(np.isnan(paths[0, 0]), np.nan, chances)


def temporal_classes(past: FloatArray, paths: FloatArray, step: int) -> Array:
    """Shape (leads, areas), over the `WINDOW` that ends at each lead.

    Takes transmittances `step` apart: `past` of shape (times, areas), and `paths` from now on.
    """
    series = np.concatenate([np.repeat(past[:, None], PATHS, axis=1), paths])
    levels = series.mean(axis=1)
    changes = np.square(np.diff(series, axis=0, prepend=series[:1])).mean(axis=1) * 60 / step
    windows = [slice(max(k - WINDOW // step, 0), k + 1) for k in range(len(past), len(series))]
    level, change = (np.array([v[w].mean(axis=0) for w in windows]) for v in (levels, changes))
    rules = {
        "highly-variable": change >= WILD**2,
        "variable": change >= CALM**2,
        "clear": level >= BRIGHT,
        "overcast": level <= DARK,
    }
    return np.select([*rules.values()], [*rules], "veiled")


def spatial_classes(through: FloatArray, shaded: FloatArray, variance: FloatArray) -> Array:
    """From an area's mean transmittance, its shaded fraction and its cells' variance."""
    rules = {
        "sunny": shaded <= DARK,
        "dark": through <= DARK,
        "veiled": variance < EVEN**2,
        "scattered": shaded < 0.5,
    }
    return np.select([*rules.values()], [*rules], "broken")

"""Picks references from the library for a position of the sun."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...schemas.arrays import Array, FloatArray
from ...schemas.clock import DAY
from ...schemas.library import Kind, ReferenceImage, ReferenceInfo
from ...schemas.site import Place
from ..geometry.pose import unit_vector
from ..quantiles import quantile
from ..radiometry.sun import Sun, sun_at
from .looks import weighted_mean
from .views import Views

SUNNY_WITHIN, SHADED_WITHIN = 3.0, 10.0
"""Degrees of the sun's azimuth and elevation (Kuhn et al. 2017, §3.1)."""
RENEW_EVERY = 300
_BLENDED = 5
_AGE_LIKE_TOLERANCE = 15 * DAY
_PIECED_COST = 12.0
"""An evenly lit reference is preferred to a pieced one until it is some 3.5 tolerances away."""


@dataclass(frozen=True)
class Choice:
    """One side's reference by view, NaN where there is none.

    `signal` is per W/m² of GHI, of which `diffuse_share` was diffuse. By camera, `whole`
    is whether its reference was evenly lit, and `near` whether it is also within the paper's
    tolerance. `best` labels the image with the most weight.
    """

    signal: FloatArray
    diffuse_share: FloatArray
    ghi: FloatArray
    whole: tuple[bool, ...]
    near: tuple[bool, ...]
    best: ReferenceInfo | None


@dataclass(frozen=True, eq=False)
class References:
    sunny: Choice
    shaded: Choice


class ReferenceShelf:
    """The references that a day may use. `load` fetches an image when it is first needed."""

    def __init__(
        self,
        views: Views,
        place: Place,
        labels: Sequence[ReferenceInfo],
        load: Callable[[ReferenceInfo], ReferenceImage],
        single: bool,
    ) -> None:
        self._views, self._place, self._labels, self._single = views, place, labels, single
        self._load = lru_cache(3 * _BLENDED)(lambda k: self._spread(labels[k], load(labels[k])))
        self._for_slot = lru_cache(1)(self._choose)
        self._suns = np.array([unit_vector(r.azimuth, r.elevation) for r in labels]).reshape(-1, 3)
        self._kinds = _judge(labels)
        self._times = np.array([label.time for label in labels])
        self._shows = {
            camera: np.array([label.cameras.get(camera) == view.key for label in labels], bool)
            for camera, view in views.footprints.items()
        }

    def at(self, time: int) -> References:
        return self._for_slot(time // RENEW_EVERY)

    def _spread(self, label: ReferenceInfo, image: ReferenceImage) -> FloatArray:
        """By today's views, whose cells differ from the image's if a mask has changed."""
        parts = {}
        for camera, key in label.cameras.items():
            footprint = self._views.footprints.get(camera)
            if footprint is not None and footprint.key == key:
                values, bits = image.values[camera].astype(np.float32), image.cells[camera]
                if not np.array_equal(bits, self._views.packed_cells[camera]):
                    grid = np.full(self._views.grid.cells**2, np.nan, np.float32)
                    grid[np.flatnonzero(np.unpackbits(bits))] = values
                    values = grid[footprint.cells]
                parts[camera] = values / 1000
        return self._views.join(parts)

    def _choose(self, slot: int) -> References:
        time = slot * RENEW_EVERY + RENEW_EVERY // 2
        return References(
            self._side(time, Kind.SUNNY, Kind.BRIGHTEST, SUNNY_WITHIN),
            self._side(time, Kind.SHADED, Kind.DARKEST, SHADED_WITHIN),
        )

    def _side(self, time: int, even: Kind, pieced: Kind, tolerance: float) -> Choice:
        views, labels, sun = self._views, self._labels, sun_at(self._place, time)
        angle = np.degrees(np.arccos(np.clip(self._suns @ sun.vector, -1, 1)))
        age = time - self._times
        cost = (angle / tolerance) ** 2 + (age / _AGE_LIKE_TOLERANCE) ** 2
        cost += _PIECED_COST * (self._kinds == pieced)
        ranked = np.flatnonzero((self._kinds == even) | (self._kinds == pieced))
        ranked = ranked[np.argsort(cost[ranked], kind="stable")]

        signal, share, ghi = np.full((3, views.size), np.nan, np.float32)
        whole, near, firsts = [], [], []
        for camera, part in views.slices.items():
            own = ranked[self._shows[camera][ranked]][: 1 if self._single else _BLENDED].tolist()
            whole.append(bool(own) and self._kinds[own[0]] == even)
            if whole[-1]:
                own = [k for k in own if self._kinds[k] == even and cost[k] < cost[own[0]] + 4]
            near.append(whole[-1] and _within(labels[own[0]], sun, tolerance))
            if not own:
                continue
            firsts.append(own[0])
            weights = np.exp(-np.minimum(cost[own] - cost[own[0]], 8) / 2).astype(np.float32)
            stack = np.stack([self._load(k)[part] for k in own])
            signal[part] = _blend(stack, weights, whole[-1], brightest=even == Kind.SUNNY)
            share[part] = np.average([labels[k].dhi / labels[k].ghi for k in own], weights=weights)
            ghi[part] = labels[own[0]].ghi
        best = labels[min(firsts, key=cost.__getitem__)] if firsts else None
        return Choice(signal, share, ghi, tuple(whole), tuple(near), best)


def _judge(labels: Sequence[ReferenceInfo]) -> Array:
    """The kinds. Without radiometers, an evenly lit image is shaded if others are much brighter."""
    kinds = np.array([label.kind for label in labels], "U16")
    level, elevation = np.array([(r.level, r.elevation) for r in labels]).reshape(-1, 2).T
    maybe_sunlit = np.isin(kinds, [Kind.STEADY, Kind.SUNNY, Kind.BRIGHTEST])
    for k in np.flatnonzero(kinds == Kind.STEADY):
        alike = level[maybe_sunlit & (np.abs(elevation - elevation[k]) < SHADED_WITHIN)]
        share = level[k] / np.quantile(alike, 0.9, method="higher")
        kinds[k] = Kind.SUNNY if share > 0.75 else Kind.SHADED if share < 0.6 else ""
    return kinds


def _within(label: ReferenceInfo, sun: Sun, tolerance: float) -> bool:
    turn = abs((label.azimuth - sun.azimuth + 180) % 360 - 180)
    return max(turn, abs(label.elevation - sun.elevation)) <= tolerance


def _blend(stack: FloatArray, weights: FloatArray, even: bool, brightest: bool) -> FloatArray:
    """The weighted mean. A sunny one leaves out what is darker than in the others: a shadow."""
    if len(stack) == 1:
        return stack[0]
    if not brightest:
        return weighted_mean(stack, weights[:, None])
    levelled = stack
    if even:  # Ground that has darkened as a whole, as after rain, is no shadow.
        levels = np.array([quantile(np.fmax(one[::7], 0), 0.5) for one in stack], np.float32)
        levelled = stack / (levels[:, None] + np.float32(1e-12))
    return weighted_mean(stack, weights[:, None] * (levelled > 0.9 * np.fmax.reduce(levelled)))

"""Looks up the reference images in the library that suit the sun's position."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...schemas.arrays import Array, FloatArray
from ...schemas.clock import DAY
from ...schemas.library import Kind, ReferenceImage, ReferenceInfo
from ...schemas.site import Place
from ..geometry.pose import unit_vector
from ..numerics.filling import weighted_mean
from ..numerics.quantiles import quantile
from ..radiometry.sun import Sun, sun_at
from ..validation.directions import angle_difference
from .mosaic import Mosaic

SUNNY_WITHIN, SHADED_WITHIN = 3.0, 10.0
"""The tolerances on the sun's azimuth and elevation, in degrees (Kuhn et al. 2017, §3.1)."""
RENEW_EVERY = 300
"""The references are chosen anew after this many seconds."""
_BLENDED = 5
"""At most this many reference images are blended."""
_AGE_LIKE_TOLERANCE = 15 * DAY
"""A reference of this age costs as much as one whose sun is a whole tolerance away."""
_PIECED_COST = 12.0
"""An evenly lit reference is preferred to a pieced one until it is some 3.5 tolerances away."""


_BLENDED_WITHIN, _SHADOWED, _SUNNY_FROM, _SHADED_BELOW = 4, 0.9, 0.75, 0.6
"""References within this cost of the best are blended, without the cells that are below this share
of the brightest. Without radiometers, the last two shares of the brightest references part sunny
ones from shaded ones.
"""


@dataclass(frozen=True)
class BlendedReference:
    """The sunny or the shaded reference on the mosaic, with NaN where there is none.

    `signal` is per W/m² of GHI. It was taken under `ghi`, of which `diffuse_share` was diffuse. For
    each camera, `whole` tells whether its reference was evenly lit, and `near` whether it is also
    within the paper's tolerance. `best` is the label of the image with the most weight.
    """

    signal: FloatArray
    diffuse_share: FloatArray
    ghi: FloatArray
    whole: tuple[bool, ...]
    near: tuple[bool, ...]
    best: ReferenceInfo | None


@dataclass(frozen=True, eq=False)
class References:
    """The two references between which a shadow camera's brightness is read."""

    sunny: BlendedReference
    shaded: BlendedReference


class ReferenceLibrary:
    """The reference images that a day may use. `load` fetches one when it is first needed.

    With `single`, each camera takes only its best image, and not a blend of several.
    """

    def __init__(
        self,
        mosaic: Mosaic,
        place: Place,
        labels: Sequence[ReferenceInfo],
        load: Callable[[ReferenceInfo], ReferenceImage],
        single: bool,
    ) -> None:
        self._mosaic, self._place, self._labels, self._single = mosaic, place, labels, single
        self._slices, self._fetch = mosaic.slices, load
        self.contents = place, labels, load, single
        self._load = lru_cache(3 * _BLENDED)(lambda k: self._on_mosaic(labels[k], load(labels[k])))
        self._for_slot = lru_cache(1)(self._choose)
        self._suns = np.array([unit_vector(r.azimuth, r.elevation) for r in labels]).reshape(-1, 3)
        self._kinds = _resolve_kinds(labels)
        self._times = np.array([label.time for label in labels])
        self._shows = {
            camera: np.array([label.cameras.get(camera) == footprint.key for label in labels], bool)
            for camera, footprint in mosaic.footprints.items()
        }

    def at(self, time: int) -> References:
        """The references for the sun's position at this time, in seconds."""
        return self._for_slot(time // RENEW_EVERY)

    def _on_mosaic(self, label: ReferenceInfo, image: ReferenceImage) -> FloatArray:
        return self._mosaic.join(on_mosaic(self._mosaic, label, image))

    def _choose(self, slot: int) -> References:
        time = slot * RENEW_EVERY + RENEW_EVERY // 2
        return References(
            self._side(time, Kind.SUNNY, Kind.BRIGHTEST, SUNNY_WITHIN),
            self._side(time, Kind.SHADED, Kind.DARKEST, SHADED_WITHIN),
        )

    def _side(self, time: int, even: Kind, pieced: Kind, tolerance: float) -> BlendedReference:
        labels, sun = self._labels, sun_at(self._place, time)
        angle = np.degrees(np.arccos(np.clip(self._suns @ sun.vector, -1, 1)))
        age = time - self._times
        cost = (angle / tolerance) ** 2 + (age / _AGE_LIKE_TOLERANCE) ** 2
        cost += _PIECED_COST * (self._kinds == pieced)
        ranked = np.flatnonzero((self._kinds == even) | (self._kinds == pieced))
        ranked = ranked[np.argsort(cost[ranked], kind="stable")]

        size = max((part.stop for part in self._slices.values()), default=0)
        signal, share, ghi = np.full((3, size), np.nan, np.float32)
        whole, near, firsts = [], [], []
        for camera, part in self._slices.items():
            own = ranked[self._shows[camera][ranked]][: 1 if self._single else _BLENDED].tolist()
            whole.append(bool(own) and self._kinds[own[0]] == even)
            if whole[-1]:
                own = [
                    k
                    for k in own
                    if self._kinds[k] == even and cost[k] < cost[own[0]] + _BLENDED_WITHIN
                ]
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
        return BlendedReference(signal, share, ghi, tuple(whole), tuple(near), best)


def on_mosaic(mosaic: Mosaic, label: ReferenceInfo, image: ReferenceImage) -> dict[str, FloatArray]:
    """A stored image by camera on today's cells, which differ from its own if a mask changed."""
    parts = dict[str, FloatArray]()
    for camera, key in label.cameras.items():
        footprint = mosaic.footprints.get(camera)
        if footprint is not None and footprint.key == key and camera in image.values:
            values, bits = image.values[camera].astype(np.float32), image.cells[camera]
            if not np.array_equal(bits, mosaic.packed_cells[camera]):
                grid = np.full(mosaic.grid.cells**2, np.nan, np.float32)
                grid[np.flatnonzero(np.unpackbits(bits))] = values
                values = grid[footprint.cells]
            parts[camera] = values / 1000
    return parts


def _resolve_kinds(labels: Sequence[ReferenceInfo]) -> Array:
    """Each label's kind.

    An evenly lit image without radiometers is shaded if others are far brighter.
    """
    kinds = np.array([label.kind for label in labels], "U16")
    level, elevation = np.array([(r.level, r.elevation) for r in labels]).reshape(-1, 2).T
    maybe_sunlit = np.isin(kinds, [Kind.STEADY, Kind.SUNNY, Kind.BRIGHTEST])
    for k in np.flatnonzero(kinds == Kind.STEADY):
        alike = level[maybe_sunlit & (np.abs(elevation - elevation[k]) < SHADED_WITHIN)]
        share = level[k] / np.quantile(alike, 0.9, method="higher")
        kinds[k] = (
            Kind.SUNNY if share > _SUNNY_FROM else Kind.SHADED if share < _SHADED_BELOW else ""
        )
    return kinds


def _within(label: ReferenceInfo, sun: Sun, tolerance: float) -> bool:
    turn = abs(float(angle_difference(label.azimuth, sun.azimuth)))
    return max(turn, abs(label.elevation - sun.elevation)) <= tolerance


def _blend(stack: FloatArray, weights: FloatArray, even: bool, brightest: bool) -> FloatArray:
    """The weighted mean of references.

    A sunny one leaves out cells that are darker than elsewhere.
    """
    if len(stack) == 1:
        return stack[0]
    if not brightest:
        return weighted_mean(stack, weights[:, None])
    levelled = stack
    if even:  # Ground that has darkened as a whole, as after rain, is no shadow.
        levels = np.array([quantile(np.fmax(one[::7], 0), 0.5) for one in stack], np.float32)
        levelled = stack / (levels[:, None] + np.float32(1e-12))
    return weighted_mean(
        stack, weights[:, None] * (levelled > _SHADOWED * np.fmax.reduce(levelled))
    )

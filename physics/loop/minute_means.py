"""Gives each point and area its mean over a minute, by moving the shadows between the maps.

A shadow's edge crosses a sensor in a second or two, so the mean of a few maps misses the mean of
its readings by a tenth. Here each map is advected halfway to its neighbours in time, and is
cross-faded with them. The method is our own.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...schemas.arrays import Array, FloatArray, IntArray
from ...schemas.clock import MICRO
from ...schemas.flags import CellFlag
from ...schemas.tables import rows
from ..model import SiteModel
from ..nowcast.targets import Means
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from ..results import Bands, Motion

MINUTE = 60
LONGEST_GAP = 60
"""Between maps that are more seconds apart, there is no mean."""
MOTION_LASTS = 600
"""The seconds for which a source's last motion is used."""
_SAMPLES, _INSTANTS = 150, 15
"""An area is followed at about so many cells, and a gap between maps at so many instants."""


@dataclass(frozen=True)
class OpenMinute:
    """A source's last map, at `time`, and each place's sums since the minute began.

    `means` and `sums` have shape (places, bands). The sums cover so many `seconds`, and `flags`
    are those of their maps. `motion` was last known at `motion_time`, and the minute is `advected`
    if it was known throughout.
    """

    time: int
    bands: dict[str, Array]
    means: FloatArray
    sums: FloatArray
    seconds: int
    flags: Array
    advected: bool = True
    motion: Motion | None = None
    motion_time: int = 0


@site_cache(2)
def _places(model: SiteModel) -> tuple[Means, FloatArray]:
    """The means over each sensor's and area's samples, and the samples' columns and rows."""
    grid, sensors = model.grid, model.sensors
    cells: list[IntArray] = [
        own if len(own) <= _SAMPLES else np.random.default_rng(0).choice(own, _SAMPLES, False)
        for own in model.area_cells.values()
    ]
    inside = sensors.cell >= 0
    spots = (sensors.position[inside] * [1, -1] + grid.half) / grid.resolution - 0.5
    spots = np.vstack([spots, *(np.column_stack(divmod(own, grid.cells)[::-1]) for own in cells)])
    ends = np.cumsum([*inside, *map(len, cells)], dtype=int)
    return Means(np.split(np.arange(len(spots)), ends)[:-1]), spots.T.astype(np.float32)


def add_map(
    last: OpenMinute | None,
    model: SiteModel,
    time: int,
    bands: Bands,
    points: pa.RecordBatch,
    motion: Motion | None,
) -> tuple[OpenMinute, pa.RecordBatch | None]:
    """Add a source's map with its rows of `points`, and give the rows of a minute that ends."""
    images = {name: band for name, band in bands.items() if name != "flags"}
    means = points["value"].to_numpy(zero_copy_only=False).reshape(-1, len(images)).astype(float)
    flags = points["flags"].to_numpy()[:: len(images)] & ~np.uint8(CellFlag.SHADED)
    known = (motion, time) if motion or not last else (last.motion, last.motion_time)
    motion = known[0] if time - known[1] <= MOTION_LASTS else None
    if not last or time - last.time > LONGEST_GAP or last.means.shape != means.shape:
        return OpenMinute(time, images, means, 0 * means, 0, flags, True, *known), None

    end, ended = last.time // MINUTE * MINUTE + MINUTE, None
    sums: FloatArray = last.sums + _integral(
        model, last, images, means, time, motion, last.time, min(end, time)
    )
    seconds, all_flags = last.seconds + min(end, time) - last.time, last.flags | flags
    advected = last.advected and motion is not None
    if time >= end:
        if seconds == MINUTE:
            ended = rows(
                "means",
                time=np.full(means.size, end * MICRO),
                **{name: points[name] for name in ("source", "point", "quantity")},
                value=(np.maximum(sums, 0) / MINUTE).astype(np.float32).ravel(),
                advected=advected,
                flags=all_flags.repeat(len(images)),
            )
        sums, seconds = _integral(model, last, images, means, time, motion, end, time), time - end
        all_flags, advected = flags, time == end or motion is not None
    return OpenMinute(time, images, means, sums, seconds, all_flags, advected, *known), ended


def _integral(
    model: SiteModel,
    last: OpenMinute,
    images: Mapping[str, Array],
    means: FloatArray,
    time: int,
    motion: Motion | None,
    start: int,
    end: int,
) -> FloatArray:
    """Each place's sum over the seconds from `start` to `end`, which lie between the two maps."""
    gap, (places, spots) = time - last.time, _places(model)
    later = (start - last.time + (np.arange(_INSTANTS) + 0.5) * (end - start) / _INSTANTS) / gap
    found = last.means + later.mean() * (means - last.means)
    if motion and end > start and spots.size:
        way = np.array([motion.u, -motion.v]) * gap / model.grid.resolution
        count, followed = model.sensors.count, np.empty((2, len(images), spots.shape[1]))
        before, after = (
            tuple(np.ascontiguousarray(own[k]) for k in images) for own in (last.bands, images)
        )
        _follow(before, after, spots, way, later, followed)
        for k, (moved, linear) in enumerate(zip(*followed, strict=True)):
            found[:count, k] = places(moved)[:count]
            found[count:, k] += places(moved - linear)[count:]
    return found * (end - start)


@compiled
def _follow(
    before: tuple[Array, ...],
    after: tuple[Array, ...],
    spots: FloatArray,
    way: FloatArray,
    later: FloatArray,
    found: FloatArray,
) -> None:
    """Each band's mean at each spot, as the maps move and are cross-faded, and as they stand still.

    The instants are `later` by a share of the gap, in which shadows go the `way` in cells.
    """
    found[:], share = 0, later.mean()
    for spot in range(spots.shape[1]):
        x, y = spots[0, spot], spots[1, spot]
        _add_sample(before, x, y, 1 - share, found[1, :, spot])
        _add_sample(after, x, y, share, found[1, :, spot])
        moved = found[0, :, spot]
        for part in later:
            x0, y0 = x - part * way[0], y - part * way[1]
            x1, y1 = x0 + way[0], y0 + way[1]
            early = (1 - part) * (_is_inside(before[0], x0, y0) + 1e-6)
            late = part * (_is_inside(after[0], x1, y1) + 1e-6)
            scale = 1 / ((early + late) * len(later))
            _add_sample(before, x0, y0, early * scale, moved)
            _add_sample(after, x1, y1, late * scale, moved)


def _is_inside(image: Array, x: float, y: float) -> bool:
    return min(x, y) >= -0.5 and max(x, y) <= len(image) - 0.5


def _add_sample(
    bands: tuple[Array, ...], x: float, y: float, weight: float, sums: FloatArray
) -> None:
    """Add each band's bilinear value at a column and a row. Beyond the map, its edge goes on."""
    last = len(bands[0]) - 1
    x, y = min(max(0.0, x), last), min(max(0.0, y), last)
    left, top = int(x), int(y)
    right, bottom, across, down = min(left + 1, last), min(top + 1, last), x - left, y - top
    for k in range(len(bands)):
        band = bands[k]
        upper = band[top, left] * (1 - across) + band[top, right] * across
        lower = band[bottom, left] * (1 - across) + band[bottom, right] * across
        sums[k] += weight * (upper + down * (lower - upper))

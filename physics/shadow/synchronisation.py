"""Brings the frames of a camera whose clock is off to the moment that the other cameras show.

A clock that is behind stamps a frame too early, so that frame is held until its moment comes. One
that is ahead stamps it too late, and its shadows are advected. Thin cloud often moves with another
wind than the sharp shadows below it, so the two are parted and each is moved with its own. The
method is our own, and its constants were chosen on synthetic scenes.
"""

from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from ...schemas.arrays import BoolArray, FloatArray
from ..numerics.filling import fill_smoothly
from ..numerics.resizing import block_means, enlarge
from ..results import Motion
from .mosaic import Mosaic
from .motion import MotionState, shift_image, track_shadows

_BLOCKS, _RIM = 50, 16
"""Thin cloud is kept in this many blocks a side, and an advected frame is matched to its neighbours
in so many.
"""
_LEAST_BEAM, _LEAST_THIN, _SMOOTH, _NOISE = 0.2, 0.12, 0.3, 0.04
"""The least share of full sun that is taken for the beam. Thin cloud lets at least this much of the
beam through, and that changes by less than this share from block to block, beyond its noise.
"""
_SKY = 0.4
"""About the share of the beam that the sky adds. A wrong gain scales both."""
_WIND_MEMORY = 20
"""The thin cloud's wind is the median of this many measurements."""


@dataclass(frozen=True)
class Synchronisation:
    """What the last ticks have left, each by its time in seconds.

    `held` has the transmittance that the cameras whose clock is behind showed, and `thin` the thin
    cloud's in blocks. `tracker` follows that cloud, and `winds` are its latest velocities in m/s.
    """

    held: dict[str, dict[str, FloatArray]] = field(default_factory=dict)
    thin: dict[str, FloatArray] = field(default_factory=dict)
    tracker: MotionState | None = None
    winds: tuple[tuple[float, ...], ...] = ()


def thin_cloud(transmittance: FloatArray) -> FloatArray:
    """A map's means in blocks, with NaN in a sharp shadow and at its edge."""
    blocks = block_means(transmittance, min(_BLOCKS, len(transmittance)), 0.5)
    high, low = cv2.dilate(np.fmax(blocks, -1), None), cv2.erode(np.fmin(blocks, 9), None)
    smooth = (low > _LEAST_THIN) & (high - low < _SMOOTH * (high + low) / 2 + _NOISE)
    return np.where(smooth, blocks, np.float32(np.nan))


def synchronise(
    last: Synchronisation | None,
    mosaic: Mosaic,
    time: int,
    over_sun: FloatArray,
    shade: FloatArray,
    offsets: FloatArray,
    wind: Motion | None,
) -> tuple[Synchronisation, FloatArray, BoolArray]:
    """The new state, the brightness at `time`, and the cells of the grid that were advected.

    `over_sun` is the brightness on the mosaic and `shade` that of full shadow, both over that of
    full sun. `offsets` are the seconds by which each camera's clock is ahead. An advected frame
    keeps only the cells that no other shows, and none without the shadows' `wind`.
    """
    last, beam = last or Synchronisation(), np.maximum(1 - shade, np.float32(_LEAST_BEAM))
    seen = (over_sun - shade) / beam
    result, held = seen + mosaic.by_camera(np.where(offsets, np.nan, 0)), {}
    for (camera, part), offset in zip(mosaic.slices.items(), offsets, strict=True):
        if offset < 0:
            frames = last.held.get(camera, {}) | {str(time - int(offset)): seen[part]}
            held[camera] = {key: frame for key, frame in frames.items() if int(key) > time}
            result[part] = frames.get(str(time), np.nan)
    present, stale = mosaic.average(result), np.zeros(mosaic.grid.shape, bool)
    state = _follow_thin_cloud(replace(last, held=held), mosaic, time, present, offsets.max())
    for part, offset in zip(mosaic.slices.values(), offsets, strict=True):
        if offset and wind and np.isnan(result[part]).all():
            image, cells = np.full(present.shape, np.nan, np.float32), mosaic.cell[part]
            image.flat[cells] = seen[part]
            cells_per_speed = offset / mosaic.grid.resolution
            east, south = np.round(np.array([wind.u, -wind.v]) * cells_per_speed)
            moved = shift_image(image, east, south, np.nan, cv2.INTER_NEAREST)
            if state.winds and (then := state.thin.get(str(time - int(offset)))) is not None:
                drift = np.median(state.winds, axis=0) * [1, -1] * cells_per_speed
                thin = then, state.thin[str(time)]
                moved = _under_new_thin_cloud(moved, image, thin, (east, south), drift)
            moved = np.where(np.isnan(present), _matched(moved, present), np.nan)
            result[part] = moved.take(cells)
            stale.flat[cells[np.isfinite(result[part])]] = True
    return state, shade + beam * result, stale


def _follow_thin_cloud(
    last: Synchronisation, mosaic: Mosaic, time: int, present: FloatArray, kept_for: float
) -> Synchronisation:
    thin = thin_cloud(present)
    tracker, motion = track_shadows(last.tracker, time, thin, 2 * mosaic.grid.half / len(thin))
    winds = (*last.winds, (motion.u, motion.v))[-_WIND_MEMORY:] if motion else last.winds
    kept = {key: image for key, image in last.thin.items() if int(key) >= time - kept_for}
    return replace(last, thin=kept | {str(time): thin}, tracker=tracker, winds=winds)


def _under_new_thin_cloud(
    moved: FloatArray,
    image: FloatArray,
    thin: tuple[FloatArray, FloatArray],
    shift: tuple[float, float],
    drift: FloatArray,
) -> FloatArray:
    """Exchange the thin cloud that was `moved` with an `image`'s shadows for that of the present.

    `thin` is what the other cameras showed of it, then and now. The shadows have moved by `shift`
    cells east and south, and the thin cloud by `drift`.
    """
    then, scale = np.where(np.isnan(thin[0]), thin_cloud(image), thin[0]), len(thin[0]) / len(image)
    if not (known := np.isfinite(then)).any():
        return moved
    then = fill_smoothly(then, known)
    carried, now = (
        shift_image(then, east * scale, south * scale, None) for east, south in (shift, drift)
    )
    if (known := np.isfinite(thin[1])).any():
        now = now + fill_smoothly(thin[1] - now, known)
    return np.minimum(
        moved * enlarge(now.clip(0.02, 1) / carried.clip(0.02, 1), moved), np.maximum(moved, 1)
    )


def _matched(moved: FloatArray, present: FloatArray) -> FloatArray:
    """A `moved` map, scaled smoothly to agree with the `present` one where both have cells."""
    ratio = block_means(present + _SKY + 0 * moved, _RIM, 0.25)
    ratio /= np.maximum(block_means(moved + _SKY + 0 * present, _RIM, 0.25), _SKY / 4)
    if not (known := ratio > 0).any():
        return moved
    return (moved + _SKY) * enlarge(fill_smoothly(ratio.clip(0.5, 2), known), moved) - _SKY

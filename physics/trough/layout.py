"""Where a field's collectors and pyrheliometers stand."""

import math

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.trough import COLLECTOR_GAP, HEADER_GAP, Trough


def _placed(trough: Trough, points: FloatArray, power_block: FloatArray) -> FloatArray:
    turn = math.radians(trough.axis_azimuth)
    clockwise = np.array([[math.cos(turn), -math.sin(turn)], [math.sin(turn), math.cos(turn)]])
    return points @ clockwise + power_block


def collector_ends(trough: Trough, power_block: FloatArray) -> FloatArray:
    """Where the oil enters and leaves each collector, in metres east and north of the origin.

    The shape is (collectors of a loop, loops, 2 ends, 2). A loop leaves its headers along one row
    and comes back along the next. `power_block` is in metres east and north too.
    """
    length, in_row = trough.collector.length, trough.collectors_per_loop // 2
    outwards = HEADER_GAP + np.arange(in_row)[:, None] * (length + COLLECTOR_GAP) + [0, length]
    along = np.concatenate([outwards, outwards[::-1, ::-1]])
    row = np.repeat([0.5, 1.5], in_row)[:, None] + np.zeros(2)
    loops = []
    for section in trough.sections:
        pitch = trough.row_spacing * (1 if section.towards == "east" else -1)
        for number in range(section.loops):
            east = section.east + pitch * (number // 2 * 2 + row)
            loops.append(np.stack([east, section.north + (-1) ** number * along], axis=-1))
    return _placed(trough, np.stack(loops, axis=1), power_block)


def pyrheliometer_places(trough: Trough, power_block: FloatArray) -> FloatArray:
    """In metres east and north of the origin, with shape (pyrheliometers, 2)."""
    corners = np.reshape([trough.bounds(section) for section in trough.sections], (-1, 2, 2))
    given = trough.pyrheliometers
    return _placed(trough, np.array(given, float) if given else corners.mean(axis=1), power_block)


def points_along(ends: FloatArray, spacing: float) -> FloatArray:
    """Points at most `spacing` metres apart on each collector, with shape (..., points, 2)."""
    start, stop = ends[..., :1, :], ends[..., 1:, :]
    count = math.ceil(np.linalg.norm(stop - start, axis=-1).max() / spacing - 1e-9)
    return start + (stop - start) * ((np.arange(count) + 0.5) / count)[:, None]

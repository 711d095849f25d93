"""The rows of `clouds`, and the sky's rows of `motion`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import cv2
import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO
from ...schemas.tables import rows
from ..radiometry.sun import Sun
from ..results import motion_row
from .cover import CLOUDY, Cover
from .glances import PLANE
from .layers import Layer, apart
from .regions import Regions
from .source import CloudState

SMALLEST, LEAST_WEIGHT = 12, 0.1
"""Cells of the smallest cloud that is listed, and how well a cell of it must have been seen."""


def thickness(height: float, area: FloatArray) -> FloatArray:
    """Assumed, as in the thesis (§4.2.1), where it falls with height but is not given.

    Ours is a third of the cloud's width, and at most 1,000 m near the ground to 400 m at 12 km.
    """
    return np.minimum(np.sqrt(area) / 3, 1000 - height / 20)


def motion_rows(state: CloudState, time: int) -> list[pa.RecordBatch]:
    """A layer that is out of sight is carried with its age. One that was never tracked is null."""
    return [
        motion_row(
            time,
            "sky",
            layer.motion(),
            layer=layer.number,
            height=layer.height if layer.drift or layer.sounded else None,
            height_source=layer.origin if layer.drift or layer.sounded else None,
            age=float(time - layer.seen) if layer.drift else None,
            height_age=float(time - layer.sounded) if layer.sounded else None,
        )
        for layer in state.layers
    ]


def cloud_rows(
    state: CloudState, time: int, sun: Sun, transmittances: Sequence[FloatArray]
) -> list[pa.RecordBatch]:
    """`transmittances` holds each layer's, on `PLANE`."""
    assert state.regions
    return [
        _clouds_of(layer, seen.cover, through, state.regions, time, time - state.time, sun)
        for layer, seen, through in zip(state.layers, state.pictures, transmittances, strict=True)
    ]


def _clouds_of(
    layer: Layer,
    cover: Cover,
    through: FloatArray,
    regions: Regions,
    time: int,
    age: int,
    sun: Sun,
) -> pa.RecordBatch:
    """A cloud has the height and drift of the regions that show it, or else its layer's."""
    mask = ((cover.opacity > CLOUDY) & (cover.weight > LEAST_WEIGHT)).astype(np.uint8)
    count, labels, boxes, middles = cv2.connectedComponentsWithStats(mask)
    labels, cells = labels.ravel(), boxes[:, cv2.CC_STAT_AREA]
    height = np.full(count, layer.height)
    drift = np.tile(layer.drift or (math.nan, math.nan), (count, 1))
    showing = labels[PLANE.index(regions.slope)]
    showing *= apart(regions.drift, regions.height, drift[0], layer.height) < 1
    for k in np.flatnonzero(np.bincount(showing)[1:] >= 3) + 1:
        drift[k] = np.median(regions.drift[showing == k], axis=0)
        if (sounded := regions.height[(showing == k) & (regions.height > 0)]).size >= 3:
            height[k] = np.median(sounded)
    kept = np.flatnonzero(cells[1:] >= SMALLEST) + 1
    slope = ((middles[kept] + 0.5) * PLANE.resolution - PLANE.half) * [1, -1]
    east, north = (slope + np.nan_to_num(drift[kept]) * age).T * layer.height
    u, v = drift[kept].T * height[kept]
    area = cells[kept] * (PLANE.resolution * layer.height) ** 2
    at_sun = PLANE.index(sun.slope)
    return rows(
        "clouds",
        time=np.full(len(kept), time * MICRO),
        layer=layer.number,
        east=east,
        north=north,
        area=area,
        height=height[kept],
        height_source=layer.origin,
        thickness=thickness(layer.height, area),
        u=u,
        v=v,
        transmittance=np.bincount(labels, through.ravel(), count)[kept] / cells[kept],
        hides_sun=(kept == labels[at_sun]) & (at_sun >= 0),
    )

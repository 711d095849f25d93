"""Makes the rows of `clouds`, and the sky cameras' rows of `motion`."""

import math
from collections.abc import Sequence

import cv2
import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray, IntArray
from ...schemas.clock import MICRO
from ...schemas.tables import rows
from ..clouds.block_matching import BlockMatches
from ..clouds.composite import CLOUDY, Composite
from ..clouds.layers import Layer, layer_distance
from ..clouds.rectification import SKY_GRID
from ..numerics.compiled import compiled
from ..radiometry.sun import Sun
from ..results import motion_row
from .clouds import CloudState

SMALLEST, LEAST_WEIGHT = 12, 0.1
"""The cells of the smallest cloud that is listed, and the least weight of a cell that counts."""


def thickness(height: float, area: FloatArray) -> FloatArray:
    """The assumed thickness in metres of clouds at this height, and of these areas in m².

    In Nouri's thesis (§4.2.1) it falls with height, but no values are given. Ours is a third of the
    cloud's width, and at most 1,000 m near the ground to 400 m at 12 km.
    """
    return np.minimum(np.sqrt(area) / 3, 1000 - height / 20)


def motion_rows(state: CloudState, time: int) -> list[pa.RecordBatch]:
    """A row of `motion` for each layer, with its age. A layer that was never tracked has nulls."""
    return [
        motion_row(
            time,
            "sky",
            layer.motion(),
            layer=layer.number,
            height=layer.height if layer.flow or layer.height_time else None,
            height_source=layer.height_source if layer.flow or layer.height_time else None,
            age=float(time - layer.flow_time) if layer.flow else None,
            height_age=float(time - layer.height_time) if layer.height_time else None,
        )
        for layer in state.layers
    ]


def cloud_rows(
    state: CloudState, time: int, sun: Sun, transmittances: Sequence[FloatArray]
) -> list[pa.RecordBatch]:
    """A row of `clouds` for each cloud in the frames at `time`.

    `transmittances` holds each layer's, on `SKY_GRID`.
    """
    assert state.blocks
    return [
        _clouds_of(layer, clouds.composite, transmittance, state.blocks, time, sun)
        for layer, clouds, transmittance in zip(
            state.layers, state.layer_clouds, transmittances, strict=True
        )
    ]


def _clouds_of(
    layer: Layer,
    composite: Composite,
    transmittance: FloatArray,
    blocks: BlockMatches,
    time: int,
    sun: Sun,
) -> pa.RecordBatch:
    """One layer's rows. A cloud has the height and flow of its own blocks, or else the layer's."""
    mask = ((composite.opacity > CLOUDY) & (composite.weight > LEAST_WEIGHT)).view(np.uint8)
    count, labels = cv2.connectedComponents(mask)
    _sum_up(labels, transmittance.reshape(labels.shape), sums := np.zeros((count, 4)))
    labels, cells = labels.ravel(), sums[:, 0]
    height = np.full(count, layer.height)
    flow = np.tile(layer.flow or (math.nan, math.nan), (count, 1))
    showing = labels[SKY_GRID.index(blocks.slope)]
    showing *= layer_distance(blocks.flow, blocks.height, flow[0], layer.height) < 1
    for k in np.flatnonzero(np.bincount(showing)[1:] >= 3) + 1:
        flow[k] = np.median(blocks.flow[showing == k], axis=0)
        if (heights := blocks.height[(showing == k) & (blocks.height > 0)]).size >= 3:
            height[k] = np.median(heights)
    kept = np.flatnonzero(cells[1:] >= SMALLEST) + 1
    slope = SKY_GRID.position(sums[kept, 1:3] / cells[kept, None])
    east, north = slope.T * layer.height
    u, v = flow[kept].T * height[kept]
    area = cells[kept] * (SKY_GRID.resolution * layer.height) ** 2
    at_sun = SKY_GRID.index(sun.slope)
    return rows(
        "clouds",
        time=np.full(len(kept), time * MICRO),
        layer=layer.number,
        east=east,
        north=north,
        area=area,
        height=height[kept],
        height_source=layer.height_source,
        thickness=thickness(layer.height, area),
        u=u,
        v=v,
        transmittance=sums[kept, 3] / cells[kept],
        hides_sun=(kept == labels[at_sun]) & (at_sun >= 0),
    )


@compiled
def _sum_up(labels: IntArray, transmittance: FloatArray, sums: FloatArray) -> None:
    """Give each label above 0 its cells' count, and the sums of their columns, rows and values."""
    for row in range(len(labels)):
        start, total = 0, 0.0
        for column in range(labels.shape[1]):
            label = labels[row, column]
            if label == 0:
                start = column + 1
                continue
            total += transmittance[row, column]
            if column + 1 == labels.shape[1] or labels[row, column + 1] == 0:
                cells = column + 1 - start
                sums[label, 0] += cells
                sums[label, 1] += cells * (start + column) / 2
                sums[label, 2] += cells * row
                sums[label, 3] += total
                total = 0.0

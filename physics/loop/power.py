"""Turns a source's map into the power of each block and plant."""

import numpy as np
import pyarrow as pa

from ...schemas.arrays import FloatArray
from ...schemas.clock import MICRO
from ...schemas.flags import CellFlag
from ...schemas.tables import rows
from ..model import SiteModel
from ..nowcast.targets import module_cells
from ..radiometry.conditions import Conditions
from ..radiometry.sun import Sun
from ..results import Bands

_BITS = np.array([*CellFlag], np.uint8)


def to_power(
    model: SiteModel, source: str, bands: Bands, sun: Sun, now: Conditions
) -> tuple[pa.RecordBatch, FloatArray]:
    """The rows of `power`, and the power in W of each power sensor, block and plant.

    A row has the flags that at least half of its cells carry.
    """
    plants, means = model.sensors.plants, module_cells(model, bands["flags"].ndim == 2)
    light = {name: means(bands[name])[None] for name in model.bands if name != "ghi"}
    power, flags = plants.power([sun], light, now.temperatures)[0], means.take(bands["flags"])
    count = len(plants.blocks)
    flagged = np.array([means.over(flags & bit > 0) * means.sizes for bit in _BITS])[:, :count]
    most = 2 * plants.summed(flagged) >= plants.summed(means.sizes[:count])
    batch = rows(
        "power",
        time=np.full(len(plants.names), now.time * MICRO),
        source=source,
        lead=0,
        point=plants.names,
        value=power[len(plants.meters) :].astype(np.float32),
        flags=(_BITS @ most).astype(np.uint8),
    )
    return batch, power


def power_fallbacks(model: SiteModel, known: set[str], now: Conditions) -> list[str]:
    """What a plant's tick did without. `known` names the thermometers that have a reading."""
    sensors, wanted = model.sensors, {block.thermometer for block in model.site.blocks}
    taken = {
        "temperature-assumed": bool(wanted - {None} - known),
        "ghi-from-power": bool(sensors.is_input[sensors.plants.meters].any()),
    }
    return [name for name, so in taken.items() if so and now.sun.elevation > 0]

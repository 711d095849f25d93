"""Takes the model's inputs out of the tables' rows, be they one tick's or a stored day's."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...schemas.arrays import Array, FloatArray, IntArray
from ...schemas.clock import MICRO, nearest_tick
from ...schemas.flags import UNUSABLE
from ...schemas.plants import POWER
from ..numerics.caching import site_cache
from .running_means import Observations
from .series import Layout

Tables = Mapping[str, Sequence[pa.RecordBatch]]
"""Rows by table."""

SKY_COLUMNS = ("cloud_fraction", "thick_fraction", "transmittance", "clear_sky_error", "dhi")
"""Those of `sky` that are inputs, each with a channel after the sources'."""
READ = {
    "samples": ["time", "sensor", "value", "flags"],
    "points": ["time", "source", "lead", "point", "quantity", "value", "low", "high"],
    "power": ["time", "source", "lead", "point", "value", "low", "high"],
    "sky": ["time", *SKY_COLUMNS],
}
"""The columns that are read of each table."""


@dataclass(frozen=True)
class SourceValues:
    """Rows of `points` and `power` in time order, with `time` in seconds.

    `source`, `lead` and `key` are indices into the sources that were asked for, and into the
    layout's leads and keys. `numbers` has shape (3, rows): the value and its interval's two ends.
    """

    time: IntArray
    source: IntArray
    lead: IntArray
    key: IntArray
    numbers: FloatArray

    def at(self, time: int, sources: int, layout: Layout) -> FloatArray:
        """One tick's numbers, with shape (3, sources, leads, series). NaN stands for no row."""
        found = np.full((3, sources, len(layout.leads), len(layout.series)), np.nan)
        rows = np.arange(*np.searchsorted(self.time, [time, time + 1]))
        rows = rows[self.key[rows] < len(layout.series)]
        found[:, self.source[rows], self.lead[rows], self.key[rows]] = self.numbers[:, rows]
        return found


def source_values(layout: Layout, tables: Tables, sources: Sequence[str]) -> SourceValues:
    """What these sources say of the layout's series, and at lead 0 of all its keys."""
    points, bands, keys = _key_index(layout)
    names = pa.array(sources, pa.string())
    places, numbers = [np.empty((4, 0), np.int64)], [np.empty((3, 0))]
    for table, batch in _joined(tables, "points", "power"):
        source, lead = _index(batch["source"], names), _numbers(batch["lead"])
        band = _index(batch["quantity"], bands) if table == "points" else 0
        key = keys[_index(batch["point"], points), band]
        place = layout.leads[:-1].searchsorted(lead)
        wanted = (source >= 0) & (layout.leads[place] == lead)
        of_series = key < len(layout.series)
        row, which = np.nonzero((key >= 0) & wanted[:, None] & (of_series | (lead == 0)[:, None]))
        time = _microseconds(batch) // MICRO
        places.append(np.array([time[row], source[row], place[row], key[row, which]]))
        numbers.append(np.array([_numbers(batch[name])[row] for name in ("value", "low", "high")]))
    order = np.argsort((joined := np.hstack(places))[0], kind="stable")
    time, source, lead, key = joined[:, order]
    return SourceValues(time, source, lead, key, np.hstack(numbers)[:, order])


@site_cache(2)
def _key_index(layout: Layout) -> tuple[pa.Array, pa.Array, IntArray]:
    """The keys' points and bands, and by those the indices of all such keys, filled up with -1.

    Power is the first band. The last row and column are for any other point and band.
    """
    points = [*dict.fromkeys(point for point, _ in layout.keys)]
    bands = [*dict.fromkeys([POWER, *(band for _, band in layout.keys)])]
    alike = dict[tuple[int, int], list[int]]()
    for k, (point, band) in enumerate(layout.keys):
        alike.setdefault((points.index(point), bands.index(band)), []).append(k)
    keys = np.full((len(points) + 1, len(bands) + 1, max(map(len, alike.values()))), -1)
    for place, own in alike.items():
        keys[place][: len(own)] = own
    return pa.array(points, pa.string()), pa.array(bands, pa.string()), keys


def usable_readings(layout: Layout, tables: Tables) -> Observations:
    """All sensors' readings that passed the quality control, validation sensors' included."""
    sensors, found = layout.model.sensors, []
    for _, batch in _joined(tables, "samples"):
        sensor = _index(batch["sensor"], layout.sensor_ids)
        kept = (sensor >= 0) & (_numbers(batch["flags"]) & UNUSABLE % 2**16 == 0)
        sensor, stamp = sensor[kept], _microseconds(batch)[kept]
        middle = (stamp + sensors.to_middle[sensor]) / MICRO
        tick = nearest_tick(stamp + layout.to_known[sensor], layout.model.site.maps.period)
        clear = layout.clear(middle, layout.sensor_column[sensor])
        index = np.maximum(_numbers(batch["value"])[kept], 0) / clear
        found.append(Observations(sensor, middle, np.maximum(tick, middle), index, clear))
    return Observations.joined(found)


def observations(layout: Layout, tables: Tables) -> Observations:
    """The input sensors' readings, the sources' estimates and the sky cameras' figures."""
    sensors, readings = layout.model.sensors, usable_readings(layout, tables)
    found = [readings.where(sensors.is_input[readings.channel])]

    told = source_values(layout, tables, layout.sources)
    time, source, key = (of[told.lead == 0] for of in (told.time, told.source, told.key))
    clear = layout.clear(time, layout.key_column[key])
    channel = sensors.count + source * len(layout.keys) + key
    found.append(Observations(channel, time, time, told.numbers[0, told.lead == 0] / clear, clear))

    first = channel_count(layout) - len(SKY_COLUMNS)
    for _, batch in _joined(tables, "sky"):
        time, camera_of = np.unique(_microseconds(batch) // MICRO, return_inverse=True)
        clear = layout.clear(time, layout.ghi_column)
        for k, name in enumerate(SKY_COLUMNS):
            known = np.isfinite(values := _numbers(batch[name]))
            total, count = (np.bincount(camera_of, of) for of in (np.nan_to_num(values), known))
            mean = total / np.where(count, count, np.nan) / (clear if name == "dhi" else 1)
            found.append(Observations(np.full(len(time), first + k), time, time, mean, clear))
    return Observations.joined(found)


def channel_count(layout: Layout) -> int:
    return layout.model.sensors.count + len(layout.sources) * len(layout.keys) + len(SKY_COLUMNS)


def _joined(tables: Tables, *names: str) -> Iterator[tuple[str, pa.RecordBatch]]:
    for name in names:
        if batches := [batch.select(READ[name]) for batch in tables.get(name, ()) if len(batch)]:
            yield name, batches[0] if len(batches) == 1 else pa.concat_batches(batches)


def _index(column: pa.Array, among: pa.Array) -> IntArray:
    return np.nan_to_num(_numbers(pc.index_in(column, among)), nan=-1).astype(int)


def _numbers(column: pa.Array) -> Array:
    return column.to_numpy(zero_copy_only=False)


def _microseconds(batch: pa.RecordBatch) -> IntArray:
    return _numbers(batch["time"].view(pa.int64()))

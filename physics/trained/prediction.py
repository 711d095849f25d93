"""Puts a trained model to work at one tick."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.clock import MICRO, Day
from ...schemas.tables import FUSED, UNTRAINED, rows
from ..model import SiteModel
from ..nowcast.levels import LEVELS, at_levels, interval_around
from ..nowcast.targets import targets_of
from .features import as_matrix, features
from .model_file import TrainedModel
from .predictor import averaged
from .running_means import RunningMeans
from .series import Layout, layout_of
from .table_rows import Tables, channel_count, observations, source_values

Rows = dict[str, list[pa.RecordBatch]]

PART = "the trained model"
"""What it is called in a Failure."""


@dataclass(frozen=True)
class TrainedState:
    """The running `means` of the inputs, which are dropped if the site's `fingerprint` changes."""

    fingerprint: str
    means: RunningMeans


def remember(
    state: TrainedState | None, model: SiteModel, trained: TrainedModel, time: int, tables: Tables
) -> TrainedState:
    """The state with the readings and the estimates among a tick's rows."""
    layout = _layout(model, trained, time)
    if state is None or state.fingerprint != model.fingerprint:
        state = TrainedState(model.fingerprint, RunningMeans.none(channel_count(layout)))
    return TrainedState(state.fingerprint, state.means.until(time, observations(layout, tables)))


def best_estimate(numbers: FloatArray) -> FloatArray:
    """From shape (3, sources, leads, series), the numbers of the first source that has a value."""
    first = np.isfinite(numbers[:1]).argmax(axis=1, keepdims=True)
    return np.take_along_axis(numbers, first, axis=1)[:, 0]


class Prediction:
    """The model at the tick `time`, whose readings and estimates are in the `state`."""

    def __init__(
        self, model: SiteModel, trained: TrainedModel, state: TrainedState, time: int
    ) -> None:
        self._model, self._trained, self._means, self._time = model, trained, state.means, time
        self._layout = _layout(model, trained, time)

    def nowcast(
        self, bands: tuple[str, ...], value: FloatArray, quantiles: FloatArray, tables: Rows
    ) -> tuple[FloatArray, FloatArray]:
        """The value and the quantiles of `fused`, changed where the model has won.

        They have shape (leads, targets, bands), and the quantiles an axis more for LEVELS. `tables`
        holds the sources' forecasts, and gains what was replaced as the source `untrained`.
        """
        layout = self._layout
        band = np.array([bands.index(one.band) for one in layout.series])
        at = slice(None), layout.target, band
        before, around = np.where(layout.target >= 0, value[at], np.nan), quantiles[at]
        used, after, spread = self._predict(self._told(tables), before, around)
        if not used.any():
            return value, quantiles
        lead, series = np.nonzero(used)
        changed = lead, layout.target[series], band[series]
        following, spreads = value.copy(), quantiles.copy()
        following[changed], spreads[changed] = after[used], spread[used]
        if layout.is_power.any():
            self._add_up_plants(value[..., -1], following[..., -1], spreads[..., -1, :])
        ends = interval_around(before[used], around[used])
        for table, batch in self._rows(UNTRAINED, lead, series, before[used], *ends):
            tables.setdefault(table, []).append(batch)
        return following, spreads

    def present(self, tables: Rows) -> FloatArray | None:
        """Add the rows of `fused` for a site without nowcasts, and give its value at each sensor.

        A series at which the model has won has the best source's value while the model lacks input.
        """
        layout, told = self._layout, self._told(tables)
        before = best_estimate(told)[0]
        won = np.zeros(len(layout.series), bool)
        for predictor in self._trained.predictors:
            won |= self._members(predictor.band, predictor.role) & (0 in predictor.leads)
        if not (series := np.flatnonzero(won & np.isfinite(before[0]))).size:
            return None
        used, value, quantiles = self._predict(told, before, None)
        used, value, quantiles = used[0, series], value[0, series], quantiles[0, series]
        ends = np.where(used, interval_around(value, np.nan_to_num(quantiles)), np.nan)
        flags = self._flags(tables, told, series)
        for table, batch in self._rows(FUSED, 0 * series, series, value, *ends, flags=flags):
            tables[table].append(batch)
        if (levels := self._model.site.nowcasts.levels) and used.any():
            labels = self._labels(series[used].repeat(len(levels)))
            batch = rows(
                "quantiles",
                source=FUSED,
                lead=0,
                level=np.tile(levels, used.sum()),
                value=at_levels(quantiles[used], levels).ravel(),
                flags=flags[used].repeat(len(levels)),
                **labels,
            )
            tables["quantiles"].append(batch)
        at_sensors, sensor = np.full(self._model.sensors.count, np.nan), layout.sensor[series]
        at_sensors[sensor[sensor >= 0]] = value[sensor >= 0]
        return at_sensors

    def _told(self, tables: Tables) -> FloatArray:
        layout = self._layout
        told = source_values(layout, tables, layout.forecasters)
        return told.at(self._time, len(layout.forecasters), layout)

    def _members(self, band: str, role: str) -> BoolArray:
        return np.array([(one.band, one.role) == (band, role) for one in self._layout.series])

    def _predict(
        self, told: FloatArray, untrained: FloatArray, around: FloatArray | None
    ) -> tuple[BoolArray, FloatArray, FloatArray]:
        """By lead and series: where the model applies, the value, and there its quantiles."""
        layout, time = self._layout, self._time
        found, clear = features(layout, self._means, told, time), layout.clear_by_lead(time)
        possible = np.isfinite(untrained) & layout.daylight(time)
        used, value = np.zeros_like(possible), untrained.copy()
        quantiles = np.full((*value.shape, len(LEVELS)), np.nan)
        predictors = self._trained.predictors
        names = tuple(sorted({name for one in predictors for name in one.features}))
        whole, column = as_matrix(found, names), {name: k for k, name in enumerate(names)}
        for predictor in predictors:
            known = layout.leads[:, None] == predictor.leads
            members = self._members(predictor.band, predictor.role)
            lead, series = np.nonzero(possible & known.any(axis=1)[:, None] & members)
            matrix = whole[lead, series][:, [column[name] for name in predictor.features]]
            own = known.argmax(axis=1)[lead]
            if not (applies := predictor.applies(matrix, own)).any():
                continue
            at, own = (lead[applies], series[applies]), own[applies]
            index, spread = predictor.predict(matrix[applies], own, untrained[at] / clear[at])
            used[at], value[at] = True, index * clear[at]
            quantiles[at] = spread * clear[at][:, None]
            if around is not None:
                if predictor.stretch is not None:
                    departures = around[at] - untrained[at][:, None]
                    stretch = predictor.stretch[own]
                    quantiles[at] = averaged(quantiles[at], value[at], departures, stretch)
                wins = predictor.own_quantiles[own, None]
                quantiles[at] = np.where(wins, quantiles[at], around[at])
        return used, np.minimum(value, layout.most), np.minimum(quantiles, layout.most[:, None])

    def _add_up_plants(self, before: FloatArray, power: FloatArray, quantiles: FloatArray) -> None:
        """Move each plant without a meter along with its blocks, and each meter with its own."""
        layout, plants, targets = self._layout, self._model.sensors.plants, targets_of(self._model)
        whole = np.arange(targets.blocks.start, targets.blocks.stop)
        count = len(plants.blocks)
        change = plants.summed(np.nan_to_num(power - before)[:, whole[:count]])[:, count:]
        change[:, np.isin(whole[count:], layout.target[layout.is_power])] = 0
        power[:, whole[count:]] += change
        moved = quantiles[:, whole[count:]] + change[..., None]
        quantiles[:, whole[count:]] = np.clip(moved, 0, targets.most_power[whole[count:], None])
        metered = targets.powered[plants.metered]
        power[:, plants.meters], quantiles[:, plants.meters] = (
            power[:, metered],
            quantiles[:, metered],
        )

    def _flags(self, tables: Tables, told: FloatArray, series: IntArray) -> Array:
        """The flags of the best source's row for each of these series."""
        layout, found = self._layout, dict[tuple[object, ...], int]()
        for table in ("points", "power"):
            for batch in tables[table]:
                bands = batch["quantity"].to_pylist() if table == "points" else [table] * len(batch)
                keys = zip(
                    batch["source"].to_pylist(), batch["point"].to_pylist(), bands, strict=True
                )
                found |= zip(keys, batch["flags"].to_pylist(), strict=True)
        best = np.isfinite(told[0, :, 0]).argmax(axis=0)
        flags = [found[layout.sources[best[k]], *layout.keys[k]] for k in series.tolist()]
        return np.array(flags, np.uint8)

    def _labels(self, series: IntArray) -> dict[str, object]:
        own = [self._layout.series[k] for k in series.tolist()]
        return {
            "time": np.full(len(own), self._time * MICRO),
            "point": [one.point for one in own],
            "quantity": [one.band for one in own],
        }

    def _rows(
        self, source: str, lead: IntArray, series: IntArray, *numbers: Array, **more: Array
    ) -> Iterator[tuple[str, pa.RecordBatch]]:
        """Rows of `points` and of `power`, whose `numbers` are the value and the interval."""
        columns = dict(zip(("value", "low", "high"), numbers, strict=True)) | more
        columns["lead"] = self._layout.leads[lead].astype(np.int32)
        is_power = self._layout.is_power[series]
        for table, own in (("points", ~is_power), ("power", is_power)):
            if own.any():
                labels = self._labels(series[own])
                if table == "power":
                    del labels["quantity"]
                chosen = {name: column[own] for name, column in columns.items()}
                yield table, rows(table, source=source, **labels, **chosen)


def _layout(model: SiteModel, trained: TrainedModel, time: int) -> Layout:
    return layout_of(model, trained.series, Day.of(time, model.site.site.longitude))

"""Compares each source's maps with each sensor, minute by minute, and scores each hour.

As in Kuhn et al. 2017 (§4), the mean of a minute's maps, both ends included, is compared with the
mean of its readings, and a minute that lacks a map is left out. For a slower logger, its own
interval takes the minute's place.

Five maps miss most of the shadows' edges in a minute, so that figure is high even for perfect maps.
Two fairer ones stand beside it, and are the same for every source: each map against the readings at
its own instant, and the true mean of a minute against that of its readings.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from ...schemas.arrays import Array, FloatArray, IntArray
from ...schemas.clock import HOUR, MICRO, Day
from ...schemas.tables import SPATIAL_AVERAGE, rows
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..radiometry.conditions import AT_TICK, Screened
from .further_scores import COLUMNS, further_scores, further_sums, with_all_sets
from .scores import scores, sums_of

LEAST_READINGS = 0.8
"""The share of a minute's readings that must be usable."""


@dataclass(frozen=True)
class Cadence:
    """How a source's estimates lie in time. They come every `period` seconds, or at each tick.

    Those that each stand for an `instant` are held against a fast logger's reading of their own
    tick, and those that are `averaged` over several ticks against a slow logger's.
    """

    period: float = 0
    instant: bool = False
    averaged: bool = False


@dataclass(frozen=True)
class ValidationState:
    """The sums of the minute and the hour that are not over yet.

    For each sensor, `end` is when its open interval ends. `observed` holds the total and the count
    of its readings in that interval, and `products` those of each source's values. `sums` holds
    each source's error sums for the `hour` that starts at that second, and `further` those of the
    fairer scores. `instants` holds each source's count, readings and squared errors at the instants
    since a point's last row.
    """

    end: IntArray
    observed: FloatArray
    products: dict[str, FloatArray]
    hour: int
    sums: dict[str, FloatArray]
    further: dict[str, FloatArray] = field(default_factory=dict)
    instants: dict[str, FloatArray] = field(default_factory=dict)

    @classmethod
    def fresh(cls, sensors: int) -> ValidationState:
        return cls(np.zeros(sensors, np.int64), np.zeros((2, sensors)), {}, 0, {})


def compare_estimates(
    state: ValidationState,
    model: SiteModel,
    time: int,
    values: Mapping[str, FloatArray],
    screened: Screened,
    minute_means: Mapping[str, FloatArray],
    cadences: Mapping[str, Cadence],
) -> tuple[ValidationState, list[pa.RecordBatch], list[pa.RecordBatch]]:
    """Add a tick's `values` of each source at each sensor, and give any rows that are complete.

    `minute_means` holds the true means, at the sensors, of the sources that have ended a minute.
    The result is the new state, the rows of `comparisons`, and the rows of `metrics`.
    """
    sensors, samples, period = model.sensors, screened.samples, model.site.maps.period
    hour, metrics = (time - 1) // HOUR * HOUR, []
    sums, instants = dict(state.sums), dict[str, FloatArray]()
    further = {source: with_all_sets(own) for source, own in state.further.items()}
    if hour != state.hour:
        metrics, sums, further = close_hour(state, model), {}, {}

    width = (np.ceil(np.maximum(sensors.period, 60) / period) * period).astype(np.int64)
    end = -(-time // width) * width
    same, closing = end == state.end, end == time
    sensor, middle = samples.sensor[screened.usable], samples.middle[screened.usable]
    value = samples.value[screened.usable]

    def tally(which: Array) -> FloatArray:
        return np.array(
            [np.bincount(sensor[which], w, sensors.count) for w in (value[which], None)]
        )

    later = middle > end[sensor]
    observed = state.observed * same + tally(~later & (middle > (end - width)[sensor]))
    enough = closing & (observed[1] >= LEAST_READINGS * width / sensors.period)
    measured = np.where(enough, observed[0] / np.maximum(observed[1], 1), np.nan)
    fresh = np.where(np.bincount(sensor, minlength=sensors.count) > 0, screened.at_tick, np.nan)

    on_time = np.bincount(sensor[np.abs(middle - time) <= AT_TICK], minlength=sensors.count) > 0
    brief = (sensors.label == "instant") | (sensors.period <= 2 * AT_TICK)
    at_instant = np.where(on_time & brief, fresh, np.nan)
    of_minute = np.where(width == 60, measured, np.nan)

    products, batches = {}, []
    absent = dict.fromkeys(state.products, np.full(sensors.count, np.nan))
    for source, now in sorted({**absent, **values}.items()):
        this = np.array([np.where(mapped := np.isfinite(now), now, 0), mapped])
        total = state.products.get(source, 0 * this) * same + this
        products[source] = np.where(closing, this, total)
        cadence = cadences.get(source, Cadence())
        due = width // period + 1
        if cadence.period > period:
            due = np.maximum(width // cadence.period, 1).astype(np.int64)
        mean = np.where(total[1] >= due, total[0] / np.maximum(total[1], 1), np.nan)
        direct = np.where(sensors.period > period, cadence.averaged, cadence.instant)
        direct |= width == period
        pair = np.where(direct, now, mean), np.where(direct, fresh, measured)
        product, truth = _with_averages(model, now, at_instant).astype(float)
        matched = np.array([np.ones_like(truth), truth, (product - truth) ** 2])
        matched = np.where(np.isnan(matched[2]), 0, matched) + state.instants.get(source, 0)
        instants[source] = matched * ~_closing(model, closing)
        # The hour that a day's very first tick ends is the day before's.
        if (
            np.isfinite(pair[0] + pair[1]).any()
            and time > Day.of(time, model.site.site.longitude).start
        ):
            product, truth = _with_averages(model, *pair)
            sums[source] = sums.get(source, 0.0) + sums_of(product, truth)
            known = np.isfinite(product + truth)
            means = minute_means.get(source, np.full(sensors.count, np.nan))
            more = _fairer(matched, _with_averages(model, means, of_minute))
            further[source] = further.get(source, 0) + known[:, None] * further_sums(
                more, len(known)
            )
            instants[source] *= ~known
            columns = {"value": product, "observed": truth, **more}
            columns = {name: column[known] for name, column in columns.items()}
            batches.append(_rows("comparisons", model, time, source, known, columns))
    observed = np.where(closing, tally(later), observed)
    ends = end + width * closing
    following = ValidationState(ends, observed, products, hour, sums, further, instants)
    return following, batches, metrics


def _closing(model: SiteModel, closing: Array) -> Array:
    """Whose interval ends now: each sensor's, and then each spatial average's."""
    return np.concatenate([closing, ~closing @ _members(model) == 0])


def _fairer(instants: FloatArray, minutes: FloatArray) -> dict[str, Array]:
    """The columns of `comparisons` for the sums at matched instants, and for the true means."""
    mean, square = (instants[1:] / np.where(instants[0] > 0, instants[0], np.nan)).astype("f4")
    return {
        "n_instants": instants[0].astype(np.int32),
        "mean_instants": mean,
        "rmse_instants": np.sqrt(square),
        "minute_mean": minutes[0],
        "observed_mean": minutes[1],
    }


def close_hour(state: ValidationState, model: SiteModel) -> list[pa.RecordBatch]:
    """The open hour's rows of `metrics`, stamped with its start."""
    batches = []
    for source, sums in sorted(state.sums.items()):
        further = state.further.get(source, np.zeros((len(sums), len(COLUMNS))))
        some = sums[:, 0] > 0
        columns = scores(sums[some]) | further_scores(further[some])
        batches.append(_rows("metrics", model, state.hour, source, some, columns))
    return batches


@site_cache(2)
def _averaged(model: SiteModel) -> dict[str, Array]:
    """The sensors behind each band's spatial average: those for validation, if there are any."""
    sensors, groups = model.sensors, {}
    for band in (*model.bands, "dhi"):
        members = sensors.band == band
        independent = members & ~sensors.is_input
        groups[band] = independent if independent.any() else members
    return groups


def _with_averages(model: SiteModel, product: FloatArray, truth: FloatArray) -> FloatArray:
    """Append each band's spatial average to the pairs, which gives shape (2, sensors + bands)."""
    members, pairs = _members(model), np.array([product, truth], float)
    known = np.isfinite(pairs[0] + pairs[1])
    counts = known @ members
    averages = np.where(known, pairs, 0) @ members / np.where(counts, counts, np.nan)
    return np.concatenate([pairs, averages], axis=1).astype(np.float32)


@site_cache(2)
def _members(model: SiteModel) -> FloatArray:
    """Shape (sensors, bands): 1 where a sensor is behind a band's spatial average, or else 0."""
    return np.array([*_averaged(model).values()], float).T.copy()


def _rows(
    table: str, model: SiteModel, time: int, source: str, which: Array, columns: dict[str, Array]
) -> pa.RecordBatch:
    chosen = pa.array(np.flatnonzero(which))
    labels = {name: column.take(chosen) for name, column in _labels(model).items()}
    time_column = np.full(len(chosen), time * MICRO)
    return rows(table, time=time_column, source=source, lead=0, **labels, **columns)


@site_cache(2)
def _labels(model: SiteModel) -> dict[str, pa.Array]:
    sensors, groups = model.sensors, _averaged(model)
    inputs = [*sensors.is_input, *(sensors.is_input[members].any() for members in groups.values())]
    return {
        "point": pa.array([*sensors.ids, *[SPATIAL_AVERAGE] * len(groups)], pa.string()),
        "quantity": pa.array([*sensors.band, *groups], pa.string()),
        "role": pa.array(np.where(inputs, "input", "validation"), pa.string()),
    }

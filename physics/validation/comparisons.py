"""Compares each source's maps with each sensor, minute by minute, and scores each hour.

As in Kuhn et al. 2017 (§4), the mean of a minute's maps, both ends included, is compared with the
mean of its readings, and a minute that lacks a map is left out. For a slower logger, its own
interval takes the minute's place.

Five maps miss most of the shadows' edges in a minute, so that figure is high even for perfect maps.
Two fairer ones stand beside it, and are the same for every source: each map against the readings at
its own instant, and the true mean of a minute against that of its readings.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.clock import MICRO, Day, hour_of
from ...schemas.columns import split_by_tick
from ...schemas.tables import SPATIAL_AVERAGE, rows
from ..model import SiteModel
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from ..radiometry.conditions import AT_TICK, Screened
from .further_scores import COLUMNS, further_scores, further_sums, with_all_sets
from .scores import add_sums, scores, sums_of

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


class EstimatesAtSensors(NamedTuple):
    """A tick's `values` of each source at each sensor, and its `screened` readings.

    `minute_means` holds the true means, at the sensors, of the sources that have ended a minute.
    """

    time: int
    values: Mapping[str, FloatArray]
    screened: Screened
    minute_means: Mapping[str, FloatArray]


def compare_estimates(
    state: ValidationState,
    model: SiteModel,
    ticks: Sequence[EstimatesAtSensors],
    cadences: Mapping[str, Cadence],
) -> tuple[ValidationState, list[dict[int, pa.RecordBatch]], list[pa.RecordBatch]]:
    """Add some `ticks` of one hour. No result depends on how many come at once.

    The result is the new state, each source's rows of `comparisons` by the ticks' numbers, and the
    rows of `metrics` if the first tick has ended an hour.
    """
    sensors, period, hour = model.sensors, model.site.maps.period, hour_of(ticks[0].time)
    sums, further, metrics = dict(state.sums), dict(state.further), []
    if hour != state.hour:
        metrics, sums, further = close_hour(state, model), {}, {}
    read = _Readings(state, model, ticks)
    # The hour that a day's very first tick ends is the day before's.
    scored = read.times > Day.of(ticks[0].time, model.site.site.longitude).start
    ending = np.hstack([read.closing, ~read.closing @ _members(model).T == 0])
    unknown, products, instants, batches = np.full(sensors.count, np.nan), {}, {}, []

    for source in sorted({*state.products, *(name for tick in ticks for name in tick.values)}):
        now = np.array([tick.values.get(source, unknown) for tick in ticks], float)
        this = np.array([np.where(mapped := np.isfinite(now), now, 0), mapped])
        total, products[source] = _accumulate(
            state.products.get(source), this, read.same, read.closing, this
        )
        cadence = cadences.get(source, Cadence())
        due = read.width // period + 1
        if cadence.period > period:
            due = np.maximum(read.width // cadence.period, 1).astype(np.int64)
        mean = np.where(total[1] >= due, total[0] / np.maximum(total[1], 1), np.nan)
        direct = np.where(sensors.period > period, cadence.averaged, cadence.instant)
        direct |= read.width == period
        pair = np.where(direct, now, mean), np.where(direct, read.fresh, read.measured)
        value, observed = _with_averages(model, *pair)
        known = np.isfinite(value + observed) & scored[:, None]

        product, truth = _with_averages(model, now, read.at_instant).astype(float)
        matched = np.array([np.ones_like(truth), truth, (product - truth) ** 2])
        matched = np.where(np.isnan(matched[2]), 0, matched)
        matched, instants[source] = _accumulate(
            state.instants.get(source), matched, np.ones_like(known), ending | known, 0 * matched
        )
        tick, place = np.nonzero(known)
        if not tick.size:
            continue
        means = np.array([one.minute_means.get(source, unknown) for one in ticks])
        more = _fairer(matched[:, known], _with_averages(model, means, read.of_minute)[:, known])
        columns = {"value": value[known], "observed": observed[known]}
        for totals, new in ((sums, sums_of(**columns)), (further, further_sums(more, len(tick)))):
            earlier = totals.get(source, np.zeros((known.shape[1], new.shape[1])))
            totals[source] = np.array(
                earlier if totals is sums else with_all_sets(earlier), order="C"
            )
            add_sums(totals[source], place.copy(), new)
        batch = _rows("comparisons", model, read.times[tick], source, place, columns | more)
        batches.append(split_by_tick(batch, np.bincount(tick).tolist()))
    following = ValidationState(read.end, read.observed, products, hour, sums, further, instants)
    return following, batches, metrics


class _Readings:
    """What the sensors read at some ticks. The arrays have shape (ticks, sensors), in W/m² or NaN.

    A sensor's intervals are `width` seconds long. A tick lies in the `same` one as the last, and
    may be `closing` it, which gives its `measured` mean. `fresh` is the value of a tick that has
    readings, and `at_instant` that of its very instant. `end` and `observed` are the next state's.
    """

    def __init__(
        self, state: ValidationState, model: SiteModel, ticks: Sequence[EstimatesAtSensors]
    ) -> None:
        sensors, period = model.sensors, model.site.maps.period
        self.times = times = np.array([tick.time for tick in ticks])
        self.width = width = (np.ceil(np.maximum(sensors.period, 60) / period) * period).astype(int)
        end = -(-times[:, None] // width) * width
        self.closing = end == times[:, None]
        following = end + width * self.closing
        self.same, self.end = end == np.vstack([state.end, following[:-1]]), following[-1]

        screened = [tick.screened for tick in ticks]
        usable = np.concatenate([one.usable for one in screened])
        tick = np.arange(len(ticks)).repeat([len(one.usable) for one in screened])[usable]
        sensor, middle, value = (
            np.concatenate([getattr(one.samples, name) for one in screened])[usable]
            for name in ("sensor", "middle", "value")
        )
        place = tick * sensors.count + sensor

        def tally(which: Array | slice, values: FloatArray | None = None) -> Array:
            weights = None if values is None else values[which]
            return np.bincount(place[which], weights, end.size).reshape(end.shape)

        later = middle > end.take(place)
        within = ~later & (middle > (end - width).take(place))
        added, next_ones = (
            np.array([tally(own, value), tally(own)], float) for own in (within, later)
        )
        total, self.observed = _accumulate(
            state.observed, added, self.same, self.closing, next_ones
        )
        enough = self.closing & (total[1] >= LEAST_READINGS * width / sensors.period)
        self.measured = np.where(enough, total[0] / np.maximum(total[1], 1), np.nan)
        self.of_minute = np.where(width == 60, self.measured, np.nan)
        self.fresh = np.where(tally(slice(None)) > 0, [one.at_tick for one in screened], np.nan)
        on_time = tally(np.abs(middle - times[tick]) <= AT_TICK) > 0
        brief = (sensors.label == "instant") | (sensors.period <= 2 * AT_TICK)
        self.at_instant = np.where(on_time & brief, self.fresh, np.nan)


def _accumulate(
    start: FloatArray | None, added: FloatArray, kept: Array, ending: Array, anew: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Running totals of what is `added`, with shape (sums, ticks, places), and what is left.

    The totals so far are dropped unless they are `kept`. After an `ending` they begin `anew`.
    """
    left = np.zeros(added.shape[::2]) if start is None else np.array(start, float, order="C")
    totals = np.array(added, float, order="C")
    _run_totals(left, totals, kept, ending, np.ascontiguousarray(anew, float))
    return totals, left


@compiled
def _run_totals(
    left: FloatArray, totals: FloatArray, kept: BoolArray, ending: BoolArray, anew: FloatArray
) -> None:
    for k in range(totals.shape[0]):
        for tick in range(totals.shape[1]):
            for place in range(totals.shape[2]):
                totals[k, tick, place] += left[k, place] if kept[tick, place] else 0
                left[k, place] = (anew if ending[tick, place] else totals)[k, tick, place]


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
        some = np.flatnonzero(sums[:, 0])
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
    """Append each band's spatial average to the pairs, which gives (2, ticks, sensors + bands)."""
    members, pairs = _members(model), np.array([product, truth], float)
    known = np.isfinite(pairs[0] + pairs[1])
    counts = known @ members.T
    # A product of matrices would round differently for each number of ticks.
    totals = (np.where(known, pairs, 0)[:, :, None] * members).sum(axis=3)
    averages = totals / np.where(counts, counts, np.nan)
    return np.concatenate([pairs, averages], axis=2).astype(np.float32)


@site_cache(2)
def _members(model: SiteModel) -> FloatArray:
    """Shape (bands, sensors): 1 where a sensor is behind a band's spatial average, or else 0."""
    return np.array([*_averaged(model).values()], float)


def _rows(
    table: str,
    model: SiteModel,
    time: int | IntArray,
    source: str,
    places: IntArray,
    columns: dict[str, Array],
) -> pa.RecordBatch:
    chosen = pa.array(np.ascontiguousarray(places))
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

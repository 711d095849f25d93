"""Draws examples to learn from out of one day's stored rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ...schemas.clock import Day, Span
from ...schemas.tables import FUSED, UNTRAINED
from ..radiometry.conditions import AT_TICK
from ..validation.damped_persistence import WINDOW, LastHour, damped_persistence, interval_of
from .features import FIRST_GUESS, as_matrix, features
from .prediction import best_estimate
from .running_means import Observations, RunningMeans
from .series import Layout
from .table_rows import Tables, channel_count, observations, source_values, usable_readings

_MOST_TICKS = 1500
"""Examples come from at most so many of a day's ticks, since close ones tell the same."""
_FARTHEST = 30
"""The seconds by which a reading may miss the moment whose outcome it is."""


@dataclass(frozen=True)
class Examples:
    """A row for each example, whose columns of `features` have the `names`.

    `day` is its day's start, `lead` is in seconds, and `series` is an index into the layout's.
    `observed` is the clear-sky index that was then measured, under the `clear` sky in W/m² or W.
    `untrained` has three columns: the untrained product's index and its interval's ends.

    `baselines` has two: the index by smart and by damped persistence. They are no features, since
    they may rest on a validation sensor.
    """

    names: tuple[str, ...]
    features: FloatArray
    day: IntArray
    lead: IntArray
    series: IntArray
    clear: FloatArray
    observed: FloatArray
    untrained: FloatArray
    baselines: FloatArray

    def where(self, which: BoolArray | IntArray) -> Examples:
        return Examples(self.names, *(getattr(self, name)[which] for name in _ROWS))

    @classmethod
    def joined(cls, parts: Sequence[Examples]) -> Examples:
        """With every feature that any part has, and NaN where a part lacks it."""
        names = tuple(sorted({name for part in parts for name in part.names}))
        ends = np.cumsum([len(part.day) for part in parts])
        matrix = np.full((ends[-1], len(names)), np.nan, np.float32)
        for part, end in zip(parts, ends, strict=True):
            matrix[end - len(part.day) : end, [*map(names.index, part.names)]] = part.features
        others = (np.concatenate([getattr(part, name) for part in parts]) for name in _ROWS[1:])
        return cls(names, matrix, *others)


_ROWS = [field.name for field in fields(Examples)][1:]


def lead_groups(leads: IntArray) -> IntArray:
    """For each lead, the number of the group that is learnt together: one for each doubling.

    Trees for all leads at once would stop growing as soon as the longest ones overfit.
    """
    first = min(leads[leads > 0].tolist(), default=1)
    return np.unique(np.frexp(leads / first)[1], return_inverse=True)[1]


def day_examples(
    layout: Layout, tables: Tables, day: Day, window: Span, most: int
) -> Examples | None:
    """Up to `most` examples, drawn at random, whose issue and outcome both lie in the `window`.

    A lead is drawn more often if its group has few leads. A model's own values are never read:
    where it has changed `fused`, `untrained` is taken.
    """
    site, count = layout.model.site, len(layout.forecasters)
    told = source_values(layout, tables, (*layout.forecasters, FUSED, UNTRAINED))
    ticks = np.unique(told.time[told.source == count] if site.nowcasts.horizon else told.time)
    ticks = np.array([t for t in ticks.tolist() if t in window and layout.daylight(t)[0, 0]], int)
    random = np.random.default_rng(day.start)
    ticks = np.sort(random.permutation(ticks)[: min(most, _MOST_TICKS)])
    readings, inputs = usable_readings(layout, tables), observations(layout, tables)
    inputs = inputs.where(inputs.known > day.start - site.maps.period / 2)
    outcomes = _outcomes(layout, readings, ticks[:, None] + layout.leads)
    means = RunningMeans.none(channel_count(layout)).until(day.start - 1, inputs)
    baselines = _baselines(layout, readings, day, ticks)
    is_input = np.array([one.role == "input" for one in layout.series])
    itself = (layout.leads == 0)[:, None] & is_input
    groups = lead_groups(layout.leads)
    parts, left, rarity = [], most, np.sqrt(np.bincount(groups))[groups]
    for number, (time, observed) in enumerate(zip(ticks.tolist(), outcomes, strict=True)):
        means = means.until(time)
        numbers, clear = told.at(time, count + 2, layout), layout.clear_by_lead(time)
        found = features(layout, means, numbers[:, :count], time)
        fused, untrained = numbers[:, count], numbers[:, count + 1]
        untrained = np.where(np.isnan(untrained[0]), fused, untrained)
        if not site.nowcasts.horizon:
            untrained = best_estimate(numbers[:, :count])
        usable = np.isfinite(observed + untrained[0] + found[FIRST_GUESS]) & ~itself
        usable &= layout.daylight(time) & (time + layout.leads < window.end)[:, None]
        places = np.argwhere(usable)
        order = np.argsort(random.exponential(rarity[places[:, 0]]))
        lead, series = places[order[: left // (len(ticks) - number)]].T
        left, names = left - len(lead), tuple(found)
        parts.append(
            Examples(
                names,
                as_matrix(found, names)[lead, series],
                np.full(len(lead), day.start),
                layout.leads[lead],
                series,
                clear[lead, series],
                observed[lead, series],
                (untrained / clear)[:, lead, series].T,
                next(baselines)[:, lead, series].T,
            )
        )
    return Examples.joined(parts) if left < most else None


def _baselines(
    layout: Layout, readings: Observations, day: Day, ticks: IntArray
) -> Iterator[FloatArray]:
    """Each tick's index by smart and by damped persistence, with shape (2, leads, series)."""
    interval = interval_of(layout.model.site.maps.period)
    times = np.arange(day.start - WINDOW, day.end, interval)
    clear = layout.clear(times[:, None], layout.key_column[: len(layout.series)])
    observed = _outcomes(layout, readings, times) * clear
    ahead = np.where(layout.leads > 0, 1, np.nan)[:, None]
    for time, now in zip(ticks.tolist(), _outcomes(layout, readings, ticks), strict=True):
        rows = slice(*np.searchsorted(times, [time - WINDOW, time], "right"))
        hour = LastHour(time, interval, observed[rows], clear[rows])
        damped = damped_persistence(now * ahead, hour.mean(), hour.autocorrelation(layout.leads))
        yield np.array([now * ahead, damped])


def _outcomes(layout: Layout, readings: Observations, times: IntArray) -> FloatArray:
    """Each series' measured clear-sky index at these times, along a new last axis.

    It is the mean of the readings within AT_TICK, or else of those within half the logger's period,
    but no more than _FARTHEST.
    """
    model, found = layout.model, np.full((*times.shape, len(layout.series)), np.nan)
    for k, sensor in enumerate(layout.sensor.tolist()):
        if not (own := readings.where(readings.channel == sensor)).time.size:
            continue
        reach = min(model.sensors.period[sensor] / 2, _FARTHEST)
        total = np.append(0, np.cumsum(own.value))
        for within in (reach, AT_TICK):
            first = np.searchsorted(own.time, times - within)
            last = np.searchsorted(own.time, times + within, "right")
            mean = (total[last] - total[first]) / np.maximum(last - first, 1)
            found[..., k] = np.where(last > first, mean, found[..., k])
    return found

"""Verifies nowcasts against what then happened, for a span of ticks at once.

One reference is smart persistence, which keeps a target's own clear-sky index as it was measured
when the nowcast was issued, and the other is damped persistence. A ramp is a fall below that
measurement by the first of `[nowcasts] drops`, or for power of `power_drops`, at any lead so far.
The reference for the quantiles is an ensemble of smart persistence plus each of the target's recent
changes. No result depends on how the ticks are divided into spans.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...schemas.arrays import Array, BoolArray, FloatArray, IntArray
from ...schemas.clock import hour_of
from ...schemas.columns import split_by_tick
from ...schemas.site import Nowcasts
from ..nowcast.targets import Targets
from ..numerics.compiled import compiled
from .damped_persistence import LastHour, damped_persistence, interval_of
from .forecasts import (
    IssuedNowcast,
    VerificationState,
    close_hour,
    first_drops,
    score_rows,
    still_pending,
)
from .further_scores import further_sums, with_all_sets
from .probabilistic import (
    MIDDLES,
    RecentChanges,
    crps,
    ensemble_crps,
    pinball_loss,
    probability_of,
)
from .scores import add_sums, sums_of


class ObservedTargets(NamedTuple):
    """Each target's `observed` value at a tick, and the nowcasts `pending` with that tick's own."""

    time: int
    observed: FloatArray
    pending: tuple[IssuedNowcast, ...]


def verify_ticks(
    state: VerificationState,
    settings: Nowcasts,
    targets: Targets,
    period: int,
    ticks: Sequence[ObservedTargets],
) -> tuple[VerificationState, Mapping[int, pa.RecordBatch], list[pa.RecordBatch]]:
    """Compare the nowcasts with what was observed at some `ticks` of one hour.

    Ticks are `period` seconds apart. The result is the new state, the rows of `comparisons` by the
    ticks' numbers, and the rows of `metrics` if the first tick has ended an hour.
    """
    hour, metrics = hour_of(ticks[0].time), []
    if hour != state.hour:
        metrics = close_hour(state, settings, targets)
        state = replace(state, hour=hour, sums={}, further={})
    nowcasts = {id(one): one for tick in ticks for one in tick.pending}
    last_hour = _add_damped_persistence(nowcasts, state.last_hour, settings, period, ticks)
    state, batches = replace(state, last_hour=last_hour), dict[int, pa.RecordBatch]()
    if nowcasts and len(due := _DueLeads([*nowcasts.values()], settings, ticks)):
        lowest, ramp = due.ramps(first_drops(settings, targets))
        state, batches = _compare(state, settings, targets, due, ramp)
        changed = zip(nowcasts, due.nowcasts, lowest, strict=True)
        nowcasts = {key: replace(one, lowest=own) for key, one, own in changed}
    pending = [nowcasts[id(one)] for one in ticks[-1].pending]
    return (
        replace(state, pending=still_pending(pending, settings, ticks[-1].time)),
        batches,
        metrics,
    )


def _add_damped_persistence(
    nowcasts: dict[int, IssuedNowcast],
    hour: LastHour | None,
    settings: Nowcasts,
    period: int,
    ticks: Sequence[ObservedTargets],
) -> LastHour | None:
    """Give the `nowcasts` of these ticks that reference, and add the ticks to the last hour.

    The clear sky at each tick is that of its newest nowcast.
    """
    ticks = [tick for tick in ticks if tick.pending and tick.pending[-1].clear is not None]
    if not ticks:
        return hour
    leads, times = np.array(settings.all_leads), np.array([tick.time for tick in ticks])
    clear, start = np.empty((len(ticks), len(ticks[0].observed)), np.float32), 0
    for _, (first, *others) in itertools.groupby(ticks, lambda tick: id(tick.pending[-1])):
        newest, own = first.pending[-1], slice(start, start := start + 1 + len(others))
        assert newest.clear is not None
        _between_leads(newest.clear, leads, times[own] - newest.time, clear[own])
    hour = hour or LastHour.none(interval_of(period), clear.shape[1])
    hour = hour.extended(times, np.array([tick.observed for tick in ticks]), clear)
    for time, _, pending in (tick for tick in ticks if tick.pending[-1].time == tick.time):
        newest, before = pending[-1], hour.last_hour(time)
        assert newest.clear is not None
        weights = before.autocorrelation(leads[: len(newest.value)])
        damped = damped_persistence(newest.persistence, before.mean() * newest.clear, weights)
        damped = damped.astype(np.float32)
        if (given := newest.damped_persistence) is not None:
            damped = np.where(np.isnan(given), damped, given)
        for one in (one for one in pending if one.time == time):
            nowcasts[id(one)] = replace(one, damped_persistence=damped[: len(one.value)])
    return hour.last_hour()


@compiled
def _between_leads(values: FloatArray, leads: IntArray, ages: IntArray, found: FloatArray) -> None:
    """Interpolate a nowcast's `values` at these `ages`. Beyond its last lead, that one holds."""
    for row in range(len(ages)):
        before = 0
        while before + 1 < len(values) and leads[before + 1] <= ages[row]:
            before += 1
        after = min(before + 1, len(values) - 1)
        share = (ages[row] - leads[before]) / max(leads[after] - leads[before], 1)
        for k in range(values.shape[1]):
            found[row, k] = values[before, k] + share * (values[after, k] - values[before, k])


class _DueLeads:
    """The leads after 0 that are valid at some ticks, in the order of the `nowcasts`.

    For each of them, `nowcast`, `tick` and `lead` hold those indices.
    """

    def __init__(
        self, nowcasts: list[IssuedNowcast], settings: Nowcasts, ticks: Sequence[ObservedTargets]
    ) -> None:
        self.nowcasts, self.times = nowcasts, np.array([tick.time for tick in ticks])
        self.issued, lengths = np.array([(one.time, len(one.value)) for one in nowcasts]).T
        leads, ages = np.array(settings.all_leads), self.times - self.issued[:, None]
        places = leads.searchsorted(ages)
        valid = (
            (leads.take(places, mode="clip") == ages) & (places > 0) & (places < lengths[:, None])
        )
        (self.nowcast, self.tick), self.lead = np.nonzero(valid), places[valid]
        self.observed = np.array([tick.observed for tick in ticks], float)[self.tick]
        self._leads_of, every = list[tuple[IssuedNowcast, slice | list[int]]](), self.lead.tolist()
        ends = itertools.pairwise([0, *valid.sum(axis=1).cumsum().tolist()])
        for one, (first, last) in zip(nowcasts, ends, strict=True):
            if own := every[first:last]:
                unbroken = own[-1] - own[0] == len(own) - 1
                self._leads_of.append((one, slice(own[0], own[-1] + 1) if unbroken else own))

    def __len__(self) -> int:
        return len(self.lead)

    def read(self, name: str) -> Array:
        """One of the nowcasts' arrays at these leads, and NaN for a nowcast that lacks it."""
        arrays = ((getattr(one, name), one, leads) for one, leads in self._leads_of)
        return np.concatenate(
            [one.value[at] * np.nan if own is None else own[at] for own, one, at in arrays]
        )

    def quantiles(self, levels: tuple[float, ...]) -> FloatArray:
        """Those at MIDDLES and at the `levels`, and NaN for a nowcast that has other ones."""
        return np.concatenate(
            [
                one.quantiles[at]
                if one.quantiles is not None and one.levels == levels
                else np.full((*one.value[at].shape, len(MIDDLES) + len(levels)), np.nan, np.float32)
                for one, at in self._leads_of
            ]
        )

    def ramps(self, drops: FloatArray) -> tuple[FloatArray, BoolArray]:
        """The least that has been observed since each nowcast, and where each lead had a ramp."""
        start, lowest = np.array(
            [*zip(*((n.start, n.lowest) for n in self.nowcasts), strict=True)], float
        )
        found = np.empty(self.observed.shape, bool)
        _follow_ramps(self.nowcast.copy(), self.observed, start, drops, lowest, found)
        return lowest, found


@compiled
def _follow_ramps(
    nowcast: IntArray,
    observed: FloatArray,
    start: FloatArray,
    drops: FloatArray,
    lowest: FloatArray,
    found: BoolArray,
) -> None:
    for row in range(len(nowcast)):
        for k in range(len(drops)):
            lowest[nowcast[row], k] = np.minimum(lowest[nowcast[row], k], observed[row, k])
            found[row, k] = start[nowcast[row], k] - lowest[nowcast[row], k] >= drops[k]


def _compare(
    state: VerificationState, settings: Nowcasts, targets: Targets, due: _DueLeads, ramp: BoolArray
) -> tuple[VerificationState, dict[int, pa.RecordBatch]]:
    """The state with the errors of the leads that are `due`, and their rows by tick."""
    arrays = {name: due.read(name) for name in ("value", "low", "high", "persistence", "warned")}
    changes, reference = _persistence_ensemble(state.changes, settings, due, arrays["persistence"])
    sources = sorted({one.source for one in due.nowcasts})
    source = np.array([sources.index(one.source) for one in due.nowcasts])[due.nowcast]
    order = np.lexsort((source, due.tick))
    row, target = np.nonzero(
        np.isfinite(arrays["value"] + arrays["persistence"] + due.observed)[order]
    )
    if not row.size:
        return replace(state, changes=changes), {}
    row, count = order[row], due.observed.shape[1]
    at, tick, lead, source = row * count + target, due.tick[row], due.lead[row], source[row]

    columns = {name: own.take(at) for name, own in (arrays | {"ramp": ramp}).items()}
    observed, quantiles = due.observed.take(at), due.quantiles(settings.levels)
    quantiles = quantiles.reshape(-1, quantiles.shape[2]).take(at, axis=0)
    whole, written = quantiles[:, : len(MIDDLES)], quantiles[:, len(MIDDLES) :]
    more = {
        "crps": crps(whole, observed),
        "crps_persistence": reference.take(at),
        "pinball": pinball_loss(written, np.array(settings.levels), observed),
        "pit": probability_of(whole, observed),
        "damped_persistence": due.read("damped_persistence").take(at),
    }
    more = {name: own.astype(np.float32) for name, own in more.items()}
    columns["observed"] = observed.astype(np.float32)

    def added(known: Mapping[str, FloatArray], new: FloatArray) -> dict[str, FloatArray]:
        totals = np.zeros((len(sources), len(settings.all_leads), count, new.shape[1]))
        some = np.flatnonzero(np.bincount(source)).tolist()
        for k in some:
            totals[k] = known.get(sources[k], 0)
        add_sums(totals, (source * totals.shape[1] + lead) * count + target, new)
        return {**known, **{sources[k]: totals[k] for k in some}}

    sums = added(state.sums, sums_of(**columns))
    further = {name: with_all_sets(own) for name, own in state.further.items()}
    further = added(further, further_sums(columns | more, len(row)))
    names = pa.array(sources, pa.string()).take(pa.array(source))
    given = due.times[tick], names, lead, target, columns | more
    batch = score_rows("comparisons", settings, targets, *given)
    state = replace(state, sums=sums, further=further, changes=changes)
    return state, split_by_tick(batch, np.bincount(tick).tolist())


def _persistence_ensemble(
    changes: RecentChanges | None, settings: Nowcasts, due: _DueLeads, persistence: FloatArray
) -> tuple[RecentChanges, FloatArray]:
    """The recent changes with these ticks', and the CRPS of the ensemble for each lead that is due.

    All sources' nowcasts of one time share it, and the last of them gives their persistence.
    """
    keys = (due.tick * len(settings.all_leads) + due.lead)[::-1]
    _, last, shared = np.unique(keys, return_index=True, return_inverse=True)
    rows = len(keys) - 1 - last
    ticks, tick = np.unique(due.tick[rows], return_inverse=True)
    lead, observed, persistence = due.lead[rows], due.observed[rows], persistence[rows]
    errors = np.full((len(ticks), len(settings.all_leads), observed.shape[1]), np.nan, np.float32)
    errors[tick, lead] = observed - persistence
    times = due.times[ticks]
    changes = changes.extended(times, errors) if changes else RecentChanges(times, errors)
    members = changes.ensemble(due.issued[due.nowcast[rows]], lead, persistence)
    reference = ensemble_crps(members, observed)[shared[::-1]]
    return changes.needed_after(int(times[-1]), settings.horizon), reference

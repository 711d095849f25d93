"""Verifies nowcasts against what then happened, at the sensors and in the shadow maps.

One reference is smart persistence, which keeps a target's own clear-sky index as it was measured
when the nowcast was issued, and the other is damped persistence. A ramp is a fall below that
measurement by the first of `[nowcasts] drops`, or for power of `power_drops`, at any lead so far.
The reference for the quantiles is an ensemble of smart persistence plus each of the target's recent
changes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.clock import HOUR, MICRO
from ...schemas.site import Nowcasts
from ...schemas.tables import rows
from ..nowcast.targets import Targets
from ..numerics.caching import site_cache
from .damped_persistence import LastHour, damped_persistence, interval_of
from .further_scores import COLUMNS, further_scores, further_sums, with_all_sets
from .probabilistic import (
    MIDDLES,
    RecentChanges,
    crps,
    ensemble_crps,
    pinball_loss,
    probability_of,
)
from .scores import scores, sums_of


@dataclass(frozen=True)
class IssuedNowcast:
    """A nowcast whose horizon has not passed. Its arrays have shape (leads, targets), in W/m².

    `low` and `high` bound its interval, and `half_width` is that of DNI before an area's own
    factor. `warned` tells whether it predicted a ramp. `start` is what was observed at `time`, and
    `lowest` the least since. The three arrays of the probes have shape (leads, probes).
    `quantiles` has a last axis more: for MIDDLES, and then for the site's `levels`. `clear` is
    the clear sky's value, from which `add_damped_persistence` completes `damped_persistence`.
    `half_width` and the probes have only the leads of the maps.
    """

    time: int
    source: str
    value: FloatArray
    low: FloatArray
    high: FloatArray
    half_width: FloatArray
    persistence: FloatArray
    warned: BoolArray
    start: FloatArray
    lowest: FloatArray
    probe_dni: Array
    probe_ghi: Array
    probe_spread: FloatArray
    quantiles: FloatArray | None = None
    levels: tuple[float, ...] = ()
    clear: FloatArray | None = None
    damped_persistence: FloatArray | None = None

    def up_to(self, leads: int) -> "IssuedNowcast":
        """With only so many leads."""
        names = "value", "low", "high", "persistence", "warned", "quantiles", "clear"
        arrays = {name: getattr(self, name) for name in (*names, "damped_persistence")}
        return replace(self, **{k: of[:leads].copy() for k, of in arrays.items() if of is not None})


@dataclass(frozen=True)
class VerificationState:
    """The `pending` nowcasts, and each source's error sums for the open `hour`.

    The `sums` and the `further` ones have shape (leads, targets, sums).
    """

    pending: tuple[IssuedNowcast, ...] = ()
    hour: int = 0
    sums: dict[str, FloatArray] = field(default_factory=dict)
    further: dict[str, FloatArray] = field(default_factory=dict)
    changes: RecentChanges | None = None
    last_hour: LastHour | None = None


def due(pending: Sequence[IssuedNowcast], settings: Nowcasts, time: int) -> dict[int, int]:
    """For each pending nowcast that has a lead valid at `time`, its index and that lead's index."""
    places = _places(settings.all_leads)
    leads = ((k, places.get(time - issued.time)) for k, issued in enumerate(pending))
    return {k: lead for k, lead in leads if lead is not None and lead < len(pending[k].value)}


@site_cache(2)
def _places(leads: tuple[int, ...]) -> dict[int, int]:
    return {lead: k for k, lead in enumerate(leads)}


def add_damped_persistence(
    state: VerificationState, settings: Nowcasts, period: int, time: int, observed: FloatArray
) -> VerificationState:
    """Keep each target's `observed` value, and give the nowcasts of this `time` their reference.

    Ticks are `period` seconds apart. The clear sky is that of the newest nowcast.
    """
    if not state.pending or (clear := (newest := state.pending[-1]).clear) is None:
        return state
    leads = np.array(settings.all_leads[: len(clear)])
    lead, share = divmod(np.interp(time - newest.time, leads, np.arange(len(leads))).item(), 1)
    before, after = clear.take([int(lead), int(lead) + 1], axis=0, mode="clip")
    hour = state.last_hour or LastHour.none(interval_of(period), len(observed))
    hour, pending = hour.add(time, observed, before + share * (after - before)), state.pending
    if newest.time == time:
        weights = hour.autocorrelation(leads)
        damped = damped_persistence(newest.persistence, hour.mean() * clear, weights)
        damped = damped.astype(np.float32)
        if (given := newest.damped_persistence) is not None:
            damped = np.where(np.isnan(given), damped, given)
        pending = tuple(
            replace(one, damped_persistence=damped[: len(one.value)]) if one.time == time else one
            for one in pending
        )
    return replace(state, pending=pending, last_hour=hour)


def verify(
    state: VerificationState, settings: Nowcasts, targets: Targets, time: int, observed: FloatArray
) -> tuple[VerificationState, list[pa.RecordBatch], list[pa.RecordBatch]]:
    """Compare the nowcasts that are due with each target's `observed` value.

    The result is the new state, the rows of `comparisons`, and the rows of `metrics`.
    """
    hour, metrics, sums = (time - 1) // HOUR * HOUR, [], dict(state.sums)
    further = {source: with_all_sets(own) for source, own in state.further.items()}
    if hour != state.hour:
        metrics, sums, further = close_hour(state, settings, targets), {}, {}
    pending, batches = list(state.pending), []
    leads = {k: lead for k, lead in due(pending, settings, time).items() if lead}
    for k in leads:
        pending[k] = replace(pending[k], lowest=np.minimum(pending[k].lowest, observed))
    changes, reference = _persistence(state, settings, leads, time, observed)
    own = sorted(((pending[k], lead) for k, lead in leads.items()), key=lambda one: one[0].source)
    columns = {n: at_leads(own, n) for n in ("value", "low", "high", "persistence", "warned")}
    if own and (known := np.isfinite(columns["value"] + columns["persistence"] + observed)).any():
        start, lowest = np.array([(issued.start, issued.lowest) for issued, _ in own]).swapaxes(
            0, 1
        )
        columns["ramp"] = start - lowest >= first_drops(settings, targets)
        row, target = np.nonzero(known)
        columns = {name: column[known] for name, column in columns.items()}
        columns["observed"] = observed.astype(np.float32)[target]
        more = {name: of[known] for name, of in _of_quantiles(own, observed, reference).items()}
        more["damped_persistence"] = _damped(own)[known]
        further_new = further_sums(columns | more, len(row))
        sources = [*dict.fromkeys(issued.source for issued, _ in own)]
        source, lead = np.array([(sources.index(one.source), k) for one, k in own])[row].T
        for totals, new in ((sums, sums_of(**columns)), (further, further_new)):
            added = np.zeros((len(sources), len(settings.all_leads), len(observed), new.shape[1]))
            added[source, lead, target] = new
            for k in set(source.tolist()):
                totals[sources[k]] = added[k] + totals.get(sources[k], 0)
        names = pa.array(sources, pa.string()).take(pa.array(source))
        batches = [
            _rows("comparisons", settings, targets, time, names, lead, target, columns | more)
        ]
    kept = still_pending(pending, settings, time)
    return VerificationState(kept, hour, sums, further, changes, state.last_hour), batches, metrics


def still_pending(
    pending: Sequence[IssuedNowcast], settings: Nowcasts, time: int
) -> tuple[IssuedNowcast, ...]:
    """Those whose last lead is still to come."""
    leads = settings.all_leads
    return tuple(one for one in pending if time - one.time < leads[len(one.value) - 1])


def _damped(nowcasts: Sequence[tuple[IssuedNowcast, int]]) -> FloatArray:
    """Each nowcast's damped persistence at its lead, and NaN if it was stored without one."""
    return np.array(
        [
            one.value[k] * np.nan if one.damped_persistence is None else one.damped_persistence[k]
            for one, k in nowcasts
        ]
    )


def at_leads(nowcasts: Sequence[tuple[IssuedNowcast, int]], name: str) -> Array:
    """One of the arrays of several nowcasts, each at the lead with its own index."""
    return np.array([getattr(issued, name)[lead] for issued, lead in nowcasts])


def first_drops(settings: Nowcasts, targets: Targets) -> FloatArray:
    """The fall that counts as a ramp at each target, in W/m² or W."""
    drops = np.full(len(targets.names), settings.drops[0], float)
    drops[targets.powered] = settings.power_drops[0] * targets.rating
    return drops


def _persistence(
    state: VerificationState,
    settings: Nowcasts,
    leads: dict[int, int],
    time: int,
    observed: FloatArray,
) -> tuple[RecentChanges | None, dict[int, FloatArray]]:
    """The recent changes with this tick's, and by lead the CRPS of the ensemble that they gave."""
    by_lead = {lead: state.pending[k] for k, lead in leads.items()}
    if not by_lead:
        return state.changes, {}
    errors = np.full((len(settings.all_leads), len(observed)), np.nan, np.float32)
    changes = state.changes or RecentChanges(np.empty(0, int), errors[None][:0])
    persistence = np.array([issued.persistence[lead] for lead, issued in by_lead.items()])
    times = np.array([issued.time for issued in by_lead.values()])
    members = changes.ensemble(times, np.array([*by_lead]), persistence)
    errors[[*by_lead]] = observed - persistence
    reference = dict(zip(by_lead, ensemble_crps(members, observed), strict=True))
    return changes.add(time, errors, settings.horizon), reference


def _of_quantiles(
    own: Sequence[tuple[IssuedNowcast, int]], observed: FloatArray, reference: dict[int, FloatArray]
) -> dict[str, FloatArray]:
    """The columns of `comparisons` that score the quantiles of these nowcasts at these leads."""
    levels = own[-1][0].levels
    quantiles = np.full((len(own), len(observed), len(MIDDLES) + len(levels)), np.nan, np.float32)
    for k, (issued, lead) in enumerate(own):
        if issued.quantiles is not None and issued.levels == levels:
            quantiles[k] = issued.quantiles[lead]
    whole, written = quantiles[..., : len(MIDDLES)], quantiles[..., len(MIDDLES) :]
    found = {
        "crps": crps(whole, observed),
        "crps_persistence": np.array([reference[lead] for _, lead in own]),
        "pinball": pinball_loss(written, np.array(levels), observed),
        "pit": probability_of(whole, observed),
    }
    return {name: column.astype(np.float32) for name, column in found.items()}


def close_hour(
    state: VerificationState, settings: Nowcasts, targets: Targets
) -> list[pa.RecordBatch]:
    """The open hour's rows of `metrics`, stamped with its start."""
    batches = []
    for source, sums in sorted(state.sums.items()):
        lead, target = np.nonzero(sums[..., 0])
        further = state.further.get(source, np.zeros((*sums.shape[:2], len(COLUMNS))))
        columns = scores(sums[lead, target]) | further_scores(further[lead, target])
        batches.append(
            _rows("metrics", settings, targets, state.hour, source, lead, target, columns)
        )
    return batches


def _rows(
    table: str,
    settings: Nowcasts,
    targets: Targets,
    time: int,
    source: str | pa.Array,
    lead: Array,
    target: Array,
    columns: dict[str, Array],
) -> pa.RecordBatch:
    chosen = pa.array(np.ascontiguousarray(target))
    return rows(
        table,
        time=np.full(len(lead), time * MICRO),
        source=source,
        lead=np.array(settings.all_leads, np.int32)[lead],
        **{name: column.take(chosen) for name, column in _labels(targets).items()},
        **columns,
    )


@site_cache(2)
def _labels(targets: Targets) -> dict[str, pa.Array]:
    texts = {"point": targets.names, "quantity": targets.band, "role": targets.role}
    return {name: pa.array(text, pa.string()) for name, text in texts.items()}

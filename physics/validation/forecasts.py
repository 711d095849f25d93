"""Verifies nowcasts against what then happened, at the sensors and in the shadow maps.

The reference is smart persistence, which keeps a target's own clear-sky index as it was measured
when the nowcast was issued. A ramp is a fall below that measurement by the first of
`[nowcasts] drops`, at any lead so far.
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
from .scores import scores, sums_of


@dataclass(frozen=True)
class IssuedNowcast:
    """A nowcast whose horizon has not passed. Its arrays have shape (leads, targets), in W/m².

    `low` and `high` bound its interval, and `half_width` is that of DNI before an area's own
    factor. `warned` tells whether it predicted a ramp. `start` is what was observed at `time`, and
    `lowest` the least since. The last three arrays have shape (leads, probes).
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


@dataclass(frozen=True)
class VerificationState:
    """The `pending` nowcasts, and each source's error sums for the open `hour`.

    The sums have shape (leads, targets, sums).
    """

    pending: tuple[IssuedNowcast, ...] = ()
    hour: int = 0
    sums: dict[str, FloatArray] = field(default_factory=dict)


def due(pending: Sequence[IssuedNowcast], settings: Nowcasts, time: int) -> dict[int, int]:
    """For each pending nowcast that has a lead valid at `time`, its index and that lead's index."""
    ages = (time - issued.time for issued in pending)
    return {k: age // settings.step for k, age in enumerate(ages) if age in settings.leads}


def verify(
    state: VerificationState, settings: Nowcasts, targets: Targets, time: int, observed: FloatArray
) -> tuple[VerificationState, list[pa.RecordBatch], list[pa.RecordBatch]]:
    """Compare the nowcasts that are due with each target's `observed` value.

    The result is the new state, the rows of `comparisons`, and the rows of `metrics`.
    """
    hour, metrics, sums = (time - 1) // HOUR * HOUR, [], dict(state.sums)
    if hour != state.hour:
        metrics, sums = close_hour(state, settings, targets), {}
    pending, batches = list(state.pending), []
    leads = {k: lead for k, lead in due(pending, settings, time).items() if lead}
    for k in leads:
        pending[k] = replace(pending[k], lowest=np.minimum(pending[k].lowest, observed))
    for source in sorted({pending[k].source for k in leads}):
        own = [(pending[k], lead) for k, lead in leads.items() if pending[k].source == source]
        columns = {
            name: np.array([getattr(issued, name)[lead] for issued, lead in own])
            for name in ("value", "low", "high", "persistence", "warned")
        }
        columns["ramp"] = np.array([i.start - i.lowest >= settings.drops[0] for i, _ in own])
        columns["observed"] = np.tile(observed.astype(np.float32), (len(own), 1))
        known = np.isfinite(columns["value"] + columns["persistence"] + observed)
        if known.any():
            row, target = np.nonzero(known)
            lead = np.array([lead for _, lead in own])[row]
            columns = {name: column[known] for name, column in columns.items()}
            found = sums_of(**columns)
            total = np.zeros((len(settings.leads), len(observed), found.shape[1]))
            total[lead, target] = found
            sums[source] = total + sums.get(source, 0)
            batches.append(
                _rows("comparisons", settings, targets, time, source, lead, target, columns)
            )
    kept = tuple(issued for issued in pending if time - issued.time < settings.horizon)
    return VerificationState(kept, hour, sums), batches, metrics


def close_hour(
    state: VerificationState, settings: Nowcasts, targets: Targets
) -> list[pa.RecordBatch]:
    """The open hour's rows of `metrics`, stamped with its start."""
    batches = []
    for source, sums in sorted(state.sums.items()):
        lead, target = np.nonzero(sums[..., 0])
        columns = scores(sums[lead, target])
        batches.append(
            _rows("metrics", settings, targets, state.hour, source, lead, target, columns)
        )
    return batches


def _rows(
    table: str,
    settings: Nowcasts,
    targets: Targets,
    time: int,
    source: str,
    lead: Array,
    target: Array,
    columns: dict[str, Array],
) -> pa.RecordBatch:
    texts = {"point": targets.names, "quantity": targets.band, "role": targets.role}
    return rows(
        table,
        time=np.full(len(lead), time * MICRO),
        source=source,
        lead=lead * settings.step,
        **{name: pa.array(text).take(target) for name, text in texts.items()},
        **columns,
    )

"""The nowcasts that wait to be verified, and the sums of those that have been in this hour."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.clock import MICRO
from ...schemas.site import Nowcasts
from ...schemas.tables import rows
from ..nowcast.targets import Targets
from ..numerics.caching import site_cache
from .damped_persistence import LastHour
from .further_scores import COLUMNS, further_scores
from .probabilistic import (
    RecentChanges,
)
from .scores import scores


@dataclass(frozen=True)
class IssuedNowcast:
    """A nowcast whose horizon has not passed. Its arrays have shape (leads, targets), in W/m².

    `low` and `high` bound its interval, and `half_width` is that of DNI before an area's own
    factor. `warned` tells whether it predicted a ramp. `start` is what was observed at `time`, and
    `lowest` the least since. The three arrays of the probes have shape (leads, probes).
    `quantiles` has a last axis more: for MIDDLES, and then for the site's `levels`. `clear` is
    the clear sky's value, from which verification completes `damped_persistence`.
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


def still_pending(
    pending: Sequence[IssuedNowcast], settings: Nowcasts, time: int
) -> tuple[IssuedNowcast, ...]:
    """Those whose last lead is still to come."""
    leads = settings.all_leads
    return tuple(one for one in pending if time - one.time < leads[len(one.value) - 1])


def at_leads(nowcasts: Sequence[tuple[IssuedNowcast, int]], name: str) -> Array:
    """One of the arrays of several nowcasts, each at the lead with its own index."""
    return np.array([getattr(issued, name)[lead] for issued, lead in nowcasts])


def first_drops(settings: Nowcasts, targets: Targets) -> FloatArray:
    """The fall that counts as a ramp at each target, in W/m² or W."""
    drops = np.full(len(targets.names), settings.drops[0], float)
    drops[targets.powered] = settings.power_drops[0] * targets.rating
    return drops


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
            score_rows("metrics", settings, targets, state.hour, source, lead, target, columns)
        )
    return batches


def score_rows(
    table: str,
    settings: Nowcasts,
    targets: Targets,
    time: int | Array,
    source: str | pa.Array,
    lead: Array,
    target: Array,
    columns: dict[str, Array],
) -> pa.RecordBatch:
    """Rows of `comparisons` or `metrics`, for these indices of leads and of targets."""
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

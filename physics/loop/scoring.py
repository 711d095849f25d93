"""Scores the estimates and the nowcasts that a span of ticks has left."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ...schemas.columns import Rows
from ...schemas.tables import FUSED
from ..guard import Guard
from ..model import SiteModel
from ..nowcast.targets import targets_of
from ..numerics.caching import site_cache
from ..sources.order import sources_of
from ..validation.comparisons import Cadence, EstimatesAtSensors, compare_estimates
from ..validation.forecasts import VerificationState
from ..validation.verification import ObservedTargets, verify_ticks
from .state import State

_PART = "the verification"


class Unscored(NamedTuple):
    """What a tick leaves to be scored, and its `rows`. Without nowcasts it has no `observed`."""

    estimates: EstimatesAtSensors
    observed: ObservedTargets | None
    rows: Rows


def score_ticks(state: State, model: SiteModel, ticks: Sequence[Unscored], guard: Guard) -> State:
    """Add `comparisons` and `metrics` to the rows of some ticks of one hour."""
    estimates = [tick.estimates for tick in ticks]
    validation, by_source, metrics = compare_estimates(
        state.validation, model, estimates, _cadences(model)
    )
    ticks[0].rows["metrics"] += metrics
    for batches in by_source:
        for number, batch in batches.items():
            ticks[number].rows["comparisons"].append(batch)
    learnt, rows = state.post_processor, [tick.rows for tick in ticks if tick.observed]
    observed = [tick.observed for tick in ticks if tick.observed]

    def verify(scoring: VerificationState) -> tuple[VerificationState, Any, Any]:
        site = model.site
        return verify_ticks(scoring, site.nowcasts, targets_of(model), site.maps.period, observed)

    if observed and (made := guard.advance(_PART, verify, learnt.scoring, VerificationState)):
        scoring, batches, metrics = made
        learnt = replace(learnt, scoring=scoring)
        rows[0]["metrics"] += metrics
        for number, batch in batches.items():
            rows[number]["comparisons"].append(batch)
    return replace(state, validation=validation, post_processor=learnt)


@site_cache(2)
def _cadences(model: SiteModel) -> dict[str, Cadence]:
    found = {k: one for source in sources_of(model) for k, one in source.cadences(model).items()}
    kinds = {camera.kind for camera in model.site.cameras}
    return found | {FUSED: found[next((k for k in ("shadow", "sky") if k in kinds), "network")]}

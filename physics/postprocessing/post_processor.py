"""One tick of the post-processor: it learns from outcomes, and issues nowcasts."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from ...schemas.arrays import FloatArray
from ..guard import Guard
from ..intraday.learning import has_intraday
from ..model import SiteModel
from ..nowcast.outcomes import Schedule
from ..nowcast.targets import targets_of
from ..numerics.caching import site_cache
from ..results import Bands
from ..sources.interface import Inputs, MomentForecast, Rows, Source, site_dhi, station_statistics
from ..validation.forecasts import close_hour, still_pending
from ..validation.verification import ObservedTargets
from .intraday import Intraday
from .issue import Issue, Trained, issue_alone
from .learning import Outcome, add_errors, learn_outcomes, observed_values
from .quantiles import Evidence
from .sensor_nowcasts import follow_obstructed, follow_readings
from .state import PostProcessorState, awaiting

_ONLY_WRITTEN = {"sources", "coarsen", "precision", "quantiles", "scenarios", "power_drops"}
_ONLY_WRITTEN |= {"market_interval"}
"""The settings that change how nowcasts are written, and not what they are."""


@site_cache(2)
def settings_of(model: SiteModel) -> str:
    """All that the post-processor's state depends on, as text."""
    settings = model.site.nowcasts.model_dump_json(exclude=_ONLY_WRITTEN, exclude_none=True)
    outside = (table.id for table in model.site.forecasts)
    parts = settings, targets_of(model).names.tolist(), *model.source_versions, *outside
    return " ".join(map(str, parts))


def post_process(
    state: PostProcessorState,
    inputs: Inputs,
    sources: Sequence[Source[Any]],
    forecasts: Mapping[str, MomentForecast],
    power: Mapping[str, FloatArray],
    guard: Guard,
    trained: Trained | None = None,
) -> tuple[PostProcessorState, dict[str, list[Bands]], Rows, ObservedTargets]:
    """The next state, each source's nowcast as bands by lead, the rows, and what is to verify.

    `inputs` holds the estimates of all `sources`. `power` is what each source's estimate gives the
    power sensors, blocks and plants, in W. There are `forecasts` only when nowcasts are due.
    """
    model, now, estimates = inputs.model, inputs.conditions, inputs.estimates
    settings, rows, nowcasts = model.site.nowcasts, defaultdict[str, list[Any]](list), {}
    mapped = [
        (one, Outcome(own, power.get(name)))
        for name, one in estimates.items()
        if (own := one.irradiance)
    ]
    verifying = next((outcome for one, outcome in mapped if one.verifies), None)
    calibrating = next((outcome for one, outcome in mapped if one.calibrates), None)
    observed = observed_values(model, inputs.screened, verifying)
    intraday = Intraday(state.intraday, inputs, rows) if has_intraday(model.site) else None
    if inputs.lit:
        readings, recent, at_sensors = follow_readings(state.readings, model, inputs.screened, now)
        schedule = Schedule(max(settings.period, model.site.maps.period), settings.leads)
        obstructed, shaded = follow_obstructed(state.obstructed, model, inputs.screened, now)
        library = inputs.library
        evidence = Evidence(schedule, now, recent, library.errors, library.climates, shaded)
        state = replace(state, readings=readings, obstructed=obstructed)
        state = learn_outcomes(state, model, evidence, at_sensors, verifying, calibrating)
        if forecasts:
            blind = not mapped and not any(one.waiting for one in estimates.values())
            dhi = site_dhi(estimates.values(), now)
            issue = Issue(state, model, evidence, dhi, observed, blind, rows, trained, intraday)
            nowcasts = issue.all(sources, forecasts, station_statistics(estimates.values()), guard)
            state = issue.state
    if intraday and intraday.is_due_alone:
        state = awaiting(state, issue_alone(intraday, model, now.time, observed, rows))
    if intraday:
        state = replace(state, intraday=intraday.learning.learnt(intraday.issued))
    state = add_errors(state, model, verifying, observed, now)
    seen = ObservedTargets(now.time, observed, state.scoring.pending)
    if len(pending := still_pending(seen.pending, settings, now.time)) < len(seen.pending):
        state = replace(state, scoring=replace(state.scoring, pending=pending))
    return state, nowcasts, dict(rows), seen


def open_metrics(state: PostProcessorState, model: SiteModel) -> list[pa.RecordBatch]:
    """The nowcasts' rows of `metrics` for the hour that is not over."""
    return close_hour(state.scoring, model.site.nowcasts, targets_of(model))

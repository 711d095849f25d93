"""Turns each source's forecast into its maps, its quantiles and its rows, and makes `fused`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.flags import CellFlag
from ...schemas.plants import POWER
from ...schemas.tables import FUSED
from ..guard import Guard
from ..model import SiteModel
from ..nowcast.intervals import ErrorHistogram
from ..nowcast.irradiance import LeadForecast, skies_by_lead, to_irradiance
from ..nowcast.persistence import StationStatistics
from ..nowcast.target_values import TargetValues
from ..nowcast.targets import targets_of
from ..nowcast.variability import WINDOW
from ..nowcast.weighting import MemberErrors
from ..radiometry.conditions import shared_flags
from ..results import Bands
from ..sources.interface import MomentForecast, Rows, Source, part_of
from ..validation.forecasts import IssuedNowcast
from .intraday import Intraday
from .nowcast_tables import TargetForecast
from .quantiles import Distribution, Evidence, calibrate
from .sensor_nowcasts import Background, correct_irradiance, correct_power
from .state import PostProcessorState, SourceHistory, awaiting
from .weighting import weigh_members

ByLead = list[LeadForecast]
Trained = Callable[[Distribution, Rows], Distribution]
"""A trained model, which changes the distribution of `fused` once all else has learnt from it."""


class Issue:
    """The nowcasts of one tick. Each that is issued advances `state`, and adds to `rows`.

    `dhi` is the site's and `observed` is each target's value, in W/m². With `blind`, no instrument
    has told anything of the light, though each was due to.
    """

    def __init__(
        self,
        state: PostProcessorState,
        model: SiteModel,
        evidence: Evidence,
        dhi: float,
        observed: FloatArray,
        blind: bool,
        rows: Rows,
        trained: Trained | None = None,
        intraday: Intraday | None = None,
    ) -> None:
        self._trained, self._intraday = trained, intraday
        self._outside = {table.id for table in model.site.forecasts}
        self._weights: dict[str, FloatArray] = {}
        self.state, self._model, self._evidence, self._rows = state, model, evidence, rows
        self._observed, self._blind, self._now = observed, blind, evidence.now
        self._foresight: FloatArray | float = float(bool(model.cameras))
        self._targets, self._skies = targets_of(model), skies_by_lead(model, evidence.now, dhi)

    def all(
        self,
        sources: Sequence[Source[Any]],
        forecasts: Mapping[str, MomentForecast],
        statistics: StationStatistics,
        guard: Guard,
    ) -> dict[str, list[Bands]]:
        """Issue each listed source's forecast and then `fused`, and give their maps by lead."""
        given = {source.name: source for source in sources if source.name in forecasts}
        issued = dict[str, ByLead]()
        for name in sorted(name for name, source in given.items() if source.listed):
            with guard.around(part_of(given[name])):
                own = self._convert(forecasts[name], name)
                issued[name] = own if name in self._outside else self.write(name, own)
        for name in sorted(given, key=lambda name: -forecasts[name].priority):
            best = issued.get(name)
            if not given[name].listed:
                with guard.around(part_of(given[name])):
                    best = self._convert(forecasts[name], FUSED)
            if best:
                weighted = best
                if forecasts[name].advected or issued.keys() - set(given[name].needs):
                    members = {s.name: issued.get(s.name) for s in sources if _is_member(s)}
                    weighted = self._weigh(best, members, statistics, forecasts)
                issued[FUSED] = self.write(FUSED, weighted, best)
                break
        mapped = (name for name in issued if name == FUSED or given[name].maps)
        written = self._targets.grid and self._model.site.output.has("nowcasts")
        return {name: [one.bands for one in issued[name]] for name in mapped if written}

    def _history(self, source: str) -> SourceHistory:
        areas = len(self._targets.names[self._targets.areas])
        return self.state.histories.get(source) or SourceHistory(
            ErrorHistogram.none(self._now.time, len(self._skies)), np.empty((0, areas))
        )

    def _convert(self, forecast: MomentForecast, source: str) -> ByLead:
        """The forecast as irradiance, with the interval that the errors of this `source` give."""
        flags = shared_flags(self._now) | CellFlag.INTERPOLATED * self._blind
        conversion = replace(forecast.conversion, flags=forecast.conversion.flags | flags)
        factors = self._history(source).errors.factors()
        diffuse: Sequence[FloatArray | None] = forecast.dhi or [None] * len(factors)
        by_lead = zip(forecast.moments, self._skies, factors, diffuse, strict=True)
        found = [
            to_irradiance(self._model, self._targets, moments, sky, conversion, own, dhi)
            for moments, sky, own, dhi in by_lead
        ]
        for one, known in zip(
            found, () if forecast.known is None else forecast.known, strict=False
        ):
            for means in one.means.values():
                means[: len(known)][~known] = np.nan
        return found

    def _weigh(
        self,
        best: ByLead,
        named: Mapping[str, ByLead | None],
        statistics: StationStatistics,
        forecasts: Mapping[str, MomentForecast],
    ) -> ByLead:
        members = [*named.values()]
        for k, (name, own) in enumerate(named.items()):
            if own and own is not best and (reaches := forecasts[name].reaches) is not None:
                members[k] = [
                    own[0],
                    *((own if so else best)[j] for j, so in enumerate(reaches) if j),
                ]
        errors = self.state.members or MemberErrors.none(len(self._skies), len(members))
        given = self._evidence.schedule, self._now.time, best, members, statistics, self._skies
        others = np.flatnonzero([bool(own) and own is not best for own in members])
        if others.size and not self._model.cameras:
            self._foresight = errors.weights()[:, 1 + others].sum(axis=1)
        outside = {k: name for k, name in enumerate(named) if name in self._outside and members[k]}
        errors, weighted = weigh_members(errors, self._model, *given, [*outside])
        for k, name in outside.items():
            weights = errors.weights()[:, 0 if members[k] is best else 1 + k]
            self._weights[name] = weights * np.asarray(forecasts[name].reaches)
        self.state = replace(self.state, members=errors)
        return weighted

    def write(self, source: str, by_lead: ByLead, unweighted: ByLead | None = None) -> ByLead:
        """Calibrate a nowcast, add its rows, and keep it for verification."""
        model, targets, skies, time = self._model, self._targets, self._skies, self._now.time
        settings, history = model.site.nowcasts, self._history(source)
        factors = history.errors.factors()
        values = TargetValues.of(targets, skies, by_lead, factors)
        if source == FUSED and self._evidence.recent:
            best = TargetValues.of(targets, skies, unweighted, factors) if unweighted else values
            values = self._correct(values, best)
        else:
            values = self._with_power(values)
        calibrations, distribution = calibrate(
            history.calibrations, model, self._evidence, values, skies, by_lead, factors
        )
        if intraday := self._intraday if source == FUSED else None:
            distribution = intraday.join(distribution, self._blind, self._weights)
        if self._trained and source == FUSED:
            distribution = self._trained(distribution, self._rows)
        given = skies, unweighted or by_lead, factors, distribution, self._blind
        flags = [one.bands["flags"].flat[0] for one in by_lead]
        at_targets = TargetForecast(
            settings, targets, source, time, *given, flags, model.site.output
        )
        tables, record = at_targets.columns(history.past), at_targets.record(self._observed)
        if time - history.stepped >= settings.step:
            past = np.vstack([history.past, at_targets.transmittance[0, targets.areas]])
            history = replace(history, past=past[-max(WINDOW // settings.step, 1) :], stepped=time)
        state = awaiting(self.state, intraday.records(record) if intraday else [record])
        history = replace(history, calibrations=calibrations)
        self.state = replace(state, histories=state.histories | {source: history})
        for table, columns in tables.items():
            self._rows[table].append(columns)
        return by_lead

    def _with_power(self, values: TargetValues) -> TargetValues:
        if not self._model.site.blocks:
            return values
        plants = self._model.sensors.plants
        return values.with_power(self._targets, plants, self._skies, self._now.temperatures)

    def _correct(self, values: TargetValues, best: TargetValues) -> TargetValues:
        """The weighted `values` with power, as the regression gives them at the input sensors."""
        model, evidence, now, known = self._model, self._evidence, self._now, self.state.regressions
        schedule, recent = evidence.schedule, evidence.recent
        background = Background(best, self._foresight, evidence.climates, evidence.obstructed)
        given = recent, values, self._skies, now, background
        known, values = correct_irradiance(known, model, schedule, *given)
        values = self._with_power(values)
        if POWER in recent:
            background = replace(background, best=self._with_power(best))
            known, values = correct_power(
                known, model, schedule, recent[POWER], values, now, background
            )
        self.state = replace(self.state, regressions=known)
        return values


def issue_alone(
    intraday: Intraday, model: SiteModel, time: int, observed: FloatArray, rows: Rows
) -> list[IssuedNowcast]:
    """Add the rows of `fused` at a tick without a nowcast, and give what is to be verified."""
    settings, targets = model.site.nowcasts, targets_of(model)
    given = intraday.skies, (), np.empty((0, 1)), intraday.join(None, False, {})
    at_targets = TargetForecast(settings, targets, FUSED, time, *given, output=model.site.output)
    for table, columns in at_targets.columns(np.empty((0, 0))).items():
        rows[table].append(columns)
    return intraday.records(at_targets.record(observed))


def _is_member(source: Source[Any]) -> bool:
    """Whether a source has a weight in `fused`, as it has even while it gives no forecast."""
    return source.listed and type(source).forecast is not Source.forecast

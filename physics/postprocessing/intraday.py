"""Joins the intraday forecast to the nowcast of `fused`, and gives the outside forecasts' rows.

Beyond the maps, `fused` is the intraday forecast, plus the nowcast's last departure from it, which
fades. An outside forecast that is no member of the maps also moves the leads that they reach.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...schemas.arrays import Array, FloatArray
from ...schemas.clock import MICRO, QUARTER_HOUR, Day
from ...schemas.flags import LOW_SUN_BELOW, CellFlag
from ...schemas.plants import POWER
from ...schemas.tables import rows
from ..intraday.forecast import IndexForecast, in_all_bands, usual_skies
from ..intraday.learning import BANDS, IntradayState, Learning, inputs_of, key_of
from ..intraday.night import night_issues
from ..intraday.regression import EVERY, OUTCOME, Statistics
from ..nowcast.irradiance import LeadSky
from ..nowcast.levels import deviation
from ..nowcast.target_values import TargetValues
from ..nowcast.targets import targets_of
from ..sources.interface import Inputs, Rows
from ..validation.forecasts import IssuedNowcast
from .quantiles import Distribution

NOWCAST, PERSISTENCE, CLIMATOLOGY = "nowcast", "persistence", "climatology"
"""The `source` in `weights` of the site's own nowcast, of its readings, and of its climate."""
_FADES = 600
"""The seconds in which the nowcast's departure fades, about as long as a field of cloud passes."""
_LASTING, _DECORRELATION = 0.45, 900
"""Two leads' errors share so much of their variance, and lose the rest within so many seconds."""


class Intraday:
    """The intraday forecast at one tick. It adds the rows that are not of `fused` to `rows`."""

    def __init__(self, state: IntradayState | None, inputs: Inputs, rows: Rows) -> None:
        self._inputs, self._rows, self._time = inputs, rows, inputs.time
        self._model, self._targets = inputs.model, targets_of(inputs.model)
        self._settings, self._outside = inputs.model.site.nowcasts, inputs.model.site.forecasts
        given = inputs.model, inputs.conditions, inputs.screened, inputs.forecasts
        self.learning, self.issued = Learning(state, *given), False
        self._climate: dict[str, float] = {}

    @property
    def is_due_alone(self) -> bool:
        """Whether it is to be issued at this tick, which has had no nowcast."""
        site = self._model.site
        if self.issued or self._inputs.issuing:
            return not self.issued and (site.nowcasts.has_later_leads or bool(self._told))
        return self._time in night_issues(site, Day.of(self._time, site.site.longitude))

    @cached_property
    def _leads(self) -> Array:
        return np.array(self._settings.all_leads)

    @cached_property
    def skies(self) -> list[LeadSky]:
        return usual_skies(self._model, self.learning.sky.turbidity, self._time, self._leads)

    @cached_property
    def _bands(self) -> tuple[str, ...]:
        return *self.skies[0].weights, *[POWER] * bool(self._model.site.blocks)

    @cached_property
    def _clear(self) -> FloatArray:
        """The usual clear sky's values, with shape (leads, targets, bands)."""
        targets, sky = self._targets, self.learning.sky
        found = np.full((len(self._leads), len(targets.names), len(self._bands)), np.nan)
        light = np.array([[*one.clear.values()] for one in self.skies])
        found[..., : light.shape[1]] = light[:, None]
        if POWER in self._bands:
            columns = np.arange(len(sky.names), len(sky.least))
            found[:, targets.powered, -1] = sky.at(self._time + self._leads[:, None], columns)
        return found

    @cached_property
    def _told(self) -> dict[tuple[str, str], FloatArray]:
        """By forecast and band, the values that it has in W/m² or W, by lead and target."""
        found, sky = dict[tuple[str, str], FloatArray](), self.learning.sky
        for name, band in sorted({(run.forecast, run.quantity) for run in self._inputs.forecasts}):
            index = self.learning.forecast_index(name, band, self._leads)
            if np.isfinite(index[1:]).any():
                clear = self._clear[..., self._bands.index(band)]
                if band != POWER:
                    clear = sky.at(self._time + self._leads[:, None], sky.names.index(band))
                found[name, band] = index * clear
        return found

    def join(
        self, nowcast: Distribution | None, blind: bool, members: Mapping[str, FloatArray]
    ) -> Distribution:
        """The distribution of `fused` at all leads, from its `nowcast` if it has one.

        A `blind` one gives way to any outside forecast. `members` holds the weights by lead that
        outside forecasts have in its maps.
        """
        self.issued = True
        nowcast = None if blind and self._told else nowcast
        if nowcast and not blind:
            self._take_estimates(nowcast.values)
        indices, without = self._regressions(members if nowcast else ())
        value, quantiles = self._in_all_bands(indices, len(self._leads))
        clear, mapped = np.maximum(self._clear, 1), len(nowcast.quantiles) if nowcast else 0
        steps = np.diff(self._leads, prepend=0)[:, None].repeat(value.shape[1], axis=1)
        correlation = (_LASTING + (1 - _LASTING) * np.exp(-steps / _DECORRELATION)) * (steps > 0)
        if nowcast:
            unaided = (
                self._in_all_bands(indices | without, mapped)[0] if without else value[:mapped]
            )
            departure = nowcast.values.value - unaided
            left = self._variance_left(indices, without)[:mapped]
            beyond = self._leads[mapped:, None, None] - self._leads[mapped - 1]
            last = np.nan_to_num(left[-1] * departure[-1] / clear[mapped - 1]) * (not blind)
            later = last * np.exp(-beyond / _FADES) * self._clear[mapped:]
            value[mapped:] += later
            quantiles[mapped:] += later[..., None]
            near, around = nowcast.values.value, nowcast.quantiles
            if without:
                moved = np.concatenate([near[:1], (value[:mapped] + left * departure)[1:]])
                around = moved[..., None] + np.sqrt(left[..., None]) * (around - near[..., None])
                near = moved
            value[:mapped], quantiles[:mapped] = near, around
            if self._sun_is_high:  # Persistence then keeps the index that the nowcast has.
                clear[mapped:] *= nowcast.values.clear[-1] / clear[mapped - 1]
            clear[:mapped], correlation[:mapped] = nowcast.values.clear, nowcast.correlation
        most = np.full(value.shape[1:], np.inf)
        most[:, -1] = self._targets.most_power if POWER in self._bands else np.inf
        value, quantiles = np.clip(value, 0, most), np.clip(quantiles, 0, most[..., None])
        values = TargetValues(self._bands, value, deviation(quantiles), clear, quantiles[..., -1])
        self._add_outside_rows()
        self._add_weights(indices, members, mapped)
        flags = self._flags(indices, blind or (self._inputs.lit and not nowcast))[mapped:]
        return Distribution(values, quantiles.astype(np.float32), correlation, flags)

    def _variance_left(
        self, indices: Mapping[str, IndexForecast], without: Mapping[str, IndexForecast]
    ) -> FloatArray:
        """The share of the error's variance that the outside forecasts leave: (leads, 1, bands)."""
        left = np.ones((len(self._leads), 1, len(self._bands)))
        for k, band in enumerate(self._bands if without else ()):
            own = band if band in indices else "ghi"
            left[1:, 0, k] = (indices[own].variance / without[own].variance)[1:]
        return left

    @property
    def _sun_is_high(self) -> bool:
        return self._inputs.conditions.sun.elevation >= LOW_SUN_BELOW

    def _take_estimates(self, values: TargetValues) -> None:
        for band in (band for band in BANDS if band in values.bands):
            k = values.bands.index(band)
            value, clear = values.value[0, :, k], self._clear[0, :, k]
            if (known := np.isfinite(value) & (clear > 0)).any():
                self.learning.add_estimate(band, value[known].sum() / clear[known].sum())

    def _regressions(
        self, members: Collection[str]
    ) -> tuple[dict[str, IndexForecast], dict[str, IndexForecast]]:
        """Each regression's forecast, and if any differs, those with no forecast but `members`."""
        model, told = self._model, {band for _, band in self._told}
        others = {name for name, band in self._told if name not in members or band == POWER}
        allowed = np.append(
            np.ones(OUTCOME + 1, bool), np.repeat([t.id not in others for t in self._outside], 2)
        ).astype(bool)
        found, without = {}, {}
        for band in BANDS:
            if band == "ghi" or band in told or inputs_of(model, band).size:
                earlier = self._inputs.library.intraday.get(key_of(model.site, band), 0)
                statistics = Statistics.of(self.learning.sums(band) + earlier, self._leads)
                values = self.learning.predictors(band, self._leads)
                known = np.asarray(np.isfinite(values).any(axis=1))
                found[band] = IndexForecast.of(statistics, values, known)
                self._climate[band] = statistics.mean[0, 0]
                if others:
                    without[band] = IndexForecast.of(statistics, values, known & allowed)
        return found, without

    def _in_all_bands(
        self, indices: Mapping[str, IndexForecast], leads: int
    ) -> tuple[FloatArray, FloatArray]:
        first = {
            band: IndexForecast(*(of[:leads] for of in vars(own).values()))
            for band, own in indices.items()
        }
        power = self._clear[:leads, self._targets.powered, -1]
        temperatures = self._inputs.conditions.temperatures
        return in_all_bands(self._model, first, self.skies[:leads], power, temperatures)

    def _flags(self, indices: Mapping[str, IndexForecast], blind: bool) -> Array:
        """By lead. One that is `blind`, or rests on the climate alone, is `INTERPOLATED`."""
        low = np.array([sky.sun.elevation < LOW_SUN_BELOW for sky in self.skies])
        informed = np.any([own.coefficients.any(axis=1) for own in indices.values()], axis=0)
        informed &= not blind
        common = CellFlag.MODELLED_DHI | CellFlag.DECOMPOSED * ("dni" not in indices)
        flags = int(common) | low * int(CellFlag.LOW_SUN) | ~informed * int(CellFlag.INTERPOLATED)
        return np.asarray(flags, np.uint8)

    def _add_outside_rows(self) -> None:
        targets = self._targets
        for (name, band), values in self._told.items():
            at = np.arange(len(targets.names))[
                targets.blocks if band == POWER else slice(targets.areas.stop)
            ]
            lead, place = np.nonzero(np.isfinite(values[:, at]))
            low = np.array([sky.sun.elevation < LOW_SUN_BELOW for sky in self.skies])[lead]
            table, more = (POWER, {}) if band == POWER else ("points", {"quantity": band})
            self._add(
                table,
                name,
                lead,
                point=targets.names[at[place]].tolist(),
                value=values[lead, at[place]],
                flags=low * np.uint8(CellFlag.LOW_SUN),
                **more,
            )

    def _add_weights(
        self, indices: Mapping[str, IndexForecast], members: Mapping[str, FloatArray], mapped: int
    ) -> None:
        if self.learning.is_first_issue_in(QUARTER_HOUR):
            lit = np.flatnonzero([sky.sun.elevation > 0 for sky in self.skies][1:]) + 1
            for band, own in indices.items():
                for source, weight in self._weights(own, members, mapped).items():
                    self._add("weights", source, lit, quantity=band, weight=weight[lit])

    def _weights(
        self, forecast: IndexForecast, members: Mapping[str, FloatArray], mapped: int
    ) -> dict[str, FloatArray]:
        """By source and lead, how much `fused` rises if that source alone rises by 1."""
        coefficients, found = forecast.coefficients, {}
        for k, table in enumerate(self._outside):
            found[table.id] = coefficients[:, OUTCOME + 2 + 2 * k].copy()
            if mapped and table.id in members:
                found[table.id][:mapped] = members[table.id]
        rest = 1 - sum(found.values(), np.zeros(len(coefficients)))
        near = np.arange(len(rest)) < mapped
        readings = np.minimum(coefficients[:, :OUTCOME].sum(axis=1), np.maximum(rest, 0)) * ~near
        return found | {
            NOWCAST: rest * near,
            PERSISTENCE: readings,
            CLIMATOLOGY: rest * ~near - readings,
        }

    def _add(self, table: str, source: str, lead: Array, **columns: object) -> None:
        if len(lead):
            time, seconds = np.full(len(lead), self._time * MICRO), np.int32(self._leads[lead])
            batch = rows(table, time=time, source=source, lead=seconds, **columns)
            self._rows.setdefault(table, []).append(batch)

    def records(self, fused: IssuedNowcast) -> list[IssuedNowcast]:
        """What is kept to verify the outside forecasts, and then `fused`.

        Leads beyond the maps are verified for one issue in five minutes, and only by day. A low sun
        tells nothing of them, so their reference is then the site's climate.
        """
        targets, mapped = self._targets, len(fused.half_width)
        later = (np.arange(len(self._leads)) >= mapped)[:, None]
        dark = later & np.array([[sky.sun.elevation <= 0] for sky in self.skies])
        fused = replace(fused, value=np.where(dark, np.nan, fused.value))
        if not self._sun_is_high and fused.clear is not None:
            climate = [self._climate.get(band, self._climate["ghi"]) for band in targets.band]
            usual = np.where(later, climate * fused.clear, np.nan).astype(np.float32)
            persistence = np.where(later, usual, fused.persistence)
            fused = replace(fused, persistence=persistence, damped_persistence=usual)
        found, nothing = [], np.full_like(fused.value, np.nan)
        for name in dict.fromkeys(name for name, _ in self._told):
            value = nothing
            for band in BANDS:
                if (own := self._told.get((name, band))) is not None:
                    value = np.where((targets.band == band) & ~dark, own, value).astype(np.float32)
            unwarned = np.zeros_like(fused.warned)
            own_record = replace(fused, source=name, value=value, warned=unwarned, quantiles=None)
            found.append(replace(own_record, low=nothing, high=nothing))
        kept = len(self._leads) if self.learning.is_first_issue_in(EVERY) else mapped
        return [one.up_to(kept) for one in (*found, fused) if kept]

"""Follows the readings and the outside forecasts, and gathers the regression's examples."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ...schemas.clock import Day
from ...schemas.inputs import ForecastRun
from ...schemas.plants import POWER
from ...schemas.site import Site
from ..model import SiteModel
from ..nowcast.clear_day import clear_day
from ..nowcast.targets import targets_of
from ..numerics.caching import site_cache
from ..radiometry.conditions import Conditions, Screened
from ..trained.running_means import MEMORIES, Observations, RunningMeans
from ..trained.series import LOWEST_SUN
from .outside import index_at_targets, indices_of
from .regression import EVERY, LEADS, MEANS, OUTCOME, Examples

BANDS = ("ghi", "dni", POWER)
_STAND_INS = {"ghi": ("ghi", "dni"), "dni": ("dni", "ghi"), POWER: (POWER, "ghi", "dni")}
"""The quantities of a forecast that may serve each band's regression, the best first."""
_MEANS = [MEMORIES.tolist().index(seconds) for seconds in MEANS]
_VALID_PERIODS = 2.5
"""A value stands for so many of its periods, and at least until the next example."""
_MOST_PLACES = 16
"""The sensors that give examples. Hours ahead, more of them would tell the same."""
_USUAL_GHI = 600
"""W/m². An example under a clear sky of this has the weight 1, and errors count in W/m²."""
_HALF_LIFE = 20
"""The days in which an earlier day's weight halves. At Bangkok, 10 or 60 did a little worse."""


@dataclass(frozen=True)
class IntradayState:
    """The running `means` of the index, and the day's `examples` by the keys of `key_of`.

    The channels are the sensors, and then `fused` in each of BANDS. The last forecast was `issued`
    at this second.
    """

    means: RunningMeans
    examples: dict[str, Examples]
    issued: int = 0

    @property
    def sums(self) -> dict[str, FloatArray]:
        return {key: own.sums for key, own in self.examples.items() if own.sums.any()}


def has_intraday(site: Site) -> bool:
    """Whether the site has leads beyond the maps, or an outside forecast."""
    return bool(site.forecasts) or site.nowcasts.has_later_leads


def key_of(site: Site, band: str) -> str:
    """What a regression is known by, which changes with the site's outside forecasts."""
    return json.dumps([band, *(table.id for table in site.forecasts)])


def pool_examples(days: Sequence[Mapping[str, FloatArray]]) -> dict[str, FloatArray]:
    """The sums of these days' examples, oldest first, in which the latest count most."""
    found = dict[str, FloatArray]()
    for age, day in enumerate(reversed(days)):
        for key, sums in day.items():
            found[key] = found.get(key, 0) + 0.5 ** (age / _HALF_LIFE) * sums
    return found


@site_cache(6)
def inputs_of(model: SiteModel, band: str) -> IntArray:
    """A band's input sensors. Those of power are the meters, if any is an input."""
    sensors, plants = model.sensors, model.sensors.plants
    own = np.flatnonzero((sensors.band == band) & sensors.is_input)
    meters = np.setdiff1d(own, plants.meters[plants.combiners])
    return meters if meters.size else own


class Learning:
    """One tick of a site's readings and outside forecasts. `learnt` gives the next state."""

    def __init__(
        self,
        state: IntradayState | None,
        model: SiteModel,
        now: Conditions,
        screened: Screened,
        runs: Sequence[ForecastRun],
    ) -> None:
        self._model, self._now, self._runs, sensors = model, now, runs, model.sensors
        self.sky = sky = clear_day(model, Day.of(now.time, model.site.site.longitude))
        state = state or IntradayState(RunningMeans.none(sensors.count + len(BANDS)), {})
        self._means, self._examples = state.means, state.examples
        self._issued_before = state.issued
        self._lit = now.sun.elevation > LOWEST_SUN
        if (
            self._lit
            and (used := screened.usable & sensors.is_input[screened.samples.sensor]).any()
        ):
            samples = screened.measured.samples
            sensor, when = samples.sensor[used], samples.middle[used]
            clear = sky.at(when, _columns(model)[sensor], floored=True)
            index = np.maximum(samples.value[used], 0) / clear
            self._means = self._means.until(
                now.time, Observations(sensor, when, when, index, clear)
            )

    def add_estimate(self, band: str, index: float) -> None:
        """Take the present index of `fused` for a reading, in a band that has no input sensor."""
        if self._lit and np.isfinite(index) and not inputs_of(self._model, band).size:
            time, channel = self._now.time, self._model.sensors.count + BANDS.index(band)
            values = np.array([[time], [time], [index], [self._now.clear.ghi]])
            self._means = self._means.until(time, Observations(np.array([channel]), *values))

    def forecast_index(self, forecast: str, quantity: str, leads: IntArray) -> FloatArray:
        """An outside forecast's clear-sky index, with shape (leads, targets). NaN is unknown."""
        indices = indices_of(self._model, self._runs, forecast, self._now.time)
        return index_at_targets(self._model, indices, quantity, self._now.time + leads)

    def predictors(self, band: str, leads: IntArray) -> FloatArray:
        """The regression's variables with shape (leads, targets, variables), from lead 0 on.

        An input sensor has its own readings, and any other target the mean of them all.
        """
        model, targets = self._model, targets_of(self._model)
        tables, readings = model.site.forecasts, self._readings(band)
        found = np.full((len(leads), len(targets.names), OUTCOME + 1 + 2 * len(tables)), np.nan)
        if (working := np.isfinite(readings).all(axis=1)).any():
            found[..., :OUTCOME] = readings[working].mean(axis=0)
        if (own := inputs_of(model, band)).size:
            found[:, own[working], :OUTCOME] = readings[working]
        if band == POWER and own.size:
            plants = model.sensors.plants
            whole = targets.powered[plants.metered[plants.meters.searchsorted(own[working])]]
            found[:, whole, :OUTCOME] = readings[working]
        for k, table in enumerate(tables):
            index = np.full(found.shape[:2], np.nan)
            for quantity in _STAND_INS[band]:
                if np.isnan(index).all():
                    index = self.forecast_index(table.id, quantity, leads)
            found[..., OUTCOME + 1 + 2 * k] = np.where(np.isnan(index), np.nan, index[0])
            found[..., OUTCOME + 2 + 2 * k] = index
        return found

    def sums(self, band: str) -> FloatArray:
        """Those of the day's examples so far."""
        return self._examples_of(band).sums

    def is_first_issue_in(self, seconds: int) -> bool:
        """Whether none was issued since the last multiple of so many seconds."""
        return self._issued_before // seconds < self._now.time // seconds

    def learnt(self, issued: bool = False) -> IntradayState:
        """The next state, after a tick at which a forecast was `issued` or not."""
        site, time, examples = self._model.site, self._now.time, dict(self._examples)
        for band in BANDS if self._lit else ():
            last = (own := examples.get(key_of(site, band))) and own.pending[-1].time
            if time - (last or 0) >= EVERY and np.isfinite(self._readings(band)).all(axis=1).any():
                clear = float(self.sky.at(np.array(time), self.sky.names.index("ghi")))
                given = time, self._example(band), (clear / _USUAL_GHI) ** 2
                examples[key_of(site, band)] = self._examples_of(band).add(*given)
        return IntradayState(self._means, examples, time if issued else self._issued_before)

    def _example(self, band: str) -> FloatArray:
        """The variables at some of the input sensors, or else their mean over the targets."""
        values, own = self.predictors(band, LEADS), inputs_of(self._model, band)
        if not own.size:
            places = targets_of(self._model).powered if band == POWER else slice(None)
            return values[:, places].mean(axis=1, keepdims=True)
        some = slice(None, None, math.ceil(len(own) / _MOST_PLACES))
        values = values[:, own[some]]
        values[..., :OUTCOME] = self._readings(band)[some]
        return values

    def _examples_of(self, band: str) -> Examples:
        site = self._model.site
        return self._examples.get(key_of(site, band)) or Examples.none(len(site.forecasts))

    def _readings(self, band: str) -> FloatArray:
        """The present index and its running means, for each input sensor or else for `fused`."""
        sensors, means = self._model.sensors, self._means
        own = inputs_of(self._model, band)
        if not own.size and np.isnan(means.time[sensors.count + BANDS.index(band)]):
            return np.full((1, OUTCOME), np.nan)
        period = sensors.period[own] if own.size else self._model.site.nowcasts.period
        own = own if own.size else np.array([sensors.count + BANDS.index(band)])
        current = self._now.time - means.time[own] <= np.maximum(_VALID_PERIODS * period, EVERY)
        values = np.column_stack([means.last[own], *means.statistics()[0][_MEANS][:, own]])
        return np.where(current[:, None] & self._lit, values, np.nan)


@site_cache(2)
def _columns(model: SiteModel) -> IntArray:
    """Each sensor's column of a ClearDay."""
    sensors, names = model.sensors, ["dhi", *model.bands]
    found = np.array([names.index(band) if band in names else 0 for band in sensors.band], int)
    found[sensors.plants.meters] = len(names) + np.arange(len(sensors.plants.meters))
    return found

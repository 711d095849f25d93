"""Holds the nowcasts that are due against their outcomes, for all that learns from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...schemas.arrays import FloatArray
from ..model import SiteModel
from ..nowcast.ground_observations import CURRENT
from ..nowcast.intervals import (
    LEAST_SPREAD,
    RADIOMETER_ERROR,
    SPREADS,
    class_of,
    independence,
)
from ..nowcast.target_groups import SLOWEST, groups_of, regressed_sensors
from ..nowcast.targets import targets_of
from ..radiometry.conditions import Conditions, Screened
from ..results import Irradiance
from ..validation import forecasts
from .quantiles import Evidence, learn, map_outcomes
from .state import PostProcessorState
from .weighting import probe_outcomes

MAP_ERRORS = 2.0
"""How many nowcasts a map's errors count as in fitting the intervals. Its cells err alike."""
STATION_ERROR = 0.25
"""How many nowcasts one station's error counts as. It shows a single cloud."""
_LEAST_DNI = 50
"""W/m². Under a weaker clear-sky DNI, errors tell nothing about the intervals."""


@dataclass(frozen=True)
class Outcome:
    """A source's estimate that nowcasts are held against, and the `power` that it gives in W."""

    irradiance: Irradiance
    power: FloatArray | None = None


def observed_values(model: SiteModel, screened: Screened, mapped: Outcome | None) -> FloatArray:
    """Each target's observed value, in W/m². A mean over minutes cannot verify a single moment."""
    targets, sensors = targets_of(model), model.sensors
    observed = np.full(len(targets.names), np.nan)
    observed[: sensors.count] = np.where(
        sensors.period <= SLOWEST, screened.measured.at_tick, np.nan
    )
    if mapped:
        written = (mapped.irradiance.dni + 0.5).astype(np.int16)  # Maps are in whole W/m².
        observed[sensors.count : targets.blocks.start] = targets.means_on_maps(written)
    if mapped and mapped.power is not None:
        observed[targets.blocks] = mapped.power[len(sensors.plants.meters) :]
    return observed


def learn_outcomes(
    state: PostProcessorState,
    model: SiteModel,
    evidence: Evidence,
    at_sensors: Mapping[str, FloatArray],
    verifying: Outcome | None,
    calibrating: Outcome | None,
) -> PostProcessorState:
    """Add what the sensors and the best map now show to all that learns from outcomes."""
    schedule, now, targets = evidence.schedule, evidence.now, targets_of(model)
    if now.clear.dni < _LEAST_DNI or not forecasts.due(
        state.scoring.pending, model.site.nowcasts, now.time
    ):
        return state
    outcomes = {f"{band} sensors": own for band, own in at_sensors.items()}
    if calibrating:
        power = np.full(len(targets.names), np.nan)
        power[targets.powered] = np.nan if calibrating.power is None else calibrating.power
        outcomes |= map_outcomes(model, calibrating.irradiance, power, now)
    histories = {
        source: replace(
            history, calibrations=learn(history.calibrations, evidence, groups_of(model), outcomes)
        )
        for source, history in state.histories.items()
    }
    regressions = {
        name: state.regressions[name].learn(schedule, now.time, evidence.recent[band].outcome[own])
        for name, (band, own) in regressed_sensors(model).items()
        if name in state.regressions
    }
    at_probes = probe_outcomes(model, verifying.irradiance if verifying else None, now)
    members = state.members and state.members.learn(schedule, now.time, at_probes)
    return replace(state, histories=histories, regressions=regressions, members=members)


def add_errors(
    state: PostProcessorState,
    model: SiteModel,
    verifying: Outcome | None,
    observed: FloatArray,
    now: Conditions,
) -> PostProcessorState:
    """Add the errors of the nowcasts that are due, at the input stations and in a verifying map."""
    pending, targets, stations = state.scoring.pending, targets_of(model), now.stations
    settings = model.site.nowcasts
    leads = {
        k: lead
        for k, lead in forecasts.due(pending, settings, now.time).items()
        if lead < len(pending[k].half_width) and pending[k].source in state.histories
    }
    if not leads or now.clear.dni < _LEAST_DNI:
        return state
    count, lattice = len(stations.dni), targets.lattice
    mapped = verifying.irradiance.dni.ravel()[lattice] if verifying else lattice * np.nan
    dni = np.append(stations.dni, mapped)
    weights = np.append(
        np.full(count, STATION_ERROR / max(count, 1) ** 0.5)
        * (np.abs(stations.middle - now.time) <= CURRENT),
        np.full(len(mapped), MAP_ERRORS / max(len(mapped), 1)),
    ) * (targets.probes >= 0)
    wide = (targets.width > 0) & (targets.band == "dni")
    errors = {name: history.errors.at(now.time) for name, history in state.histories.items()}
    for source in {pending[k].source for k in leads}:
        own = [(pending[k], lead) for k, lead in leads.items() if pending[k].source == source]
        said, by_ghi, spread, value, half = (
            forecasts.at_leads(own, name)
            for name in ("probe_dni", "probe_ghi", "probe_spread", "value", "half_width")
        )
        error, by_ghi = said - dni, (by_ghi - stations.ghi) / now.sun.cos_zenith
        error[:, :count] = np.where(np.isnan(stations.dni), by_ghi, error[:, :count])
        # An interval is widened by the instruments' error anyway, so that much is not learnt.
        error = np.sqrt(np.maximum(error**2 - (RADIOMETER_ERROR * said) ** 2 - 1, 0))
        ratios = error / now.clear.dni / np.maximum(spread, LEAST_SPREAD)
        lead = np.array([[lead] for _, lead in own])
        independent = independence(settings.period, lead * settings.step)
        errors[source].count(lead, class_of(spread), ratios, weights * independent)
        if np.count_nonzero(wide):
            ratios = (value - observed)[:, wide] / (half[:, wide] + 1)
            areas = np.array(len(SPREADS))
            errors[source].count(lead, areas, ratios, STATION_ERROR * independent)
    histories = {
        name: replace(history, errors=errors[name]) for name, history in state.histories.items()
    }
    return replace(state, histories=histories)

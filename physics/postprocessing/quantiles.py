"""Gives each source's nowcast its calibrated quantiles, and learns from what then happens."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from ...schemas.arrays import Array, FloatArray
from ...schemas.plants import POWER
from ..model import SiteModel
from ..nowcast.calibration import Calibration, ExpectedIndex, lead_correlation
from ..nowcast.intervals import LEVEL, RADIOMETER_ERROR, diffuse_error, half_width
from ..nowcast.irradiance import LeadForecast, LeadSky, read_cells
from ..nowcast.levels import LEVELS, SCORES, deviation, normal_quantiles
from ..nowcast.outcomes import Schedule
from ..nowcast.recent_readings import NO_READINGS, RecentIndex
from ..nowcast.target_groups import LATTICE, Group, follows_ghi, groups_of, nearest_sensors
from ..nowcast.target_values import DHI, DNI, GHI, TargetValues, band_weights
from ..nowcast.targets import targets_of
from ..radiometry.conditions import Conditions
from ..radiometry.transposition import global_horizontal
from ..results import Irradiance
from .sensor_nowcasts import beam_of

MAP_ERROR = 0.012
"""The share of the irradiance by which a map that serves as the outcome may itself be off."""
_KRIGED = 0.9
"""A kriged map's error at a distance from the nearest sensor, over the mean difference of two
sensors that far apart. Chosen on the held-out sensors of the networks of docs/accuracy.md.
"""
_HEADROOM = 1.03
"""No quantile is more than this times the highest recent outcome, unless the maps allow it."""
_NORMAL = SCORES.astype(np.float32)
_LONG_TAILED = (stdtrit(2, LEVELS) / stdtrit(2, (1 + LEVEL) / 2)).astype(np.float32)
"""Student's t with two degrees of freedom, of which 68.3 % lies within 1."""


@dataclass(frozen=True)
class Distribution:
    """A nowcast's `values`, and its `quantiles` with shape (leads, targets, bands, LEVELS).

    `correlation` has shape (leads, targets): that of each lead's error with the one before.
    `later_flags` are the CellFlags of the leads that have no maps.
    """

    values: TargetValues
    quantiles: FloatArray
    correlation: FloatArray
    later_flags: Array = field(default_factory=lambda: np.empty(0, np.uint8))

    @classmethod
    def normal(cls, values: TargetValues, step: int) -> Distribution:
        """Normal errors of the maps' half width, for leads that are `step` seconds apart."""
        quantiles = normal_quantiles(values.value, values.half_width, values.highest)
        correlation = lead_correlation(np.zeros((len(quantiles), 2)), step)[:, None]
        return cls(values, quantiles, correlation.repeat(quantiles.shape[1], axis=1))


@dataclass(frozen=True)
class Evidence:
    """What calibrates a tick's nowcasts: the input sensors' `recent` index by band.

    `earlier` holds, by band, the histogram of errors that earlier days have left in the library,
    and `climates` their mean clear-sky index. `obstructed` holds that of each input sensor that is
    flagged so, and NaN for the others.
    """

    schedule: Schedule
    now: Conditions
    recent: Mapping[str, RecentIndex]
    earlier: Mapping[str, FloatArray] = field(default_factory=dict)
    climates: Mapping[str, float] = field(default_factory=dict)
    obstructed: Mapping[str, FloatArray] = field(default_factory=dict)


def calibrate(
    known: Mapping[str, Calibration],
    model: SiteModel,
    evidence: Evidence,
    values: TargetValues,
    skies: Sequence[LeadSky],
    forecasts: Sequence[LeadForecast],
    factors: FloatArray,
) -> tuple[dict[str, Calibration], Distribution]:
    """One source's calibrations by group, with this nowcast pending, and its distribution.

    DNI, GHI and power are calibrated. A plane's GTI follows from the first two, level by level.
    """
    schedule, targets, found = evidence.schedule, targets_of(model), dict(known)
    normal = Distribution.normal(values, schedule.leads.step)
    quantiles, correlation = normal.quantiles, normal.correlation
    for name, group in groups_of(model).items():
        calibration = known.get(name) or Calibration.none(len(skies))
        expected = _expected(model, group, evidence, values, skies, forecasts, factors)
        found[name], index = calibration.issue(
            schedule, evidence.now.time, expected, group.observed, *_lent(known, evidence, group)
        )
        unobserved = _unobserved_error(model, group, evidence, expected, index)
        index = _widen(index, unobserved, _LONG_TAILED if group.sensors else _NORMAL)
        at, band = group.targets, values.bands.index(group.band)
        clear = values.clear[:, at, band]
        highest = np.maximum(values.highest[:, at, band], _HEADROOM * calibration.highest * clear)
        if group.band == POWER:
            highest = np.minimum(highest, targets.most_power[at])
        own = np.maximum(index[:, group.lattice :] * clear.astype(np.float32)[..., None], 0)
        quantiles[:, at, band] = np.minimum(own, highest.astype(np.float32)[..., None])
        if group.copies is not None and group.copies.size:
            quantiles[:, group.copies[0], band] = quantiles[:, group.copies[1], band]
        if group.band == "ghi" and follows_ghi(model):
            ghi = np.concatenate([quantiles[:, :, GHI], values.value[..., GHI, None]], axis=2)
            beam = beam_of(ghi, skies, evidence.now)
            beam = beam[..., :-1] + (values.value[..., DNI] - beam[..., -1])[..., None]
            quantiles[:, :, DNI] = np.maximum(beam, 0)
        mine = at[(targets.band[at] == group.band) | (group.band == "ghi")]
        correlation[:, mine] = calibration.correlation(schedule.leads.step)[:, None]
    _planes(quantiles, values, skies)
    if POWER in values.bands:
        meters, whole = model.sensors.plants.meters, targets.powered[model.sensors.plants.metered]
        quantiles[:, meters, -1] = quantiles[:, whole, -1]
    return found, normal


def learn(
    known: Mapping[str, Calibration],
    evidence: Evidence,
    groups: Mapping[str, Group],
    outcomes: Mapping[str, FloatArray],
) -> dict[str, Calibration]:
    """One source's calibrations, with each group's `outcomes` added."""
    found = dict(known)
    for name in known.keys() & outcomes.keys():
        earlier = _lent(known, evidence, groups[name])[0]
        found[name] = known[name].learn(
            evidence.schedule, evidence.now.time, outcomes[name], earlier
        )
    return found


def _lent(
    known: Mapping[str, Calibration], evidence: Evidence, group: Group
) -> tuple[FloatArray | None, Calibration | None]:
    """The histogram of errors that a group starts from, and the calibration that it leans on.

    Points take the library's. A few sensors also lean on the many cells of the shadow maps.
    """
    earlier = evidence.earlier.get(group.band) if group.sensors or group.lattice else None
    if not (cells := known.get(f"{group.band} cells")) or not group.sensors or not cells.time:
        return earlier, None
    return cells.shape[1:].sum(axis=0) + (0 if earlier is None else earlier), cells


def map_outcomes(
    model: SiteModel, irradiance: Irradiance, power: FloatArray, now: Conditions
) -> dict[str, FloatArray]:
    """By group, what a map shows at its observed places. `power` is what it gives each target."""
    targets, found = targets_of(model), {}
    for name, group in groups_of(model).items():
        if group.sensors or not group.observed:
            continue
        if group.band == POWER:
            found[name] = power[group.targets[: group.observed]]
            continue
        dni, dhi = (
            part.ravel()[targets.lattice[LATTICE]] if group.lattice else targets.means_on_maps(part)
            for part in (irradiance.dni, irradiance.dhi)
        )
        found[name] = dni if group.band == "dni" else global_horizontal(dni, dhi, now.sun)
    return found


def _expected(
    model: SiteModel,
    group: Group,
    evidence: Evidence,
    values: TargetValues,
    skies: Sequence[LeadSky],
    forecasts: Sequence[LeadForecast],
    factors: FloatArray,
) -> ExpectedIndex:
    band = values.bands.index(group.band)
    parts = np.array([of[..., band] for of in (values.value, values.half_width, values.clear)])
    parts = parts.take(group.targets, axis=2)
    if group.lattice:
        lattice = _on_lattice(model, group.band, skies, forecasts, factors)
        parts = np.concatenate([lattice, parts], axis=2)
    mean, half, clear = parts
    recent = evidence.recent
    own = recent.get(group.band) or recent.get("ghi") or recent.get("dni") or NO_READINGS
    others = mean.shape[1] - group.sensors * group.observed
    variability = own.variability(others)[-mean.shape[1] :]
    return ExpectedIndex(mean / clear, half / clear, clear, variability, own.climate)


def _on_lattice(
    model: SiteModel,
    band: str,
    skies: Sequence[LeadSky],
    forecasts: Sequence[LeadForecast],
    factors: FloatArray,
) -> FloatArray:
    """The value, half width and clear sky at the lattice, with shape (3, leads, points)."""
    targets = targets_of(model)
    some = np.arange(len(targets.probes))[-len(targets.lattice) :][LATTICE]
    cells, leads = targets.probes[some], np.array([[sky.lead] for sky in skies])
    value, dni, dhi = (read_cells(forecasts, name, cells) for name in (band, "dni", "dhi"))
    half = np.array(
        [
            half_width(forecast.spread[some], own) * sky.sky.dni
            for sky, forecast, own in zip(skies, forecasts, factors, strict=True)
        ]
    )
    beam, rest, clear = np.array([(*sky.weights[band], sky.clear[band]) for sky in skies]).T[
        ..., None
    ]
    half = np.hypot(
        beam * np.hypot(half, RADIOMETER_ERROR * dni), rest * dhi * diffuse_error(leads)
    )
    return np.array([value, half, np.maximum(clear, 1).repeat(len(some), axis=1)])


def _unobserved_error(
    model: SiteModel, group: Group, evidence: Evidence, expected: ExpectedIndex, index: FloatArray
) -> FloatArray:
    """The error of the clear-sky index that a group's outcomes do not show, by lead and place."""
    if not group.sensors:
        return MAP_ERROR * expected.mean
    found = np.zeros_like(expected.mean)
    if len(group.targets) > group.observed:
        recent, (nearest, distance) = evidence.recent["ghi"], nearest_sensors(model)
        own, others = group.targets[: group.observed], group.targets[group.observed :]
        apart = np.abs(recent.now - recent.now[nearest[own]]) / np.sqrt(distance[own] + 1)
        if (apart := apart[np.isfinite(apart)]).size:
            error = _KRIGED * apart.mean() * np.sqrt(distance[others])
            # As a nowcast fades into the mean, it matters less where the sensors are.
            sure = 1 - (deviation(index[:, group.observed :]) / expected.climate[1]) ** 2
            found[:, group.observed :] = error * np.sqrt(np.maximum(sure, 0))
    return found


def _widen(quantiles: FloatArray, error: FloatArray, scores: FloatArray = _NORMAL) -> FloatArray:
    """About the quantiles that an independent `error` would leave, whose own are these `scores`."""
    own = deviation(quantiles)
    return quantiles + (np.hypot(own, error) - own).astype(np.float32)[..., None] * scores


def _planes(quantiles: FloatArray, values: TargetValues, skies: Sequence[LeadSky]) -> None:
    """Set each plane's quantiles from those of DNI and GHI, and from DHI's own error."""
    if len(skies[0].weights) == DHI + 1:
        return
    beam, rest = band_weights(skies)[..., None].astype(np.float32)
    value = values.value[..., None].astype(np.float32)
    dni, ghi = (quantiles[:, :, k] - value[:, :, k] for k in (DNI, GHI))
    dhi = ghi - beam[:, :, GHI] * dni
    for k in range(DHI + 1, beam.shape[2]):
        own = np.sort(value[:, :, k] + beam[:, :, k] * dni + rest[:, :, k] * dhi)
        diffuse = rest[:, :, k, 0] * values.half_width[:, :, DHI]
        quantiles[:, :, k] = np.maximum(_widen(own, diffuse * (deviation(own) < diffuse)), 0)

"""Follows the input sensors' readings, and corrects `fused` at those sensors by them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...schemas.arrays import BoolArray, FloatArray, IntArray
from ...schemas.flags import SampleFlag
from ...schemas.plants import POWER
from ..model import SiteModel
from ..nowcast.irradiance import LeadSky
from ..nowcast.outcomes import Schedule
from ..nowcast.recent_readings import RecentIndex, RecentReadings
from ..nowcast.sensor_regression import SensorRegression
from ..nowcast.target_groups import fast_inputs, groups_of, regressed_sensors
from ..nowcast.target_values import DNI, GHI, TargetValues, all_bands, clear_power
from ..nowcast.targets import targets_of
from ..numerics.caching import site_cache
from ..radiometry.conditions import Conditions, Screened
from ..radiometry.transposition import tabulated_beam

_OBSTRUCTION_LASTS = 900
"""The seconds of lead in which an obstruction fades, about as a tree's shadow passes a sensor."""
_DARKEST_SHADE = 0.05
"""Shade leaves the diffuse light. A sensor with less than this share of the map's value is dead."""


@dataclass(frozen=True)
class Background:
    """What the regression is told beside the weighted nowcast. The dicts are as in `Evidence`.

    `best` is the nowcast before it was weighted. `foresight` is the share of the weighted one, at
    each lead, that comes from cameras or plug-ins.
    """

    best: TargetValues
    foresight: FloatArray | float = 1.0
    climates: Mapping[str, float] = field(default_factory=dict)
    obstructed: Mapping[str, FloatArray] = field(default_factory=dict)


def follow_readings(
    known: Mapping[str, RecentReadings], model: SiteModel, screened: Screened, now: Conditions
) -> tuple[dict[str, RecentReadings], dict[str, RecentIndex], dict[str, FloatArray]]:
    """By band: the input sensors' readings with this tick's, their index, and its outcome in W/m².

    A tick also holds readings from a little after its time. They are kept for the next one.
    """
    return _follow(known, model, screened, screened.usable, now)


def follow_obstructed(
    known: Mapping[str, RecentReadings], model: SiteModel, screened: Screened, now: Conditions
) -> tuple[dict[str, RecentReadings], dict[str, FloatArray]]:
    """By band: the readings whose only fault is an obstruction, and their present index or NaN."""
    obstructed = screened.flags == SampleFlag.OBSTRUCTED.value
    if not known and not np.count_nonzero(obstructed):
        return {}, {}
    readings, recent, _ = _follow(known, model, screened, obstructed, now)
    present = {band: own.now for band, own in recent.items() if np.isfinite(own.now).any()}
    return readings if present or obstructed.any() else {}, present


def _follow(
    known: Mapping[str, RecentReadings],
    model: SiteModel,
    screened: Screened,
    chosen: BoolArray,
    now: Conditions,
) -> tuple[dict[str, RecentReadings], dict[str, RecentIndex], dict[str, FloatArray]]:
    readings, recent, outcomes = {}, {}, dict[str, FloatArray]()
    for band, (places, valid_for) in _followed(model).items():
        samples = (screened.measured if band == POWER else screened).samples
        clear, place = _clear_at_inputs(model, band, now), places.take(samples.sensor)
        used = (chosen & (place >= 0)).nonzero()[0]
        sensor, when = place.take(used), samples.middle.take(used)
        index = np.maximum(samples.value.take(used), 0) / clear.take(sensor)
        so_far, later = known.get(band) or RecentReadings.none(len(clear)), when > now.time
        waiting = np.count_nonzero(later)
        past = ~later if waiting else slice(None)
        so_far = so_far.add(sensor[past], when[past], index[past])
        recent[band] = so_far.at(now.time, valid_for)
        outcomes[band] = recent[band].outcome * clear
        readings[band] = so_far.add(sensor[later], when[later], index[later]) if waiting else so_far
    return readings, recent, outcomes


@site_cache(2)
def _followed(model: SiteModel) -> dict[str, tuple[IntArray, FloatArray]]:
    """By band: each sensor's place among its inputs or -1, and how long their readings hold."""
    sensors, found = model.sensors, {}
    for band in ("dni", "ghi", POWER):
        if (own := fast_inputs(model, band)).size:
            places = np.full(sensors.count, -1)
            places[own] = np.arange(len(own))
            found[band] = places, 1.5 * np.maximum(sensors.period[own], model.site.maps.period)
    return found


def _clear_at_inputs(model: SiteModel, band: str, now: Conditions) -> FloatArray:
    """The present clear sky's value at a band's input sensors, of which their index is a share."""
    own = fast_inputs(model, band)
    if band == POWER:
        return clear_power(model, now)[np.searchsorted(model.sensors.plants.meters, own)]
    return np.full(len(own), max(getattr(now.clear, band), 1))


def beam_of(ghi: FloatArray, skies: Sequence[LeadSky], now: Conditions) -> FloatArray:
    """The DNI that goes with a GHI whose first axis is the lead, as the present sky splits it."""
    first, more = skies[0].sky, (1,) * (ghi.ndim - 1)
    scales = [(first.ghi / max(s.sky.ghi, 1), s.sky.dni / max(first.dni, 1)) for s in skies]
    to_now, back = np.array(scales, np.float32).T.reshape(2, -1, *more)
    return tabulated_beam(ghi * to_now, now.sun, first, now.dhi if now.has_dhi else None) * back


def correct_irradiance(
    known: Mapping[str, SensorRegression],
    model: SiteModel,
    schedule: Schedule,
    recent: Mapping[str, RecentIndex],
    values: TargetValues,
    skies: Sequence[LeadSky],
    now: Conditions,
    background: Background | None = None,
) -> tuple[dict[str, SensorRegression], TargetValues]:
    """Correct DNI and GHI at the input stations. The other bands follow from those two."""
    found, change = dict(known), np.full((2, *values.value.shape[:2]), np.nan)
    for band, part in zip(("dni", "ghi"), change, strict=True):
        if band in recent:
            given = recent[band], values, now, background or Background(values)
            found, part[:] = _regress(found, model, schedule, band, *given)
    if not (at := np.flatnonzero(np.isfinite(change[:, 0]).any(axis=0))).size:
        return found, values
    (dni, ghi), value = change[:, :, at], values.value.copy()
    has_dni = np.isfinite(dni)
    mapped, cos_zenith = value[:, at], np.array([[sky.sun.cos_zenith] for sky in skies])
    both = mapped[..., GHI, None].repeat(2, axis=2)
    both[..., 1] += np.where(np.isnan(ghi), 0, ghi)
    beam = beam_of(both, skies, now)
    dni = np.maximum(mapped[..., DNI] + np.where(has_dni, dni, beam[..., 1] - beam[..., 0]), 0)
    closed, own = mapped[..., GHI] + (dni - mapped[..., DNI]) * cos_zenith, mapped[..., GHI] + ghi
    # The difference of two corrections would be a poor DHI, so a station with DNI keeps the map's.
    value[:, at] = np.maximum(all_bands(dni, np.where(has_dni, closed, own), skies), 0)
    value[:, at, GHI] = np.where(np.isnan(own), closed, own)
    return found, values.with_value(value)


def correct_power(
    known: Mapping[str, SensorRegression],
    model: SiteModel,
    schedule: Schedule,
    recent: RecentIndex,
    values: TargetValues,
    now: Conditions,
    background: Background | None = None,
) -> tuple[dict[str, SensorRegression], TargetValues]:
    """Correct the power at the input meters, and of the blocks and plants that they measure."""
    targets, plants, value = targets_of(model), model.sensors.plants, values.value.copy()
    given = recent, values, now, background or Background(values)
    found, change = _regress(known, model, schedule, POWER, *given)
    power = value[..., -1]
    power[:] = np.minimum(power + np.nan_to_num(change), targets.most_power)
    blocks = power[:, targets.blocks]
    summed = plants.summed(blocks[:, : len(plants.blocks)])
    blocks[:] = np.where(np.isnan(change[:, targets.blocks]), summed, blocks)
    power[:, plants.meters] = power[:, targets.powered[plants.metered]]
    return found, values.with_value(value)


def _regress(
    known: Mapping[str, SensorRegression],
    model: SiteModel,
    schedule: Schedule,
    band: str,
    recent: RecentIndex,
    values: TargetValues,
    now: Conditions,
    background: Background,
) -> tuple[dict[str, SensorRegression], FloatArray]:
    """The regressions, and a band's correction by lead and target.

    That is NaN but at its input sensors, and at what they stand for.
    """
    group, found = groups_of(model)[f"{band} sensors"], dict(known)
    at, k = group.targets[: group.observed], values.bands.index(band)
    # The nowcast models the clear sky's power in another way, and only its change may be used.
    clear = _clear_at_inputs(model, band, now) * values.clear[:, at, k] / values.clear[0, at, k]
    weighted, best = (of.value[:, at, k] / clear for of in (values, background.best))
    index = np.empty_like(weighted)
    for name, (of_band, own) in regressed_sensors(model).items():
        if of_band == band:
            found[name], index[:, own] = (
                known.get(name) or SensorRegression.none(len(index))
            ).issue(
                schedule,
                now.time,
                best[:, own],
                recent.of(own),
                weighted=weighted[:, own],
                foresight=background.foresight,
                climate=background.climates.get(band, np.nan),
            )
    # An obstructed sensor tells nothing of the sky, but its own point does lie in that shade.
    share = background.obstructed.get(band, np.nan) / np.maximum(weighted[0], 1e-3)
    left = np.exp(-np.array(schedule.leads)[:, None] / _OBSTRUCTION_LASTS)
    shaded = weighted * (
        1 - left * (1 - np.where(share > _DARKEST_SHADE, share, np.nan).clip(max=1))
    )
    change = np.full(values.value.shape[:2], np.nan)
    change[:, at] = (np.where(np.isfinite(recent.now), index, shaded) - weighted) * clear
    if group.copies is not None:
        change[:, group.copies[0]] = change[:, group.copies[1]]
    return found, change

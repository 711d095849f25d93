"""Makes the maps of `fused` from its members, by the weights that their recent errors give."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...schemas.arrays import Array, FloatArray
from ...schemas.flags import CellFlag
from ..model import SiteModel
from ..nowcast.ground_observations import CURRENT
from ..nowcast.irradiance import LeadForecast, LeadSky, read_cells
from ..nowcast.outcomes import Issued, Schedule
from ..nowcast.persistence import StationStatistics
from ..nowcast.target_values import all_bands
from ..nowcast.targets import targets_of
from ..nowcast.weighting import MemberErrors, mix, persisted
from ..radiometry.conditions import Conditions
from ..results import Irradiance

_WEAK = np.uint8(CellFlag.WEAK_REFERENCE)


def probe_outcomes(model: SiteModel, shadows: Irradiance | None, now: Conditions) -> FloatArray:
    """What is observed at each probe in W/m²: GHI at a station with a pyranometer, or else DNI."""
    stations, lattice = now.stations, targets_of(model).lattice
    read = np.where(model.sensors.stations[:, 2] >= 0, stations.ghi, stations.dni)
    read = np.where(np.abs(stations.middle - now.time) <= CURRENT, read, np.nan)
    return np.append(read, shadows.dni.ravel()[lattice] if shadows else lattice * np.nan)


def weigh_members(
    errors: MemberErrors,
    model: SiteModel,
    schedule: Schedule,
    time: int,
    best: Sequence[LeadForecast],
    sources: Sequence[Sequence[LeadForecast] | None],
    statistics: StationStatistics,
    skies: Sequence[LeadSky],
    outside: Sequence[int] = (),
) -> tuple[MemberErrors, list[LeadForecast]]:
    """The weighted nowcast at each lead. The `best` forecast is the first member.

    The `sources` follow, and one that has no forecast counts as the first. The last three are the
    present map, its mean over the site, and the stations' mean over the last 20 minutes. The
    `outside` forecasts, by their places among the sources, have a weight from the start.
    """
    targets = targets_of(model)
    probes, on_grid = targets.probes, targets.probes >= 0
    if not on_grid.any():
        return errors, list(best)
    of_ghi = np.append(model.sensors.stations[:, 2] >= 0, np.zeros(len(targets.lattice), bool))
    clear = np.array([[sky.sky.dni, sky.sky.ghi] for sky in skies])
    present = np.array([best[0].bands[name].ravel()[probes] for name in ("dni", "ghi")])
    index = present / np.maximum(clear[0], 1)[:, None]
    level = index[:, on_grid].mean(axis=1)
    mean = [statistics.dni[0], statistics.ghi[0]] if statistics.duration else level
    dni, ghi = clear.T[..., None] * np.column_stack([level, mean])[:, None]
    even = all_bands(dni, ghi, skies)

    def at_probes(dni: Array, ghi: Array) -> Array:
        return np.where(of_ghi, ghi, dni)

    def sampled(forecasts: Sequence[LeadForecast]) -> Array:
        return at_probes(*(read_cells(forecasts, name, probes) for name in ("dni", "ghi")))

    first, sunny = sampled(best), at_probes(clear[:, :1], clear[:, 1:])
    others = [own if own and own[0] is not best[0] else None for own in sources]
    values = [
        first,
        *(sampled(own) if own else first for own in others),
        at_probes(*index) * sunny,
        *(at_probes(even[:, k, :1], even[:, k, 1:2]) for k in (0, 1)),
        np.where(on_grid, sunny, np.nan),
    ]
    issued = Issued(time, np.array(values, np.float16).swapaxes(0, 1).copy())
    errors = replace(errors, prior=None)
    if trusted := [1 + k for k in outside if others[k]]:
        at_lead_0 = np.array([own[0] + 0 * values[-1][0] for own in values[:-1]])[:, on_grid]
        spread = np.array([np.mean(one.spread[on_grid] ** 2) for one in best])
        errors = errors.expecting(trusted, at_lead_0 / np.maximum(sunny[0, on_grid], 1), spread)

    found = []
    for lead, (sky, weights) in enumerate(zip(skies, errors.weights(), strict=True)):
        *of_sources, of_present, of_level, of_mean = weights[1:].tolist()
        members: list[tuple[float, Mapping[str, Array | float]]] = [
            (weight, own[lead].bands)
            for weight, own in zip(of_sources, others, strict=True)
            if weight and own
        ]
        if of_present:
            members.append((of_present, persisted(best[0], skies[0], sky)))
        for weight, bands in zip((of_level, of_mean), np.maximum(even[lead], 0), strict=True):
            if weight:
                members.append((weight, dict(zip(sky.weights, bands.tolist(), strict=True))))
        found.append(mix(best[lead], members, sky, targets) if members else best[lead])
        weighed = (own[lead] for w, own in zip(of_sources, others, strict=True) if w and own)
        if any(one.bands["flags"].flat[0] & _WEAK for one in weighed):
            found[-1].bands["flags"] = found[-1].bands["flags"] | _WEAK
    return replace(errors, pending=schedule.keep(errors.pending, issued)), found

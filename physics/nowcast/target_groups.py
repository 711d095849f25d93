"""Sorts a site's targets into groups whose errors are alike, each with a calibration of its own."""

from dataclasses import dataclass

import numpy as np

from ...schemas.arrays import FloatArray, IntArray
from ...schemas.plants import POWER
from ..model import SiteModel
from ..network.kriging import has_maps
from ..numerics.caching import site_cache
from ..radiometry.sensors import QUANTITIES
from .targets import targets_of

SLOWEST = 60
"""A logger with a longer period, in seconds, verifies no single moment."""
LATTICE = slice(3, None, 7)
"""The points of the shadow maps' lattice whose outcomes calibrate the quantiles."""


@dataclass(frozen=True)
class Group:
    """Places whose quantiles of one `band` are calibrated together.

    The places are so many points of the `lattice`, and then the `targets`. The first so many are
    `observed`: by input sensors if it has `sensors`, and otherwise in the maps. The first row of
    `copies` holds further targets, which take the results of those in the second.
    """

    band: str
    targets: IntArray
    observed: int
    sensors: bool = False
    lattice: int = 0
    copies: IntArray | None = None


@site_cache(8)
def fast_inputs(model: SiteModel, band: str) -> IntArray:
    """The input sensors of DNI, GHI or power that can verify a nowcast. Power gives GHI too."""
    sensors = model.sensors
    own = sensors.quantity == band if band == POWER else sensors.kind == QUANTITIES.index(band)
    return np.flatnonzero(own & sensors.is_input & (sensors.period <= SLOWEST))


@site_cache(2)
def regressed_sensors(model: SiteModel) -> dict[str, tuple[str, IntArray]]:
    """Each regression's band, and its sensors' places among that band's fast inputs, by its name.

    Meters have one apart from the combiners, because the power of a whole block is much smoother.
    """
    found = {band: (band, np.arange(len(fast_inputs(model, band)))) for band in ("dni", "ghi")}
    plants = model.sensors.plants
    combiner = np.isin(fast_inputs(model, POWER), plants.meters[plants.combiners])
    found[POWER] = POWER, np.flatnonzero(~combiner)
    found["combiners"] = POWER, np.flatnonzero(combiner)
    return {name: own for name, own in found.items() if own[1].size}


def follows_ghi(model: SiteModel) -> bool:
    """Whether the site's maps of DNI are made from its GHI."""
    return not model.cameras and len(fast_inputs(model, "ghi")) > 0


@site_cache(2)
def groups_of(model: SiteModel) -> dict[str, Group]:
    """The site's groups by name, those of GHI first."""
    sensors, targets, found = model.sensors, targets_of(model), {}
    points, areas = np.arange(sensors.count), np.arange(sensors.count, targets.blocks.start)
    mapped = bool(model.mosaic.size) or (has_maps(model) and not model.cameras)
    for band in ("ghi", "dni"):
        own, pairs = fast_inputs(model, band), []
        for station in sensors.stations if own.size else ():
            if (sensor := station[QUANTITIES.index(band)]) in own:
                pairs += [(other, sensor) for other in station if other not in (-1, sensor)]
        copies = np.array(pairs, int).reshape(-1, 2).T
        others = np.setdiff1d(points, [*own, *copies[0]])
        between = band == "ghi" and follows_ghi(model) and has_maps(model)
        if own.size:
            served = np.append(own, others if between else points[:0])
            found[f"{band} sensors"] = Group(band, served, len(own), True, copies=copies)
        if band == "dni" and follows_ghi(model):
            continue
        if not between:
            lattice = len(targets.lattice[LATTICE])
            found[f"{band} cells"] = Group(band, others, lattice, lattice=lattice)
        found[f"{band} areas"] = Group(band, areas, len(areas) * mapped)

    plants, meters = sensors.plants, fast_inputs(model, POWER)
    whole = targets.powered[plants.metered[np.searchsorted(plants.meters, meters)]]
    firsts = np.unique(whole, return_index=True)[1]
    copies = np.stack([whole, meters])[:, firsts[whole[firsts] != meters[firsts]]]
    found["power sensors"] = Group(POWER, meters, len(meters), True, copies=copies)
    rest = np.setdiff1d(targets.powered[len(plants.meters) :], copies[0])
    combiners = np.setdiff1d(plants.meters[plants.combiners], meters)
    found["power areas"] = Group(
        POWER, np.append(rest, combiners), len(rest) * (mapped or not model.cameras)
    )
    return {name: group for name, group in found.items() if group.targets.size}


@site_cache(2)
def nearest_sensors(model: SiteModel) -> tuple[IntArray, FloatArray]:
    """For each sensor, the nearest other among the fast inputs of GHI, and its distance in metres.

    The first is an index into those inputs.
    """
    own = fast_inputs(model, "ghi")
    distance = model.sensors.distance[:, own]
    distance[own, np.arange(len(own))] = np.inf
    return distance.argmin(axis=1), distance.min(axis=1)

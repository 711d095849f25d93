"""Turns the forecast moments of transmittance into maps of irradiance, one lead at a time."""

from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.flags import LOW_SUN_BELOW, SHADED_BELOW, CellFlag
from ...schemas.site import Plane
from ..model import SiteModel
from ..radiometry.clearsky import ClearSky, ineichen
from ..radiometry.conditions import Conditions
from ..radiometry.sun import Sun, sun_at
from ..radiometry.transposition import (
    LEAST_COS_ZENITH,
    MOST_BEAM,
    decompose,
    global_tilted,
    sky_diffuse,
)
from ..results import Bands
from .ground_observations import onto_terrain
from .intervals import RADIOMETER_ERROR, half_width
from .targets import Targets

_SPREAD_STEPS = np.arange(256) / 400


UNOBSERVED = 0.25
"""A cell is flagged `INTERPOLATED` if less than this share of its cloud was observed."""


@dataclass(frozen=True)
class LeadSky:
    """The sun and the clear `sky` at a `lead` in seconds, and the `dhi` in W/m² that is expected.

    Each band is a linear mix of DNI and DHI with its two `weights`. `clear` holds each band's value
    without any shadow.
    """

    lead: int
    sun: Sun
    sky: ClearSky
    dhi: float
    weights: dict[str, tuple[float, float]]
    clear: dict[str, float]


@dataclass(frozen=True)
class Conversion:
    """How a source's moments become irradiance, and the `flags` that all its cells carry.

    The moments are of the clear-sky index of DNI, or with `of_ghi` of GHI. With `decomposed`, GHI
    is split by a decomposition model, and otherwise by the measured DHI.
    """

    flags: int
    of_ghi: bool = False
    decomposed: bool = False


@dataclass(frozen=True)
class LeadForecast:
    """One source's forecast at one lead: its maps as `bands`, and their values at the targets.

    For each target, `means` holds each band in W/m², `half_width` that of the interval of DNI,
    `shaded` the shaded fraction, and `variance` that of its cells' transmittance. `spread` is the
    standard deviation of the transmittance at each probe.
    """

    bands: Bands
    means: dict[str, FloatArray]
    half_width: FloatArray
    shaded: FloatArray
    variance: FloatArray
    spread: FloatArray


def skies_by_lead(model: SiteModel, now: Conditions, dhi: float) -> list[LeadSky]:
    """The clear sky at each lead, for a present `dhi` that keeps its share of the clear sky's.

    A forecast is a mix of sun and shadow, so a plane's diffuse irradiance is taken as linear in
    DNI.
    """
    place, leads, found = model.site.site, model.site.nowcasts.leads, []
    suns = [sun_at(place, now.time + lead) for lead in leads]
    skies = [ineichen(sun, place.altitude, now.turbidity.value) for sun in suns]
    diffuse = [dhi * sky.dhi / max(skies[0].dhi, 1e-3) for sky in skies]

    def in_shade_and_sun(plane: Plane, k: int) -> FloatArray:
        dni, dhi = np.array([0, skies[k].dni]), np.full(2, diffuse[k])
        return sky_diffuse(dni, dhi, plane, suns[k], model.transposition) / max(diffuse[k], 1e-3)

    ends = {plane: [in_shade_and_sun(plane, k) for k in (0, -1)] for plane in model.site.planes}
    for lead, sun, sky, level in zip(leads, suns, skies, diffuse, strict=True):
        weights = {"dni": (1.0, 0.0), "ghi": (sun.cos_zenith, 1.0), "dhi": (0.0, 1.0)}
        for plane, (first, last) in ends.items():
            dark, lit = np.nan_to_num(first + (last - first) * lead / leads[-1])
            of_sky = np.array([(lit - dark) * level / max(sky.dni, 1), dark])
            unit = np.array([1, 0]), np.array([sun.cos_zenith, 1])
            beam, rest = global_tilted(*unit, of_sky, plane, sun, place.albedo).tolist()
            weights[plane.band] = beam, rest
        clear = {name: a * sky.dni + b * sky.dhi for name, (a, b) in weights.items()}
        found.append(LeadSky(lead, sun, sky, level, weights, clear))
    return found


def to_irradiance(
    model: SiteModel,
    targets: Targets,
    moments: FloatArray,
    lead_sky: LeadSky,
    conversion: Conversion,
    factors: FloatArray,
) -> LeadForecast:
    """Turn one lead's moments into maps with an interval, and read them at the targets.

    `factors` turn a cell's spread into the half width of its interval, by the class of spread.
    """
    sky, sun = lead_sky.sky, lead_sky.sun
    if len(moments) > 1:
        moments = onto_terrain(moments, model.nowcast_terrain, sun)
    index, square, seen = (part.reshape(moments.shape[:2]) for part in cv2.split(moments))
    spread = np.sqrt(np.maximum(square - index**2, 0))
    dni, dhi = _components(index, lead_sky, conversion)
    if conversion.of_ghi:
        spread *= np.float32(sky.ghi / max(sky.dni * sun.cos_zenith, 1))
    transmittance = dni / np.float32(max(sky.dni, 1))
    table = (half_width(_SPREAD_STEPS, factors) * sky.dni).astype(np.float32)
    steps = cv2.convertScaleAbs(spread, alpha=1 / _SPREAD_STEPS[1])
    # Not cv2.magnitude, whose last digit depends on where in memory its input lies.
    half = np.sqrt(np.square(cv2.LUT(steps, table)) + np.square(dni * RADIOMETER_ERROR))

    def full(image: FloatArray) -> FloatArray:
        return image if image.shape == targets.shape else cv2.resize(image, targets.shape[::-1])

    dni, half, spread, transmittance = full(dni), full(half), full(spread), full(transmittance)
    diffuse = dni if dhi is None else full(dhi)
    bands = {}
    for name, (beam, rest) in lead_sky.weights.items():
        own = (0, rest * lead_sky.dhi) if dhi is None else (rest, 0)
        bands[name] = cv2.addWeighted(dni, beam, diffuse, *own, dtype=cv2.CV_16S)
    brightest = np.maximum(dni, np.float32(sky.dni)) * np.float32(1 + 2 * RADIOMETER_ERROR)
    bands["dni_low"] = (np.maximum(dni - half, 0) + 0.5).astype(np.int16)
    bands["dni_high"] = (np.minimum(dni + half, brightest) + 0.5).astype(np.int16)
    flags = conversion.flags | CellFlag.LOW_SUN * (sun.elevation < LOW_SUN_BELOW)
    bands["flags"] = np.uint8(flags) | (transmittance < SHADED_BELOW) * np.uint8(CellFlag.SHADED)
    bands["flags"] |= (full(seen) < UNOBSERVED) * np.uint8(CellFlag.INTERPOLATED)

    means = targets.means
    mean, cell_spread = means.take(transmittance), means.take(spread)
    lost = np.maximum(1 - mean, 0)
    # A cell is taken to be either in full sun or in a shadow of one depth.
    depth = (lost**2 + cell_spread**2) / (lost + 1e-6)
    shaded = lost / (depth + 1e-6) * (depth > 1 - SHADED_BELOW)
    return LeadForecast(
        bands,
        {name: means(bands[name]) for name in lead_sky.weights},
        means(half),
        means.over(shaded),
        means.over(mean**2 + cell_spread**2) - means.over(mean) ** 2,
        spread.ravel()[targets.probes],
    )


def _components(
    index: FloatArray, lead_sky: LeadSky, conversion: Conversion
) -> tuple[FloatArray, FloatArray | None]:
    """DNI and DHI in W/m² from a clear-sky index. DHI is None if it is the same in every cell."""
    sky, sun = lead_sky.sky, lead_sky.sun
    if not conversion.of_ghi:
        return np.minimum(index, MOST_BEAM) * np.float32(sky.dni), None
    ghi = index * np.float32(sky.ghi)
    if conversion.decomposed:
        levels = np.linspace(0, 1.6 * sky.ghi + 1, 65)
        dni = np.interp(ghi, levels, decompose(levels, sun, sky)[0]).astype(np.float32)
    else:
        dni = np.clip(
            (ghi - lead_sky.dhi) / max(sun.cos_zenith, LEAST_COS_ZENITH), 0, MOST_BEAM * sky.dni
        )
    return dni, ghi - dni * sun.cos_zenith

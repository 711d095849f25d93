"""Turns the forecast moments of transmittance into maps of irradiance, one lead at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import Array, FloatArray, IntArray
from ...schemas.flags import LOW_SUN_BELOW, SHADED_BELOW, CellFlag
from ...schemas.site import Plane
from ..model import SiteModel
from ..numerics.compiled import compiled
from ..radiometry.clearsky import ClearSky, ineichen
from ..radiometry.conditions import Conditions
from ..radiometry.sun import Sun, sun_at
from ..radiometry.transposition import (
    MOST_BEAM,
    global_tilted,
    sky_diffuse,
    split_ghi,
    tabulated_beam,
)
from ..results import Bands
from .ground_observations import onto_terrain
from .intervals import RADIOMETER_ERROR, SPREADS, half_width
from .needed_cells import PartlyNeededGrid, needed_part, onto_needed
from .targets import Targets

_SPREAD_STEPS = np.arange(256) / 400
_HALF_WIDTHS = np.column_stack(
    [half_width(_SPREAD_STEPS, one) for one in np.eye(len(SPREADS) + 1)[:-1]]
)
"""The half width at each step of spread, for a unit of each class's factor."""
_SHADED = int(CellFlag.SHADED)
_FILLED = int(CellFlag.INTERPOLATED)
_LOW_SUN = int(CellFlag.LOW_SUN)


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
    is split by a decomposition model, and otherwise by the measured DHI. They are of level ground,
    unless they are already `on_terrain`.
    """

    flags: int
    of_ghi: bool = False
    decomposed: bool = False
    on_terrain: bool = False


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

    ends = {
        plane: [shade_and_sun(model, plane, suns[k], skies[k], diffuse[k]) for k in (0, -1)]
        for plane in model.site.planes
    }
    for lead, sun, sky, level in zip(leads, suns, skies, diffuse, strict=True):
        own = {plane: a + (b - a) * lead / leads[-1] for plane, (a, b) in ends.items()}
        found.append(LeadSky(lead, sun, sky, level, *band_mixes(model, sun, sky, level, own)))
    return found


def shade_and_sun(
    model: SiteModel, plane: Plane, sun: Sun, sky: ClearSky, dhi: float
) -> FloatArray:
    """The share of this DHI that the sky gives a plane: in a shadow, and under the clear beam."""
    dni, both = np.array([0, sky.dni]), np.full(2, dhi)
    return sky_diffuse(dni, both, plane, sun, model.transposition) / max(dhi, 1e-3)


def band_mixes(
    model: SiteModel, sun: Sun, sky: ClearSky, dhi: float, planes: Mapping[Plane, FloatArray]
) -> tuple[dict[str, tuple[float, float]], dict[str, float]]:
    """A LeadSky's `weights` and `clear`, from what `shade_and_sun` gives for each plane."""
    weights = {"dni": (1.0, 0.0), "ghi": (sun.cos_zenith, 1.0), "dhi": (0.0, 1.0)}
    for plane, shares in planes.items():
        dark, lit = np.nan_to_num(shares)
        of_sky = np.array([(lit - dark) * dhi / max(sky.dni, 1), dark])
        unit = np.array([1, 0]), np.array([sun.cos_zenith, 1])
        beam, rest = global_tilted(*unit, of_sky, plane, sun, model.site.site.albedo).tolist()
        weights[plane.band] = beam, rest
    return weights, {name: a * sky.dni + b * sky.dhi for name, (a, b) in weights.items()}


def to_irradiance(
    model: SiteModel,
    targets: Targets,
    moments: FloatArray,
    lead_sky: LeadSky,
    conversion: Conversion,
    factors: FloatArray,
    diffuse: FloatArray | None = None,
) -> LeadForecast:
    """Turn one lead's moments into maps with an interval, and read them at the targets.

    `factors` turn a cell's spread into the half width of its interval, by the class of spread.
    `diffuse` is each cell's DHI in W/m², if the source has forecast that too.
    """
    sky, sun = lead_sky.sky, lead_sky.sun
    if len(moments) > 1 and not conversion.on_terrain:
        moments = onto_terrain(moments, model.nowcast_terrain, sun)
    cells, whole = len(moments), targets.whole
    if isinstance(whole, PartlyNeededGrid):
        needed = (needed_part(whole, cells),) * 2
        moments, diffuse = moments[needed], None if diffuse is None else diffuse[needed]
    index, square, seen = cv2.split(moments)
    dni, dhi = _components(index, lead_sky, conversion)
    dhi = dhi if diffuse is None else diffuse
    to_beam = sky.ghi / max(sky.dni * sun.cos_zenith, 1) if conversion.of_ghi else 1.0
    spread, half = np.empty_like(index), np.empty_like(index)
    _spread(to_beam, sky.dni, factors, _HALF_WIDTHS, index, square, dni, spread, half)

    def full(image: FloatArray) -> FloatArray:
        if isinstance(whole, PartlyNeededGrid):
            return onto_needed(image, whole, cells).ravel()
        size = targets.shape[::-1]
        return (image if image.shape == targets.shape else cv2.resize(image, size)).ravel()

    dni, half, spread, seen = full(dni), full(half), full(spread), full(seen)
    even = dhi is None
    terms = [(a, 0, b * lead_sky.dhi) if even else (a, b, 0) for a, b in lead_sky.weights.values()]
    maps, flags = np.empty((len(terms) + 2, dni.size), np.int16), np.empty(dni.size, np.uint8)
    common = int(conversion.flags) | _LOW_SUN * (sun.elevation < LOW_SUN_BELOW)
    given = dni, dni if dhi is None else full(dhi), half, seen, np.array(terms, np.float32)
    _to_bands(*given, np.float32(sky.dni), common, maps, flags)

    means, found = targets.means, np.empty((len(terms) + 3, len(targets.names)))
    _at_targets(means.cells, means.sizes, maps[:-2], dni, half, spread, max(sky.dni, 1.0), found)
    names = *lead_sky.weights, "dni_low", "dni_high"
    bands: Bands = dict(zip(names, maps.reshape(-1, *targets.shape), strict=True))
    bands["flags"] = flags.reshape(targets.shape)
    by_band = dict(zip(lead_sky.weights, found[:-3], strict=True))
    return LeadForecast(bands, by_band, found[-3], found[-2], found[-1], spread[targets.probes])


def read_cells(forecasts: Sequence[LeadForecast], band: str, cells: IntArray) -> Array:
    """A band's values in these flat `cells`, with shape (leads, cells)."""
    return np.array([forecast.bands[band].take(cells) for forecast in forecasts])


def _components(
    index: FloatArray, lead_sky: LeadSky, conversion: Conversion
) -> tuple[FloatArray, FloatArray | None]:
    """DNI and DHI in W/m² from a clear-sky index. DHI is None if it is the same in every cell."""
    sky, sun = lead_sky.sky, lead_sky.sun
    if not conversion.of_ghi:
        return np.minimum(index, MOST_BEAM) * np.float32(sky.dni), None
    ghi = index * np.float32(sky.ghi)
    if conversion.decomposed:
        dni = tabulated_beam(ghi, sun, sky, None)
    else:
        dni = split_ghi(ghi, sun, sky, lead_sky.dhi).astype(np.float32, copy=False)
    return dni, ghi - dni * sun.cos_zenith


@compiled
def _spread(
    to_beam: float,
    clear: float,
    factors: FloatArray,
    unit_widths: FloatArray,
    index: FloatArray,
    square: FloatArray,
    dni: FloatArray,
    spread: FloatArray,
    half: FloatArray,
) -> None:
    """Each cell's `spread`, and its interval's `half` width by the `factors` of its classes."""
    index, square, dni = index.ravel(), square.ravel(), dni.ravel()
    spread, half, widths = spread.ravel(), half.ravel(), np.empty(len(unit_widths), np.float32)
    for k in range(len(widths)):
        width = 0.0
        for kind in range(unit_widths.shape[1]):
            width += unit_widths[k, kind] * factors[kind]
        widths[k] = width * clear
    zero, scale, last = np.float32(0), np.float32(1 / _SPREAD_STEPS[1]), np.float32(len(widths) - 1)
    for k in range(len(index)):
        spread[k] = np.sqrt(max(square[k] - index[k] * index[k], zero)) * np.float32(to_beam)
    for k in range(len(index)):
        step = spread[k] * scale + np.float32(0.5)
        half[k] = widths[np.uint32(step if step < last else last)]
    for k in range(len(index)):
        error = dni[k] * np.float32(RADIOMETER_ERROR)
        half[k] = np.sqrt(half[k] * half[k] + error * error)


@compiled
def _to_bands(
    dni: FloatArray,
    dhi: FloatArray,
    half: FloatArray,
    seen: FloatArray,
    terms: FloatArray,
    clear: np.float32,
    common: int,
    maps: Array,
    flags: Array,
) -> None:
    """Fill the `maps` of the bands, each by its weights and constant, then the interval's ends."""
    for band in range(len(terms)):
        own, beam, rest, constant = maps[band], terms[band, 0], terms[band, 1], terms[band, 2]
        for k in range(len(dni)):
            own[k] = np.int32(np.rint(dni[k] * beam + dhi[k] * rest + constant))
    low, high, zero, nearest = maps[-2], maps[-1], np.float32(0), np.float32(0.5)
    for k in range(len(dni)):
        brightest = max(dni[k], clear) * np.float32(1 + 2 * RADIOMETER_ERROR)
        low[k] = np.int32(max(dni[k] - half[k], zero) + nearest)
        high[k] = np.int32(min(dni[k] + half[k], brightest) + nearest)
    shaded, unobserved = np.float32(SHADED_BELOW * max(float(clear), 1)), np.float32(UNOBSERVED)
    for k in range(len(dni)):
        own_flags = (_SHADED if dni[k] < shaded else 0) | (_FILLED if seen[k] < unobserved else 0)
        flags[k] = common | own_flags


@compiled
def _at_targets(
    cells: Array,
    sizes: IntArray,
    maps: Array,
    dni: FloatArray,
    half: FloatArray,
    spread: FloatArray,
    clear: float,
    found: FloatArray,
) -> None:
    """Each target's mean of the `maps`, then its half width, shaded fraction and variance."""
    start, scale = 0, 1 / clear
    for target in range(len(sizes)):
        own, start = cells[start : start + sizes[target]], start + sizes[target]
        for band in range(len(maps)):
            total = 0
            for cell in own:
                total += maps[band, cell]
            found[band, target] = total / len(own)
        width = shaded = level = square = 0.0
        for cell in own:
            mean, variance = dni[cell] * scale, spread[cell] ** 2
            # A cell is taken to be either in full sun or in a shadow of one depth.
            lost = max(1 - mean, 0.0)
            depth = lost**2 + variance
            shaded += lost**2 / depth if depth > (1 - SHADED_BELOW) * (lost + 1e-6) else 0.0
            width, level, square = width + half[cell], level + mean, square + (mean**2 + variance)
        found[-3, target], found[-2, target] = width / len(own), shaded / len(own)
        found[-1, target] = square / len(own) - (level / len(own)) ** 2

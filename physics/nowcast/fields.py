"""From one lead's moments to its bands, and to their values at the targets."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from ...schemas.arrays import FloatArray
from ...schemas.flags import LOW_SUN_BELOW, SHADED_BELOW, CellFlag
from ..bands import Bands
from ..model import SiteModel
from ..radiometry.clearsky import ClearSky, ineichen
from ..radiometry.conditions import Conditions
from ..radiometry.sun import Sun, sun_at
from ..radiometry.transposition import decompose, global_tilted, sky_diffuse
from .intervals import INSTRUMENTS, half_width
from .sights import onto_terrain
from .targets import Targets

_SPREAD_STEPS = np.arange(256) / 400


@dataclass(frozen=True)
class Ahead:
    """The sky at one lead, for a DHI that keeps its share of the clear sky's.

    Each band is DNI and DHI times its two `weights`. `clear` holds its value without a shadow.
    """

    lead: int
    sun: Sun
    sky: ClearSky
    dhi: float
    weights: dict[str, tuple[float, float]]
    clear: dict[str, float]


@dataclass(frozen=True)
class Recipe:
    """How a source's moments are read: as shares of the clear sky's DNI, or `of_ghi`."""

    flags: int
    of_ghi: bool = False
    decomposed: bool = False


@dataclass(frozen=True)
class Field:
    """One lead. `means` goes by band, and like the next three has an element for each target.

    `unevenness` is the cells' variance of transmittance. `spread` is at the probes.
    """

    bands: Bands
    means: dict[str, FloatArray]
    half_width: FloatArray
    shaded: FloatArray
    unevenness: FloatArray
    spread: FloatArray


def look_ahead(model: SiteModel, now: Conditions, dhi: float) -> list[Ahead]:
    """A plane's diffuse light is linear in DNI: a forecast is a mix of sun and shadow."""
    place, leads, found = model.site.site, model.site.nowcasts.leads, []
    suns = [sun_at(place, now.time + lead) for lead in leads]
    skies = [ineichen(sun, place.altitude, now.turbidity.value) for sun in suns]
    diffuse = [dhi * sky.dhi / max(skies[0].dhi, 1e-3) for sky in skies]
    ends = {
        plane: [
            sky_diffuse(
                np.array([0, skies[k].dni]),
                np.full(2, diffuse[k]),
                plane,
                suns[k],
                model.transposition,
            )
            / max(diffuse[k], 1e-3)
            for k in (0, -1)
        ]
        for plane in model.site.planes
    }
    for lead, sun, sky, level in zip(leads, suns, skies, diffuse, strict=True):
        weights = {"dni": (1.0, 0.0), "ghi": (sun.rise, 1.0), "dhi": (0.0, 1.0)}
        for plane, (first, last) in ends.items():
            dark, lit = np.nan_to_num(first + (last - first) * lead / leads[-1])
            of_sky = np.array([(lit - dark) * level / max(sky.dni, 1), dark])
            unit = np.array([1, 0]), np.array([sun.rise, 1])
            beam, rest = global_tilted(*unit, of_sky, plane, sun, place.albedo).tolist()
            weights[plane.band] = beam, rest
        clear = {name: a * sky.dni + b * sky.dhi for name, (a, b) in weights.items()}
        found.append(Ahead(lead, sun, sky, level, weights, clear))
    return found


def render(
    model: SiteModel,
    targets: Targets,
    moments: FloatArray,
    ahead: Ahead,
    recipe: Recipe,
    factors: FloatArray,
) -> Field:
    """`factors` are this lead's, as Errors gives them."""
    sky, sun = ahead.sky, ahead.sun
    if len(moments) > 1:
        moments = onto_terrain(moments, model.wide_terrain, sun)
    index, square, seen = (part.reshape(moments.shape[:2]) for part in cv2.split(moments))
    spread = np.sqrt(np.maximum(square - index**2, 0))
    dni, dhi = _components(index, ahead, recipe)
    if recipe.of_ghi:
        spread *= np.float32(sky.ghi / max(sky.dni * sun.rise, 1))
    through = dni / np.float32(max(sky.dni, 1))
    table = (half_width(_SPREAD_STEPS, factors) * sky.dni).astype(np.float32)
    steps = cv2.convertScaleAbs(spread, alpha=1 / _SPREAD_STEPS[1])
    # Not cv2.magnitude, whose last digit depends on where in memory its input lies.
    half = np.sqrt(np.square(cv2.LUT(steps, table)) + np.square(dni * INSTRUMENTS))

    def full(image: FloatArray) -> FloatArray:
        return image if image.shape == targets.shape else cv2.resize(image, targets.shape[::-1])

    dni, half, spread, through = full(dni), full(half), full(spread), full(through)
    diffuse = dni if dhi is None else full(dhi)
    bands = {}
    for name, (beam, rest) in ahead.weights.items():
        own = (0, rest * ahead.dhi) if dhi is None else (rest, 0)
        bands[name] = cv2.addWeighted(dni, beam, diffuse, *own, dtype=cv2.CV_16S)
    brightest = np.maximum(dni, np.float32(sky.dni)) * np.float32(1 + 2 * INSTRUMENTS)
    bands["dni_low"] = (np.maximum(dni - half, 0) + 0.5).astype(np.int16)
    bands["dni_high"] = (np.minimum(dni + half, brightest) + 0.5).astype(np.int16)
    flags = recipe.flags | CellFlag.LOW_SUN * (sun.elevation < LOW_SUN_BELOW)
    bands["flags"] = np.uint8(flags) | (through < SHADED_BELOW) * np.uint8(CellFlag.SHADED)
    bands["flags"] |= (full(seen) < 0.25) * np.uint8(CellFlag.INTERPOLATED)

    means = targets.means
    mean_through, cell_spread = means.take(through), means.take(spread)
    lost = np.maximum(1 - mean_through, 0)
    # A cell is taken to be either in full sun or in a shadow of one depth.
    depth = (lost**2 + cell_spread**2) / (lost + 1e-6)
    shaded = lost / (depth + 1e-6) * (depth > 1 - SHADED_BELOW)
    return Field(
        bands,
        {name: means(bands[name]) for name in ahead.weights},
        means(half),
        means.over(shaded),
        means.over(mean_through**2 + cell_spread**2) - means.over(mean_through) ** 2,
        spread.ravel()[targets.probes],
    )


def _components(
    index: FloatArray, ahead: Ahead, recipe: Recipe
) -> tuple[FloatArray, FloatArray | None]:
    """DNI, and DHI unless it is `ahead`'s in every cell."""
    sky, sun = ahead.sky, ahead.sun
    if not recipe.of_ghi:
        return np.minimum(index, 1.1) * np.float32(sky.dni), None
    ghi = index * np.float32(sky.ghi)
    if recipe.decomposed:
        levels = np.linspace(0, 1.6 * sky.ghi + 1, 65)
        dni = np.interp(ghi, levels, decompose(levels, sun, sky)[0]).astype(np.float32)
    else:
        dni = np.clip((ghi - ahead.dhi) / max(sun.rise, 0.02), 0, 1.1 * sky.dni)
    return dni, ghi - dni * sun.rise

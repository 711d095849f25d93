"""Irradiance on horizontal and tilted planes, and the split of GHI into DNI and DHI."""

import math
from functools import cache

import cv2
import numpy as np
import pvlib

from ...schemas.arrays import FloatArray
from ...schemas.site import Plane, Transposition
from ..geometry.grid import Grid
from ..geometry.pose import unit_vector
from ..numerics.caching import site_cache
from ..numerics.compiled import compiled
from .clearsky import ClearSky
from .sun import Sun

_COS_85 = math.sin(math.radians(5))
_ERBS_LOWEST, _ERBS_FLOOR = 3, 0.065
"""As in pvlib: the sun's elevation below which Erbs gives no DNI, and the floor of the cosine of
the zenith angle in the clearness index.
"""


CIRCUMSOLAR_PATCH = 200.0
"""About the metres of a low cloud layer that lie within 5° of the sun."""


LEAST_COS_ZENITH = 0.02
"""The floor of the cosine of the zenith angle, wherever GHI minus DHI is divided by it."""


MOST_BEAM = 1.1
"""The most DNI that is derived from GHI, as a share of the clear sky's.

More is light from cloud edges.
"""


def global_horizontal(dni: FloatArray, dhi: FloatArray, sun: Sun) -> FloatArray:
    """GHI in W/m² (Kuhn et al. 2017, Eq. 18)."""
    return dni * sun.cos_zenith + dhi


def facing(plane: Plane, sun: Sun) -> Plane:
    """The plane as it stands under this sun. A tracker lies at rest while the sun is down."""
    return _turned(plane, sun) if plane.tracker else plane


@site_cache(256)
def _turned(plane: Plane, sun: Sun) -> Plane:
    tracker = plane.tracker.model_dump() if plane.tracker else {}
    tilt, azimuth = tracker["axis_tilt"], tracker["axis_azimuth"]
    if sun.elevation > 0:
        found = pvlib.tracking.singleaxis(90 - sun.elevation, sun.azimuth, **tracker)
        tilt, azimuth = (np.ravel(found[f"surface_{angle}"])[0] for angle in ("tilt", "azimuth"))
    return Plane(id=plane.id, tilt=float(tilt), azimuth=float(azimuth))


def aoi_projection(plane: Plane, sun: Sun) -> float:
    """The cosine of the beam's angle of incidence on a plane, and 0 with the sun behind it."""
    plane = facing(plane, sun)
    return max(float(unit_vector(plane.azimuth, 90 - plane.tilt) @ sun.vector), 0.0)


def skartveit_olseth(dni: FloatArray, dhi: FloatArray, plane: Plane, sun: Sun) -> FloatArray:
    """Sky diffuse irradiance on a plane under a free horizon (Skartveit and Olseth 1986).

    A share A = DNI / I₀ of DHI comes from the sun's direction, Z = max(0.3 - 2A, 0) from the
    zenith, and the rest from the whole sky. The sun counts as at least 5° high.
    """
    cos_tilt = math.cos(math.radians(facing(plane, sun).tilt))
    solar = np.clip(dni / sun.dni_extra, 0, 1)
    zenith = np.maximum(0.3 - 2 * solar, 0)
    return dhi * (
        solar * aoi_projection(plane, sun) / max(sun.cos_zenith, _COS_85)
        + zenith * max(cos_tilt, 0)
        + (1 - solar - zenith) * (1 + cos_tilt) / 2
    )


def ma_iqbal(dni: FloatArray, dhi: FloatArray, plane: Plane, sun: Sun) -> FloatArray:
    """Sky diffuse irradiance on a plane (Ma and Iqbal 1983).

    A share of DHI that equals the clearness index comes from the sun's direction, and the rest
    from the whole sky. The sun counts as at least 5° high.
    """
    cos_zenith = max(sun.cos_zenith, _COS_85)
    solar = np.clip(global_horizontal(dni, dhi, sun) / (sun.dni_extra * cos_zenith), 0, 1)
    even = (1 + math.cos(math.radians(facing(plane, sun).tilt))) / 2
    return dhi * (solar * aoi_projection(plane, sun) / cos_zenith + (1 - solar) * even)


def sky_diffuse(
    dni: FloatArray, dhi: FloatArray, plane: Plane, sun: Sun, model: Transposition
) -> FloatArray:
    """The sky diffuse irradiance on a plane in W/m², by the transposition model of this name."""
    if model == "skartveit-olseth":
        return skartveit_olseth(dni, dhi, plane, sun)
    dhi, plane = np.maximum(dhi, 1e-3), facing(plane, sun)
    return pvlib.irradiance.get_sky_diffuse(
        plane.tilt,
        plane.azimuth,
        min(90 - sun.elevation, 89.9),
        sun.azimuth,
        dni,
        global_horizontal(dni, dhi, sun),
        dhi,
        dni_extra=sun.dni_extra,
        model=model,
    )


def diffuse_by_cell(
    dni: FloatArray, dhi: FloatArray, plane: Plane, sun: Sun, model: Transposition, grid: Grid
) -> FloatArray:
    """The sky diffuse irradiance on a plane in W/m², from each cell's own DNI and DHI.

    This is how Kuhn et al. 2017 transpose their maps.
    """
    return sky_diffuse(dni, dhi, plane, sun, model)


def diffuse_by_patch(
    dni: FloatArray, dhi: FloatArray, plane: Plane, sun: Sun, model: Transposition, grid: Grid
) -> FloatArray:
    """The sky diffuse irradiance on a plane in W/m², from maps of DNI and DHI on `grid`.

    The sky around the sun does not switch at a shadow's edge, so the model is applied to patches of
    `CIRCUMSOLAR_PATCH` metres, and scaled to each cell's DHI.
    """
    side = min(math.ceil(2 * grid.half / CIRCUMSOLAR_PATCH), grid.cells)
    beam, diffuse = (
        cv2.resize(image, (side, side), interpolation=cv2.INTER_AREA).ravel()
        for image in (dni, dhi)
    )
    share = sky_diffuse(beam, diffuse, plane, sun, model) / np.maximum(diffuse, 1e-3)
    return dhi * cv2.resize(share.astype(np.float32).reshape(side, -1), grid.shape)


def global_tilted(
    dni: FloatArray, ghi: FloatArray, sky: FloatArray, plane: Plane, sun: Sun, albedo: float
) -> FloatArray:
    """GTI in W/m²: the beam, the `sky` diffuse part, and light from level ground."""
    ground = albedo * (1 - math.cos(math.radians(facing(plane, sun).tilt))) / 2
    return dni * aoi_projection(plane, sun) + sky + ghi * ground


def decompose(ghi: FloatArray, sun: Sun, clear: ClearSky) -> tuple[FloatArray, FloatArray]:
    """DNI and DHI from GHI alone, by Erbs et al. 1982, which needs no later reading.

    Erbs is a fit to hours, and would turn the brief light from cloud edges into a beam stronger
    than the clear sky's. So DNI stops at 110 % of that, and the rest is diffuse.
    """
    ghi = np.maximum(ghi, 0)
    if sun.elevation < _ERBS_LOWEST:
        return 0.0 * ghi, ghi
    found, extra = np.empty((2, *ghi.shape)), sun.dni_extra * max(sun.cos_zenith, _ERBS_FLOOR)
    given = extra, sun.cos_zenith, MOST_BEAM * clear.dni
    _decompose(ghi.ravel(), *_erbs(), *given, found.reshape(2, -1))
    return found[0], found[1]


@compiled
def _decompose(
    ghi: FloatArray,
    indices: FloatArray,
    shares: FloatArray,
    extra: float,
    cos_zenith: float,
    most: float,
    found: FloatArray,
) -> None:
    """Interpolate the direct `shares` between clearness `indices` at most 0.001 apart."""
    for k in range(len(ghi)):
        index = min(ghi[k] / extra, indices[-1]) if ghi[k] > 0 else 0.0
        below = min(max(int(index * 1000) - 1, 0), len(indices) - 2)
        while indices[below + 1] < index:
            below += 1
        along = max(index - indices[below], 0.0) / (indices[below + 1] - indices[below])
        direct = shares[below] + along * (shares[below + 1] - shares[below])
        found[0, k] = np.minimum(ghi[k] * direct / cos_zenith, most)
        found[1, k] = ghi[k] - found[0, k] * cos_zenith


@cache
def _erbs() -> tuple[FloatArray, FloatArray]:
    """Clearness indices, and the share of GHI that pvlib's Erbs model makes direct at each."""
    ends = np.add.outer([0.22, 0.8], [-1e-9, 1e-9]).ravel()  # The model has a step at both.
    ghi = np.union1d(np.arange(0.0005, 0.8, 0.001), ends) * pvlib.irradiance.get_extra_radiation(1)
    split = pvlib.irradiance.erbs(np.append(1e-9, ghi), 0, 1)
    return split["kt"], split["dni"] / (split["dni"] + split["dhi"])


def split_ghi(ghi: FloatArray, sun: Sun, clear: ClearSky, dhi: float | None) -> FloatArray:
    """The DNI in W/m² that goes with a GHI, by the measured `dhi`, or else by `decompose`."""
    if dhi is None:
        return decompose(ghi, sun, clear)[0]
    return np.clip((ghi - dhi) / max(sun.cos_zenith, LEAST_COS_ZENITH), 0, MOST_BEAM * clear.dni)


def tabulated_beam(ghi: FloatArray, sun: Sun, clear: ClearSky, dhi: float | None) -> FloatArray:
    """As `split_ghi`, by a table of 65 steps up to 1.6 times the clear sky's GHI."""
    step, table = _beam_table(sun, clear, dhi)
    ghi = np.ascontiguousarray(ghi, np.float32)
    _look_up(table, np.float32(1 / step), ghi.ravel(), (found := np.empty_like(ghi)).ravel())
    return found


@site_cache(128)
def _beam_table(sun: Sun, clear: ClearSky, dhi: float | None) -> tuple[float, FloatArray]:
    step = (1.6 * clear.ghi + 1) / 64
    return step, split_ghi(step * np.arange(65), sun, clear, dhi).astype(np.float32)


@compiled
def _look_up(table: FloatArray, scale: np.float32, values: FloatArray, found: FloatArray) -> None:
    last = np.float32(len(table) - 1)
    for k in range(len(values)):
        place = min(values[k] * scale, last) if values[k] > 0 else np.float32(0)
        below = min(int(place), len(table) - 2)
        between = table[below] + (place - np.float32(below)) * (table[below + 1] - table[below])
        found[k] = values[k] if np.isnan(values[k]) else between

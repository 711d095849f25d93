"""Checks a source's estimates and forecasts, and converts them to what the step takes.

What is malformed raises a ValueError or a TypeError, which becomes that source's Failure.
"""

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ...schemas.arrays import Array, FloatArray
from ...schemas.flags import CellFlag
from ..nowcast.irradiance import Conversion
from ..nowcast.targets import targets_of
from ..numerics.filling import fill_nearest
from ..radiometry.sun import sun_at
from ..radiometry.transposition import MOST_BEAM, decompose
from ..results import Irradiance, Motion
from .interface import Estimate, Forecast, Inputs, MomentForecast, Source, SourceProducts

LOWEST = -50
"""W/m². A model may undershoot 0 by this much, which is taken as 0."""
HIGHEST = 2200
"""W/m². It is about BSRN's physically possible limit of GHI under a sun at the zenith."""
USUAL_SPREAD = 0.1
"""The share of the clear sky that a forecast's error is taken as, until outcomes tell."""
_LEAST_COS_ZENITH = 0.05
"""Under a lower sun, GHI minus DHI gives no DNI. The radiometers have the same limit."""
_DECOMPOSED = np.uint8(CellFlag.DECOMPOSED)


def to_products(source: Source[Any], estimate: Estimate | None, inputs: Inputs) -> SourceProducts:
    """Check an estimate, and complete it to DNI and DHI on the grid or at the sensors."""
    if estimate is None or isinstance(estimate, SourceProducts):
        return estimate or SourceProducts()
    if not isinstance(estimate, Estimate):
        raise TypeError(f"update must give an Estimate or None, not {type(estimate).__name__}")
    motion, findings = estimate.motion, estimate.findings
    if motion is not None and not (isinstance(motion, Motion) and math.isfinite(motion.speed)):
        raise TypeError(f"an estimate's motion must be a finite Motion, not {motion!r}")
    if isinstance(findings, str) or not all(isinstance(text, str) for text in findings):
        raise TypeError("an estimate's findings must be a list of sentences")
    irradiance = _irradiance(source, estimate, inputs)
    return SourceProducts.of(
        irradiance,
        motion=motion,
        motions=[motion] if motion else [],
        findings=[text if ": " in text else f'source "{source.name}": {text}' for text in findings],
        details=estimate.details,
        trusted=bool(estimate.trusted),
    )


def _irradiance(source: Source[Any], estimate: Estimate, inputs: Inputs) -> Irradiance | None:
    given = _arrays(source, estimate, ("ghi", "dni", "dhi"), (), inputs)
    if not given:
        return None
    if len(given) == 3 or set(given) == {"dhi"}:
        raise ValueError("an estimate must have ghi or dni, or two of ghi, dni and dhi")
    now, shape = inputs.conditions, max((one.shape for one in given.values()), key=len)
    shape = shape or (inputs.grid.shape if source.maps else (len(inputs.points),))
    given = {name: np.broadcast_to(one, shape) for name, one in given.items()}
    cos_zenith, flags = now.sun.cos_zenith, _flags(estimate.flags, shape)
    if "dni" in given and "ghi" in given:
        dni = np.minimum(given["dni"], given["ghi"] / max(cos_zenith, 1e-6))
    elif "dni" in given:
        dni = given["dni"]
    elif "dhi" in given:
        beam = (given["ghi"] - given["dhi"]) / max(cos_zenith, _LEAST_COS_ZENITH)
        dni = np.clip(beam, 0, MOST_BEAM * now.clear.dni)
    else:
        dni, flags = decompose(given["ghi"], now.sun, now.clear)[0], flags | _DECOMPOSED
    if "ghi" in given:
        dhi = np.maximum(given["ghi"] - dni * cos_zenith, 0)
    else:
        dhi = given.get("dhi", 0 * dni + (now.dhi if math.isfinite(now.dhi) else now.clear.dhi))
    dni, dhi, known = dni.astype(np.float32), dhi.astype(np.float32), np.isfinite(dni + dhi)
    if not known.any():
        return None
    if dni.ndim == 2 and not known.all():
        dni, dhi = fill_nearest(dni, known), fill_nearest(dhi, known)
    return Irradiance(dni, dhi, flags | ~known * np.uint8(CellFlag.INTERPOLATED))


def to_moments(
    source: Source[Any], forecast: Forecast | MomentForecast, inputs: Inputs
) -> MomentForecast:
    """Check a forecast, and turn it into the moments of a clear-sky index."""
    if isinstance(forecast, MomentForecast):
        return forecast
    if not isinstance(forecast, Forecast):
        raise TypeError(f"forecast must give a Forecast or None, not {type(forecast).__name__}")
    leads = inputs.leads
    given = _arrays(source, forecast, ("ghi", "dni", "spread"), (len(leads),), inputs)
    if not given.keys() - {"spread"}:
        raise ValueError("a forecast must have ghi or dni")
    axes = max(one.ndim for one in given.values())
    more = (1,) * (axes - 1)
    padded = (one if one.ndim == axes else one.reshape(-1, *more) for one in given.values())
    given = dict(zip(given, np.broadcast_arrays(*padded), strict=True))
    band = "dni" if "dni" in given else "ghi"
    clear = [max(getattr(inputs.clear_sky(lead), band), 1) for lead in leads]
    clear_sky = np.array(clear, np.float32).reshape(-1, *more)
    index = given[band] / clear_sky
    spread = given["spread"] / clear_sky if "spread" in given else USUAL_SPREAD
    parts = [index, index**2 + spread**2]
    if band == "dni" and "ghi" in given:
        suns = [sun_at(inputs.model.site.site, inputs.time + lead) for lead in leads]
        cos_zenith = np.array([sun.cos_zenith for sun in suns], np.float32)
        beam = np.minimum(index, MOST_BEAM) * clear_sky * cos_zenith.reshape(-1, *more)
        parts.append(np.maximum(given["ghi"] - beam, 0))
    known = np.isfinite(np.sum(parts, axis=0))
    if not (some := known.reshape(len(leads), -1).any(axis=1)).all():
        raise ValueError(f"a forecast has no value at lead {leads[some.argmin()]}. Give it one")
    values = np.stack([*parts[:2], known, *parts[2:]], axis=-1, dtype=np.float32)
    images = [_to_image(own, seen, inputs) for own, seen in zip(values, known, strict=True)]
    decomposed = band == "ghi" and not inputs.conditions.has_dhi
    flags = int(_flags(forecast.flags, ())) | CellFlag.DECOMPOSED * (band == "ghi")
    return MomentForecast(
        [np.ascontiguousarray(image[..., :3]) for image in images],
        Conversion(flags, band == "ghi", decomposed, on_terrain=True),
        known=known if axes == 2 else None,
        dhi=[image[..., 3].copy() for image in images] if len(parts) == 3 else None,
    )


def _to_image(values: FloatArray, known: Array, inputs: Inputs) -> FloatArray:
    """One lead's values as an image without gaps. Its third channel tells where they were known."""
    if known.ndim == 0:
        return values[None, None]
    if known.ndim == 2:
        image = values if known.all() else fill_nearest(values, known)
        image[..., 2] = known
        return image
    targets, points, values = targets_of(inputs.model), inputs.points[known], values[known]
    places = targets.whole.centres() if targets.whole else inputs.points[None]
    image = values[KDTree(points).query(places)[1]]
    image[..., 2] = 0
    cells = targets.whole.index(points) if targets.whole else np.flatnonzero(known)
    image.reshape(-1, values.shape[1])[cells[cells >= 0]] = values[cells >= 0]
    return image


def _arrays(
    source: Source[Any], given: object, names: tuple[str, ...], leads: tuple[int, ...], at: Inputs
) -> dict[str, FloatArray]:
    """Those of these arrays that are `given`, as copies whose shapes and ranges are checked."""
    places = {"the site": (), "the points": (len(at.points),), "the grid": at.grid.shape}
    shapes, found = {name: (*leads, *shape) for name, shape in places.items()}, {}
    for name in (name for name in names if getattr(given, name) is not None):
        array = np.ma.filled(np.ma.asarray(getattr(given, name), np.float32), np.nan)
        if array.shape not in shapes.values():
            wanted = ", or ".join(f"{shape} for {place}" for place, shape in shapes.items())
            raise ValueError(f"{name} has shape {array.shape}, but must have {wanted}")
        if array.shape == shapes["the grid"] and not source.maps:
            raise ValueError(f"{name} is a map, so set maps = True in the source's class")
        if (wrong := array[(array < LOWEST) | (array > HIGHEST)]).size:
            raise ValueError(f"{name} holds {wrong[0]:g}, but must be from 0 to {HIGHEST} W/m²")
        found[name] = np.maximum(array, 0)
    if len({array.shape for array in found.values()} - {leads}) > 1:
        raise ValueError(f"{' and '.join(found)} must all be at the points, or all on the grid")
    return found


def _flags(flags: Any, shape: tuple[int, ...]) -> Array:
    bits = np.asarray(flags)
    if bits.dtype.kind not in "iu" or bits.shape not in ((), shape) or (bits != bits % 256).any():
        raise ValueError(f"flags must be bits of CellFlag, with shape () or {shape}")
    return bits.astype(np.uint8)

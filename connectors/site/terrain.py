"""Terrain from a GeoTIFF, in the site's ground coordinates."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from scipy import ndimage

from ...physics.geometry.grid import Grid, Terrain
from ...schemas.arrays import FloatArray
from ...schemas.errors import UsageError

DATUM_TOLERANCE = 10.0
"""Metres by which a site's altitude and a terrain model may differ and both be right."""
_FOOT = 0.3048
_UNITS = {
    r"us.*(?:f(?:oo|ee)?t)|f(?:oo|ee)?t.*us": 1200 / 3937,
    r".*f(?:oo|ee)?t.*": _FOOT,
    r"m|met(?:er|re)s?": 1.0,
    r"dm|decimet.*": 0.1,
    r"cm|centimet.*": 0.01,
    r"mm|millimet.*": 0.001,
}
_VOIDS = (-999, -9999, 9999, -32767, -32768, 32767, 65535)
"""What programs write for a void, whether or not the file says so."""
_MOST_PIXELS, _ABOVE_THE_SEA = 4096, 50
"""Pixels that are read along one side, and the metres of lowest ground above which 0 is a void."""


def read_terrain(path: Path, crs: str, grid: Grid, altitude: float) -> Terrain:
    """Read altitudes in any CRS and unit as metres above `altitude`.

    Voids take their nearest value. Raises UsageError.
    """
    import rasterio

    if not path.is_file():
        raise UsageError(f"cannot read {path}: No such file")
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path, driver="GTiff") as tiff:
            if tiff.crs is None:
                raise UsageError(f"{path} does not say which CRS it is in")
            own = pyproj.CRS(tiff.crs.to_wkt(version="WKT2_2019"))
            units = _units(own, tiff.units[0] or tiff.tags(1).get("units"))
            values = _resample(tiff, own.to_2d(), crs, grid, min(units, default=1.0))
    except (rasterio.errors.RasterioError, pyproj.exceptions.ProjError) as error:
        raise UsageError(f"{path} is not a readable GeoTIFF: {error}") from None
    if (holes := np.isnan(values)).all():
        raise UsageError(f"{path} holds no altitude within the maps. Check the site's position.")
    nearest = ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True)
    options = [
        Terrain(grid, values[tuple(nearest)] * np.float32(unit) - np.float32(altitude))
        for unit in units or (1.0, _FOOT)
    ]
    terrain, *others = options if not units else sorted(options, key=lambda t: abs(misfit(t)))
    off, fits = misfit(terrain), [abs(misfit(other)) <= DATUM_TOLERANCE for other in others]
    if not units and abs(off) > 3 * DATUM_TOLERANCE and any(fits):
        cure = "It would fit in feet. If they are, say so with gdal_edit -units ft."
    elif units[1:] and abs(off) > DATUM_TOLERANCE:
        cure = "It is not clear whether it is in feet or metres. Check altitude, and its unit."
    elif abs(off) > DATUM_TOLERANCE and any("llipsoid" in axis.name for axis in own.axis_info):
        cure = (
            "Its heights are above the ellipsoid, and altitudes are above sea level. "
            "Convert it, as with gdalwarp -t_srs EPSG:4326+3855."
        )
    else:
        return terrain
    raise UsageError(f"{path}: {describe_misfit(off, altitude)}. {cure}")


def misfit(terrain: Terrain) -> float:
    """The metres by which the ground around the site's origin is above the site's altitude."""
    middle = terrain.grid.cells // 2
    near = terrain.heights[middle - 2 : middle + 2, middle - 2 : middle + 2]
    return float(np.clip(0, near.min(), near.max()))


def describe_misfit(off: float, altitude: float) -> str:
    side = "above" if off > 0 else "below"
    return (
        f"at the origin its ground is {abs(off):.0f} m {side} the site's altitude of {altitude:g}"
    )


def _units(crs: pyproj.CRS, band: str | None) -> list[float]:
    """The metres in each unit that the file may be in. A map in feet may have either."""
    named = [m for name, m in _UNITS.items() if re.fullmatch(name, (band or "").lower())][:1]
    upward = [axis.unit_conversion_factor for axis in crs.axis_info if axis.direction == "up"]
    stated = list({round(unit, 5): unit for unit in (*named, *upward)}.values())
    level = crs.axis_info[0].unit_conversion_factor if crs.is_projected else 1
    return stated or ([level, 1.0] if level != 1 else [])


def _resample(tiff: Any, own: pyproj.CRS, crs: str, grid: Grid, unit: float) -> FloatArray:
    """The file's values on the grid. Voids are NaN, and are taken out before they can blend in."""
    from rasterio import Affine
    from rasterio.warp import Resampling, reproject
    from rasterio.windows import Window

    values = np.full(grid.shape, np.nan, np.float32)
    east, north = np.meshgrid(*[np.linspace(-1, 1, 9) * (grid.half + 2 * grid.resolution)] * 2)
    x, y = pyproj.Transformer.from_crs(crs, own, always_xy=True).transform(east, north)
    if own.is_geographic and tiff.bounds.right > 180:
        x = x % 360
    inverse, size = ~tiff.transform, [tiff.width, tiff.height]
    pixels = np.reshape(inverse, (3, 3))[:2] @ np.stack([x, y, np.ones_like(x)]).reshape(3, -1)
    first = np.clip(np.nan_to_num(pixels.min(axis=1)) - 3, 0, size).astype(int)
    width, height = np.clip(np.nan_to_num(pixels.max(axis=1)) + 4, 0, size).astype(int) - first
    if min(width, height) < 1:
        return values
    step = math.ceil(max(width, height) / _MOST_PIXELS)
    shape = math.ceil(height / step), math.ceil(width / step)
    stored = tiff.read(1, window=Window(*first, width, height), out_shape=shape, masked=True)
    source = np.ma.filled(stored.astype(float), np.nan) * tiff.scales[0] + tiff.offsets[0]
    source[np.isin(stored.data, _VOIDS) | ~((source * unit > -500) & (source * unit < 9000))] = (
        np.nan
    )
    if (
        land := source[np.isfinite(source) & (source != 0)]
    ).size and land.min() * unit > _ABOVE_THE_SEA:
        source[source == 0] = np.nan
    window = [[width / shape[1], 0, first[0]], [0, height / shape[0], first[1]], [0, 0, 1]]
    place = Affine(*(np.reshape(tiff.transform, (3, 3)) @ window)[:2].ravel())
    reproject(
        source.astype(np.float32),
        values,
        src_transform=place,
        src_crs=own.to_wkt(),
        src_nodata=np.nan,
        dst_transform=Affine(grid.resolution, 0, -grid.half, 0, -grid.resolution, grid.half),
        dst_crs=crs,
        dst_nodata=np.nan,
        resampling=Resampling.bilinear,
    )
    return values

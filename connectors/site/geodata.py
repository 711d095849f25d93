"""Terrain from a GeoTIFF, and polygons from GeoJSON, in the site's ground coordinates."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from scipy import ndimage

from ...physics.geometry.grid import Grid, Polygon, Terrain
from ...schemas.errors import UsageError
from ..text import read_text


def read_terrain(path: Path, crs: str, grid: Grid, altitude: float) -> Terrain:
    """Read altitudes in any CRS as heights above `altitude`. Holes take their nearest value."""
    import rasterio
    from rasterio.warp import Resampling, reproject

    if not path.is_file():
        raise UsageError(f"cannot read {path}: No such file")
    heights = np.full(grid.shape, np.nan, np.float32)
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path, driver="GTiff") as tiff:
            if tiff.crs is None:
                raise UsageError(f"{path} does not say which CRS it is in")
            reproject(
                rasterio.band(tiff, 1),
                heights,
                dst_transform=rasterio.Affine(
                    grid.resolution, 0, -grid.half, 0, -grid.resolution, grid.half
                ),
                dst_crs=crs,
                dst_nodata=np.nan,
                resampling=Resampling.bilinear,
            )
            heights = heights * tiff.scales[0] + tiff.offsets[0]
    except rasterio.errors.RasterioError as error:
        raise UsageError(f"{path} is not a readable GeoTIFF: {error}") from None
    holes = ~((heights > -500) & (heights < 9000))
    if holes.all():
        raise UsageError(f"{path} holds no altitude within the maps. Check the site's position.")
    nearest = ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True)
    return Terrain(grid, heights[tuple(nearest)] - np.float32(altitude))


def read_polygons(path: Path, crs: str, need_ids: bool) -> dict[str, tuple[Polygon, ...]]:
    """Polygons by their `id`. Features that share one form one area."""
    try:
        document = json.loads(read_text(path))
        # RFC 7946 dropped `crs`, but GIS programs still write it for projected layers.
        source = (document.get("crs") or {}).get("properties", {}).get("name", "OGC:CRS84")
        project = pyproj.Transformer.from_crs(source, crs, always_xy=True).transform
        found: dict[str, tuple[Polygon, ...]] = {}
        for number, feature in enumerate(document.get("features", [document]), 1):
            name = (feature.get("properties") or {}).get("id", feature.get("id"))
            if name is None and need_ids:
                raise UsageError(f'{path}: feature {number} has no property "id"')
            polygons = tuple(
                tuple(np.stack(project(*np.array(ring, float).T[:2]), -1) for ring in rings)
                for rings in _polygons(feature.get("geometry") or feature, path, number)
            )
            if not all(np.isfinite(ring).all() and len(ring) > 2 for p in polygons for ring in p):
                raise UsageError(f"{path}: feature {number} is not a ring of [longitude, latitude]")
            found[str(name).strip()] = found.get(str(name).strip(), ()) + polygons
    except json.JSONDecodeError as error:
        raise UsageError(f"{path} is not valid JSON: {error}") from None
    except (AttributeError, KeyError, TypeError, ValueError, pyproj.exceptions.ProjError) as error:
        raise UsageError(f"{path} is not GeoJSON with polygons: {error}") from None
    return found


def _polygons(geometry: dict[str, Any], path: Path, number: int) -> list[Any]:
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        raise UsageError(f"{path}: feature {number} is a {geometry['type']}, not a polygon")
    corners = geometry["coordinates"]
    polygons = [corners] if geometry["type"] == "Polygon" else corners
    return [[r if r[0] == r[-1] else [*r, r[0]] for r in rings if r] for rings in polygons]

"""Polygons from GeoJSON, in the site's ground coordinates."""

import json
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from ...physics.geometry.grid import Polygon, to_degrees, united
from ...schemas.errors import UsageError
from ...schemas.text import printable
from ..text import read_text

_REACH = 1.0
"""Degrees from the site, beyond which a polygon is cut off before it is projected."""


def read_polygons(path: Path, crs: str, need_ids: bool) -> dict[str, tuple[Polygon, ...]]:
    """Polygons by their `id`. Features that share one form one area, and empty ones are skipped."""
    found = defaultdict(list)
    try:
        document = json.loads(read_text(path))
        # RFC 7946 dropped `crs`, but GIS programs still write it for projected layers.
        source = (document.get("crs") or {}).get("properties", {}).get("name", "OGC:CRS84")
        project = pyproj.Transformer.from_crs(source, crs, always_xy=True)
        in_degrees = pyproj.CRS(source).is_geographic
        for number, feature in enumerate(document.get("features", [document]), 1):
            geometries = list(_geometries(feature))
            parts = [part for geometry in geometries for part in _polygons(geometry)]
            if geometries and not parts:
                kind = printable(geometries[0]["type"])
                raise UsageError(f"{path}: feature {number} is a {kind}, not a polygon")
            if parts and (name := _name(feature)) is None and need_ids:
                raise UsageError(f'{path}: feature {number} has no property "id"')
            for part in parts:
                shape = _near(part, crs) if in_degrees else part
                shape = shapely.transform(shape, project.transform, interleaved=False)
                if not np.isfinite(shapely.get_coordinates(shape)).all():
                    raise UsageError(
                        f"{path}: feature {number} is not a ring of [longitude, latitude]"
                    )
                found[str(name)].append(shape)
        areas = {name: united(parts) for name, parts in found.items()}
    except json.JSONDecodeError as error:
        raise UsageError(f"{path} is not valid JSON: {error}") from None
    except RecursionError:
        raise UsageError(f"{path} is nested too deeply") from None
    except (
        AttributeError, LookupError, TypeError, ValueError,
        pyproj.exceptions.ProjError, shapely.errors.ShapelyError,
    ) as error:  # fmt: skip
        raise UsageError(f"{path} is not GeoJSON with polygons: {error}") from None
    return {
        name: tuple(tuple(map(shapely.get_coordinates, shapely.get_rings(p))) for p in area.geoms)
        for name, area in areas.items()
    }


def _name(feature: dict[str, Any]) -> str | None:
    properties = feature.get("properties") or {}
    names = [properties.get(key) for key in ("id", "ID", "Id")] + [feature.get("id")]
    name = next((name for name in names if name is not None), None)
    return None if name is None else str(name).strip()


def _geometries(item: dict[str, Any] | None) -> Iterator[dict[str, Any]]:
    """Those that hold anything, in a feature, a collection or a geometry."""
    if item and ("geometry" in item or "geometries" in item):
        for inner in item.get("geometries", [item.get("geometry")]):
            yield from _geometries(inner)
    elif item and item["coordinates"] not in ([], [[]], [[[]]]):
        yield item


def _polygons(geometry: dict[str, Any]) -> Iterator[shapely.Polygon]:
    corners = geometry["coordinates"]
    for polygon in {"Polygon": [corners], "MultiPolygon": corners}.get(geometry["type"], ()):
        if rings := [np.array([corner[:2] for corner in ring], float) for ring in polygon if ring]:
            yield shapely.Polygon(rings[0], rings[1:])


def _near(polygon: shapely.Polygon, crs: str) -> shapely.Geometry:
    """Edges are straight in degrees. Those of a polygon far larger than a site bend on its maps."""
    (latitude, longitude), (west, south, east, north) = to_degrees(crs, 0, 0), polygon.bounds
    if max(east - west, north - south) < _REACH / 10 or abs(longitude) > 180 - _REACH:
        return polygon
    box = shapely.Point(longitude, latitude).buffer(_REACH, cap_style="square")
    near = shapely.get_parts(united(polygon).intersection(box))
    near = shapely.MultiPolygon([part for part in near if part.area])
    return polygon if near.is_empty else near.segmentize(_REACH / 100)

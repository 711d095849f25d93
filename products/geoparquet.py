"""Tile footprints, areas and instruments as GeoParquet 1.1, in longitude and latitude."""

import json
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import shapely

from ..connectors.storage.store import Store
from ..physics.geometry.grid import shape_in_degrees
from ..schemas.errors import SunfieldError
from .catalogue import only_site
from .features import list_features
from .map_stack import Stack


def write_footprints(stack: Stack, path: Path) -> int:
    """Write each tile's outline. The columns `west` and `north` join it to the tile's rows."""
    names = ["west", "north", "resolution", "width", "height"]
    rows = pd.DataFrame(sorted(stack.layout.tiles, key=lambda t: (-t[1], t[0])), columns=names)
    east = rows.west + rows.width * rows.resolution
    south = rows.north - rows.height * rows.resolution
    boxes = shapely.box(rows.west, south, east, rows.north)
    rows["geometry"] = [shape_in_degrees(stack.crs, box) for box in boxes]
    return _write(rows.assign(site=stack.place.id), path)


def export_features(out: str | Path, site: str | None, areas: bool, path: Path) -> int:
    """Write the site's `areas`, or else its instruments, as they were on the latest day."""
    site = only_site(Store(out), "ticks", site)
    rows = list_features(out, site)
    rows = rows[rows.kind == "area"][["id", "geometry"]] if areas else rows[rows.kind != "area"]
    if rows.empty:
        raise SunfieldError(f'{out} holds no {"areas" if areas else "instruments"} of "{site}"')
    return _write(rows.assign(site=site), path)


def _write(rows: pd.DataFrame, path: Path) -> int:
    shapes = rows.geometry.to_numpy(object)
    column = {
        "encoding": "WKB",
        "geometry_types": sorted({shape.geom_type for shape in shapes}),
        "bbox": shapely.total_bounds(shapes).tolist(),
    }
    geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": column}}
    table = pa.Table.from_pandas(rows.assign(geometry=shapely.to_wkb(shapes)), preserve_index=False)
    pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), path)
    return len(rows)

"""Sensors, cameras, areas and users' own shapes, in degrees and on the ground."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..connectors.output.features import read_features
from ..connectors.storage.store import Store
from ..physics.geometry.grid import ground_crs, ring_in_degrees, to_degrees, to_ground
from ..schemas.clock import DAY, MICRO, Day
from ..schemas.errors import UsageError
from ..schemas.site import Place

Where = Any
"""The id of a sensor, a camera or an area; (latitude, longitude); (west, south, east, north) in
degrees; or a GeoJSON geometry or feature, or anything with a `__geo_interface__`."""

_NAMED_BY = {
    "point": ("sensor", "area"),
    "sensor": ("sensor",),
    "area": ("area",),
    "camera": ("sky", "shadow"),
}
LOCATING = ("east", "north", *_NAMED_BY)
"""The columns that tell where a row's subject is."""


def list_features(out: str | Path, site: str, day: Day | None = None) -> pd.DataFrame:
    """A site's sensors, cameras and areas on one day, as a table.

    Its columns are `id`, `kind`, a sensor's `quantity` and `role`, and a shapely `geometry` in
    degrees.
    """
    found = [
        feature["properties"] | {"geometry": shapely.geometry.shape(feature["geometry"])}
        for feature in read_features(Store(out), site, day)
    ]
    return pd.DataFrame(found, columns=["id", "kind", "quantity", "role", "geometry"])


def on_ground(shape: shapely.Geometry, place: Place) -> shapely.Geometry:
    """Project a shape in degrees to metres east and north of the site's origin."""
    crs = ground_crs(place.latitude, place.longitude)
    return shapely.transform(shape, lambda corners: to_ground(crs, corners[:, 1], corners[:, 0]))


def find_shape(out: str | Path, place: Place, where: Where, day: Day | None) -> shapely.Geometry:
    """The shape that `where` names, in metres east and north of the site's origin.

    An id stands for where that sensor, camera or area was on `day`.
    """
    if isinstance(where, str):
        known = list_features(out, place.id, day)
        if where not in set(known.id):
            there = ", ".join(known.id) or "none, so give degrees"
            raise UsageError(f'no sensor, camera or area is called "{where}". There are: {there}')
        return on_ground(known.geometry[known.id == where].iloc[0], place)
    try:
        shape = _shape(getattr(where, "__geo_interface__", where))
    except (KeyError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError):
        shape = None
    if shape is None or shape.is_empty or not shapely.box(-180, -90, 180, 90).covers(shape):
        raise UsageError(
            f"{where!r:.80} is no place. Give an id, (latitude, longitude), "
            "(west, south, east, north), or a GeoJSON shape in degrees."
        )
    return on_ground(shape, place)


def _shape(where: Any) -> shapely.Geometry:
    if not isinstance(where, Mapping):
        numbers = [float(number) for number in where]
        return shapely.Point(numbers[::-1]) if len(numbers) == 2 else shapely.box(*numbers)
    if "features" in where:
        return shapely.union_all([_shape(feature) for feature in where["features"]])
    return shapely.geometry.shape(where.get("geometry", where))


def _middle(shape: shapely.Geometry, place: Place) -> tuple[float, float]:
    """Its longitude and latitude. A shape that is cut in two at 180° has its middle there."""
    if shape.bounds[2] - shape.bounds[0] <= 180:
        return shape.centroid.coords[0]
    crs = ground_crs(place.latitude, place.longitude)
    return to_degrees(crs, *on_ground(shape, place).centroid.coords[0])[::-1]


def add_degrees(out: str | Path, place: Place, rows: pd.DataFrame) -> pd.DataFrame:
    """One site's rows, with the latitude and longitude of what each is about.

    That is its sensor, camera or cloud, the middle of its area, or else the site's origin.
    """
    found = np.tile([place.longitude, place.latitude], (len(rows), 1))
    if "east" in rows:
        crs = ground_crs(place.latitude, place.longitude)
        found = ring_in_degrees(crs, rows[["east", "north"]].to_numpy(float))
    elif column := next((name for name in _NAMED_BY if name in rows), None):
        first = Day.of(0, place.longitude).start
        days = (rows.time.astype("int64").to_numpy() // MICRO - first) // DAY
        for number in np.unique(days).tolist():
            known = list_features(out, place.id, Day(first + number * DAY))
            known = known[known.kind.isin(_NAMED_BY[column])].drop_duplicates("id")
            middles = np.reshape([_middle(shape, place) for shape in known.geometry], (-1, 2))
            names = rows[column][days == number]
            index = pd.Index(known.id).get_indexer(names)
            whole_site = names.isna() | names.str.fullmatch(r"spatial-average|square-\d+m")
            index[(index < 0) & whole_site.to_numpy()] = len(known)
            choices = np.vstack([middles, [place.longitude, place.latitude], [np.nan] * 2])
            found[days == number] = choices[index]
    return rows.assign(latitude=found[:, 1], longitude=found[:, 0])

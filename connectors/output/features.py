"""Where a site's instruments and areas were on each day, as GeoJSON under OUT."""

import json
from typing import Any

import shapely

from ...physics.geometry.grid import shape_in_degrees, to_shape
from ...physics.model import SiteModel
from ...schemas.clock import DAY, Day
from ...schemas.errors import SunfieldError
from ...schemas.tables import site_folder
from ..storage.store import Store
from .file_names import date_of

FEATURES_VERSION = 1
Feature = dict[str, Any]


def _path(site: str, date: object) -> str:
    return f"{site_folder('places', site)}/date={date}/places.geojson"


def written_days(out: Store, site: str, longitude: float) -> list[Day]:
    """The days of which a replay or a stream has written anything."""
    dates = (date_of(entry.path) for entry in out.list(site_folder("places", site)))
    first = Day.of(0, longitude)
    return [Day(first.start + (when - first.date).days * DAY) for when in dates if when]


def write_features(out: Store, model: SiteModel, day: Day) -> str:
    """Write where the site's instruments and areas were on `day`, and return the file's path."""

    def feature(shape: str, coordinates: object, **properties: object) -> Feature:
        geometry = {"type": shape, "coordinates": coordinates}
        return {"type": "Feature", "properties": properties, "geometry": geometry}

    site = model.site
    features = [
        feature(
            "Point", [s.longitude, s.latitude], id=s.id, kind="sensor", quantity=s.band, role=s.role
        )
        for s in site.sensors
    ]
    for sensor, own in zip(site.sensors, features, strict=True):
        if sensor.block and not sensor.dc:
            own["properties"]["meter_of"] = sensor.block
    features += [
        feature("Point", [one.longitude, one.latitude], id=one.name, kind=one.kind)
        for one in site.recorders
    ]
    for name, polygons in model.areas.items():
        shape = shape_in_degrees(model.crs, to_shape(polygons))
        corners = shapely.transform(shape, lambda c: c.round(9)).__geo_interface__["coordinates"]
        features.append(feature("MultiPolygon", corners, id=name, kind="area"))
    document = {"type": "FeatureCollection", "version": FEATURES_VERSION, "features": features}
    out.write(path := _path(site.site.id, day), json.dumps(document).encode())
    return path


def read_features(out: Store, site: str, day: Day | None = None) -> list[Feature]:
    """Read the features of `day`, or else the latest. There are none if OUT has no such file."""
    data = out.read_if_there(path := _path(site, day)) if day else None
    for folder in () if data else out.list(site_folder("places", site))[::-1]:
        if data := out.read_if_there(path := _path(site, folder.name.removeprefix("date="))):
            break
    if not data:
        return []
    try:
        document = json.loads(data)
        if (version := document["version"]) > FEATURES_VERSION:
            raise SunfieldError(f"{path} has version {version}. Upgrade sunfield to read it.")
        return list(document["features"])
    except (ValueError, KeyError, TypeError):
        raise SunfieldError(f"{out}/{path} is damaged. Delete it, or replay its day.") from None

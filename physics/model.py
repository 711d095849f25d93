"""Everything about a site that does not change with time."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any

from ..schemas.arrays import Array, BoolArray, IntArray
from ..schemas.clock import Day
from ..schemas.site import Camera, Instrument, Method, Site, Transposition
from .geometry.footprint import footprint
from .geometry.grid import Grid, Polygon, Terrain, ground_crs, to_ground
from .geometry.lenses import Lens
from .geometry.pose import Pose
from .radiometry.sensors import Sensors
from .shadow.views import Views
from .sky.dome import Dome

METHODS_REVISION = 2
"""Raised when a release changes results, so that a replay works finished days out again."""


@dataclass(frozen=True, eq=False)
class SiteModel:
    """The site file, what its files hold, and the geometry that follows.

    It needs no file once it is built, so it can be sent to any worker. The geometry is left
    behind, and worked out there once per process.
    """

    site: Site
    method: Method
    lenses: dict[str, Lens]
    masks: dict[str, Array]
    terrain: Terrain
    areas: dict[str, tuple[Polygon, ...]]
    excluded: BoolArray
    wide_terrain: Terrain
    """On the nowcasts' grid."""
    unchecked: tuple[str, ...] = ()
    """The keys whose lines in the site file still bear the CHECK mark of its draft."""

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that can change a product."""
        digest = hashlib.sha256(self.site.model_dump_json().encode())
        digest.update(repr((self.method, self.lenses, list(self.masks), list(self.areas))).encode())
        digest.update(repr((METHODS_REVISION, self.unchecked)).encode())
        rings = [ring for area in self.areas.values() for polygon in area for ring in polygon]
        heights = self.terrain.heights, self.wide_terrain.heights
        for array in (*self.masks.values(), *heights, self.excluded, *rings):
            digest.update(array.tobytes())
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SiteModel) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def grid(self) -> Grid:
        return self.terrain.grid

    @property
    def crs(self) -> str:
        return ground_crs(self.site.site.latitude, self.site.site.longitude)

    @property
    def bands(self) -> tuple[str, ...]:
        return "dni", "ghi", *(plane.band for plane in self.site.planes)

    @property
    def transposition(self) -> Transposition:
        usual: Transposition = "skartveit-olseth" if self.method == "paper" else "perez-driesse"
        return self.site.maps.transposition or usual

    @cached_property
    def cameras(self) -> dict[str, Camera]:
        return {camera.id: camera for camera in self.site.cameras}

    @cached_property
    def recorders(self) -> dict[str, Instrument]:
        return {recorder.id: recorder for recorder in self.site.recorders}

    def on(self, day: Day) -> SiteModel:
        """With the instruments as they were on this day. Only such a model can be stepped."""
        return _on(self, day)

    def pose(self, camera: Camera) -> Pose:
        east, north = to_ground(self.crs, camera.latitude, camera.longitude)
        up = camera.altitude - self.site.site.altitude
        return Pose(east, north, up, camera.azimuth, camera.elevation, camera.roll)

    @cached_property
    def views(self) -> Views:
        footprints = {
            camera.id: footprint(
                self.lenses[camera.id],
                self.pose(camera),
                self.terrain,
                self.excluded,
                self.masks.get(camera.id),
                camera.id.removeprefix(camera.name),
            )
            for camera in self.site.cameras
            if camera.kind == "shadow"
        }
        return Views(self.grid, footprints)

    @cached_property
    def domes(self) -> dict[str, Dome]:
        return {
            camera.id: Dome(self.lenses[camera.id], self.pose(camera), self.masks.get(camera.id))
            for camera in self.site.cameras
            if camera.kind == "sky"
        }

    @cached_property
    def sensors(self) -> Sensors:
        return Sensors(self.site, self.crs, self.grid)

    @cached_property
    def area_cells(self) -> dict[str, IntArray]:
        return {name: self.grid.cells_of(polygons) for name, polygons in self.areas.items()}


@lru_cache(3)
def _first_copy(model: SiteModel) -> SiteModel:
    return model


@lru_cache(4)
def _on(model: SiteModel, day: Day) -> SiteModel:
    site = model.site.on(day)
    return model if site == model.site else _first_copy(replace(model, site=site))


def _unpickle(*values: Any) -> SiteModel:
    return _first_copy(SiteModel(*values))

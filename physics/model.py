"""The site model: a site's settings and geometry, which do not change from tick to tick."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from ..schemas.arrays import Array, BoolArray, IntArray
from ..schemas.clock import Day
from ..schemas.site import Camera, Instrument, Method, Site, Transposition
from .geometry.footprint import footprint
from .geometry.grid import Grid, Polygon, Terrain, ground_crs, to_ground
from .geometry.lenses import Lens
from .geometry.margin import PaddedGrid, margin_footprint
from .geometry.pose import Pose
from .numerics.caching import site_cache
from .plug_in import PlugIn
from .radiometry.sensors import Sensors
from .shadow.mosaic import Mosaic
from .shadow.padded_mosaic import PaddedMosaic
from .sky.dome import Dome

METHODS_REVISION = 5
"""Raised when a release changes results, so that a replay works finished days out again."""


_TRANSPOSITIONS: dict[Method, Transposition] = {
    "default": "perez-driesse",
    "paper": "skartveit-olseth",
}
"""Each method's transposition model, for a site file that names none."""


@dataclass(frozen=True, eq=False)
class SiteModel:
    """The site file, the contents of the files that it names, and the geometry that follows.

    It needs no file once it is built, so it can be sent to any worker. The geometry is not pickled,
    but is worked out again once in each process. `lenses` and `masks` go by camera. `terrain` and
    `excluded` are on the maps' grid, and `areas` holds polygons in metres from the origin.
    """

    site: Site
    method: Method
    lenses: dict[str, Lens]
    masks: dict[str, Array]
    terrain: Terrain
    areas: dict[str, tuple[Polygon, ...]]
    excluded: BoolArray
    nowcast_terrain: Terrain
    """The terrain on the nowcasts' grid, which is wider than the maps'."""
    unchecked: tuple[str, ...] = ()
    """The keys whose lines in the site file still bear the CHECK mark of its draft."""
    segmentations: dict[str, bytes] = field(default_factory=dict)
    """The ONNX file of each sky camera that has a segmentation of its own."""
    plug_ins: tuple[PlugIn, ...] = ()
    """The sources beside the built-in ones."""
    trained: bytes = b""
    """The file that `[site] model` names, if it names one."""

    @property
    def source_versions(self) -> tuple[tuple[str, str, str], ...]:
        """Each plug-in's name, its version, and a digest of its settings."""
        return tuple((one.name, one.version, one.settings) for one in self.plug_ins)

    @cached_property
    def fingerprint(self) -> str:
        """A checksum that changes with anything in the model that can change a product."""
        digest = hashlib.sha256(self.site.model_dump_json().encode())
        digest.update(repr((self.method, self.lenses, list(self.masks), list(self.areas))).encode())
        digest.update(repr((METHODS_REVISION, self.unchecked, *self.source_versions)).encode())
        digest.update(b"".join(self.segmentations.values()))
        digest.update(self.trained)
        rings = [ring for area in self.areas.values() for polygon in area for ring in polygon]
        heights = self.terrain.heights, self.nowcast_terrain.heights
        for array in (*self.masks.values(), *heights, self.excluded, *rings):
            digest.update(array.tobytes())
        return digest.hexdigest()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SiteModel):
            return False
        return (self.fingerprint, self.plug_ins) == (other.fingerprint, other.plug_ins)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, tuple(getattr(self, one.name) for one in fields(self))

    @property
    def grid(self) -> Grid:
        return self.terrain.grid

    @property
    def crs(self) -> str:
        return ground_crs(self.site.site.latitude, self.site.site.longitude)

    @cached_property
    def bands(self) -> tuple[str, ...]:
        return "dni", "ghi", *(plane.band for plane in self.site.planes)

    @property
    def transposition(self) -> Transposition:
        return self.site.maps.transposition or _TRANSPOSITIONS[self.method]

    @cached_property
    def cameras(self) -> dict[str, Camera]:
        return {camera.id: camera for camera in self.site.cameras}

    @cached_property
    def recorders(self) -> dict[str, Instrument]:
        return {recorder.id: recorder for recorder in self.site.recorders}

    def on(self, day: Day) -> SiteModel:
        """The model with the instruments as they were on this day.

        Only such a model can be stepped.
        """
        return _on(self, day)

    def pose(self, camera: Camera) -> Pose:
        east, north = to_ground(self.crs, camera.latitude, camera.longitude)
        up = camera.altitude - self.site.site.altitude
        return Pose(east, north, up, camera.azimuth, camera.elevation, camera.roll)

    @cached_property
    def mosaic(self) -> Mosaic:
        """Which cells of the maps each shadow camera sees."""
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
        return Mosaic(self.grid, footprints)

    @cached_property
    def padded(self) -> PaddedMosaic:
        """The mosaic with a margin around the maps, for cameras that have turned."""
        margins = {
            name: margin_footprint(
                inner, self.pose(self.cameras[name]), self.terrain, self.masks.get(name)
            )
            for name, inner in self.mosaic.footprints.items()
        }
        grid = Grid(PaddedGrid(self.grid).side, self.grid.resolution)
        return PaddedMosaic(self.mosaic, Mosaic(grid, margins), self.terrain)

    @cached_property
    def domes(self) -> dict[str, Dome]:
        """Each sky camera's geometry, by the camera's id."""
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
        """The flat indices of each area's cells on the maps' grid."""
        return {name: self.grid.cells_of(polygons) for name, polygons in self.areas.items()}


@site_cache(3)
def _first_copy(model: SiteModel) -> SiteModel:
    return model


@site_cache(4)
def _on(model: SiteModel, day: Day) -> SiteModel:
    site = model.site.on(day)
    return model if site == model.site else _first_copy(replace(model, site=site))


def _unpickle(*values: Any) -> SiteModel:
    return _first_copy(SiteModel(*values))

"""`sunfield calibrate pose`: a camera's pose from ground control points."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...connectors.site.point_files import read_control_points
from ...physics.geometry.footprint import footprint
from ...physics.geometry.grid import Grid, Terrain, ground_crs, to_degrees, to_ground
from ...physics.geometry.lenses import Lens
from ...physics.geometry.pose import Pose
from ...physics.geometry.resection import resect
from ...products.pictures import (
    BLUE,
    ORANGE,
    mark,
    new_figure,
    save,
    set_title,
    show_ground,
    to_srgb,
)
from ...schemas.arrays import Array, FloatArray
from ...schemas.errors import UsageError

_PICTURE_CELLS = 600


@dataclass(frozen=True)
class PoseFit:
    """A camera's pose, fitted to ground control points.

    `pose` and `points` are in metres from the points' middle. `residuals` are in degrees.
    """

    latitude: float
    longitude: float
    altitude: float
    pose: Pose
    names: tuple[str, ...]
    pixels: FloatArray
    points: FloatArray
    residuals: FloatArray

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.residuals**2)))

    def site_lines(self) -> str:
        """For the camera's table in the site file, with the residuals as comments."""
        pose = self.pose
        each = ", ".join(
            f"{n} {miss:.2f}°" for n, miss in zip(self.names, self.residuals, strict=True)
        )
        return (
            f"latitude = {self.latitude:.8f}\nlongitude = {self.longitude:.8f}\n"
            f"altitude = {self.altitude:.2f}\nazimuth = {pose.azimuth:.3f}\n"
            f"elevation = {pose.elevation:.3f}\nroll = {pose.roll:.3f}\n"
            f"# {self.rms:.3f}° RMS over {len(self.names)} points, {pose.up:.1f} m above them\n"
            f"# {each}"
        )


def calibrate_pose(
    points_file: Path,
    lens: Lens,
    *,
    size: tuple[int, int] | None = None,
    position: tuple[float, float, float] | None = None,
    orientation: int = 1,
) -> PoseFit:
    """Fit a camera's pose to the ground control points in a file.

    `size` is that of the picture that the points were picked in, if it is not the lens's.
    `position` holds the camera at a known latitude, longitude and altitude. `orientation` is
    EXIF's, if the points were picked in a viewer that had turned the picture by it.
    """
    control = read_control_points(points_file)
    width, height = size or (lens.width, lens.height)
    control = replace(control, pixels=_as_stored(control.pixels, orientation, width, height))
    rays = lens.unproject(lens.from_image(control.pixels, width, height))
    outside = ((control.pixels < -0.5) | (control.pixels > [width, height])).any(axis=1)
    for k in np.flatnonzero(outside | np.isnan(rays).any(axis=1)):
        raise UsageError(
            f'{points_file}: point "{control.names[k]}" lies outside a picture of '
            f"{width} x {height}. If it was picked in one of another size, give that with --image."
        )
    latitude, longitude, altitude = np.median(control.coordinates, axis=0).tolist()
    crs = ground_crs(latitude, longitude)

    def local(coordinates: FloatArray) -> FloatArray:
        ground = to_ground(crs, coordinates[:, 0].tolist(), coordinates[:, 1].tolist())
        return np.column_stack([ground, coordinates[:, 2] - altitude])

    points = local(control.coordinates)
    try:
        pose, residuals = resect(rays, points, local(np.array([position]))[0] if position else None)
    except ValueError as error:
        raise UsageError(f"{points_file}: {error}") from None
    if not position and _seen_from_below(pose, points):
        raise UsageError(
            f"{points_file}: the points fit only a camera under the ground, so they are a mirror "
            "image. Check that latitude and longitude, or column and row, are not swapped, that "
            "rows count from the top, and that the picture is not mirrored."
        )
    place = *to_degrees(crs, pose.east, pose.north), altitude + pose.up
    return PoseFit(*place, pose, control.names, control.pixels, points, residuals)


def _as_stored(pixels: FloatArray, orientation: int, width: int, height: int) -> FloatArray:
    """Pixels of a picture that a viewer has turned, as those of the stored one of this size."""
    pixels = pixels[:, ::-1] if orientation > 4 else pixels
    flipped = [orientation in (2, 3, 7, 8), orientation in (3, 4, 6, 7)]
    return np.where(flipped, np.array([width - 1, height - 1]) - pixels, pixels)


def _seen_from_below(pose: Pose, points: FloatArray) -> bool:
    """Whether the points lie on one stretch of ground, and the camera lies under that."""
    _, spread, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    normal = axes[2] * np.sign(axes[2, 2])
    depth = (points.mean(axis=0) - pose.position) @ normal
    return bool(normal[2] > 0.9 and depth > 1 + 10 * spread[2] / np.sqrt(len(points)))


def draw_pose(fit: PoseFit, lens: Lens, image: Array, path: str | Path) -> str:
    """The points in an RGB frame as picked and as predicted, and an orthoimage of level ground."""
    height, width = image.shape[:2]
    figure = new_figure(16, 7)
    left, right = figure.subplots(1, 2, width_ratios=[1.4, 1])
    left.imshow(image)
    predicted = lens.to_image(lens.project(fit.pose.rays_to(fit.points)), width, height)
    left.plot(*predicted.T, "o", color=BLUE, fillstyle="none", scalex=False, scaley=False)
    mark(left, dict(zip(fit.names, fit.pixels, strict=True)), ORANGE)
    set_title(left, f"Picked (+) and predicted (o): {fit.rms:.2f}° RMS")

    grid = Grid(_PICTURE_CELLS, 2.6 * float(np.abs(fit.points[:, :2]).max()) / _PICTURE_CELLS)
    seen = footprint(lens, fit.pose, Terrain.level(grid), np.zeros(grid.shape, bool))
    ground = np.full((grid.cells**2, 3), np.nan, np.float32)
    ground[seen.cells] = np.column_stack(seen.sampler(width, height).average(image))
    show_ground(right, to_srgb(ground.reshape(*grid.shape, 3)), grid.half, "Orthoimage")
    mark(right, dict(zip(fit.names, fit.points[:, :2], strict=True)), ORANGE)
    mark(right, {"camera": fit.pose.position[:2]}, BLUE, "s")
    return save(figure, path)

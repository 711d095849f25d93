"""What a site's cameras see, for finding mistakes in its geometry by eye."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from ..physics.geometry.pose import unit_vector
from ..physics.model import SiteModel
from ..physics.radiometry.sensors import SAME_STATION
from ..physics.radiometry.sun import sun_at
from ..schemas.arrays import Array, FloatArray
from ..schemas.clock import to_datetime
from ..schemas.site import Camera
from .pictures import BLUE, ORANGE, mark, new_figure, save, set_title, show_ground, to_srgb


def draw_camera(
    model: SiteModel, camera: Camera, image: Array, time: float, path: str | Path
) -> str:
    """A frame with the horizon and the sun, and for a shadow camera the map's lines and sensors."""
    lens, pose, (height, width) = model.lenses[camera.id], model.pose(camera), image.shape[:2]
    figure = new_figure(10, 10 * height / width + 0.5)
    axes = figure.add_subplot()
    axes.imshow(image)

    def pixels(directions: FloatArray) -> FloatArray:
        return lens.to_image(lens.project(directions @ pose.axes.T), width, height)

    def on_ground(points: FloatArray) -> FloatArray:
        return pixels(model.terrain.lift(points) - pose.position)

    def line(along: FloatArray, colour: str) -> None:
        axes.plot(*along.T, color=colour, linewidth=0.8, scalex=False, scaley=False)

    line(pixels(unit_vector(np.linspace(0, 360, 721), np.zeros(721)).T), BLUE)
    marks = {name: pixels(unit_vector(90 * k, 0)) for k, name in enumerate("NESW")}
    mark(axes, marks | {"sun": pixels(sun_at(model.site.site, time).vector)}, BLUE, "o")
    caption = "the horizon in blue"
    if camera.kind == "shadow":
        half = model.grid.half
        across = np.linspace(-half, half, 800)
        for level in np.linspace(-half, half, 9):
            points = np.column_stack([across, np.full_like(across, level)])
            line(on_ground(points), ORANGE)
            line(on_ground(points[:, ::-1]), ORANGE)
        sensors = model.sensors
        mark(axes, dict(zip(sensors.ids, on_ground(sensors.position), strict=True)), "white")
        caption += f", map lines every {half / 4:g} m in orange"
    set_title(axes, f"{camera.id} at {to_datetime(time):%Y-%m-%d %H:%M:%S} UTC: {caption}")
    return save(figure, path)


def _draw_site(axes: Axes, model: SiteModel) -> None:
    for polygons in model.areas.values():
        for ring in (ring for polygon in polygons for ring in polygon):
            axes.plot(*ring.T, color=BLUE, linewidth=1.2, scalex=False, scaley=False)
    sensors = model.sensors
    at_an_input = (sensors.distance[:, sensors.is_input] < SAME_STATION).any(axis=1)
    for which, colour in ((sensors.is_input, ORANGE), (~at_an_input, BLUE)):
        mark(axes, dict(zip(sensors.ids[which], sensors.position[which], strict=True)), colour)


def draw_footprints(model: SiteModel, path: str | Path) -> str:
    """Each shadow camera's cells, and the sensors."""
    grid, figure = model.grid, new_figure(9, 9)
    axes = figure.add_subplot()
    covered = {name: model.mosaic.covered((name,)) for name in model.mosaic.slices}
    depth = sum(covered.values(), np.zeros(grid.shape))
    shade = np.repeat((0.95 * 0.75**depth)[..., None], 3, axis=2)
    show_ground(axes, shade, grid.half, "Darker where more cameras look. Input sensors in orange.")
    for k, (name, inside) in enumerate(covered.items()):
        if inside.any():
            if not inside.all():
                axes.contour(grid.axis, -grid.axis, inside, [0.5], colors=f"C{k}", linewidths=1)
            mark(axes, {name: grid.centres()[inside].mean(axis=0)}, f"C{k}", "s")
    _draw_site(axes, model)
    return save(figure, path)


def orthoimage(model: SiteModel, images: Mapping[str, Array]) -> FloatArray:
    """Linear RGB on the grid, from 8-bit RGB frames by camera. NaN where none looks."""
    mosaic = model.mosaic
    cells = {
        name: mosaic.sampler(name, image.shape[1], image.shape[0]).average(image)
        for name, image in images.items()
    }
    channels = [mosaic.join({name: rgb[k] for name, rgb in cells.items()}) for k in range(3)]
    return np.dstack([mosaic.average(channel) for channel in channels])


def draw_orthoimage(model: SiteModel, images: Mapping[str, Array], path: str | Path) -> str:
    figure = new_figure(9, 9)
    axes = figure.add_subplot()
    title = "Orthoimage. Roads and fields should run on unbroken from one camera to the next."
    show_ground(axes, to_srgb(orthoimage(model, images)), model.grid.half, title)
    _draw_site(axes, model)
    return save(figure, path)

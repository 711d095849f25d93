"""The picture by which a user checks what `sunfield init` has found of a sky camera."""

import io

import numpy as np

from ...connectors.drafting.sky_cameras import FoundSky
from ...physics.geometry.pose import unit_vector
from ...physics.sky.shadow_band import band_pixels
from ...products.pictures import BLUE, ORANGE, OUTLINED, new_figure, set_title
from ...schemas.arrays import FloatArray


def draw_calibration(sky: FoundSky) -> bytes:
    """A PNG of one frame as it is stored, with the mask, the compass and the sun's track."""
    own, image = sky.calibration, sky.image
    lens, hidden = own.lens, np.zeros(image.shape[:2], bool) if own.mask is None else ~own.mask

    def stored(pixels: FloatArray) -> FloatArray:
        pixels = [lens.width - 1, 0] + pixels * [-1, 1] if own.mirrored else pixels
        return lens.to_image(pixels, image.shape[1], image.shape[0])

    def seen(directions: FloatArray) -> FloatArray:
        return stored(lens.project(directions @ own.pose.axes.T))

    figure = new_figure(8, 8)
    axes, tint = figure.subplots(), np.array([115, 80, 0], np.uint8)
    axes.imshow(np.where(hidden[..., None], image // 2 + tint, image))
    axes.set(autoscale_on=False, xticks=[], yticks=[])
    around = np.arange(361.0)
    for elevation in (0, 30, 60):
        axes.plot(*seen(unit_vector(around, 0 * around + elevation).T).T, color="white", lw=0.6)
    title = f"{sky.name}: the mask in orange, and elevations of 0°, 30° and 60°"
    if track := own.track:
        for k, letter in enumerate("NESW"):
            column, row = seen(unit_vector(90 * k, 12))
            axes.text(column, row, letter, color="white", size=16, path_effects=OUTLINED)
        axes.plot(*stored(track.pixels).T, "+", color=ORANGE, label="the sun as detected")
        axes.plot(*seen(track.directions).T, ".", color=BLUE, ms=3, label="as predicted")
        now = track.directions[track.numbers == own.shown]
        axes.plot(*seen(now).T, "o", color="red", ms=18, fillstyle="none", label="in this frame")
        axes.legend(loc="lower left")
        if own.shadow_band:
            centre = stored(np.array(lens.centre))
            angle = np.arctan2(*(seen(now)[0] - centre)[::-1])
            width = own.shadow_band * image.shape[1] / lens.width
            axes.contour(band_pixels(image.shape, centre, angle, width), [0.5], colors=ORANGE)
    set_title(axes, title)
    figure.savefig(data := io.BytesIO(), format="png")
    return data.getvalue()

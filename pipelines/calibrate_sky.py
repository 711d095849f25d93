"""`sunfield calibrate sky` and `calibrate mask`: a sky camera from its own frames."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from ..connectors.archive import Archive
from ..connectors.calibration import read_track
from ..connectors.site_lines import lens_line, pose_lines
from ..physics.geometry.lenses import PolynomialLens
from ..physics.geometry.track import TrackFit, fit_track
from ..physics.images import decode
from ..physics.model import SiteModel
from ..physics.radiometry.moon import moon_at
from ..physics.radiometry.sun import sun_at
from ..physics.sky.obstacles import LEAST_FRAMES, open_sky
from ..physics.sky.sightings import find_disc
from ..products.pictures import BLUE, ORANGE, new_figure, save, set_title
from ..schemas.arrays import Array, BoolArray, FloatArray
from ..schemas.clock import MICRO, Span
from ..schemas.errors import BadInput, SunfieldError, UsageError
from ..schemas.inputs import Frame
from ..schemas.site import Camera
from ..schemas.site_text import lines

MOST_FRAMES, MASK_FRAMES, MASK_WIDTH = 300, 40, 1000
_LOWEST = np.sin(np.radians(8))


def sky_cameras(model: SiteModel, name: str | None) -> list[Camera]:
    """The one of that name, or all."""
    found = [model.cameras[camera] for camera in model.domes if name in (None, camera)]
    if not found:
        known = ", ".join(f'"{camera}"' for camera in model.domes) or "none"
        raise UsageError(f'--camera must name one with kind = "sky". The site file has {known}.')
    return found


def _frames(
    model: SiteModel, archive: Archive, camera: Camera, window: Span, moon: bool, most: int
) -> Iterator[tuple[FloatArray, Array]]:
    """The sun's or the moon's direction and the RGB image, of frames spread over the window."""
    place, lens = model.site.site, model.lenses[camera.id]

    def direction(seconds: float) -> FloatArray | None:
        sun = sun_at(place, seconds)
        if not moon:
            return sun.vector if sun.rise > _LOWEST else None
        # A crescent's bright part is not around its middle.
        vector, lit = moon_at(place, seconds)
        return vector if sun.elevation < -6 and vector[2] > _LOWEST and lit > 0.6 else None

    files = sorted(archive.frames(camera, window))
    files = files[:: -(-len(files) // (20 * most)) or 1]
    up = [(file, at) for file in files if (at := direction(file.time / MICRO)) is not None]
    for file, at in up[:: -(-len(up) // most) or 1]:
        try:
            if isinstance(frame := archive.read(file), Frame):
                yield at, decode(frame.data, lens, True, camera=camera)
        except BadInput:
            continue  # A replay says what is wrong with it.


@dataclass(frozen=True)
class SkyFit:
    """`pixels` are where the body was seen, and `directions` where it was."""

    camera: Camera
    fit: TrackFit
    new_lens: bool
    pixels: FloatArray
    directions: FloatArray
    image: Array | None

    def site_lines(self) -> str:
        fit, lens = self.fit, self.fit.lens
        optics = "# The lens is as it was."
        if self.new_lens and isinstance(lens, PolynomialLens):
            optics = lens_line(lens)
        return (
            f"# {lines({'id': self.camera.id})}\n{pose_lines(fit.pose)}\n{optics}\n"
            f"# {fit.rms:.3f}° RMS over {fit.used.sum()} of {fit.used.size} sightings; "
            f"the pose's standard error is {fit.doubt:.2f}°"
        )


def calibrate_sky(
    model: SiteModel,
    archive: Archive,
    camera: Camera,
    window: Span = Span(),  # noqa: B008  It is frozen.
    *,
    moon: bool = False,
    track: Path | None = None,
    keep_lens: bool = False,
) -> SkyFit:
    """From the frames in `window`, or from a `track` file. The site file's pose is not used."""
    lens, shown = model.lenses[camera.id], None
    if track:
        pixels, directions = read_track(track)
    else:
        found, mask = [], model.masks.get(camera.id)
        for direction, image in _frames(model, archive, camera, window, moon, MOST_FRAMES):
            size = image.shape[1], image.shape[0]
            if mask is not None:
                image = cv2.copyTo(image, cv2.resize(mask.view(np.uint8), size))
            ray = find_disc(image, lambda at: lens.unproject(lens.from_image(at, *size)), moon)  # noqa: B023
            if ray is not None:
                found.append((*lens.project(ray), *direction))
                shown = image
        pixels, directions = np.hsplit(np.reshape(found, (-1, 5)), [2])
    try:
        fit = fit_track(pixels, directions, lens, keep_lens)
    except ValueError as error:
        raise SunfieldError(
            f'camera "{camera.id}": the {"moon" if moon else "sun"} was plain to see '
            f"{len(pixels)} time(s), and {error}. Choose a clear day with --start and --end."
        ) from None
    return SkyFit(camera, fit, fit.lens != lens, pixels, directions, shown)


def draw_tracks(fits: list[SkyFit], path: str | Path) -> str:
    figure = new_figure(13, 6 * len(fits))
    for found, (left, right) in zip(
        fits, figure.subplots(len(fits), 2, squeeze=False), strict=True
    ):
        fit, lens = found.fit, found.fit.lens
        extent = (-0.5, lens.width - 0.5, lens.height - 0.5, -0.5)
        left.imshow(np.zeros((1, 1, 3)) if found.image is None else found.image, extent=extent)
        left.plot(*found.pixels.T, "+", color=ORANGE)
        left.plot(
            *lens.project(found.directions @ fit.pose.axes.T).T, ".", color=BLUE, markersize=2
        )
        set_title(left, f"{found.camera.id}: seen (+) and predicted")
        azimuth = np.degrees(np.arctan2(*found.directions.T[:2])) % 360
        right.plot(azimuth[fit.used], fit.misses[fit.used], ".", color=BLUE)
        right.set(xlabel="azimuth", ylabel="degrees missed", ylim=(0, None))
        set_title(right, f"{fit.rms:.3f}° RMS")
    return save(figure, path)


def find_mask(
    model: SiteModel,
    archive: Archive,
    camera: Camera,
    window: Span = Span(),  # noqa: B008  It is frozen.
) -> tuple[BoolArray, Array]:
    """True where the camera sees sky, and one of its frames at that size."""
    lens = model.lenses[camera.id]
    width = min(lens.width, MASK_WIDTH)
    size = width, round(lens.height * width / lens.width)
    images = [
        cv2.resize(image, size, interpolation=cv2.INTER_AREA)
        for _, image in _frames(model, archive, camera, window, False, MASK_FRAMES)
    ]
    if len(images) < LEAST_FRAMES:
        raise SunfieldError(
            f'camera "{camera.id}" has {len(images)} sound frame(s) in daylight, '
            f"and a mask takes {LEAST_FRAMES}. `sunfield check` shows what its pattern matches."
        )
    pixels = lens.from_image(np.moveaxis(np.indices(size[::-1])[::-1], 0, -1), *size)
    above = lens.unproject(pixels) @ model.pose(camera).axes[:, 2] > 0
    if not above.any():
        raise UsageError(f'camera "{camera.id}": its elevation leaves no sky in the picture')
    return open_sky(images, above), images[len(images) // 2]


def draw_mask(mask: BoolArray, image: Array, path: str | Path) -> str:
    figure = new_figure(9, 9)
    axes = figure.subplots()
    axes.imshow(np.where(mask[..., None], image, image // 2 + np.array([115, 80, 0], np.uint8)))
    set_title(axes, "What the mask hides, in orange")
    return save(figure, path)

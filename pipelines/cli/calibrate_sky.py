"""`sunfield calibrate sky` and `calibrate mask`: a sky camera from its own frames."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from ...connectors.archive import Archive
from ...connectors.site.point_files import read_track
from ...connectors.site.site_lines import lens_line, pose_lines
from ...physics.geometry.lenses import PolynomialLens
from ...physics.geometry.sun_track import LEAST_DETECTIONS, MirroredTrack, TrackFit, fit_track
from ...physics.images import decode
from ...physics.model import SiteModel
from ...physics.radiometry.moon import moon_at
from ...physics.radiometry.sun import sun_at
from ...physics.sky.obstacles import LEAST_FRAMES, open_sky
from ...physics.sky.shadow_band import find_glint
from ...physics.sky.sun_detection import find_disc, find_glow
from ...products.pictures import BLUE, ORANGE, new_figure, save, set_title
from ...schemas.arrays import Array, BoolArray, FloatArray
from ...schemas.clock import MICRO, Span
from ...schemas.errors import BadInput, SunfieldError, UsageError
from ...schemas.inputs import Frame
from ...schemas.site import Camera
from ...schemas.site_text import lines

MOST_FRAMES, MASK_FRAMES, MASK_WIDTH = 300, 40, 1000
ROUGH = 1.0
"""Degrees of standard error, above which the user is told how to do better."""
_LOWEST = np.sin(np.radians(8))


def sky_cameras(model: SiteModel, name: str | None) -> list[Camera]:
    """The site's sky camera of that name, or all of them."""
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
            return sun.vector if sun.cos_zenith > _LOWEST else None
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
    """A sky camera's fit to the sun or the moon, seen at `pixels` when it was in `directions`."""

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
        error = f"the pose's standard error is {fit.standard_error:.2f}°"
        if fit.standard_error_with_lens < 0.7 * fit.standard_error:
            error += f", or {fit.standard_error_with_lens:.2f}° if the lens is known to be right"
        if fit.standard_error > ROUGH:
            error += "\n# That is rough. Whole clear days, months apart, give a better pose."
        return (
            f"# {lines({'id': self.camera.id})}\n{pose_lines(fit.pose)}\n{optics}\n"
            f"# {fit.rms:.3f}° RMS over {fit.used.sum()} of {fit.used.size} detections; {error}"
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
    """Fit a sky camera's pose and lens to the sun's or the moon's track.

    The track comes from the frames in `window`, or from a `track` file. The site file's pose is not
    used.
    """
    lens, shown = model.lenses[camera.id], None
    if track:
        pixels, directions = read_track(track)
        if camera.mirrored:  # They were picked in the frames as they are stored.
            pixels = [lens.width - 1, 0] + pixels * [-1, 1]
    else:
        pixels, directions, shown = _detections(model, archive, camera, window, moon)
    body = "moon" if moon else "sun"
    try:
        fit = fit_track(pixels, directions, lens, keep_lens)
    except MirroredTrack:
        cure = "Remove mirrored = true" if camera.mirrored else "Set mirrored = true"
        raise SunfieldError(
            f'camera "{camera.id}": the {body} runs the wrong way round, so the picture is '
            f"mirrored. {cure}, give the lens's centre as it is then, and run this again."
        ) from None
    except ValueError as error:
        raise SunfieldError(
            f'camera "{camera.id}": the {body} was plain to see {len(pixels)} time(s), and '
            f"{error}. Choose a clear day with --start and --end, and check the timezone."
        ) from None
    return SkyFit(camera, fit, fit.lens != lens, pixels, directions, shown)


def _detections(
    model: SiteModel, archive: Archive, camera: Camera, window: Span, moon: bool
) -> tuple[FloatArray, FloatArray, Array | None]:
    """Where the body was seen, where it was, and one of the images.

    Round discs are by far the best. Glows among clouds serve where there are too few of those.
    """
    lens, plain, glows, shown = model.lenses[camera.id], list[Any](), list[Any](), None
    for direction, image in _frames(model, archive, camera, window, moon, MOST_FRAMES):
        size = image.shape[1], image.shape[0]
        usable = _usable(model, camera.id, size)

        def to_rays(pixels: FloatArray, size: tuple[int, int] = size) -> FloatArray:
            return lens.unproject(lens.from_image(pixels, *size))

        ray, shown = None, image if shown is None else shown
        if camera.shadow_band:
            centre, scale = lens.to_image(np.array(lens.centre), *size), size[0] / lens.width
            pixel = find_glint(image, usable, centre, camera.shadow_band * scale)
            ray = None if pixel is None else to_rays(pixel)
        else:
            sky = cv2.copyTo(image, usable.view(np.uint8))
            ray = find_disc(sky, to_rays, moon)
            if (glow := ray if moon or ray is not None else find_glow(sky, to_rays)) is not None:
                glows.append((*lens.project(glow), *direction))
        if ray is not None:
            plain.append((*lens.project(ray), *direction))
            shown = image
    enough = len(plain) >= min(max(len(glows) / 3, LEAST_DETECTIONS), 3 * LEAST_DETECTIONS)
    table = np.reshape(plain if enough or not glows else glows, (-1, 5))
    return table[:, :2], table[:, 2:], shown


@lru_cache(2)
def _usable(model: SiteModel, camera: str, size: tuple[int, int]) -> BoolArray:
    """In an image of this size: what the mask leaves of the lens's hemisphere."""
    lens, mask = model.lenses[camera], model.masks.get(camera)
    coarse = lens.from_image(np.moveaxis(np.indices((256, 256), float)[::-1], 0, -1), 256, 256)
    usable = cv2.resize((lens.unproject(coarse)[..., 2] > 0).view(np.uint8), size)
    return (usable if mask is None else usable & cv2.resize(mask.view(np.uint8), size)) > 0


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
        right.plot(azimuth[fit.used], fit.residuals[fit.used], ".", color=BLUE)
        right.set(xlabel="azimuth", ylabel="degrees missed", ylim=(0, None))
        set_title(right, f"{fit.rms:.3f}° RMS")
    return save(figure, path)


def find_mask(
    model: SiteModel,
    archive: Archive,
    camera: Camera,
    window: Span = Span(),  # noqa: B008  It is frozen.
) -> tuple[BoolArray, Array]:
    """True where the camera sees sky, and one of its frames at that size. Both are as stored."""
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
    stored = np.s_[:, :: -1 if camera.mirrored else 1]
    return open_sky(images, above)[stored], images[len(images) // 2][stored]


def draw_mask(mask: BoolArray, image: Array, path: str | Path) -> str:
    figure = new_figure(9, 9)
    axes = figure.subplots()
    axes.imshow(np.where(mask[..., None], image, image // 2 + np.array([115, 80, 0], np.uint8)))
    set_title(axes, "What the mask hides, in orange")
    return save(figure, path)

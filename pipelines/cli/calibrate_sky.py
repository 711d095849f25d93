"""`sunfield calibrate sky` and `calibrate mask`: a sky camera from its own frames."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import cv2
import numpy as np

from ...connectors.archive import Archive
from ...connectors.site.point_files import read_track
from ...connectors.site.site_lines import lens_keys, lens_line, pose_keys, pose_lines
from ...physics.clouds.pair_calibration import JointFit, Sighting
from ...physics.geometry.lenses import PolynomialLens
from ...physics.geometry.sun_track import MirroredTrack, TrackFit, fit_track
from ...physics.geometry.upright import hours_ahead
from ...physics.images import decode
from ...physics.model import SiteModel
from ...physics.radiometry.moon import moon_at
from ...physics.radiometry.sun import sun_at
from ...physics.sky.obstacles import LEAST_FRAMES, open_sky
from ...physics.sky.shadow_band import bands_in
from ...physics.sky.track_detection import detect_track, hemisphere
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

    @property
    def sighting(self) -> Sighting:
        used = self.fit.used
        return Sighting(self.fit.lens, self.fit.pose, self.pixels[used], self.directions[used])

    def refined(self, joint: JointFit) -> "SkyFit":
        """With the pose and the lens that a fit together with other cameras gave it, if any."""
        pose, lens = joint.cameras.get(self.camera.id, (self.fit.pose, self.fit.lens))
        cosines = np.sum(lens.unproject(self.pixels) @ pose.axes * self.directions, axis=1)
        residuals = np.nan_to_num(np.degrees(np.arccos(cosines.clip(-1, 1))), nan=180)
        fit = replace(self.fit, pose=pose, lens=lens, residuals=residuals)
        return replace(self, fit=fit, new_lens=self.new_lens or lens != self.fit.lens)

    def keys(self) -> dict[str, object]:
        """Those of the camera's table that the fit has found."""
        found: dict[str, object] = {**pose_keys(self.fit.pose)}
        if self.new_lens and isinstance(self.fit.lens, PolynomialLens):
            found["lens"] = lens_keys(self.fit.lens)
        return found

    @property
    def doubt(self) -> str:
        """A warning, if the pose seems to have taken up a wrong time zone."""
        rays = self.fit.lens.unproject(self.sighting.pixels)
        hours = hours_ahead(rays, self.sighting.directions, self.camera.latitude)
        way = "earlier" if hours > 0 else "later"
        return (
            f'camera "{self.camera.id}" leans by {90 - self.fit.pose.elevation:.0f}°, but would '
            f"stand upright if its times were {abs(hours)} h {way}. Check its timezone."
        ) * bool(hours)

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
    """Where the body was seen, where it was, and an image from the window's later half."""
    directions, shown = list[FloatArray](), list[Array]()

    def images() -> Iterator[Array]:
        for direction, image in _frames(model, archive, camera, window, moon, MOST_FRAMES):
            directions.append(direction)
            if len(directions).bit_count() == 1:
                shown[:] = [image]
            yield image

    usable = partial(_usable, model, camera.id)
    seen, pixels = detect_track(images(), model.lenses[camera.id], usable, camera.shadow_band, moon)
    return pixels, np.reshape(directions, (-1, 3))[seen], next(iter(shown), None)


@lru_cache(2)
def _usable(model: SiteModel, camera: str, size: tuple[int, int]) -> BoolArray:
    """In an image of this size: what the mask leaves of the lens's hemisphere."""
    usable, mask = hemisphere(model.lenses[camera], size), model.masks.get(camera)
    return usable if mask is None else usable & (cv2.resize(mask.view(np.uint8), size) > 0)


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
    centre = lens.to_image(np.array(lens.centre), *size)
    hidden = bands_in(images, above, centre, camera.shadow_band * width / lens.width)
    stored = np.s_[:, :: -1 if camera.mirrored else 1]
    return open_sky(images, above, hidden)[stored], images[len(images) // 2][stored]


def draw_mask(mask: BoolArray, image: Array, path: str | Path) -> str:
    figure = new_figure(9, 9)
    axes = figure.subplots()
    axes.imshow(np.where(mask[..., None], image, image // 2 + np.array([115, 80, 0], np.uint8)))
    set_title(axes, "What the mask hides, in orange")
    return save(figure, path)

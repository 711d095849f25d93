"""Takes images as arrays or bytes, and analyses one sky image on its own."""

import math
from dataclasses import dataclass
from datetime import datetime

import cv2
import numpy as np
from numpy.typing import ArrayLike

from ...physics.images import decode, to_pixels
from ...physics.loop.observe import observe
from ...physics.model import SiteModel
from ...physics.observation import Observation
from ...physics.radiometry.sun import Sun
from ...physics.sky.cloud_detection import CameraHistory, detect_clouds
from ...physics.sky.uncalibrated import guess_dome, guess_sun, segment_uncalibrated
from ...physics.sources.sky_frames import analyse_frame
from ...schemas.arrays import Array
from ...schemas.clock import MICRO, PLAUSIBLE
from ...schemas.errors import BadInput, UsageError
from ...schemas.flags import Cloud
from ...schemas.inputs import Frame, Reject
from ..tables import to_span

Image = bytes | ArrayLike
_SOLAR_CONSTANT = 1361.0
"""W/m². A guessed sun needs one, though no mask depends on it."""


@dataclass(frozen=True)
class ImageAnalysis:
    """What one sky image shows.

    Attributes
    ----------
    mask : ndarray of uint8
        For each pixel of the image: 0 for no sky, 1 for clear, 2 for thin and 3 for thick cloud.
    cloud_fraction : float
        The cloudy share of the sky. Without a site, it is that of the sky's pixels.
    transmittance : float
        DNI as a share of the clear sky's, by the view of the sun. It is NaN if that is masked.

    Examples
    --------
    >>> from pathlib import Path
    >>> found = analyse_image(Path("demo/archive/sky/20240418/110000.jpg").read_bytes())
    >>> found.mask.shape, int(found.mask.max())
    ((400, 400), 3)
    """

    mask: Array
    cloud_fraction: float
    transmittance: float


def analyse_image(
    image: Image,
    site: SiteModel | None = None,
    *,
    time: datetime | str | None = None,
    camera: str | None = None,
) -> ImageAnalysis:
    """Find the clouds in one sky image, and the sun's transmittance.

    Without a site, the lens and the sun's place are guessed from the image. A `Nowcaster` does
    better than either, since it learns from a camera's earlier frames.

    Parameters
    ----------
    image : bytes or array_like
        A JPEG, PNG or TIFF, or an array of shape (rows, columns, 3) in the order red, green, blue.
        It holds codes from 0 to 255, or uint16, or floats from 0 to 1.
    site : SiteModel, optional
        A site that has the camera's lens and pose.
    time : datetime or str, optional
        The image's stamp, which a site needs. It is in UTC unless it has an offset.
    camera : str, optional
        The camera's id, if the site has several sky cameras.

    Returns
    -------
    ImageAnalysis
        The mask, the cloud fraction and the transmittance.

    Examples
    --------
    >>> from matplotlib.image import imread
    >>> from sunfield.connectors.site.site_file import load_site
    >>> image = imread("demo/archive/sky/20240418/110000.jpg") / 255
    >>> site = load_site("demo/archive/site.toml")
    >>> found = analyse_image(image, site, time="2024-04-18T10:00Z", camera="sky")
    >>> 0.1 < found.cloud_fraction < 0.9 and 0 <= found.transmittance <= 1
    True
    """
    if site is None and (time, camera) == (None, None):
        return _without_site(image)
    if site is None or time is None:
        raise UsageError("a site and a time go together, to place the sun. Give both or neither.")
    names = sorted({site.cameras[key].name for key in site.domes})
    if camera not in names and (camera is not None or len(names) != 1):
        raise UsageError(
            f"camera must name a sky camera. The site has {', '.join(names) or 'none'}."
        )
    frame = to_frame(site, camera or names[0], time, image)
    if isinstance(seen := observe(site, frame), Reject):
        raise UsageError(f"the image cannot be used: {seen.reason}")
    assert isinstance(seen, Observation)
    _refuse_blank(seen.blank)
    found = analyse_frame(site, seen, np.full(site.sensors.count, np.nan), None)
    dome = site.domes[frame.camera]
    step = dome.lens.width / seen.width
    (x, y), (next_x, _) = dome.from_lens_pixels((np.array([[0.5, 0.5], [1.5, 0.5]])) * step - 0.5)
    matrix = np.array([[next_x - x, 0, x], [0, next_x - x, y]])
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    mask = cv2.warpAffine(found.mask.classes, matrix, (seen.width, seen.height), flags=flags)
    mask = mask[:, ::-1] if site.cameras[frame.camera].mirrored else mask
    return ImageAnalysis(mask, float(found.cloud_fraction), float(found.transmittance))


def _without_site(image: Image) -> ImageAnalysis:
    try:
        rgb = np.ascontiguousarray(decode(encoded(image), None, colour=True))
    except BadInput as error:
        raise UsageError(f"the image cannot be used: {error.reason}") from None
    mask, dome = segment_uncalibrated(rgb), guess_dome(rgb)
    _refuse_blank(not mask.any())
    by = dome.reduction(rgb.shape[1])
    resized = dome.resize(cv2.resize(rgb, None, None, 1 / by, 1 / by, cv2.INTER_AREA), 1 / by)
    east, north, up = ray = guess_sun(resized, dome)
    sun = Sun(math.degrees(math.atan2(east, north)), math.degrees(math.asin(up)), _SOLAR_CONSTANT)
    seen = Observation("", 0, "", rgb.shape[1], rgb.shape[0], resized, 0, None)
    *_, transmittance = detect_clouds(
        CameraHistory(), seen, dome, sun, dome.angles_to(ray), None, "chauvin", None, False
    )
    fraction = np.count_nonzero(mask >= Cloud.THIN) / np.count_nonzero(mask)
    return ImageAnalysis(mask, float(fraction), float(transmittance))


def _refuse_blank(blank: bool) -> None:
    if blank:
        raise UsageError("the image is all black or all white, so it shows no sky")


def encoded(image: Image) -> bytes:
    """An image file's bytes as they are, or an array as a PNG. Raises UsageError."""
    if isinstance(image, bytes | bytearray | memoryview):
        return bytes(image)
    quick = [cv2.IMWRITE_PNG_COMPRESSION, 0]
    return bytes(cv2.imencode(".png", to_pixels(image)[..., ::-1], quick)[1])


def to_frame(site: SiteModel, camera: str, time: datetime | str, image: Image) -> Frame:
    """The frame of the camera that had this id at its stamp `time`. Raises UsageError."""
    seconds = to_span(time, None).start
    if not PLAUSIBLE[0] <= seconds < PLAUSIBLE[1]:
        raise UsageError(
            f"give a frame's time as a datetime or as text, from 1980 on, not {time!r}"
        )
    stamp = round(seconds * MICRO)
    for one in site.site.recorders:
        if one.name == camera and one.true_time(stamp) / MICRO in one.span:
            return Frame(one.id, stamp, encoded(image), f"{camera} at {time}")
    names = ", ".join(sorted({one.name for one in site.site.recorders})) or "none"
    raise UsageError(f'the site has no camera "{camera}" at {time}. Its cameras are {names}.')

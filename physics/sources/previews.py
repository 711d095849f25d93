"""Makes small pictures of what the cameras saw, so that OUT can be viewed without the archive."""

from collections.abc import Mapping

import cv2
import pyarrow as pa

from ...schemas.arrays import Array
from ...schemas.clock import MICRO
from ...schemas.tables import rows
from ..model import SiteModel
from ..shadow.exposure import relative_exposure
from ..shadow.mosaic import Signals
from ..sky.analysis import SkyAnalysis

_JPEG = [cv2.IMWRITE_JPEG_QUALITY, 80]


def preview_rows(
    model: SiteModel, time: int, signals: Signals, skies: Mapping[str, SkyAnalysis]
) -> list[pa.RecordBatch]:
    """Rows of `previews`, if this tick is one that gets them."""
    period = model.site.previews.period
    if not period or not model.site.output.has("previews"):
        return []
    found: list[tuple[str, str | None, Array]] = []
    if signals and time % period < model.site.maps.period:
        found.append(("orthoimage", None, cv2.imencode(".jpg", _ortho(model, signals), _JPEG)[1]))
    for key, frame in skies.items():
        camera = model.cameras[key]
        if time % period < max(model.site.maps.period, camera.period):
            bgr = cv2.cvtColor(frame.observation.signal, cv2.COLOR_RGB2BGR)
            found.append(("sky", camera.name, cv2.imencode(".jpg", bgr, _JPEG)[1]))
            found.append(("clouds", camera.name, cv2.imencode(".png", frame.mask.classes)[1]))
    return [
        rows("previews", time=[time * MICRO], kind=kind, camera=camera, image=[image.tobytes()])
        for kind, camera, image in found
    ]


def _ortho(model: SiteModel, signals: Signals) -> Array:
    """The orthoimage in grey, with the cameras' exposures made equal. Overcast looks dark in it."""
    mosaic = model.mosaic
    signal = mosaic.join(signals)
    linear = mosaic.average(signal, gains=relative_exposure(mosaic, signal))
    return cv2.convertScaleAbs(cv2.sqrt(cv2.patchNaNs(linear, 0)), alpha=255)

"""Small pictures of what the cameras saw, so that OUT can be looked at without the archive."""

from __future__ import annotations

from collections.abc import Mapping

import cv2
import pyarrow as pa

from ..schemas.arrays import Array, FloatArray
from ..schemas.clock import MICRO
from ..schemas.tables import rows
from .model import SiteModel
from .shadow.exposure import relative_exposure
from .sky.survey import Survey

_JPEG = [cv2.IMWRITE_JPEG_QUALITY, 80]


def preview_rows(
    model: SiteModel, time: int, signals: Mapping[str, FloatArray], skies: Mapping[str, Survey]
) -> list[pa.RecordBatch]:
    """Rows of `previews`, if this tick is one that gets them."""
    period = model.site.previews.period
    if not period:
        return []
    found: list[tuple[str, str | None, Array]] = []
    if signals and time % period < model.site.maps.period:
        found.append(("orthoimage", None, cv2.imencode(".jpg", _ortho(model, signals), _JPEG)[1]))
    for key, frame in skies.items():
        camera = model.cameras[key]
        if time % period < max(model.site.maps.period, camera.period):
            picture = cv2.cvtColor(frame.seen.signal, cv2.COLOR_RGB2BGR)
            found.append(("sky", camera.name, cv2.imencode(".jpg", picture, _JPEG)[1]))
            found.append(("clouds", camera.name, cv2.imencode(".png", frame.clouds.classes)[1]))
    return [
        rows("previews", time=[time * MICRO], kind=kind, camera=camera, image=[image.tobytes()])
        for kind, camera, image in found
    ]


def _ortho(model: SiteModel, signals: Mapping[str, FloatArray]) -> Array:
    """In grey, with the cameras made alike. Its exposure is theirs, so overcast looks dark."""
    views = model.views
    signal = views.join(signals)
    linear = views.average(signal, gains=relative_exposure(views, signal))
    return cv2.convertScaleAbs(cv2.sqrt(cv2.patchNaNs(linear, 0)), alpha=255)

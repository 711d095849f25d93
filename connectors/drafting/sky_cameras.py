"""A sky camera's table, from the calibration that its own frames give."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from ...physics.geometry.lenses import PolynomialLens
from ...physics.sky.self_calibration import SelfCalibration, Track, self_calibrate
from ...schemas.arrays import Array, FloatArray
from ...schemas.clock import HOUR
from ...schemas.site import Site
from ..archive import Archive
from ..site.site_lines import lens_keys, pose_keys
from ..storage.store import Store
from .cameras import FoundCamera
from .sampling import sample_frames
from .tables import Draft
from .zones import likely_offsets, offset_of, offset_text

_ROUGH = 5.0
"""Degrees of standard error above which a pose is marked. An hour of hazy sun leaves 3.5."""
_STEEPEST = 7.0
"""Degrees. A camera that seems to lean further more likely has a wrong place, clock or fit."""
_SHORTEST_FOR_A_MASK = HOUR / 2
"""In fewer seconds a dark cloud may stand still, and pass for an obstacle."""
_AGAIN = "Run sunfield calibrate sky --write after some hours of sun"


@dataclass(frozen=True)
class FoundSky:
    """A sky camera's `calibration`, a frame to show it on, and its frames' true `times`."""

    name: str
    calibration: SelfCalibration
    image: Array
    times: FloatArray


def draft_sky_camera(
    draft: Draft,
    store: Store,
    found: FoundCamera,
    keys: Mapping[str, Any],
    checks: Mapping[str, str],
    stated: bool,
    placed: bool,
) -> FoundSky | None:
    """Add a camera to the draft, or give None if its frames are not seen to be of the sky.

    `keys` and `checks` are its table's so far. `stated` tells that its time zone is no mere
    default, and `placed` that its latitude and longitude are known.
    """
    place = {key: keys[key] for key in ("latitude", "longitude", "altitude")}
    site = Site.model_validate({"site": {"id": "draft", **place}, "camera": [keys]})
    if not (sample := sample_frames(Archive(store, site), site.cameras[0])):
        return None
    assumed = offset_of(keys["timezone"], sample.times[-1])
    likely = likely_offsets(place["longitude"], assumed if stated or found.tells_zone else None)
    offsets = {offset - assumed: misfit for offset, misfit in likely.items()}
    own = self_calibrate(
        sample.images, sample.times, sample.size, site.site if placed else None, offsets
    )
    if own is None:
        return None
    table, marks, remarks = dict(keys), dict(checks), dict[str, str]()
    assert isinstance(own.lens, PolynomialLens)
    table |= {"kind": "sky", **pose_keys(own.pose), "lens": lens_keys(own.lens)}
    if sample.period >= 5 and not 0.8 < sample.period / found.period < 1.25:
        table["period"] = min(round(sample.period), HOUR)
    if not own.has_rim:
        marks["lens"] = "its frames show no rim. sunfield calibrate lens measures it"
    if own.shadow_band:
        table["shadow_band"] = own.shadow_band
    if own.mirrored:
        table["mirrored"] = True
    if own.mask is not None and own.mask.any():
        picture = cv2.imencode(".png", own.mask.astype(np.uint8) * 255)[1].tobytes()
        table["mask"] = draft.add_file(f"{table['id']}-mask", ".png", picture)
        if np.ptp(sample.times) < _SHORTEST_FOR_A_MASK:
            marks["mask"] = "from under half an hour. Run sunfield calibrate mask --write later"
    if track := own.track:
        _pose(track, table, marks, remarks)
        _zone(track, assumed, stated, found.tells_zone, table, marks, remarks)
    else:
        why = "the sun's track was not found" if placed else "the place is not known"
        marks["azimuth"] = f"{why}. {_AGAIN}"
        if not own.shadow_band:
            marks["kind"] = "its frames show a bluish or grey disc"
    draft.add("[[camera]]", table, marks, remarks)
    told = [marks.get(key) or remarks.get(key) for key in ("azimuth", "timezone", "clock_offset")]
    traits = [
        "a sky camera",
        "mirrored" * own.mirrored,
        "with a shadow band" * bool(own.shadow_band),
    ]
    draft.notes += [f"  {line}" for line in (", ".join(filter(None, traits)), *told) if line]
    times = sample.times - (track.ahead if track else 0)
    return FoundSky(table["id"], own, sample.images[own.shown], times)


def _pose(
    track: Track, table: dict[str, Any], marks: dict[str, str], remarks: dict[str, str]
) -> None:
    count = f"{len(track.numbers)} detections of the sun"
    if (lean := 90 - table["elevation"]) > _STEEPEST:
        marks["azimuth"] = f"it seems to lean by {lean:.0f}°. If not, check the place and the clock"
    elif track.fit and track.moves and track.fit.standard_error < _ROUGH:
        error = track.fit.standard_error
        remarks["azimuth"] = f"the pose is from {count}, with a standard error of {error:.1f}°"
    else:
        marks["azimuth"] = f"the pose is rough, as the {count} lie close together. {_AGAIN}"
    if not track.mirror_is_sure:
        table["mirrored"] = track.mirrored
        marks["mirrored"] = "the sun's track is too short to tell"


def _zone(
    track: Track,
    assumed: int,
    stated: bool,
    in_files: bool,
    table: dict[str, Any],
    marks: dict[str, str],
    remarks: dict[str, str],
) -> None:
    """A zone that the files themselves hold wins over the site file's, so its clock is set."""
    best, was = offset_text(assumed + track.ahead), table["timezone"]
    marks.pop("timezone", None)
    unless = "unless the camera leans far, or the place is wrong"
    if in_files:
        if track.ahead:
            table["clock_offset"] = track.ahead
            marks["clock_offset"] = f"the sun puts its clock this far ahead, {unless}"
        return
    if track.ahead:
        table["timezone"] = best
    if track.ahead and stated:
        marks["timezone"] = f"the sun contradicts {was} and suits {best}, {unless}"
    elif track.rivals:
        others = " or ".join(offset_text(assumed + other) for other in track.rivals[:3])
        marks["timezone"] = f"the sun cannot tell {table['timezone']} from {others}"
    else:
        remarks["timezone"] = f"the sun agrees with the zone {table['timezone']}"
        if track.ahead:
            remarks["timezone"] += ". If the clock changes in summer, give the zone's name"

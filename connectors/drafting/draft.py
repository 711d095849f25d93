"""The text of a site file. What an archive cannot tell is marked with CHECK."""

import contextlib
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from pvlib.location import lookup_altitude

from ...schemas.errors import BadInput, UsageError
from ...schemas.patterns import is_video
from ...schemas.site import Place
from ...schemas.text import decode_text, printable
from ..storage.store import Store
from .cameras import FoundCamera, draft_camera
from .grouping import find_patterns
from .logger_zones import OWN_STAMPS, find_zone
from .loggers import Found, FoundSensor, draft_logger
from .names import is_picture
from .places import stated_place
from .plants import Positions, draft_sensors, read_positions
from .sky_cameras import FoundSky, draft_sky_camera
from .tables import Draft
from .zones import zone_in_name

_TABLES = r"(?i)\.(csv|dat|txt|tsv|log|asc|xls[xmb]?|ods|parquet|nc4?|cdf|zip)(\.gz)?$"
_SETTINGS = r"(?i)(settings|config)[^/]*\.(json|sh|ya?ml|ini)$"
_PLACE, _MOST_NAMED = ("latitude", "longitude", "altitude"), 30
_POSE = "sunfield calibrate {} finds these"
_UNSURE = {"timezone": "that of its clock, unless its files tell it"}
_BY_NOON = ("ghi", "dhi", "power", "gti", "dni")
"""The quantities by how well their first and last light tell a logger's zone."""


@dataclass
class SiteDraft(Draft):
    """A draft, with what was found of its sky cameras."""

    skies: list[FoundSky] = field(default_factory=list)


@dataclass
class _Contents:
    """What an archive holds. `places` and the reasons in `left_out` go by the files' patterns."""

    cameras: list[FoundCamera] = field(default_factory=list)
    loggers: list[Found] = field(default_factory=list)
    positions: list[Positions] = field(default_factory=list)
    places: dict[str, dict[str, float]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)


def _stem(pattern: str) -> str:
    return re.sub(r"%.|\*|(\.\w+)+(?=/|$)", "", pattern)


def draft_site(
    store: Store, given: Mapping[str, float], timezone: str | None, folder: Path | None = None
) -> SiteDraft:
    """Draft a site file for `folder` from the frames and logger files in `store`.

    `given` holds any of latitude, longitude and altitude. If no instrument is found, the draft has
    no tables.
    """
    draft = SiteDraft(is_taken=lambda name: bool(folder and (folder / name).exists()))
    found = _survey(draft, store, timezone)
    known = _known_place(draft, found.places, given)
    placed = {"latitude", "longitude"} <= known.keys()
    place = {key: known.get(key, 0.0) for key in _PLACE}
    if placed and "altitude" not in known:
        place["altitude"] = float(lookup_altitude(place["latitude"], place["longitude"]))
    for camera in found.cameras:
        own = place | ({} if given else camera.place)
        checks = {"latitude": "and longitude and altitude. Then run sunfield calibrate sky --write"}
        apart = len(found.cameras) > 1 and (bool(given) or not camera.place)
        _camera(draft, store, camera, own, timezone, checks if apart else {}, placed)
    tables = []
    for logger in found.loggers:
        table = next((one for one in found.positions if one.column_key(logger)), None)
        origin = Place(id="draft", **place | ({} if given else logger.place))
        _logger(draft, store, logger, origin, timezone, placed, table, folder)
        if table:
            found.positions.remove(table)
            tables.append(table)
    for table in found.positions:
        found.left_out[table.path] = "it has positions, but no logger has a column for each id"
    left_out = [f"left out {name}: {why}" for name, why in found.left_out.items()]
    draft.notes += left_out[:_MOST_NAMED]
    if len(left_out) > _MOST_NAMED:
        draft.notes.append(f"left out {len(left_out) - _MOST_NAMED} more kinds of files")
    draft.notes = [printable(note) for note in draft.notes]
    if draft.tables:
        _grids(draft, found, Place(id="draft", **place), tables)
        _site(draft, store, place, known, len(draft.skies) < len(found.cameras))
    return draft


def _survey(draft: Draft, store: Store, timezone: str | None) -> _Contents:
    found = _Contents()
    for pattern, entries in find_patterns(store).items():
        zone = zone_in_name(pattern) or timezone or "UTC"
        try:
            if is_picture(pattern) or is_video(pattern):
                found.cameras.append(draft_camera(store, pattern, entries, zone))
                found.places = {pattern: found.cameras[-1].place} | found.places
            elif table := read_positions(store, entries[-1]):
                found.positions.append(table)
                found.places = {table.path: table.middle} | found.places
            elif re.search(_TABLES, pattern):
                paths = [entry.path for entry in entries]
                found.loggers.append(_inspect(draft, store, pattern, paths, zone))
                found.places[pattern] = found.loggers[-1].place
            elif re.search(_SETTINGS, pattern):
                text = decode_text(store.read(entries[-1].path, 0, 1 << 20))
                found.places[pattern] = stated_place(text)
            elif not pattern.endswith(".toml"):
                found.left_out[pattern] = "it is no picture, video or table"
        except (BadInput, OSError, UsageError) as error:
            found.left_out[pattern] = str(error)
    for camera in found.cameras:
        if source := next((one for one in found.cameras if camera.is_copy_of(one)), None):
            found.left_out[camera.files] = f"it seems to be made from {source.files}"
    found.cameras = [one for one in found.cameras if one.files not in found.left_out]
    return found


def _known_place(
    draft: Draft, places: Mapping[str, Mapping[str, float]], given: Mapping[str, float]
) -> dict[str, float]:
    stated = {key: (value, name) for name, own in places.items() for key, value in own.items()}
    stated = {key: found for key, found in stated.items() if key not in given}
    draft.notes += [f"{key} {value:g} is from {name}" for key, (value, name) in stated.items()]
    return {key: value for key, (value, _) in stated.items()} | dict(given)


def _grids(draft: SiteDraft, found: _Contents, place: Place, tables: Sequence[Positions]) -> None:
    """Add `[maps]` and `[nowcasts]`. Only shadow cameras resolve the default cells of 5 m."""
    nowcasts: dict[str, object] = {"sources": ("fused",), "coarsen": True, "precision": 16}
    if len(draft.skies) == len(found.cameras) and (draft.skies or tables):
        periods = [one.period for one in found.cameras] or [
            one.logger.period for one in found.loggers if any(t.column_key(one) for t in tables)
        ]
        period = max(
            seconds for seconds in (10, 15, 20, 30, 60) if seconds <= max(min(periods), 10)
        )
        reach = max((np.abs(table.ground(place)).max() for table in tables), default=0)
        kilometres = min(math.ceil(2 * reach / 1000 + 0.1), 20)
        size: dict[str, object] = {"size": 1000 * kilometres} if kilometres > 2 else {}
        draft.add("[maps]", size | {"resolution": 20, "period": period}, {})
        nowcasts |= {"resolution": 40} | (size if kilometres > 8 else {})
    draft.add("[nowcasts]", nowcasts, {})


def _site(
    draft: Draft, store: Store, place: Mapping[str, float], known: Mapping[str, float], exact: bool
) -> None:
    """Add `[site]` at the top. Only shadow cameras need an `exact` altitude."""
    if any('plane = "panel"' in table for table in draft.tables):
        plane = {"id": "panel", "tilt": 30, "azimuth": 180 * (place["latitude"] >= 0)}
        draft.add("[[plane]]", plane, {"tilt": "and the azimuth, of the modules or tilted sensors"})
    checks, remarks = {key: "not known" for key in place if key not in known}, {}
    if checks.keys() == {"altitude"}:
        remarks["altitude"] = "from pvlib's coarse map of the world"
        checks = remarks if exact else {}
    name = Draft().new_id(store.location.rpartition("/")[2], "site")
    keys = {"id": name if name[0].isalpha() else f"site-{name}", **place}
    if draft.areas:
        document = {"type": "FeatureCollection", "features": draft.areas}
        keys["areas"] = draft.add_file("areas", ".geojson", json.dumps(document).encode())
    draft.add("[site]", keys, checks, remarks)
    draft.tables.insert(0, draft.tables.pop())


def _inspect(draft: Draft, store: Store, pattern: str, paths: list[str], zone: str) -> Found:
    """Raises BadInput or OSError. A logger's last file may have only just been begun."""
    name = draft.new_id(_stem(pattern.rpartition("/")[2]) or _stem(pattern), "logger")
    for path in paths[:0:-1][:2]:
        with contextlib.suppress(BadInput, OSError):
            return draft_logger(store, path, name, pattern, zone)
    try:
        return draft_logger(store, paths[0], name, pattern, zone)
    except (BadInput, OSError):
        draft.ids.remove(name)
        raise


def _camera(
    draft: SiteDraft,
    store: Store,
    found: FoundCamera,
    place: Mapping[str, float],
    timezone: str | None,
    checks: Mapping[str, str],
    placed: bool,
) -> None:
    pattern, (height, width) = found.files, found.image.shape[:2]
    folder, _, file = (_stem(part) for part in pattern.rpartition("/"))
    shared = any(f'files = "{pattern.rpartition("/")[0]}/' in table for table in draft.tables)
    name = draft.new_id(file if shared or not folder.strip("/") else folder, "camera")
    draft.notes.append(f'camera "{name}": {pattern}, {width} x {height}')
    zone = zone_in_name(pattern) or timezone
    keys: dict[str, object] = {"id": name, "kind": "sky", "period": found.period, "files": pattern}
    keys |= {"bracket": found.bracket} if found.bracket > 1 else {}
    keys |= {"timezone": zone or "UTC", **place, "altitude": min(place["altitude"] + 2, 9000)}
    keys |= {"azimuth": 0, "elevation": 90, "roll": 0, "lens": found.lens}
    checks = {**checks, **({} if zone or found.tells_zone else _UNSURE), **found.doubts}
    if sky := draft_sky_camera(draft, store, found, keys, checks, bool(zone), placed):
        draft.skies.append(sky)
        return
    if not found.of_sky:
        keys |= {"kind": "shadow", "altitude": place["altitude"] + 50, "elevation": -30}
    guesses = {
        "kind": "guessed from whether its corners are dark",
        "latitude": "and the five that follow. " + _POSE.format("sky" if found.of_sky else "pose"),
        "lens": "a guess. sunfield calibrate lens finds it",
    }
    draft.add("[[camera]]", keys, checks | guesses)


def _logger(
    draft: SiteDraft,
    store: Store,
    found: Found,
    place: Place,
    timezone: str | None,
    placed: bool,
    table: Positions | None,
    folder: Path | None,
) -> None:
    logger, first, taken = found.logger, len(draft.tables), list[dict[str, Any]]()
    if logger.format == "vaisala":
        draft.add("[[ceilometer]]", {"id": draft.new_id("ceilometer", ""), "logger": logger.id}, {})
    if table:
        taken = draft_sensors(draft, store, place, found, table, _path(draft, store, table, folder))
        used = {one["column"] for one in taken}
        columns = {name: own for name, own in found.columns.items() if name not in used}
        found = replace(found, columns=columns, others=[n for n in found.others if n not in used])
    for sensor in (*(FoundSensor(*one) for one in found.columns.items()), *found.series):
        name = draft.new_id(" ".join([logger.id, sensor.column, *sensor.where.values()]), "sensor")
        keys: dict[str, Any] = {"column": sensor.column}
        keys |= {"where": sensor.where} if sensor.where else {}
        taken.append(keys | {"quantity": sensor.quantity.replace("gti", "ghi")})
        keys |= {"quantity": sensor.quantity}
        keys |= {"plane": "panel"} if sensor.quantity == "gti" else {}
        keys |= {key: sensor.place.get(key, getattr(place, key)) for key in _PLACE[:2]}
        doubt = {"latitude": "and the longitude, unless it is at the site's origin"}
        draft.add(
            "[[sensor]]", {"id": name, "logger": logger.id} | keys, {} if sensor.place else doubt
        )
    what = f"{logger.format}, every {logger.period:g} s, "
    what += f"{len(taken)} of {len(taken) + len(found.others)} columns taken"
    what = "a ceilometer of Vaisala" if logger.format == "vaisala" else what
    draft.notes.append(f'logger "{logger.id}": {logger.files}, {what}')
    _logger_table(draft, store, found, place, timezone, taken if placed else [])
    draft.tables.insert(first, draft.tables.pop())


def _logger_table(
    draft: SiteDraft,
    store: Store,
    found: Found,
    place: Place,
    timezone: str | None,
    sensors: Sequence[Mapping[str, Any]],
) -> None:
    """Add `[[logger]]`, in the zone that one of its `sensors` shows."""
    logger, stated = found.logger, timezone or zone_in_name(found.logger.files)
    checks = {"label": "instant, or the beginning or the ending of an average"}
    checks |= ({} if stated else _UNSURE) | ({"period": found.doubt} if found.doubt else {})
    if found.others:
        checks["files"] = "these columns were left out: " + ", ".join(found.others)[:300]
    keys, remarks = logger.model_dump(exclude_none=True), {}
    sensor = min(sensors, key=lambda one: _BY_NOON.index(one["quantity"]), default=None)
    if sensor and (tested := find_zone(store, place, logger, sensor, draft.skies)):
        keys["timezone"], witness = tested
        checks.pop("timezone", None)
        remarks["timezone"] = f"the zone {keys['timezone']} is confirmed by {witness}"
        if witness == OWN_STAMPS:
            remarks["timezone"] = "its stamps state their own zone"
        if stated and keys["timezone"] != logger.timezone:
            checks["timezone"] = f"{witness} contradicts {logger.timezone} and suits this zone"
        draft.notes.append(f"  {checks.get('timezone') or remarks['timezone']}")
    draft.add("[[logger]]", keys, checks, remarks)


def _path(draft: Draft, store: Store, table: Positions, folder: Path | None) -> str:
    """The table's path from the site file's `folder`. One in a bucket is copied there."""
    if store.in_bucket:
        return draft.add_file("sensors", ".csv", table.data)
    return Path(os.path.relpath(store.locate(table.path), folder or store.location)).as_posix()

"""The text of a site file. What an archive cannot tell is marked with CHECK."""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from ...schemas.errors import BadInput
from ...schemas.patterns import is_video
from ...schemas.site_text import lines
from ...schemas.text import decode_text, printable
from ..storage.store import Store
from .cameras import FoundCamera, draft_camera
from .grouping import find_patterns
from .loggers import Found, FoundSensor, draft_logger
from .names import is_picture
from .places import stated_place

_TABLES = r"(?i)\.(csv|dat|txt|tsv|log|asc|xls[xmb]?|ods|parquet|nc4?|cdf|zip)(\.gz)?$"
_SETTINGS = r"(?i)(settings|config)[^/]*\.(json|sh|ya?ml|ini)$"
_PLACE, _MOST_NAMED = ("latitude", "longitude", "altitude"), 30
_POSE = "sunfield calibrate {} prints these"


@dataclass
class Draft:
    """A drafted site file.

    `tables` are the site file's, as text. `notes` say what was found, and what was left out.
    """

    tables: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ids: set[str] = field(default_factory=set)

    def add(self, title: str, keys: Mapping[str, object], checks: Mapping[str, str]) -> None:
        marked = (
            lines({key: value}) + (f"  # CHECK: {printable(checks[key])}" if key in checks else "")
            for key, value in keys.items()
        )
        self.tables.append("\n".join([title, *marked, ""]))

    def new_id(self, words: str, otherwise: str) -> str:
        stem = re.sub(r"[\W_]+", "-", words).strip("-").lower()[:60] or otherwise
        names = (stem + f"-{k}" * (k > 1) for k in range(1, len(self.ids) + 2))
        self.ids.add(name := next(name for name in names if name not in self.ids))
        return name


def _stem(pattern: str) -> str:
    return re.sub(r"%.|\*|(\.\w+)+(?=/|$)", "", pattern)


def draft_site(store: Store, given: Mapping[str, float], timezone: str | None) -> Draft:
    """Draft a site file from the frames and logger files in `store`.

    `given` holds any of latitude, longitude and altitude. If no instrument is found, the draft has
    no tables.
    """
    draft, zone, patterns = Draft(), timezone or "UTC", find_patterns(store)
    unsure = {} if timezone else {"timezone": "that of its clock, unless its files tell it"}
    loggers, cameras, left_out = list[Found](), list[FoundCamera](), dict[str, str]()
    places: dict[str, dict[str, float]] = {}
    for pattern, entries in patterns.items():
        try:
            if is_picture(pattern) or is_video(pattern):
                cameras.append(draft_camera(store, pattern, entries, zone))
                places = {pattern: cameras[-1].place} | places
            elif re.search(_TABLES, pattern):
                loggers.append(_inspect(draft, store, pattern, [e.path for e in entries], zone))
                places[pattern] = loggers[-1].place
            elif re.search(_SETTINGS, pattern):
                places[pattern] = stated_place(
                    decode_text(store.read(entries[-1].path, 0, 1 << 20))
                )
            elif not pattern.endswith(".toml"):
                left_out[pattern] = "it is no picture, video or table"
        except (BadInput, OSError) as error:
            left_out[pattern] = str(error)
    stated = {key: (value, name) for name, own in places.items() for key, value in own.items()}
    stated = {key: found for key, found in stated.items() if key not in given}
    draft.notes += [f"{key} {value:g} is from {name}" for key, (value, name) in stated.items()]
    known = {key: value for key, (value, _) in stated.items()} | dict(given)
    place = {key: known.get(key, 0.0) for key in _PLACE}
    unknown = {key: "not known" for key in place if key not in known}
    for camera in cameras:
        if source := next((one for one in cameras if camera.is_copy_of(one)), None):
            left_out[camera.files] = f"it seems to be made from {source.files}"
        else:
            _camera(draft, camera, place | ({} if given else camera.place), zone, unsure)
    for found in loggers:
        _logger(draft, found, place | ({} if given else found.place), unsure)
    draft.notes += [f"left out {name}: {why}" for name, why in left_out.items()][:_MOST_NAMED]
    if len(left_out) > _MOST_NAMED:
        draft.notes.append(f"left out {len(left_out) - _MOST_NAMED} more kinds of files")
    draft.notes = [printable(note) for note in draft.notes]
    if draft.tables:
        if any('"gti"' in table for table in draft.tables):
            plane = {"id": "panel", "tilt": 30, "azimuth": 180 * (place["latitude"] >= 0)}
            draft.add("[[plane]]", plane, {"tilt": "and the azimuth, of the tilted sensors"})
        draft.add("[nowcasts]", {"sources": ("fused",), "coarsen": True, "precision": 16}, {})
        name = Draft().new_id(store.location.rpartition("/")[2], "site")
        draft.add("[site]", {"id": name if name[0].isalpha() else f"site-{name}", **place}, unknown)
        draft.tables.insert(0, draft.tables.pop())
    return draft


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
    draft: Draft,
    found: FoundCamera,
    place: Mapping[str, float],
    zone: str,
    unsure: Mapping[str, str],
) -> None:
    pattern, sky, (height, width) = found.files, found.of_sky, found.image.shape[:2]
    folder, _, file = (_stem(part) for part in pattern.rpartition("/"))
    shared = any(f'files = "{pattern.rpartition("/")[0]}/' in table for table in draft.tables)
    name = draft.new_id(file if shared or not folder.strip("/") else folder, "camera")
    keys: dict[str, object] = {
        "id": name,
        "kind": "sky" if sky else "shadow",
        "period": found.period,
        "files": pattern,
    }
    keys |= {"bracket": found.bracket} if found.bracket > 1 else {}
    keys |= {"timezone": zone, **place, "altitude": place["altitude"] + (2 if sky else 50)}
    keys |= {"azimuth": 0, "elevation": 90 if sky else -30, "roll": 0, "lens": found.lens}
    checks = {
        "kind": "guessed from whether its corners are dark",
        "latitude": "and the five that follow. " + _POSE.format("sky" if sky else "pose"),
        "lens": "a guess. sunfield calibrate lens prints it",
    }
    draft.add("[[camera]]", keys, {**checks, **unsure, **found.doubts})
    draft.notes.append(f'camera "{name}": {pattern}, {width} x {height}, every {found.period:g} s')


def _logger(
    draft: Draft, found: Found, place: Mapping[str, float], unsure: Mapping[str, str]
) -> None:
    logger = found.logger
    checks = {"label": "instant, or the beginning or the ending of an average", **unsure}
    checks |= {"period": found.doubt} if found.doubt else {}
    if found.others:
        checks["files"] = "these columns were left out: " + ", ".join(found.others)[:300]
    draft.add("[[logger]]", logger.model_dump(exclude_none=True), checks)
    if logger.format == "vaisala":
        keys: dict[str, object] = {"id": draft.new_id("ceilometer", ""), "logger": logger.id}
        draft.add("[[ceilometer]]", keys, {})
        draft.notes.append(f'logger "{logger.id}": {logger.files}, a ceilometer of Vaisala')
        return
    sensors = [*(FoundSensor(*one) for one in found.columns.items()), *found.series]
    for sensor in sensors:
        name = draft.new_id(" ".join([logger.id, sensor.column, *sensor.where.values()]), "sensor")
        keys = {"id": name, "logger": logger.id, "column": sensor.column}
        keys |= {"where": sensor.where} if sensor.where else {}
        keys |= {"quantity": sensor.quantity} | (
            {"plane": "panel"} if sensor.quantity == "gti" else {}
        )
        keys |= {key: sensor.place.get(key, place[key]) for key in _PLACE[:2]}
        doubt = {"latitude": "and the longitude, unless it is at the site's origin"}
        draft.add("[[sensor]]", keys, {} if sensor.place else doubt)
    draft.notes.append(
        f'logger "{logger.id}": {logger.files}, {logger.format}, every {logger.period:g} s, '
        f"{len(sensors)} of {len(sensors) + len(found.others)} columns taken"
    )

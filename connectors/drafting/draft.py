"""The text of a site file. What an archive cannot tell is marked with CHECK."""

import math
import re
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...physics.images import decode, time_taken
from ...physics.sky.uncalibrated import guess_dome
from ...schemas.clock import MICRO, time_zone, to_microseconds
from ...schemas.errors import BadInput
from ...schemas.patterns import FilePattern, moment
from ...schemas.site_text import lines
from ..archive.packs import Packs
from ..storage.store import Entry, Store
from .loggers import Found, inspect_logger
from .names import find_patterns, is_picture

_TABLES = r"(?i)\.(csv|dat|txt|tsv)(\.gz)?$"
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
            lines({key: value}) + (f"  # CHECK: {_line(checks[key])}" if key in checks else "")
            for key, value in keys.items()
        )
        self.tables.append("\n".join([title, *marked, ""]))

    def new_id(self, words: str, otherwise: str) -> str:
        stem = re.sub(r"[\W_]+", "-", words).strip("-").lower()[:60] or otherwise
        names = (stem + f"-{k}" * (k > 1) for k in range(1, len(self.ids) + 2))
        self.ids.add(name := next(name for name in names if name not in self.ids))
        return name


def _line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def _stem(pattern: str) -> str:
    return re.sub(r"%.|\*|(\.\w+)+(?=/|$)", "", pattern)


def draft_site(store: Store, given: Mapping[str, float], timezone: str | None) -> Draft:
    """Draft a site file from the frames and logger files in `store`.

    `given` holds any of latitude, longitude and altitude. If no instrument is found, the draft has
    no tables.
    """
    draft, zone, patterns = Draft(), timezone or "UTC", find_patterns(store)
    unsure = {} if timezone else {"timezone": "that of its clock, unless its files tell it"}
    loggers = []
    for pattern, entries in patterns.items():
        if re.search(_TABLES, pattern):
            name = draft.new_id(_stem(pattern.rpartition("/")[2]) or _stem(pattern), "logger")
            found = inspect_logger(store, entries[-1].path, name, pattern, zone)
            loggers += [found] if found else []
            if not found:
                draft.notes.append(f"left out {pattern}: it is no table with times")
                draft.ids.remove(name)
    known = {key: value for found in loggers for key, value in found.place.items()} | dict(given)
    place = {key: known.get(key, 0.0) for key in ("latitude", "longitude", "altitude")}
    unknown = {key: "not known" for key in place if key not in known}
    for pattern, entries in patterns.items():
        if is_picture(pattern) and len(entries) > 1:
            _camera(draft, store, pattern, entries, place, zone, unsure)
    for found in loggers:
        _logger(draft, found, place, unsure)
    if draft.tables:
        if any('"gti"' in table for table in draft.tables):
            plane = {"id": "panel", "tilt": 30, "azimuth": 180 * (place["latitude"] >= 0)}
            draft.add("[[plane]]", plane, {"tilt": "and the azimuth, of the tilted sensors"})
        draft.add("[nowcasts]", {"sources": ("fused",), "coarsen": True, "precision": 16}, {})
        name = Draft().new_id(store.location.rpartition("/")[2], "site")
        draft.add("[site]", {"id": name if name[0].isalpha() else f"site-{name}", **place}, unknown)
        draft.tables.insert(0, draft.tables.pop())
    return draft


def _camera(
    draft: Draft,
    store: Store,
    pattern: str,
    entries: Sequence[Entry],
    place: Mapping[str, float],
    zone: str,
    unsure: Mapping[str, str],
) -> None:
    packs, files, times, image = Packs(store), FilePattern(pattern), list[int](), None
    for k, entry in enumerate(entries):
        try:
            if files.tells_time:
                matches = (files.match(*part) or {} for part in enumerate(entry.path.split("/")))
                fields = {code: value for match in matches for code, value in match.items()}
                times.append(to_microseconds(moment(fields, time_zone(zone))))
            elif taken := time_taken(packs.read(entry.path), time_zone(zone)):
                times.append(taken)
            if image is None or k == len(entries) // 2:
                image = decode(packs.read(entry.path), None, colour=True)
        except (BadInput, OSError, ValueError, KeyError):
            continue
    if image is None or len(set(times)) < 2:
        draft.notes.append(f"left out {pattern}: no picture tells its time, by name or by header")
        return
    lens, (height, width) = guess_dome(image).lens, image.shape[:2]
    corners = image[np.ix_([2, -3], [2, -3])].max(axis=2)
    sky = np.median(corners) < 0.25 * np.quantile(image[::8, ::8].max(axis=2), 0.9)
    rim = lens.project(np.array([math.sin(1), 0, math.cos(1)]))[0] - lens.centre[0]
    optics = {"model": "polynomial", "width": width, "height": height}
    optics |= {"centre": tuple(round(v, 1) for v in lens.centre), "coefficients": (round(rim),)}
    period = min(statistics.mode((np.diff(np.unique(times)) / MICRO).round(1).tolist()), 3600)
    name = draft.new_id(_stem(pattern.rpartition("/")[0]) or _stem(pattern), "camera")
    keys: dict[str, object] = {
        "id": name,
        "kind": "sky" if sky else "shadow",
        "period": period,
        "files": pattern,
    }
    keys |= {"timezone": zone, **place, "altitude": place["altitude"] + (2 if sky else 50)}
    keys |= {"azimuth": 0, "elevation": 90 if sky else -30, "roll": 0, "lens": optics}
    checks = {
        "kind": "guessed from whether its corners are dark",
        "latitude": "and the five that follow. " + _POSE.format("sky" if sky else "pose"),
        "lens": "a guess. sunfield calibrate lens prints it",
    }
    draft.add("[[camera]]", keys, {**checks, **unsure})
    draft.notes.append(f'camera "{name}": {pattern}, {width} x {height}, every {period:g} s')


def _logger(
    draft: Draft, found: Found, place: Mapping[str, float], unsure: Mapping[str, str]
) -> None:
    logger = found.logger
    checks = {"label": "instant, or the beginning or the ending of an average", **unsure}
    checks |= {"period": found.doubt} if found.doubt else {}
    if found.others:
        checks["files"] = "these columns were left out: " + ", ".join(found.others)[:300]
    draft.add("[[logger]]", logger.model_dump(exclude_none=True), checks)
    where = {key: place[key] for key in ("latitude", "longitude")}
    for column, quantity in found.columns.items():
        keys = {"id": draft.new_id(f"{logger.id} {column}", "sensor"), "logger": logger.id}
        keys |= {"column": column, "quantity": quantity} | (
            {"plane": "panel"} if quantity == "gti" else {}
        )
        draft.add(
            "[[sensor]]",
            {**keys, **where},
            {"latitude": "and the longitude, unless it is at the site's origin"},
        )
    draft.notes.append(
        f'logger "{logger.id}": {logger.files}, {logger.format}, every {logger.period:g} s, '
        f"{len(found.columns)} of {len(found.columns) + len(found.others)} columns taken"
    )

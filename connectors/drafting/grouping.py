"""Sorts an archive's files into those of each camera and each logger."""

import contextlib
import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC

import numpy as np

from ...schemas.errors import BadInput
from ...schemas.patterns import FilePattern, is_video, moment
from ..archive.packs import Packs, pack_stem
from ..storage.store import Entry, Store
from .names import is_picture, pattern_of, with_codes

_EACH, _LAST_DAYS, _NUMBERED = 60, 2, 8
"""So many files are kept for a pattern. Of folders with like names so many are looked into: the
last days, and the middle ones of hours, minutes and counters.
"""
_MOST_CAMERAS = 32
_EXPOSURES = r"(?<=[-_])(?:low|me?d|mid|high|dark|bright|short|long|normal|under|over|[a-e])\b"
_TIME_CODES = r"%[SMfsz]"


@dataclass(frozen=True)
class _Picture:
    """A frame or a video. `time` is in seconds, or NaN if its path does not tell it.

    `parts` are its path's: text with codes and numbers by turns. Those from the place `after` on
    follow the time in its name.
    """

    entry: Entry
    parts: tuple[str, ...]
    after: int
    time: float


def find_patterns(store: Store) -> dict[str, list[Entry]]:
    """The patterns of an archive's files, each with some of its files in the order of their names.

    Those are a logger's last, and a camera's around its largest, which is one by daylight.
    """
    found: dict[str, list[Entry]] = defaultdict(list)
    alike = defaultdict(list)
    for entry in _files(store, "", 0):
        if is_picture(entry.path) or is_video(entry.path):
            picture = _picture(entry)
            alike[picture.parts[::2], picture.after].append(picture)
        else:
            found[pattern_of(entry.path, False)].append(entry)
    found = {pattern: entries[-_EACH:] for pattern, entries in found.items()}
    for pattern, own in _merged([one for some in alike.values() for one in _cameras(some, 1)]):
        entries = sorted((picture.entry for picture in own), key=lambda entry: entry.path)
        largest = max(range(len(entries)), key=lambda k: entries[k].size)
        found[pattern] = entries[max(largest - _EACH // 2, 0) :][:_EACH]
    return found


def _picture(entry: Entry) -> _Picture:
    stem, _, suffix = with_codes(entry.path, True).rpartition(".")
    time = np.nan
    with contextlib.suppress(ValueError, KeyError, OverflowError):
        codes = FilePattern(f"{stem}.{suffix}")
        if codes.tells_time or is_video(entry.path):
            time = moment(codes.fields(entry.path), UTC).timestamp()
    stem = re.sub(r"(\[[^\]/]*\])+$", "*", stem)  # Dahua's marks for what set it off.
    stem = re.sub(r"(?<![^/])[EM]\d{5}$", "*", stem)  # Mobotix's events, and their further frames.
    stem = re.sub(r"(?<![^/])[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$", "*", stem)
    ends = [
        found.end() for found in re.finditer(_TIME_CODES, stem) if "/" not in stem[found.end() :]
    ]
    end = ends[-1] if ends else stem.rfind("/") + 1
    head, rest = re.split(r"(\d+)", stem[:end]), re.split(rf"(?i)(\d+|{_EXPOSURES})", stem[end:])
    parts = [*head[:-1], head[-1] + rest[0], *rest[1:]]
    parts[-1] += f".{suffix.lower()}"
    return _Picture(entry, tuple(parts), len(head), time)


def _cameras(pictures: Sequence[_Picture], k: int) -> Iterator[tuple[list[str], list[_Picture]]]:
    """Pictures whose paths differ in numbers alone, as one camera's or as several's.

    Those before the number `k` are settled. Each camera comes with its pattern in parts.
    """
    first = pictures[0]
    if k >= len(first.parts):
        yield list(first.parts), list(pictures)
        return
    by_value = defaultdict(list)
    for picture in pictures:
        by_value[picture.parts[k]].append(picture)
    apart = _tells_cameras_apart(first, k, by_value)
    for own in by_value.values() if apart else [list(pictures)]:
        for parts, some in _cameras(own, k + 2):
            yield [*parts[:k], parts[k] if apart else "*", *parts[k + 1 :]], some


def _tells_cameras_apart(first: _Picture, k: int, by_value: dict[str, list[_Picture]]) -> bool:
    """Whether the number `k` in the paths is a camera's, and no counter, hour or exposure."""
    before, after = "".join(first.parts[:k]), "".join(first.parts[k:])
    if re.search(r"(?i)(cam(era)?|ch(annel)?|ccd|UTC[pm]?)[-_]?$", before):
        return True
    if k >= first.after or re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", first.parts[k]):
        return False
    if "/" in after:
        folder = before.rpartition("/")[2] + after.partition("/")[0]
        if "%d" in before and re.fullmatch(r"\d\d(_\d\d)?", folder):  # As indi-allsky's hours.
            return len(folder) == 2 and _together(by_value)
        if np.isnan(first.time):  # Cameras that count their files count their folders too.
            return not re.fullmatch(r"\d{3}([A-Z_]{5})?", folder)
        if "%" not in before or not folder.isdigit():
            return True
    return len(by_value) == 1 or _together(by_value)


def _together(groups: dict[str, list[_Picture]]) -> bool:
    """Whether the groups were taken during the same hours, as several cameras' pictures are."""
    spans = sorted((min(p.time for p in own), max(p.time for p in own)) for own in groups.values())
    overlaps = sum(later[0] < earlier[1] for earlier, later in itertools.pairwise(spans))
    lasting = sum(map(len, groups.values())) >= 2 * len(groups) and len(groups) <= _MOST_CAMERAS
    return lasting and 2 * overlaps >= len(groups)


def _merged(
    cameras: Sequence[tuple[list[str], list[_Picture]]],
) -> Iterator[tuple[str, list[_Picture]]]:
    """A camera's folders for the day and for the night are one camera's."""
    found = defaultdict(list)
    for parts, own in cameras:
        pattern = re.sub(r"\*(?:[-_.]?\*)+", "*", "".join(parts))
        found[re.sub(r"(?i)/(day|night)/", "/*/", pattern)].append((pattern, own))
    for both, some in found.items():
        patterns = {pattern for pattern, _ in some}
        yield both if len(patterns) > 1 else some[0][0], [p for _, own in some for p in own]


def _files(store: Store, folder: str, depth: int) -> Iterator[Entry]:
    inner = defaultdict(list)
    for entry in store.list(folder):
        if entry.name.startswith((".", "_")) or (entry.is_folder and "=" in entry.name):
            continue  # Or it is a table under OUT.
        if entry.is_folder or pack_stem(entry.name):
            name = with_codes(f"{entry.path}/", True).split("/")[-2]
            inner["" if re.fullmatch(r"[\d_-]{1,5}|%[HM]", name) and depth else name].append(entry)
        else:
            yield entry
    for name, alike in inner.items() if depth < 10 else ():
        middle = alike[max(len(alike) - _NUMBERED, 0) // 2 :][:_NUMBERED]
        for entry in alike[-_LAST_DAYS:] if name else middle:
            if entry.is_folder:
                yield from _files(store, entry.path, depth + 1)
                continue
            members = []
            with contextlib.suppress(BadInput):
                members = Packs(store).members(entry)
            yield from [m for m in members if is_picture(m.path) and m.name[0] != "."] or [entry]

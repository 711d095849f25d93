"""From files' paths to the patterns that match them."""

import re
from collections import defaultdict
from collections.abc import Iterator

from ...physics.images import SUFFIXES
from ...schemas.errors import BadInput
from ..archive.packs import Packs, pack_stem
from ..storage.store import Entry, Store

_EACH = 40
"""Files that are kept for a pattern. Of folders with like names, the last two are looked into."""
_YEAR, _MONTH, _DAY = r"(?:19|20)\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_HOUR, _SIXTY = r"(?:[01]\d|2[0-3])", r"[0-5]\d"
_CLOCK = rf"{_HOUR}([-_.:h]?){_SIXTY}(?:([-_.:m]?)({_SIXTY}))?"


def _clock(found: re.Match[str]) -> str:
    first, second, seconds = found.groups()[-3:]
    return f"%H{first}%M" + (f"{second}%S" if seconds else "")


def pattern_of(path: str, timed: bool) -> str:
    """The `files` pattern that matches a path.

    Dates become codes, and so does the time of day if it is `timed`. Long numbers become `*`.
    """
    text, date = path.replace("%", "%%"), rf"(?<!\d){_YEAR}([-_./]?){_MONTH}([-_./]?){_DAY}"
    text = re.sub(
        rf"{date}([-_T ]?){_CLOCK}(?!\d)",
        lambda m: f"%Y{m[1]}%m{m[2]}%d{m[3]}{_clock(m)}" if m[1] != "/" or m[3] else m[0],
        text,
    )
    text = re.sub(rf"{date}(?!\d)", r"%Y\1%m\2%d", text)
    text = re.sub(rf"(?<!\d){_YEAR}([-_/]?){_MONTH}(?!\d)", r"%Y\1%m", text)
    text = re.sub(rf"(^|/){_YEAR}/", r"\1%Y/", text)
    text = re.sub(rf"%d/{_HOUR}/", "%d/%H/", text)
    folder, slash, name = text.rpartition("/")
    if timed and "%d" in text and "%M" not in text:
        six = rf"(?<!\d){_HOUR}([-_.:h]?){_SIXTY}([-_.:m]?)({_SIXTY})(?!\d)"
        name = re.sub(six if re.search(six, name) else rf"^{_CLOCK}(?=\.)", _clock, name, count=1)
    elif timed and "%M" not in text:
        name = re.sub(r"(?<!\d)1\d{9}(?!\d)", "%s", name)
    return folder + slash + re.sub(r"(?<=%S[-_.])\d+|\d{3,}" if timed else r"\d{4,}", "*", name)


def is_picture(path: str) -> bool:
    return path.lower().endswith(SUFFIXES)


def find_patterns(store: Store) -> dict[str, list[Entry]]:
    """The patterns of an archive's files, each with its last files in the order of their names."""
    found: dict[str, list[Entry]] = defaultdict(list)
    for entry in _files(store, "", 0):
        pattern = pattern_of(entry.path, is_picture(entry.path))
        if is_picture(pattern):  # Case is ignored anyway.
            pattern = re.sub(r"\.\w+$", lambda suffix: suffix[0].lower(), pattern)
        found[pattern] = [*found[pattern], entry][-_EACH:]
    return found


def _files(store: Store, folder: str, depth: int) -> Iterator[Entry]:
    inner = defaultdict(list)
    for entry in store.list(folder):
        if entry.name.startswith((".", "_")) or "=" in entry.name:  # Or it is a table under OUT.
            continue
        if entry.is_folder or pack_stem(entry.name):
            inner[pattern_of(entry.path + "/", False) if len(entry.name) > 2 else ""].append(entry)
        else:
            yield entry
    for entry in (entry for alike in inner.values() for entry in alike[-2:] if depth < 8):
        if entry.is_folder:
            yield from _files(store, entry.path, depth + 1)
            continue
        try:
            members = Packs(store).members(entry)
        except BadInput:
            continue
        yield from (m for m in members if is_picture(m.path) and not m.name.startswith("."))

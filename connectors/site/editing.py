"""Sets keys of a camera's table in a site file, and leaves all else as its user wrote it."""

import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Table

from ...schemas.errors import UsageError
from ...schemas.site import Camera
from ...schemas.site_text import lines
from ...schemas.text import detect_encoding
from ..text import read_bytes, read_text
from .site_file import load_untrained_site, read_site

_DRAFTED = r"#\s*(?:CHECK\b|the pose is from \d+ detections)"
"""The comments that `sunfield init` writes on a value, which do not hold for a new one."""


def choose_camera(path: Path, name: str | None) -> Camera:
    """The site file's camera of this id, or its only one. Raises UsageError."""
    cameras = read_site(path).cameras
    found = [one for one in cameras if name in (None, one.id)]
    found = found or [one for one in cameras if one.name == name]
    if len(found) != 1:
        known = ", ".join(f'"{one.id}"' for one in cameras) or "none"
        raise UsageError(f"--camera must name the one to write to. {path} has {known}.")
    return found[0]


def write_camera_keys(path: Path, changes: Mapping[str, Mapping[str, Any]]) -> None:
    """Set keys in the tables of the cameras with these ids. Raises UsageError.

    Comments stay, but for a changed line's CHECK mark. The file is replaced whole or not at all,
    and only by one that loads.
    """
    ids, data = [camera.id for camera in read_site(path).cameras], read_bytes(path)
    try:
        document = tomlkit.parse(read_text(path).removesuffix("\n") + "\n")
        tables: Any = document["camera"]
        for name, keys in changes.items():
            _set(tables[ids.index(name)], keys)
    except TOMLKitError as error:
        raise UsageError(f"cannot edit {path}: {error}. Copy the printed lines into it.") from None
    encoding, mark = detect_encoding(data)
    text = tomlkit.dumps(document)
    if "\r\n" in data.decode(encoding, "replace"):
        text = text.replace("\n", "\r\n")
    real = path.resolve()
    try:
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix=".", suffix=".toml") as trial:
            trial.write(data := data[:mark] + text.encode(encoding))
            trial.flush()
            try:
                load_untrained_site(Path(trial.name))
            except UsageError as error:
                fault = str(error).removeprefix(f"{trial.name}: ")
                raise UsageError(f"{path} is left as it was. With the new lines, {fault}") from None
        (new := real.with_name(f".{real.name}.new")).write_bytes(data)
        shutil.copymode(real, new)
        new.replace(real)
    except (OSError, UnicodeError) as error:
        raise UsageError(f"cannot write {path}: {error}") from None


def _set(table: Any, keys: Mapping[str, Any]) -> None:
    for key, value in keys.items():
        item, old = tomlkit.value(lines({"key": value}).partition(" = ")[2]), table.get(key)
        if isinstance(old, Table) and isinstance(value, Mapping) and not old.is_super_table():
            for stale in old.keys() - value.keys():
                del old[stale]
            _set(old, value)
            continue
        if old is not None and (isinstance(old, Table) or not hasattr(old, "trivia")):
            del table[key]  # Dotted keys, or a boolean.
        elif old is not None and re.match(_DRAFTED, old.trivia.comment):
            old.trivia.comment = old.trivia.comment_ws = ""
        if key in table or not isinstance(table, Table):
            table[key] = item
        else:
            _add(table, key, item)


def _add(table: Table, key: str, item: Any) -> None:
    """Add a key before the comments at a table's end, which belong to the next table."""
    body, trailing = table.value.body, []
    while body and body[-1][0] is None:
        trailing.append(body.pop())
    table.append(key, item)
    body.extend(reversed(trailing))

"""A site file as it is being drafted."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ...schemas.site_text import lines
from ...schemas.text import printable


@dataclass
class Draft:
    """A drafted site file.

    `tables` are the site file's, as text. `notes` say what was found, and what was left out.
    `files` belong beside the site file, where `is_taken` tells the names that are in use.
    `areas` are GeoJSON features.
    """

    tables: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    ids: set[str] = field(default_factory=set)
    files: dict[str, bytes] = field(default_factory=dict)
    areas: list[dict[str, object]] = field(default_factory=list)
    is_taken: Callable[[str], bool] = lambda _: False

    def add(
        self,
        title: str,
        keys: Mapping[str, object],
        checks: Mapping[str, str],
        remarks: Mapping[str, str] | None = None,
    ) -> None:
        """Add a table. A key's line gets its text of `checks` with a mark, or that of `remarks`."""
        comments = {**(remarks or {}), **{key: f"CHECK: {text}" for key, text in checks.items()}}
        marked = (
            lines({key: value}) + (f"  # {printable(comments[key])}" if key in comments else "")
            for key, value in keys.items()
        )
        self.tables.append("\n".join([title, *marked, ""]))

    def new_id(self, words: str, otherwise: str) -> str:
        stem = re.sub(r"[\W_]+", "-", words).strip("-").lower()[:60] or otherwise
        names = (stem + f"-{k}" * (k > 1) for k in range(1, len(self.ids) + 2))
        self.ids.add(name := next(name for name in names if name not in self.ids))
        return name

    def add_file(self, stem: str, suffix: str, data: bytes) -> str:
        """Add a file under a name that replaces no other, and give that name."""
        name, number = stem + suffix, 1
        while name in self.files or self.is_taken(name):
            name = f"{stem}-{(number := number + 1)}{suffix}"
        self.files[name] = data
        return name

"""What the ledger says of a replayed day: what it was made from, and which files it gave."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

from ...schemas.clock import Day
from ..storage.store import Store
from .file_names import compacted_path
from .ledger import Ledger
from .retention import is_pruned


@dataclass(frozen=True)
class DayNote:
    """`sources` holds a digest of each thing that the day depends on, by its name.

    `files` are the paths that it wrote, and `checksums` those of their bytes in the same order.
    After those come the small files that its compacted ones stand for, and the paths that it would
    have written if their dates had not been pruned.
    While a replay works on the day, and after one was stopped there, the note is just `begun`.
    """

    sources: dict[str, str] = field(default_factory=dict)
    files: list[str] = field(default_factory=list)
    checksums: list[str] = field(default_factory=list)
    summary: dict[str, Any] = field(default_factory=dict)
    begun: bool = False

    @classmethod
    def load(cls, ledger: Ledger, day: Day) -> DayNote | None:
        note = ledger.get(f"days/{day}")
        return cls(**{k: v for k, v in note.items() if k in cls.__annotations__}) if note else None

    def save(self, ledger: Ledger, day: Day) -> None:
        ledger.put(f"days/{day}", **vars(self))

    def outdated(self) -> DayNote:
        """The note for a day whose files are no longer those that it lists."""
        return replace(self, sources=self.sources | {"window": ""}, checksums=[])

    def lost(self, out: Store, day: Day, pruned: dict[str, date]) -> set[str]:
        """Those of its files that are neither there, nor compacted, nor pruned."""
        by_folder, lost = dict[str, list[str]](), set[str]()
        for path in self.files:
            by_folder.setdefault(path.rpartition("/")[0], []).append(path)
        for folder, paths in by_folder.items():
            if not is_pruned(pruned, folder.partition("/")[0], folder):
                there = {f"{folder}/{name}" for name in out.names(folder)}
                if not there.issuperset(paths) and compacted_path(folder, day) not in there:
                    lacking = set(paths) - there
                    split_up = len(paths) > 1 and lacking == {compacted_path(folder, day)}
                    lost.update(() if split_up else lacking)
        return lost


def forget_day(ledger: Ledger, day: Day) -> None:
    """Drop a day's note, because something other than its replay changes its files."""
    ledger.drop(f"days/{day}")

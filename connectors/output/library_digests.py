"""Digests of what each day has left in the library, kept in the ledger so that it is read once."""

import hashlib
from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

from ...physics.model import SiteModel
from ...schemas import snapshot
from ...schemas.clock import Day
from ...schemas.library import LIBRARY_DAYS, LIBRARY_VERSION, DayIndex
from ..storage.store import Store
from .file_names import date_of
from .ledger import Ledger, digest
from .library import LibraryStore


class LibraryDay(NamedTuple):
    """One day of the library. `content` is a digest of what it holds, and empty if that is nothing.

    `fingerprint` stands for the input that it was made from, and is empty unless it is whole.
    """

    fingerprint: str = ""
    content: str = ""


class LibraryDigests:
    """Tells what one site's library holds, without reading a day that has not changed."""

    def __init__(self, out: Store, model: SiteModel) -> None:
        self._out, self._library = out, LibraryStore(out, model)
        self._notes, self._method = Ledger(out, model.site.site.id), model.method

    def dates(self) -> set[date]:
        """The days that the library has."""
        return {when for e in self._out.list(self._library.root) if (when := date_of(e.path))}

    def of(self, when: date) -> LibraryDay:
        entries = self._out.list(self._library.folder(when))
        stamps = digest([(entry.name, entry.stamp) for entry in entries])
        note = self._notes.get(name := f"library/{self._method}-{when}") if entries else {}
        if note.get("stamps") == stamps:
            return LibraryDay(note["fingerprint"], note["content"])
        if (index := self._library.index(when)) is None:
            return LibraryDay()
        learnt = snapshot.dumps(replace(index, fingerprint=""), LIBRARY_VERSION)
        content, whole = hashlib.sha256(learnt), True
        for label in index.references:
            image = self._library.sound_reference(label)
            content.update(image or b"deleted")
            whole &= image is not None
        empty = learnt == snapshot.dumps(DayIndex(), LIBRARY_VERSION)
        found = LibraryDay(index.fingerprint * whole, content.hexdigest()[:32] * (not empty))
        self._notes.put(name, stamps=stamps, **found._asdict())
        return found

    def before(self, day: Day) -> str:
        """A digest of all that a day takes from the library."""
        there = self.dates()
        return join_digests([self.of(when).content for when in library_dates(day) if when in there])


def library_dates(day: Day) -> list[date]:
    """The earlier days whose library a day uses, oldest first."""
    own = day.date
    return [own - timedelta(days=ago) for ago in range(LIBRARY_DAYS, 0, -1)]


def join_digests(contents: list[str]) -> str:
    """One digest for the `content` of several days, to which an empty day adds nothing."""
    return digest("".join(contents))

"""Lists of a day's frames, kept under OUT, so that a replay lists each folder of its archive once.

Only their names go through Beam: a site-year has six million frames.
"""

import gzip
import itertools
import json
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from ...schemas.clock import Day
from ...schemas.inputs import Cause
from ...schemas.tables import site_folder
from ..archive import Archive, FrameFile
from ..storage.store import Store
from .ledger import digest


@dataclass(frozen=True, order=True)
class Listing:
    """So many `frames` of one folder and day. Its `name` changes with them."""

    name: str
    frames: int


class Listings:
    def __init__(self, out: Store, site: str, archive: Archive) -> None:
        self._out, self._root, self._archive = out, site_folder("_replay", site), archive

    def _folder(self, day: Day) -> str:
        return f"{self._root}/frames/{day}"

    def save(self, frames: Iterable[FrameFile]) -> Iterator[tuple[Day, Listing]]:
        by_day = defaultdict(list)
        for frame in frames:
            by_day[self._archive.day_of(frame.time)].append([*vars(frame).values()])
        for day, rows in by_day.items():
            text = json.dumps(rows)
            listing = Listing(f"{digest(text)}.json.gz", len(rows))
            if not self._out.exists(path := f"{self._folder(day)}/{listing.name}"):
                self._out.write(path, gzip.compress(text.encode(), 1, mtime=0))
            yield day, listing

    def load(self, day: Day, listings: Sequence[Listing]) -> list[FrameFile]:
        """A day's frames in time order. If a list is gone or damaged, the archive is asked."""
        try:
            texts = [self._out.read(f"{self._folder(day)}/{one.name}") for one in listings]
            rows = [row for text in texts for row in json.loads(gzip.decompress(text))]
        except (FileNotFoundError, gzip.BadGzipFile, zlib.error, EOFError, ValueError):
            return self._archive.frames_of(day)
        for row in rows:
            row[-1] = Cause(row[-1])
        return sorted(itertools.starmap(FrameFile, rows))

    def keep_only(self, day: Day, listings: Sequence[Listing]) -> None:
        wanted = {listing.name for listing in listings}
        for entry in self._out.list(self._folder(day)):
            if entry.name not in wanted:
                self._out.delete(entry.path)

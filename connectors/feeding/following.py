"""Notices what an archive has gained, without reading again what it had."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

from ...physics.images import is_whole
from ...physics.model import SiteModel
from ...schemas.clock import DAY, MICRO, Span, nearest_tick
from ...schemas.inputs import Frame
from ...schemas.patterns import is_video
from ...schemas.site import Instrument, Logger
from ..archive import Archive, FrameFile
from ..loggers.contents import Vanished
from ..loggers.files import Block, LoggerReader
from ..storage.store import Entry, Store

STALLED = 60.0
"""Seconds without a change, after which a file's writer is taken to have given up."""
_COARSE_CLOCK = 2.0
"""Seconds within which a folder may change again without getting a new stamp."""


class _Listing:
    """Gives each file once, and a video only when it has stopped growing.

    A local folder of files is read again only when it has changed.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._known: dict[str, tuple[str | None, set[str]]] = {}
        self._visited: set[str] = set()

    def __call__(self, folder: str) -> list[Entry]:
        self._visited.add(folder)
        about = None if self._store.in_bucket else self._store.entry(folder)
        stamp = about.stamp if about and time.time() - about.modified > _COARSE_CLOCK else None
        before, names = self._known.get(folder, (None, set()))
        if stamp is not None and stamp == before:
            return []
        entries = [entry for entry in self._store.list(folder) if entry.name not in names]
        recording = {e for e in entries if is_video(e.name) and _age(e.modified) < STALLED}
        entries = [entry for entry in entries if entry not in recording]
        names.update(entry.name for entry in entries if not entry.is_folder)
        unfinished = recording or any(entry.is_folder for entry in entries)
        self._known[folder] = None if unfinished else stamp, names
        return entries

    def forget_unvisited(self) -> None:
        self._known = {folder: self._known[folder] for folder in self._visited}
        self._visited = set()


class CameraFollower:
    """Watches a camera's folders for new frames."""

    def __init__(self, model: SiteModel, store: Store, camera: Instrument) -> None:
        self._model, self._camera, self._listing = model, camera, _Listing(store)
        self._archive = Archive(store, model.site, self._listing)
        self._waiting: dict[str, FrameFile] = {}

    def list_new(self, span: Span) -> list[FrameFile]:
        found = list(self._archive.frames(self._camera, span))
        self._listing.forget_unvisited()
        return found

    def ready(self, new: list[FrameFile]) -> list[FrameFile]:
        """Those of these and of the waiting frames that can go.

        Frames wait behind a half-uploaded one, but not so long that they would be late.
        """
        files = sorted(({file.path: file for file in new} | self._waiting).values())
        for k, file in enumerate(files):
            patience = STALLED if k + 1 == len(files) else 0.8 * self._model.site.stream.patience
            if _age(file.modified) < STALLED or file.path in self._waiting:
                files[k] = file = self._look_again(file)
                if _age(file.modified) < patience and not self._is_whole(file):
                    self._waiting = {file.path: file for file in files[k:]}
                    return files[:k]
        period = self._model.site.maps.period
        last = [
            f for f in files if nearest_tick(f.time, period) == nearest_tick(files[-1].time, period)
        ]
        if len(last) >= self._camera.bracket or any(
            _age(file.modified) > 0.8 * self._model.site.stream.patience for file in last
        ):
            last = []  # Or else the rest of its exposures are yet to come.
        self._waiting = {file.path: file for file in last}
        return files[: len(files) - len(last)]

    def _look_again(self, file: FrameFile) -> FrameFile:
        now = self._archive.store.entry(file.path)
        return replace(file, size=now.size, modified=now.modified) if now else file

    def _is_whole(self, file: FrameFile) -> bool:
        frame = self._archive.read(file)
        if self._camera.kind == "css":  # A burst has no end mark, so it must have stopped growing.
            return _age(file.modified) > _COARSE_CLOCK
        return not isinstance(frame, Frame) or is_whole(frame.data, self._model.lenses[file.camera])


class LoggerFollower:
    """Watches a logger's files for new lines.

    While files are `growing`, a last line without its end is left for later, unless its file is at
    rest and the logger has begun a later one.
    """

    def __init__(self, model: SiteModel, archive: Archive, logger: Logger, growing: bool) -> None:
        self._archive, self._logger, self._growing = archive, logger, growing
        self.reader = LoggerReader(archive.store, model.site, logger)
        self._stamps: dict[str, str] = {}
        self._last: dict[str, Block] = {}
        self._longest: dict[str, int] = {}

    def new_blocks(self, since: float) -> Iterator[tuple[Block, bool]]:
        """The new blocks of lines, each with whether it was surely just appended.

        Files from well before `since` are left out.
        """
        files = list(self._archive.logger_files(self._logger))
        old = [f.named for f in files if f.named and f.named / MICRO < since - 2 * DAY]
        newest = max(
            (f.named for f in files if f.named and f.named / MICRO < time.time()), default=0
        )
        for file in files:
            if self._stamps.get(file.path) == file.stamp or (
                old and (file.named or math.inf) < max(old)
            ):
                continue
            after = self._last.pop(file.path, None)
            try:
                after = after if after and self.reader.still_holds(after) else None
                superseded = (file.named or math.inf) < newest and _age(file.modified) >= STALLED
                blocks = self.reader.survey(file, after, self._growing and not superseded)
                if not (blocks or after) and self._growing:
                    if _age(file.modified) < STALLED:
                        continue  # Its header may not be whole yet.
                    blocks = [block for block in self.reader.survey(file) if not block.size]
            except Vanished:
                if not self._growing:
                    raise
                continue  # It is looked at again if it comes back.
            longest = self._longest.get(file.path)
            yield from ((b, longest is not None and b.offset >= longest) for b in blocks)
            self._stamps[file.path] = file.stamp
            if last := blocks[-1] if blocks else after:
                self._last[file.path] = last
                self._longest[file.path] = max(longest or 0, last.offset + last.size)


def _age(modified: float) -> float:
    """A file server's clock may be a little ahead. One that is far ahead tells nothing."""
    age = time.time() - modified
    return max(age, 0) if age > -10 * STALLED else STALLED

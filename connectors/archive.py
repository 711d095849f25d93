"""Finds a site's frames and logger files in an archive."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta

from ..schemas.clock import DAY, MICRO, PLAUSIBLE, Day, Span, nearest_tick, time_zone
from ..schemas.clock import to_microseconds as micro
from ..schemas.errors import BadInput
from ..schemas.inputs import Cause, Frame, Reject
from ..schemas.patterns import Fields, FilePattern, has_date, moment, reach
from ..schemas.site import Camera, Logger, Site
from .loggers.files import LoggerFile
from .storage import Entry, Store

MAX_FRAME_BYTES = 256 * 1024 * 1024


@dataclass(frozen=True, order=True)
class FrameFile:
    """`time` is in microseconds. `fault` says what is wrong with a name that holds no real time."""

    time: int
    camera: str
    path: str
    size: int
    stamp: str
    modified: float
    fault: str = ""


class Archive:
    """`listing` stands in for the store's own, to leave out files that are known already."""

    def __init__(
        self, store: Store, site: Site, listing: Callable[[str], list[Entry]] | None = None
    ) -> None:
        self.store, self._site, self._list = store, site, listing or store.list

    def _walk(
        self,
        pattern: FilePattern,
        enter: Callable[[Fields], bool],
        folder: str = "",
        depth: int = 0,
        known: Fields | None = None,
    ) -> Iterator[tuple[Entry, Fields]]:
        """The files that match, under the folders whose fields `enter` accepts."""
        for entry in self._list(folder):
            found = pattern.match(depth, entry.name)
            if found is None or entry.is_folder == (depth + 1 == len(pattern.parts)):
                continue
            fields = (known or {}) | found
            if not entry.is_folder:
                yield entry, fields
            elif enter(fields):
                yield from self._walk(pattern, enter, entry.path, depth + 1, fields)

    def day_of(self, microseconds: int) -> Day:
        return Day.of(nearest_tick(microseconds, self._site.maps.period), self._site.site.longitude)

    def frames(self, camera: Camera, span: Span) -> Iterator[FrameFile]:
        """The frames whose ticks lie in `span`, in the order of their names."""
        zone = time_zone(camera.timezone)
        pattern = FilePattern(camera.files)
        for entry, fields in self._walk(pattern, lambda f: reach(f, zone).overlaps(span)):
            try:
                time, fault = micro(moment(fields, zone)), ""
                if not PLAUSIBLE[0] <= time // MICRO < PLAUSIBLE[1]:
                    raise ValueError("the clock was reset")
            except (ValueError, OverflowError) as error:
                start = reach(fields, zone).start + DAY
                time = int(start) * MICRO if PLAUSIBLE[0] <= start < PLAUSIBLE[1] else 0
                fault = f"its name holds no real time: {error}"
            if nearest_tick(time, self._site.maps.period) in span:
                facts = entry.path, entry.size, entry.stamp, entry.modified
                yield FrameFile(time, camera.id, *facts, fault)

    def days(self, camera: Camera, span: Span) -> set[Day]:
        """The days in `span` that have frames."""
        return {self.day_of(frame.time) for frame in self.frames(camera, span)}

    def count_days(self, up_to: int) -> int:
        """A quick guess at how many days there are, at least 1, for choosing the workers."""
        site = self._site
        frames = (frame.time for camera in site.cameras for frame in self.frames(camera, Span()))
        named = (file.named for logger in site.loggers for file in self.logger_files(logger))
        days = set()
        for time in itertools.chain(named, frames):
            if time is not None:
                days.add(self.day_of(time))
            if len(days) >= up_to:
                break
        return max(len(days), 1)

    def frames_of(self, day: Day) -> list[FrameFile]:
        """All cameras' frames, in time order."""
        # Frames without a real time are filed under 1970, wherever they lie.
        span = Span() if 0 in day.span else day.span
        found = (frame for camera in self._site.cameras for frame in self.frames(camera, span))
        return sorted(frame for frame in found if self.day_of(frame.time) == day)

    def logger_files(self, logger: Logger) -> Iterator[LoggerFile]:
        zone = time_zone(logger.timezone)
        for entry, fields in self._walk(FilePattern(logger.files), lambda _: True):
            try:
                dated = has_date(set(fields))
                noon = timedelta(hours=0 if "H" in fields else 12)
                named = micro(moment(fields, zone) + noon) if dated else None
            except (ValueError, OverflowError):
                named = None
            yield LoggerFile(logger.id, entry.path, entry.stamp, named, entry.modified)

    def read(self, file: FrameFile) -> Frame | Reject:
        try:
            if file.fault:
                raise BadInput(Cause.CLOCK, file.fault)
            if file.size > MAX_FRAME_BYTES:
                raise BadInput(Cause.WRONG_SIZE, f"the file is over {MAX_FRAME_BYTES >> 20} MB")
            return Frame(file.camera, file.time, self.store.read(file.path), file.path)
        except BadInput as error:
            return Reject(file.time, file.path, error.cause, error.reason)
        except OSError as error:
            return Reject(file.time, file.path, Cause.UNREADABLE, f"cannot be read: {error}")

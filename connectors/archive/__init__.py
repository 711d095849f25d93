"""Finds a site's frames and logger files in an archive."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import tzinfo

from ...physics.images import SUFFIXES, time_taken
from ...schemas.clock import DAY, HOUR, MICRO, PLAUSIBLE, Day, Span, nearest_tick, time_zone
from ...schemas.clock import to_microseconds as micro
from ...schemas.errors import BadInput, Vanished
from ...schemas.inputs import Cause, Frame, Reject
from ...schemas.patterns import Fields, FilePattern, has_date, is_video, moment, named_time, reach
from ...schemas.site import Instrument, Logger, Site
from ..loggers.files import LoggerFile
from ..storage.store import Entry, Store
from .packs import Packs, pack_stem
from .videos import frame_seconds, longest_video, read_frame

MAX_FRAME_BYTES = 256 << 20
_HEAD_BYTES = 192 << 10
"""Of a JPEG, which hold its EXIF and its Mobotix header."""


@dataclass(frozen=True, order=True)
class FrameFile:
    """A camera's frame in an archive, not yet read.

    `time` is the true one, in microseconds. `fault` says why it has none, or cannot be read.
    """

    time: int
    camera: str
    path: str
    size: int
    stamp: str
    modified: float
    fault: str = ""
    cause: Cause = Cause.CLOCK


Trail = tuple[Entry, ...]
"""The folders from the archive's top down to one of them, or to a pack."""

_header_times: dict[tuple[str, str, str], int | None] = {}
"""By path, stamp and zone. A camera's files are listed several times in a run."""
_MOST_HEADER_TIMES = 200_000


def _may_hold(camera: Instrument, fields: Fields, span: Span) -> bool:
    """Whether a folder whose name gives these `fields` may hold its frames of the `span`."""
    stamps = reach(fields, time_zone(camera.timezone))
    true = Span(stamps.start - camera.clock_offset, stamps.end - camera.clock_offset)
    return true.overlaps(span) and true.overlaps(camera.span)


class Archive:
    """A site's frames and logger files in a folder or a bucket.

    `listing` stands in for the store's own, to leave out files that are known already.
    """

    def __init__(
        self, store: Store, site: Site, listing: Callable[[str], list[Entry]] | None = None
    ) -> None:
        self.store, self._site, self._list = store, site, listing or store.list
        self._packs = Packs(store)

    def _matches(
        self, pattern: FilePattern, trail: Trail, packs: bool
    ) -> Iterator[tuple[Entry, Fields, bool]]:
        """The matching entries of the folder at the end of `trail`.

        Each comes with the fields in its name, and whether it is a pack. With `packs`, a zip or a
        tar stands for a folder.
        """
        depth, last = len(trail), len(trail) + 1 == len(pattern.parts)
        for entry in self._list(trail[-1].path if trail else ""):
            stem = pack_stem(entry.name) if packs and not entry.is_folder else None
            found = pattern.match(depth, entry.name)
            if found is None and stem is not None and not last:
                found = pattern.match(depth, stem)
            if found is not None and (stem is not None or entry.is_folder != last):
                yield entry, found, stem is not None

    def _walk(
        self,
        pattern: FilePattern,
        enter: Callable[[Fields], bool],
        packs: bool,
        trail: Trail = (),
        known: Fields | None = None,
    ) -> Iterator[tuple[Entry, Fields, str]]:
        """The files that match, under the folders whose fields `enter` accepts.

        A pack that cannot be read is given itself, with the reason.
        """
        last = len(trail) + 1 == len(pattern.parts)
        for entry, found, is_pack in self._matches(pattern, trail, packs):
            fields = (known or {}) | found
            if last and not is_pack:
                yield entry, fields, ""
            elif enter(fields):
                yield from (
                    self._unpack(pattern, entry, last, fields)
                    if is_pack
                    else self._walk(pattern, enter, packs, (*trail, entry), fields)
                )

    def _unpack(
        self, pattern: FilePattern, pack: Entry, last: bool, fields: Fields
    ) -> Iterator[tuple[Entry, Fields, str]]:
        """Members match by their own names, in whatever folders they were packed."""
        try:
            members = self._packs.members(pack)
        except BadInput as error:
            yield pack, fields, error.reason
            return
        for member in members:
            if last:
                if member.name.lower().endswith(SUFFIXES) and not member.name.startswith("."):
                    yield member, fields, ""
                continue
            names, found = member.path.split("/")[len(pack.path.split("/")) :], dict(fields)
            deepest = range(len(pattern.parts) - 1, pack.path.count("/"), -1)
            matches = [
                pattern.match(k, name) for k, name in zip(deepest, names[::-1], strict=False)
            ]
            if len(matches) == len(deepest) and None not in matches:
                yield member, found | {k: v for m in matches if m for k, v in m.items()}, ""

    def folders(
        self, camera: Instrument, span: Span, trail: Trail = (), known: Fields | None = None
    ) -> Iterator[Trail]:
        """The folders and packs that may hold its frames in `span`, without listing any frame.

        Each is one day's, if the folders' names tell the date.
        """
        pattern, known = FilePattern(camera.files), known or {}
        in_pack = trail and not trail[-1].is_folder
        if in_pack or len(trail) + 1 == len(pattern.parts) or has_date(set(known)):
            yield trail
            return
        for entry, found, _ in self._matches(pattern, trail, packs=True):
            if _may_hold(camera, known | found, span):
                yield from self.folders(camera, span, (*trail, entry), known | found)

    def within(self, trail: Trail) -> Archive:
        """The archive as if it held nothing but what `trail` leads to."""
        only = {entry.path.rpartition("/")[0]: [entry] for entry in trail}
        return Archive(self.store, self._site, lambda path: only.get(path) or self._list(path))

    def day_of(self, microseconds: int) -> Day:
        return Day.of(nearest_tick(microseconds, self._site.maps.period), self._site.site.longitude)

    def frames(self, camera: Instrument, span: Span) -> Iterator[FrameFile]:
        """A camera's frames in `span`, and between its `start` and `end`, in order of name."""
        zone, own, pattern = time_zone(camera.timezone), camera.span, FilePattern(camera.files)
        by_header, videos = camera.timed_by_header, is_video(camera.files)

        def enter(fields: Fields) -> bool:
            return _may_hold(camera, fields, span)

        for entry, fields, fault in self._walk(pattern, enter, packs=not videos):
            if by_header and not enter(fields):
                continue
            cause = Cause.UNREADABLE if fault else Cause.CLOCK
            try:
                time = 0 if fault else self._time_of(camera, entry, fields, zone, by_header)
                time = time and camera.true_time(time)
                if not PLAUSIBLE[0] <= time // MICRO < PLAUSIBLE[1]:
                    raise ValueError("the clock was reset")
            except (ValueError, OverflowError) as error:
                start = reach(fields, zone).start + DAY
                time = int(start) * MICRO if PLAUSIBLE[0] <= start < PLAUSIBLE[1] else 0
                where = "header" if by_header else "name"
                fault = fault or f"its {where} holds no real time: {error}"
            facts = entry.path, entry.size, entry.stamp, entry.modified
            files: Iterable[FrameFile] = [FrameFile(time, camera.id, *facts, fault, cause)]
            if videos and not fault:
                length = longest_video(fields)
                reached = Span(time / MICRO - HOUR, time / MICRO + length + HOUR).overlaps(span)
                files = self._video_frames(camera, entry, time, length) if reached else ()
            for file in files:
                if nearest_tick(file.time, self._site.maps.period) in span and (
                    file.fault or file.time / MICRO in own
                ):
                    yield file

    def _video_frames(
        self, camera: Instrument, video: Entry, start: int, longest: float
    ) -> Iterator[FrameFile]:
        """The frames of a video that begins at `start`, or the video itself with its fault."""
        facts = video.stamp, video.modified
        try:
            numbers = frame_seconds(self.store, video, camera.period, camera.bracket)
            if (seconds := max(numbers.values())) > longest:
                raise BadInput(
                    Cause.CLOCK,
                    f"its {len(numbers):,} frames would last {seconds / HOUR:.1f} h at a period of "
                    f"{camera.period:g} s, which is longer than its name allows. Check period.",
                )
        except BadInput as error:
            fault = error.reason, Cause(error.cause)
            yield FrameFile(start, camera.id, video.path, video.size, *facts, *fault)
            return
        for number, after in numbers.items():
            time = start + round(after * MICRO)
            path = f"{video.path}/{number:06}"
            yield FrameFile(time, camera.id, path, video.size // len(numbers), *facts)

    def _time_of(
        self, camera: Instrument, entry: Entry, fields: Fields, zone: tzinfo, by_header: bool
    ) -> int:
        """A burst is named after its beginning, and is known at its end. Raises ValueError."""
        if not by_header:
            return micro(moment(fields, zone)) + round(camera.duration * MICRO)
        key = self.store.locate(entry.path), entry.stamp, camera.timezone
        if (time := _header_times.get(key)) is None and entry.size <= MAX_FRAME_BYTES:
            tiff = entry.name.lower().endswith((".tif", ".tiff"))  # Its tags may be at its end.
            with contextlib.suppress(BadInput, OSError):
                time = time_taken(self._packs.read(entry.path, None if tiff else _HEAD_BYTES), zone)
            if len(_header_times) >= _MOST_HEADER_TIMES:
                _header_times.clear()
            _header_times[key] = time
        if time is None:
            raise ValueError("it is neither Mobotix's nor EXIF. Put the time's codes into files")
        return time

    def days(self, camera: Instrument, span: Span) -> set[Day]:
        """The days in `span` that have frames."""
        return {self.day_of(frame.time) for frame in self.frames(camera, span)}

    def count_days(self, up_to: int) -> int:
        """A quick guess at how many days there are, at least 1, for choosing the workers."""
        site = self._site
        frames = (frame.time for camera in site.recorders for frame in self.frames(camera, Span()))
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
        found = (frame for camera in self._site.recorders for frame in self.frames(camera, span))
        return sorted(frame for frame in found if self.day_of(frame.time) == day)

    def logger_files(self, logger: Logger) -> Iterator[LoggerFile]:
        for entry, named in self.named_files(logger.files, logger.timezone):
            yield LoggerFile(logger.id, entry.path, entry.stamp, named, entry.modified)

    def named_files(self, pattern: str, timezone: str) -> Iterator[tuple[Entry, int | None]]:
        """The files that match, gzipped or not, each with any time that its path tells."""
        zone = time_zone(timezone)
        for entry, fields, _ in self._walk(FilePattern(pattern, ".gz"), lambda _: True, False):
            yield entry, named_time(fields, zone)

    def read(self, file: FrameFile) -> Frame | Reject:
        """Raises Unavailable if the fault is not the file's own."""
        try:
            if file.fault:
                raise BadInput(file.cause, file.fault)
            if file.size > MAX_FRAME_BYTES:
                raise BadInput(Cause.WRONG_SIZE, f"the file is over {MAX_FRAME_BYTES >> 20} MB")
            recorder = next(one for one in self._site.recorders if one.id == file.camera)
            video = is_video(recorder.files)
            data = read_frame(self.store, file.path) if video else self._packs.read(file.path)
            return Frame(file.camera, recorder.stamp(file.time), data, file.path)
        except BadInput as error:
            return Reject(file.time, file.path, error.cause, error.reason)
        except OSError as error:
            raise Vanished(f"{self.store}/{file.path}: {error.strerror or 'it has gone'}") from None

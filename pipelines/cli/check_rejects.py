"""The files that a replay would reject, whole or in part, for `sunfield check`."""

import csv
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...connectors.archive import Archive, FrameFile
from ...connectors.archive.playback import Playback
from ...connectors.loggers.files import Block, LoggerReader
from ...connectors.storage.store import Store
from ...physics.loop.tick import CameraState, accept_frames
from ...physics.model import SiteModel
from ...schemas.clock import Day, Span
from ...schemas.inputs import Reject
from ...schemas.patterns import is_video
from ...schemas.site import Logger

OPENED_FRAMES = 5000
"""Of each camera, from its latest back. They take about a minute to decode."""
_MOST_NAMED = 100


@dataclass(frozen=True, order=True)
class RejectedFile:
    """A file with `count` rejects. The first of them has this `origin`, `cause` and `reason`."""

    path: str
    count: int
    origin: str
    cause: str
    reason: str

    def __str__(self) -> str:
        more = f" (and {self.count - 1:,} more of this file)" * (self.count > 1)
        return f"{self.origin}: {self.cause}: {self.reason}{more}"


def check_rejects(files: Archive, model: SiteModel, folder: str, every_frame: bool) -> list[str]:
    """Notes that name each file with a reject. If they are many, all are listed in `folder`."""
    found, notes = list[RejectedFile](), list[str]()
    for logger in model.site.loggers:
        if model.site.sensors_of(logger.id):
            found += _by_file(_logger_rejects(files, model, logger))
    for camera in model.site.recorders:
        listed = sorted(files.frames(camera, Span()))
        sound = [file for file in listed if not file.fault]
        opened = sound if every_frame else sound[-OPENED_FRAMES * camera.bracket :]
        if left := len(sound) - len(opened):
            notes.append(
                f'camera "{camera.name}": its {left:,} earliest frames were not opened. '
                "--every-frame opens them all."
            )
        empty = [file for file in sound[:left] if not file.size]
        by_day: dict[Day, list[FrameFile]] = {}
        for file in sorted([*(file for file in listed if file.fault), *empty, *opened]):
            by_day.setdefault(files.day_of(file.time), []).append(file)
        for day, frames in by_day.items():
            found += _by_file(_frame_rejects(model, files, day, frames))
    if found:
        notes.append(f"a replay would reject these {len(found):,} file(s), or parts of them:")
        notes += [f"  {file}" for file in sorted(found)[:_MOST_NAMED]]
    if len(found) > _MOST_NAMED:
        rows = [vars(file).values() for file in sorted(found)]
        csv.writer(text := io.StringIO()).writerows([vars(found[0]), *rows])
        Store(folder).write("rejects.csv", text.getvalue().encode(errors="replace"))
        notes.append(f"  and more. {folder}/rejects.csv lists them all.")
    return notes


def _logger_rejects(
    files: Archive, model: SiteModel, logger: Logger
) -> Iterator[tuple[str, Reject]]:
    reader, by_day = LoggerReader(files.store, model.site, logger), dict[int, list[Block]]()
    listed = sorted(files.logger_files(logger), key=lambda file: file.path)
    paths = {file.path for file in listed}
    for block in (block for file in listed for block in reader.survey(file)):
        for day in block.days:
            by_day.setdefault(day, []).append(block)
    for day, blocks in sorted(by_day.items()):
        for reject in reader.stored(blocks, Day(day))[1]:
            whole = reject.origin in paths
            yield reject.origin if whole else reject.origin.rpartition(":")[0], reject


def _frame_rejects(
    model: SiteModel, files: Archive, day: Day, frames: Sequence[FrameFile]
) -> Iterator[tuple[str, Reject]]:
    """Those of one camera's frames of a day. A video's frames count under the video."""
    states: dict[str, CameraState] = {}
    video = is_video(model.recorders[frames[0].camera].files)
    whole = {file.path for file in frames if file.fault}
    for tick in Playback(model, files, day, [], frames).ticks(np.inf, 0):
        accepted = accept_frames(states, model, tick)
        states = accepted.cameras
        for reject in (*tick.rejects, *accepted.rejects):
            within = video and reject.origin not in whole
            yield reject.origin.rpartition("/")[0] if within else reject.origin, reject


def _by_file(rejects: Iterator[tuple[str, Reject]]) -> list[RejectedFile]:
    first, counts = dict[str, Reject](), Counter[str]()
    for path, reject in rejects:
        first.setdefault(path, reject)
        counts[path] += 1
    return [
        RejectedFile(path, counts[path], one.origin, str(one.cause), one.reason)
        for path, one in first.items()
    ]
